"""Tables of genotypes with sites give what a VCF of the same data gives."""

import pickle
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saved_tables import STYLES, as_text, piped, refused
from small_study import needs

from mobs_cli.io.genotypes.opening import open_genotypes
from mobs_cli.io.genotypes.source import ReadOptions, Region
from mobs_cli.io.tables import predictors

RNG = np.random.default_rng(8)
NAMES = ["A1", "A2", "s_3", *(f"s{i}" for i in range(4, 10))]
CALLS = RNG.choice([-1, 0, 1, 2], (12, 9), p=[0.1, 0.3, 0.3, 0.3])
SITES = [[str(1 + i // 7), str(100 * (i + 1)), f"rs_{i}", "A", "G"] for i in range(12)]
DOSAGES = np.where(CALLS < 0, np.nan, np.abs(CALLS - RNG.choice([0, 0.25], CALLS.shape)))


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(predictors, "TILE_VARIANTS", 5)
    monkeypatch.setattr(predictors, "HELD_CELLS", 50)


def cells(texts=("0", "1", "2", "NA")):
    return np.array(texts)[CALLS].tolist()


def table(header, site=lambda s: s, values=None, names=NAMES):
    values = cells() if values is None else values
    return [[*header.split(), *names], *([*site(s), *row] for s, row in zip(SITES, values, strict=True))]


def write(content, name="g.txt"):
    content = as_text(content) if isinstance(content, list) else content
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def chunks(path, **options):
    with closing(open_genotypes([path], ReadOptions(**options))) as source:
        source.select(NAMES[::-1])
        return [source.decode(pickle.loads(pickle.dumps(task.payload))) for task in source.tasks()]


def read(path, **options):
    found = chunks(path, chunk_size=5, **options)
    sites = [line.split("\t") for chunk in found for line in chunk.sites.decode().splitlines()]
    return sites, [row[::-1] for chunk in found for row in chunk.calls.tolist()]


FORMS = {
    "vcf order": table("#CHROM POS ID REF ALT"),
    "any order": table(
        "snp alt ref chromosome note position", lambda s: [s[2], s[4], s[3], s[0], "ok", s[1]]
    ),
    "row numbers": [[str(i or ""), *row] for i, row in enumerate(table("CHROM POS ID REF ALT"))],
    "sites last": [[row[2], *row[5:], *row[:2], *row[3:5]] for row in table("CHROM POS ID REF ALT")],
    "bed": table("chr start end id ref alt", lambda s: [s[0], str(int(s[1]) - 1), *s[1:]]),
    "effect allele": table("chr bp rsid other_allele effect_allele"),
    "bcftools": table(
        "#[1]CHROM [2]POS [3]ID [4]REF [5]ALT",
        values=cells(["0/0", "1|0", "1/1", "./."]),
        names=[f"[{i}]{name}:GT" for i, name in enumerate(NAMES, 6)],
    ),
    "letters": table("CHROM POS ID REF ALT", values=cells(["AA", "GA", "G/G", "NN"])),
    "minus one": table("CHROM POS ID REF ALT", values=cells(["0", "1", "2", "-1"])),
    "total": table(
        "CHROM POS ID REF ALT", values=[[*row, 7.5] for row in cells()], names=[*NAMES, "Average"]
    ),
    "spreadsheet": [
        *([*row, "Remarks" if row[1] == "POS" else "fine"] for row in table("CHROM POS ID REF ALT")),
        ["Total", *"7777", *"5" * 9, "fine"],
    ],
    "floats": table("CHROM POS ID REF ALT", lambda s: [f"{s[0]}.0", f"{s[1]}.0", *s[2:]]),
    "traw": table(
        "CHR SNP (C)M POS COUNTED ALT",
        lambda s: [s[0], s[2], "0", s[1], *s[3:]],
        cells(["2", "1", "0", "NA"]),
        [f"{name}_{name}" for name in NAMES],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_every_style(form):
    for style in STYLES.keys() - ({"spaces", "aligned"} if form == "row numbers" else set()):
        assert read(write(STYLES[style](FORMS[form]))) == (SITES, CALLS.tolist()), style


def test_sites_without_ids():
    sites, calls = read(write(table("CHROM POS REF ALT", lambda s: [*s[:2], *s[3:]])))
    assert sites == [[*s[:2], ".", *s[3:]] for s in SITES] and calls == CALLS.tolist()


@needs("plink2")
@pytest.mark.parametrize("export", ["Av", "A include-alt", "AD", "A"])
@pytest.mark.parametrize("values", [np.where(CALLS < 0, np.nan, CALLS), DOSAGES], ids=["calls", "dosages"])
def test_what_plink2_writes(export, values):
    header = "##fileformat=VCFv4.2\n" + '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
    rows = table(
        "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT", lambda s: [*s, *"...", "DS"], values.tolist()
    )
    write(header + as_text(rows, missing="."), "g.vcf")
    command = f"plink2 --vcf g.vcf dosage=DS --threads 1 --memory 640 --make-just-bim --export {export}"
    subprocess.run(command.split(), check=True, capture_output=True)
    path, places = ("plink2.traw", None) if export == "Av" else ("plink2.raw", "plink2.bim")
    assert read(path, variant_positions=places) == (SITES, CALLS.tolist())
    soft = np.vstack(
        [chunk.probabilities for chunk in chunks(path, variant_positions=places, soft_calls=True)]
    )
    assert_allclose(soft[:, ::-1] @ [0, 1, 2], values, atol=1e-4)
    if export == "A":  # it names only the allele that it counts
        sites, calls = read(path)
        assert sites[0] == [".", "0", "rs_0", ".", "A"]
        assert_array_equal(calls, np.where(CALLS < 0, -1, 2 - CALLS))


PLACES = {
    "snpsloc": [["snp", "chr", "pos"], *([s[2], *s[:2]] for s in SITES[::-1])],
    "bare": [[s[2], *s[:2]] for s in SITES],
    "bimbam": [[s[2], s[1], s[0]] for s in SITES],
    "row names": [["chr", "pos"], *([s[2], *s[:2]] for s in SITES)],
    "row numbers": [["", "SNP", "CHR", "BP"], *([str(i), s[2], *s[:2]] for i, s in enumerate(SITES))],
    "map": [[s[0], s[2], "0", s[1]] for s in SITES],
    "map with an empty column": [[s[0], s[2], "0", s[1], ""] for s in SITES],
    "pvar": [["##source=x"], ["#CHROM", "POS", "ID"], *(s[:3] for s in SITES)],
}
MATRIX = table("id", lambda s: [s[2]])


@pytest.mark.parametrize("form", PLACES)
def test_variant_positions(form):
    for style in STYLES.keys() - ({"spaces", "aligned"} if form == "row numbers" else set()):
        found = read(write(MATRIX), variant_positions=write(STYLES[style](PLACES[form]), "p"))
        assert found == ([[*s[:3], ".", "."] for s in SITES], CALLS.tolist()), style


def test_regions_and_shards():
    path, regions = write(FORMS["traw"]), (Region("chr1", 250, 500), Region("2", 1100))
    wanted = [2, 3, 4, 10, 11]
    shards = [read(path, regions=regions, shard=(part, 3)) for part in (1, 2, 3)]
    assert [site for sites, _ in shards for site in sites] == [SITES[row] for row in wanted]
    with piped(as_text(FORMS["traw"])) as pipe:
        assert read(pipe, regions=regions)[1] == CALLS[wanted].tolist()
    with refused("there is no contig 9"):
        read(path, regions=(Region("9"),))


def test_for_genes_the_rows_are_sorted_and_those_without_a_position_counted():
    path = write([MATRIX[0], *(MATRIX[1 + row] for row in [3, 9, 0, 11, 1, 2, 8, 4, 10, 5, 7, 6])])
    places = write(PLACES["bare"][1:], "p")
    sites, calls = read(path, variant_positions=places, gene_contigs=("1",))
    assert [site[:3] for site in sites] == [s[:3] for s in SITES[1:]] and calls == CALLS[1:].tolist()
    assert chunks(path, variant_positions=places, gene_contigs=("1",))[0].skipped == {"no_position": 1}
    assert read(path, variant_positions=places)[0][2] == [".", "0", "rs_0", ".", "."]


def test_dosages_with_soft_calls():
    (chunk,) = chunks(write(table("id", lambda s: [s[2]], DOSAGES.tolist())), soft_calls=True)
    assert_allclose(chunk.probabilities[:, ::-1] @ [0, 1, 2], DOSAGES)
    assert_array_equal(chunk.calls[:, ::-1], CALLS)


def test_continuous_rows_among_others(monkeypatch):
    monkeypatch.setattr("mobs_cli.io.tables.levels.MOST_WHOLE_LEVELS", 5)
    rows = [MATRIX[0], ["bmi", 20.5, np.nan, *"1234567"], ["age", *range(41, 50)], ["sex", *"FFMFMMFMF"]]
    (chunk,) = chunks(write([*rows, MATRIX[1]]), continuous=True)
    assert chunk.continuous.tolist() == [True, True, False, False]
    assert_array_equal(chunk.values[:2, ::-1], [[20.5, np.nan, *range(1, 8)], range(41, 50)])
    assert chunk.calls[[0, 3], ::-1].tolist() == [[0, -1, *[0] * 7], CALLS[0].tolist()]
    assert np.isnan(chunk.values[2:]).all() and chunk.unordered.tolist() == [False, False, True, False]


@pytest.mark.parametrize("options", [{"soft_calls": True}, {"gene_contigs": ("1",)}], ids=str)
@pytest.mark.parametrize("row", ["000111223", "FFMFMMFMF"])
def test_where_only_genotypes_will_do(options, row):
    with refused("line 2: (3|'F') is not a genotype"):
        read(write([MATRIX[0], ["rs_0", *row]]), variant_positions=write(PLACES["bare"], "p"), **options)


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ("x 1 5\n", r"places no variant of g.txt \(rs_0"),
        ("rs_0 1 5\nrs_0 1 6\n", "rs_0 is listed twice"),
        ("snp chr pos\nrs_0 1 5\nrs_1 1 0.5\n", "line 3: '0.5' is not a position"),
        ("snp chr pos\nrs_0 1 5\nrs_1 1\n", "line 3: the line is too short"),
        ("snp chr cM\nrs_0 1 5\n", "does not say where the variants lie"),
    ],
)
def test_faults_of_the_positions(places, message):
    with refused(message):
        read(write(MATRIX), variant_positions=write(places, "p"))

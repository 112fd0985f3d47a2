import pickle
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saved_tables import SAMPLES, STYLES, as_text, piped, refused, save

from mobs_cli.engine.genotypes import shared_samples
from mobs_cli.io.genotypes.opening import open_genotypes
from mobs_cli.io.genotypes.source import ReadOptions, Region
from mobs_cli.io.tables.predictors import open_predictors
from mobs_cli.io.tables.reader import TableOptions

ROWS = [
    ["snpid", *SAMPLES],
    ["smoker", "yes", "no", "no", np.nan, "ex", "no"],
    ["rs1", *"012210"],
    ["rs2", np.nan, *"0022", np.nan],
    ["grade", "12", "3", 3.0, "0", "1", "1"],
]
CODES = [[2, 1, 1, -1, 0, 1], [0, 1, 2, 2, 1, 0], [-1, 0, 0, 2, 2, -1], [12, 3, 3, 0, 1, 1]]


def read(path, samples=None, opener=open_predictors, **options):
    with closing(opener(path, ReadOptions(**options), TableOptions())) as source:
        source.select(samples or source.samples)
        return [source.decode(pickle.loads(pickle.dumps(task.payload))) for task in source.tasks()]


@pytest.mark.parametrize("style", STYLES)
def test_every_style(tmp_path, style):
    (chunk,) = read(save(tmp_path, STYLES[style](ROWS)), SAMPLES[::-1])
    assert chunk.sites == "".join(f".\t0\t{row[0]}\t.\t.\n" for row in ROWS[1:]).encode()
    assert chunk.calls[:, ::-1].tolist() == CODES
    assert chunk.calls.dtype == np.int8 and chunk.calls.flags.c_contiguous
    assert chunk.unordered.tolist() == [True, False, False, False]


@pytest.fixture
def calls():
    return np.random.default_rng(2).integers(-1, 3, (250, 20))


def table_of(calls):
    rows = ([f"v{i}", *(str(call) if call >= 0 else "NA" for call in row)] for i, row in enumerate(calls))
    return as_text([["id", *(f"s{i}" for i in range(calls.shape[1]))], *rows])


def test_the_same_calls_as_from_a_vcf(tmp_path, calls):
    names = [f"s{i}" for i in range(20)]
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *names]
    texts = np.array(["0/0", "0/1", "1/1", "./."])[calls].tolist()
    records = (["1", i + 1, ".", "A", "C", ".", ".", ".", "GT", *row] for i, row in enumerate(texts))
    vcf = tmp_path / "calls.vcf"
    vcf.write_text("##fileformat=VCFv4.2\n" + as_text([header, *records]))
    for path in (str(vcf), save(tmp_path, table_of(calls))):
        chunks = read([path], names[::-3], open_genotypes)
        assert_array_equal(np.vstack([chunk.calls for chunk in chunks]), calls[:, ::-3])
        assert all(chunk.unordered is None for chunk in chunks)


@pytest.mark.parametrize("parts", [1, 3, 7])
def test_shards_and_chunks_add_up(tmp_path, calls, parts):
    path = save(tmp_path, table_of(calls))
    chunks = [chunk for i in range(parts) for chunk in read(path, shard=(i + 1, parts), chunk_size=30)]
    assert max(len(chunk.calls) for chunk in chunks) == 30
    assert_array_equal(np.vstack([chunk.calls for chunk in chunks]), calls)


def test_a_pipe_is_read_but_not_sharded(calls):
    with piped(table_of(calls)) as path:
        assert_array_equal(read(path)[0].calls, calls)
    with piped(table_of(calls)) as path, refused("--shard"):
        read(path, shard=(1, 2))


def test_dosages(tmp_path):
    path = save(tmp_path, "id a b c d\nv 0.05 1.3 1.96 NA\nw 0 1 2 7\n")
    with refused("line 2: 0.05 is not a level: give --field DS"):
        read(path)
    assert read(path, field="DS")[0].calls.tolist() == [[0, 1, 2, -1], [0, 1, 2, -1]]
    assert read(path, field="DS", dosage_tolerance=0.1)[0].calls[0].tolist() == [0, -1, 2, -1]


def test_other_whole_numbers_are_labels(tmp_path):
    (chunk,) = read(save(tmp_path, "id a b c d\nv -1 0 1 NA\nyear 2020 1999 2020 2001\n"))
    assert chunk.calls.tolist() == [[0, 1, 2, -1], [2, 0, 2, 1]]
    assert chunk.unordered.all() and "write NA" in chunk.warnings.pop()


def test_a_name_stays_one_field(tmp_path):
    (chunk,) = read(save(tmp_path, 'id,a,b\n"v\tw",0,1\n'))
    assert chunk.sites.count(b"\t") == 4


def test_faults(tmp_path, calls):
    text, cells = table_of(calls), "\t0" * 19
    for ending, message in (
        (f"v{cells}\n", "line 252: 20 columns"),
        (f"v{cells}\t1\t1\n", "line 252: 22 columns"),
        (f"v{cells} 1\n", "line 252: 20 columns"),
        (f"v{cells}\tx\n", "line 252, column s19: 'x' is not a number"),
        (f"v{cells}\tinf\n", "line 252, column s19: .* infinite"),
    ):
        with refused(message):
            read(save(tmp_path, text + ending))
    with refused("no positions"):
        read(save(tmp_path, text), regions=(Region("1"),))
    with refused("line 2: 200 levels, past the limit of 127"):
        read(save(tmp_path, table_of(np.arange(200)[None])))
    with refused("'snp' comes after the values"):
        read(save(tmp_path, "a b snp\n0 1 v\n1 1 w\nno yes x\n"))
    with refused("'id' comes after the values"):
        read(save(tmp_path, "a b c d id\nno yes no yes smoker\nex ex ex no drinker\n"))
    with refused("no predictors"):
        read(save(tmp_path, "id a b\n"))


@pytest.mark.parametrize("lead", ["id|m", "id chrom pos|m 1 50", "id chrom pos ref alt|m 1 50 A G"])
@pytest.mark.parametrize(
    "cells",
    [
        *(f"0 1 2 {code} 1 0" for code in ("9", "-9", "99", "-")),
        *(f"AA AG GG {code} GA AA" for code in ("NN", "-", "--", "00", "N", "NC")),
        *(f"A/A A/G G/G {code} G/A A/A" for code in ("N/N", "-/-")),
        "0/0 0/1 1/1 - 1/0 0/0",
    ],
)
def test_codes_for_a_missing_call(tmp_path, lead, cells):
    header, site = lead.split("|")
    (chunk,) = read(save(tmp_path, f"{header} s1 s2 s3 s4 s5 s6\n{site} {cells}\n"))
    assert chunk.calls.tolist() == [[0, 1, 2, -1, 1, 0]]


@pytest.mark.parametrize(
    ("row", "calls", "warning"),
    [
        ("cross A H B - A", [0, 2, 1, -1, 0], "- is read as a missing call"),
        ("rs12 0 1 2 5 0", [0, 1, 2, -1, 0], "5 is read as a missing call"),
        ("rs12 0 1 2 3 0", [0, 1, 2, 3, 0], "3 is read as a level"),
        ("children 0 1 2 5 0", [0, 1, 2, 5, 0], ""),
        ("grade 0 1 7 9 0", [0, 1, 7, 9, 0], ""),
        ("smoker Y N N Y N", [1, 0, 0, 1, 0], ""),
        ("test + - - + -", [0, 1, 1, 0, 1], ""),
    ],
)
def test_a_code_is_missing_only_among_genotypes(tmp_path, row, calls, warning):
    (chunk,) = read(save(tmp_path, f"id s1 s2 s3 s4 s5\n{row}\n"))
    assert chunk.calls.tolist() == [calls]
    assert [warning in text for text in chunk.warnings] == [True] * bool(warning)


def test_a_deletion_is_no_missing_call(tmp_path):
    (chunk,) = read(save(tmp_path, "id chrom pos ref alt a b c d\nm 1 50 A - AA A- -- NN\n"))
    assert chunk.calls.tolist() == [[0, 1, 2, -1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v1, G, A, 0, 1, 2, 1, 0, 0, 1, 1\nv2, G, A, 0, 1, 2, 1, 0, 0, 1, 2\n", "values where the header"),
        ("v1 G A 0.12 1.05 1.98\nv2 G A 0.2 1.1 0.03\n", "values where the header"),
        ("v1 AA AG GG AA AA AG\nv2 AA AG GG AA AA GG\n", "values where the header"),
        ("rs# alleles chrom pos strand assembly# center protLSID a\nv A/G 1 5 + NA NA NA AA\n", "HapMap"),
        ("FID IID rs1 rs2 rs3\nF a 0 1 2\nF b 0 1 1\n", "a sample on each line"),
    ],
)
def test_other_layouts_get_their_true_cause(tmp_path, text, message):
    with refused(message):
        read(save(tmp_path, text))


def test_a_transposed_table_is_known_by_the_cohort(tmp_path, calls):
    source = open_predictors(save(tmp_path, table_of(calls)), ReadOptions(), TableOptions())
    with closing(source), refused("a sample on each line"):
        shared_samples([f"v{i}" for i in range(50)], "genes", source.samples, "table")


def test_a_transposed_table_is_known_by_its_positions(tmp_path, calls):
    (tmp_path / "places").write_text("snp chr pos\ns0 1 100\ns1 1 200\n")
    with refused("a sample on each line"):
        read(save(tmp_path, table_of(calls)), variant_positions=str(tmp_path / "places"))

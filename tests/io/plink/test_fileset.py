"""PLINK filesets give the rows of the VCF that plink2 made them from."""

import gzip
from contextlib import closing

import numpy as np
import pytest
from genotype_files import (
    Reading,
    by_bcftools,
    header,
    random_vcf,
    read,
    read_shards,
    record,
    run,
    soft,
    write,
)

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.opening import input_files, open_genotypes
from mobs_cli.io.genotypes.source import ReadOptions, Region
from mobs_cli.io.plink import sidecars
from mobs_cli.runtime.workers import ordered_map


def convert(folder, text, *making, importing=()):
    vcf, prefix = write(folder, text), folder / "set.chr1"
    run("plink2", "--threads", 1, "--memory", 640, "--vcf", vcf, *importing, "--vcf-half-call", "m",
        "--output-chr", "chrM", *making, "--out", prefix)  # fmt: skip
    return vcf, prefix


def autosomal(styles):
    return random_vcf(styles, 90).replace("chrX", "chr3")


@pytest.mark.parametrize(
    ("making", "styles"),
    [
        (["--make-bed"], ["phased", "missing"]),
        (["--make-pgen"], ["phased", "missing", "multi"]),
        (["--make-pgen", "vzs"], ["multi"]),
        (["--make-bed", "vzs"], ["missing"]),
        (["--make-bpgen"], ["missing"]),
    ],
)
def test_same_rows_as_the_vcf(tmp_path, making, styles, monkeypatch):
    monkeypatch.setattr(sidecars, "PARTITION_BYTES", 3000)
    vcf, prefix = convert(tmp_path, autosomal(styles), *making)
    expected = by_bcftools(vcf)
    assert read(prefix) == read(prefix, chunk_size=1) == expected
    assert sum(read_shards(prefix, count=7, chunk_size=5), Reading([], [])) == expected
    regions = (Region("2", 100_000, 200_000), Region("chr1", 150_000), Region("2", 300_000, 400_000))
    assert sum(read_shards(prefix, count=3, regions=regions), Reading([], [])) == read(vcf, regions=regions)
    assert read(prefix, samples=["S3", "S0"]) == read(vcf, samples=["S3", "S0"])
    files = input_files([str(prefix)])
    assert len(files) == 3 and all(read(file) == expected for file in files)
    with pytest.raises(MobsError, match="no contig 9"):
        read(prefix, regions=(Region("9"),))
    with pytest.raises(MobsError, match="given twice"):
        read(prefix, files[1])
    with (
        closing(open_genotypes([str(prefix)], ReadOptions(chunk_size=4))) as source,
        ordered_map(source.decode, (task.payload for task in source.tasks()), 2) as chunks,
    ):
        assert [row for chunk in chunks for row in chunk.calls.tolist()] == expected.calls


def test_dosages_are_used_unasked(tmp_path):
    text = header(4) + record("0 1 2 .", keys="DS") + record("0.05 0.7 1.8 .", 2, keys="DS")
    vcf, prefix = convert(tmp_path, text, "--make-pgen", importing=["dosage=DS"])
    assert read(prefix) == read(prefix, field="DS") == read(vcf)
    assert read(prefix, dosage_tolerance=0.25).calls[1] == [0, -1, 2, -1]
    assert read(prefix, field="GT").calls[1] == [0, -1, -1, -1]
    np.testing.assert_allclose(soft(prefix), soft(vcf), atol=1e-4)


@pytest.mark.parametrize("last", ["0|1:1", "0|1:0.7"])
def test_a_dosage_is_found_past_the_first_block_of_the_index(tmp_path, last):
    """Phase alone gives a .pgen the wide record types that dosages have."""
    lines = [record("0|1:1 1|0:1", pos, keys="GT:DS") for pos in range(1, 66_000)]
    text = header(2) + "".join(lines) + record(["0|0:0", last], 66_000, keys="GT:DS")
    _, prefix = convert(tmp_path, text, "--make-pgen", importing=["dosage=DS"])
    with closing(open_genotypes([str(prefix)], ReadOptions())) as source:
        assert source.field == ("DS" if "." in last else "GT")


@pytest.mark.parametrize("contig", ["X", "23"])
def test_a_male_has_no_heterozygous_dosage_on_x(tmp_path, contig):
    text = header(3) + record("0.8 1.4 0.8", keys="DS")
    _, prefix = convert(tmp_path, text, "--make-pgen", importing=["dosage=DS"])
    (tmp_path / "set.chr1.psam").write_text("#IID\tSEX\nS0\t1\nS1\t1\nS2\t2\n")
    sites = f"#CHROM\tPOS\tID\tREF\tALT\n{contig}\t1\t.\tA\tC\n"
    (tmp_path / "set.chr1.pvar").write_text("##chrSet=<autosomePairCt=29,X,Y,M>\n" + sites)
    assert read(prefix).calls == [[0, 2, 1] if contig == "X" else [1, 1, 1]]
    (tmp_path / "set.chr1.pvar").write_text(sites)
    assert read(prefix).calls == [[0, 2, 1]]
    np.testing.assert_allclose(soft(prefix)[0], [[0.6, 0, 0.4], [0.3, 0, 0.7], [0.2, 0.8, 0]], atol=1e-4)


@pytest.mark.parametrize(
    ("species", "contigs", "calls"),
    [
        ("", "MT M chrM mt 26 Y chry 24", [0, 2, 0]),
        ("", "x chrx chr23 0X", [0, 2, 1]),
        ("", "XY PAR1 25 22", [1, 1, 1]),
        ("##chrSet=<autosomePairCt=29,X,Y,XY,M>\n", "30", [0, 2, 1]),
        ("##chrSet=<autosomePairCt=29,X,Y,XY,M>\n", "31 33 MT", [0, 2, 0]),
        ("##chrSet=<autosomePairCt=29,X,Y,XY,M>\n", "24 26 32", [1, 1, 1]),
        ("##chrSet=<haploidAutosomeCt=16>\n", "1 16", [0, 2, 0]),
    ],
)
def test_haploid_dosages_under_every_name(tmp_path, species, contigs, calls):
    contigs = contigs.split()
    text = header(3) + record("0.8 1.4 0.8", keys="DS") * len(contigs)
    _, prefix = convert(tmp_path, text, "--make-pgen", importing=["dosage=DS"])
    (tmp_path / "set.chr1.psam").write_text("#IID\tSEX\nS0\t1\nS1\tM\nS2\tNA\n")
    sites = "".join(f"{contig}\t1\t.\tA\tC\n" for contig in contigs)
    (tmp_path / "set.chr1.pvar").write_text(f"{species}#CHROM\tPOS\tID\tREF\tALT\n{sites}")
    reading = read(prefix)
    assert reading.calls == [calls] * len(contigs)
    assert ("unknown sex" in reading.warnings) == (calls == [0, 2, 1])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\t", "\t\t"),
        lambda text: text.replace("\t", "   ").replace("\n", " \r\n"),
        lambda text: text.replace("\t100000\t", "\t1e+05\t"),
        lambda text: text + "\n\n",
    ],
)
@pytest.mark.parametrize("making", ["--make-bed", "--make-pgen"])
def test_sites_as_people_save_them(tmp_path, making, save):
    vcf, prefix = convert(tmp_path, header(2) + record("0/1 1/1", 7) + record("0/0 0/1", 100_000), making)
    path = tmp_path / input_files([str(prefix)])[1]
    path.write_text(save(path.read_text()))
    assert read(prefix) == read(vcf)
    path.with_name(path.name + ".gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    assert read(prefix) == read(vcf)


def test_a_negative_position_excludes_a_variant(tmp_path):
    _, prefix = convert(tmp_path, header(2) + record("0/1 1/1") + record("0/0 0/1", 2), "--make-bed")
    (tmp_path / "set.chr1.bim").write_text("1\ta\t0\t-9\tC\tA\n1\tb\t0\t6\tC\tA\n")
    assert read(prefix).calls == read(prefix, regions=(Region("1"),)).calls == [[0, 1]]
    assert read(prefix).skipped == {"negative_position": 1}


def test_iids_that_repeat_between_families(tmp_path):
    _, prefix = convert(tmp_path, header(2) + record("0/1 1/1"), "--make-bed")
    (tmp_path / "set.chr1.fam").write_text("a 1 0 0 0 -9\nb 1 0 0 0 -9\n")
    assert read(prefix, samples=["b_1", "a_1"]).calls == [[2, 1]]


@pytest.mark.parametrize("partition_bytes", [30, 1000])
def test_windows_get_the_pseudoautosomal_variants_in_the_order_of_x(tmp_path, monkeypatch, partition_bytes):
    monkeypatch.setattr(sidecars, "PARTITION_BYTES", partition_bytes)
    places = [("22", 5), ("23", 30), ("23", 40), ("23", 60), ("24", 7), ("25", 10), ("25", 50), ("25", 90)]
    text = header(8) + "".join(
        record(["0/1" if i == n else "0/0" for i in range(8)], n + 1) for n in range(8)
    )
    _, prefix = convert(tmp_path, text, "--make-bed")
    (tmp_path / "set.chr1.bim").write_text("".join(f"{chrom} . 0 {pos} C A\n" for chrom, pos in places))
    options = {"regions": (Region("chr22"), Region("chrX", 1, 80), Region("chrY")), "absent_contigs_ok": True}
    reading = sum(read_shards(prefix, count=2, chunk_size=2, **options), Reading([], []))
    assert [int(site[1]) for site in reading.sites] == [5, 7, 10, 30, 40, 50, 60]
    assert [places[row.index(1)] for row in reading.calls] == [(s[0], int(s[1])) for s in reading.sites]


def test_a_bim_as_plink_1_and_people_write_it(tmp_path):
    _, prefix = convert(tmp_path, header(2) + record("0/1 1/1") + record("0/0 0/0", 2), "--make-bed")
    (tmp_path / "set.chr1.bim").write_bytes(b"\xef\xbb\xbf 1 a  0 5 C A\r\n\r\n1 b 0 6 0 A")
    reading = read(prefix)
    assert reading == Reading([("1", "5", "a", "A", "C")], [[1, 2]]) and reading.skipped == {"no_alt": 1}
    with pytest.raises(MobsError, match="no dosages"):
        read(prefix, field="DS")


def drop_line(data):
    return b"".join(data.splitlines(keepends=True)[:-1])


@pytest.mark.parametrize("making", ["--make-bed", "--make-pgen"])
@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        (0, lambda data: data[:-1], "truncated"),
        (0, lambda data: data[:20], "truncated"),
        (1, drop_line, "does not hold the 89 variants"),
        (1, lambda data: drop_line(data) + b"chr3\t5\n", r"line \d+: a column is missing"),
        (2, lambda data: drop_line(drop_line(drop_line(data))), "8 samples"),
        (2, drop_line, "10 samples"),
        (2, lambda data: data.replace(b"S2", b"S1"), r"duplicate sample names \(S1\)"),
        (2, None, "no such file"),
    ],
)
def test_faults(tmp_path, making, file, damage, message):
    _, prefix = convert(tmp_path, autosomal(["missing"]), making)
    path = tmp_path / input_files([str(prefix)])[file]
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(MobsError, match=message):
        read(prefix)

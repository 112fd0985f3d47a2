"""PLINK filesets give the rows of the VCF that plink2 made them from."""

from contextlib import closing

import pytest
from genotype_files import Reading, by_bcftools, header, random_vcf, read, read_shards, record, run, write

from mobs_cli.errors import MobsError
from mobs_cli.formats.genotypes.opening import input_files, open_genotypes
from mobs_cli.formats.genotypes.source import ReadOptions, Region
from mobs_cli.formats.plink import sidecars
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
        (["--make-bpgen"], ["missing"]),
    ],
)
def test_same_rows_as_the_vcf(tmp_path, making, styles, monkeypatch):
    monkeypatch.setattr(sidecars, "BLOCK_BYTES", 3000)
    vcf, prefix = convert(tmp_path, autosomal(styles), *making)
    expected = by_bcftools(vcf)
    assert read(prefix) == read(prefix, chunk_size=1) == expected
    assert sum(read_shards(prefix, count=7, chunk_size=5), Reading([], [])) == expected
    regions = (Region("2", 100_000, 200_000), Region("chr1", 150_000), Region("2", 300_000, 400_000))
    assert sum(read_shards(prefix, count=3, regions=regions), Reading([], [])) == read(vcf, regions=regions)
    assert read(prefix, samples=["S3", "S0"]) == read(vcf, samples=["S3", "S0"])
    files = input_files([str(prefix)])
    assert len(files) == 3 and all(read(member) == expected for member in files)
    with pytest.raises(MobsError, match="no contig 9"):
        read(prefix, regions=(Region("9"),))
    with pytest.raises(MobsError, match="given twice"):
        read(prefix, files[1])
    with (
        closing(open_genotypes([str(prefix)], ReadOptions(chunk_size=4))) as source,
        ordered_map(source.decode, (task.payload for task in source.tasks()), 2) as chunks,
    ):
        assert [row for chunk in chunks for row in chunk.calls.tolist()] == expected.calls


def test_dosages(tmp_path):
    text = header(4) + record("0.05 0.7 1.8 .", keys="DS")
    vcf, prefix = convert(tmp_path, text, "--make-pgen", importing=["dosage=DS"])
    assert read(prefix, field="DS") == read(vcf)
    assert read(prefix, field="DS", dosage_tolerance=0.25).calls == [[0, -1, 2, -1]]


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
    ("member", "damage", "message"),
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
def test_faults(tmp_path, making, member, damage, message):
    _, prefix = convert(tmp_path, autosomal(["missing"]), making)
    path = tmp_path / input_files([str(prefix)])[member]
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(MobsError, match=message):
        read(prefix)

"""Regions, indexes and shards."""

import gzip
import os
import random
import shutil
from contextlib import closing

import numpy as np
import pytest
from genotype_files import Reading, header, random_vcf, read, read_piped, read_shards, record, run, write

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.opening import open_genotypes
from mobs_cli.io.genotypes.regions import parse_regions, read_regions_file
from mobs_cli.io.genotypes.source import ReadOptions, Region

TEXT = random_vcf(["phased", "multi", "depth"], 150)
INDEXED = {"tbi": ("bgzf", "-t"), "csi": ("bgzf", "-c"), "bcf_csi": ("bcf", "-c")}
FORMS = ("vcf", "bgzf", "gzip", "bcf", "raw_bcf", *INDEXED)


def prepare(folder, form, text=TEXT):
    path = write(folder, text, INDEXED.get(form, [form])[0])
    if form in INDEXED:
        run("bcftools", "index", INDEXED[form][1], path)
    return path


def within(regions):
    return lambda chrom, pos: any(chrom == r.chrom and r.start <= pos <= (r.end or pos) for r in regions)


def random_regions(rng, sites):
    """Their ends are at or beside variants."""
    regions = []
    for chrom, pos, *_ in rng.sample(sites, rng.randint(1, 6)):
        start = max(1, int(pos) + rng.choice([-1, 0, 1, -40_000]))
        regions.append(Region(chrom, start, rng.choice([start, start + 1, start + 40_000, None])))
    return tuple(regions)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("chr1", [("chr1", 1, None)]),
        ("1:100", [("1", 100, 100)]),
        ("1:100-", [("1", 100, None)]),
        (" X:1,000,000 - 2,000,000", [("X", 1_000_000, 2_000_000)]),
        ("1,2,X", [("1", 1, None), ("2", 1, None), ("X", 1, None)]),
        ("1:5-1,000,22:7,3", [("1", 5, 1000), ("22", 7, 7), ("3", 1, None)]),
        ("HLA-A*01:01:1-9", [("HLA-A*01:01", 1, 9)]),
        ("HLA-A*01:11N,HLA-B*15:17:01:01", [("HLA-A*01:11N", 1, None), ("HLA-B*15:17:01:01", 1, None)]),
        ("{a:b},{c:1}:5-6", [("a:b", 1, None), ("c:1", 5, 6)]),
    ],
)
def test_regions_as_typed(text, expected):
    assert parse_regions(text) == [Region(*each) for each in expected]


@pytest.mark.parametrize(
    "text",
    [
        "",
        ":5",
        "1:",
        "1:a-b",
        "1:9-5",
        "1:0",
        "1:-5",
        "1:1.5",
        "1:1,00,000",
        "1:1000,000",
        "1:5 9",
        "1:1,0000",
    ],
)
def test_bad_regions_are_refused(text):
    with pytest.raises(MobsError, match="region"):
        parse_regions(text)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("r.bed", b"track name=x\nchr1\t99\t200\tgene\n#note\n2\t299\t300\n"),
        ("r.bed.gz", gzip.compress(b"chr1 99 200\n2 299 300\n", mtime=0)),
        ("r.txt", b"#chrom\tchromStart\tchromEnd\nchr1\t99\t200\n2\t299\t300\n"),
        ("r.tsv", b"chr1\t100\t200\n2\t300\n"),
        ("r.tsv", "chr1\t1e+02\t200\r\n\r\n2\t300\t300\r\n".encode("utf-16")),
        ("r.csv", b'\xef\xbb\xbfMy loci\n"name","End","Chr","Start"\na,200,chr1,100\nb,300,2,300\n'),
        ("r.tsv", b"chr1\t100.0\t200.0\n2.0\t300.0\t300.0\n"),
        ("r.txt", b"chr1:100-200\n2:300\n"),
    ],
)
def test_regions_files(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert read_regions_file(str(tmp_path / name)) == [Region("chr1", 100, 200), Region("2", 300, 300)]


def test_a_numeric_id_is_not_an_end(tmp_path):
    (tmp_path / "hits.tsv").write_text("#CHROM\tPOS\tID\n1\t5\t900\n")
    assert read_regions_file(str(tmp_path / "hits.tsv")) == [Region("1", 5, 5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\t5\n1\tx\n", "line 2"),
        ("1\t9\t5\n", "line 1"),
        ("1\t1.6E+07\n", "line 1"),
        ("CHROM\tPOS\n", "no regions"),
    ],
)
def test_bad_regions_files(tmp_path, text, message):
    (tmp_path / "r.tsv").write_text(text)
    with pytest.raises(MobsError, match=f"r.tsv.*{message}"):
        read_regions_file(str(tmp_path / "r.tsv"))


@pytest.mark.parametrize("form", FORMS)
def test_regions_filter_on_pos_in_file_order(tmp_path, form, caplog):
    path, rng = prepare(tmp_path, form), random.Random(form)
    whole = read(path)
    for _ in range(6):
        regions = random_regions(rng, whole.sites)
        assert read(path, regions=regions, chunk_size=rng.choice([9, None])) == whole.where(within(regions))
    assert read_piped(path, regions=regions) == whole.where(within(regions))
    assert not caplog.text


@pytest.mark.parametrize("form", FORMS)
def test_shards_in_order_are_the_whole(tmp_path, form):
    path = prepare(tmp_path, form)
    whole = read(path)
    for count in (2, 23):
        assert sum(read_shards(path, count=count), Reading([], [])) == whole
    regions = random_regions(random.Random(3), whole.sites)
    assert sum(read_shards(path, count=7, regions=regions), Reading([], [])) == whole.where(within(regions))
    if form != "gzip":
        assert all(len(shard.sites) > len(whole.sites) / 6 for shard in read_shards(path, count=3))


def test_shards_of_a_large_gzip_file_share_its_rows(tmp_path):
    path = tmp_path / "large.vcf.gz"
    path.write_bytes(gzip.compress(random_vcf(["phased"], 2400).encode(), 0, mtime=0))
    shards = read_shards(path, count=3)
    assert sum(shards, Reading([], [])) == read(path) and all(shard.sites for shard in shards)


def test_shards_span_files(tmp_path):
    paths = [write(tmp_path, random_vcf(["multi"], 30, seed=i), form) for i, form in enumerate(FORMS[:5])]
    expected = sum(map(read, paths), Reading([], []))
    for count in (1, 2, 9):
        assert sum(read_shards(*paths, count=count), Reading([], [])) == expected


def test_every_shard_refuses_an_unknown_contig(tmp_path):
    paths = [write(tmp_path, TEXT, "gzip", name) for name in "ab"]
    for number in (1, 2):
        with pytest.raises(MobsError, match="no contig 9"):
            read(*paths, shard=(number, 2), regions=(Region("9"),))


def test_a_pipe_has_no_shards(tmp_path):
    with pytest.raises(MobsError, match="a pipe cannot be split"):
        read_piped(write(tmp_path, TEXT), shard=(1, 2))


@pytest.fixture(scope="module")
def long_text():
    rng = random.Random(0)
    cells = ([rng.choice(["0|0", "0|1", "1|0", "1|1"]) for _ in range(1000)] for _ in range(50))
    return header(1000) + "".join(record(row, 200 * i + 1) for i, row in enumerate(list(cells) * 100))


@pytest.mark.parametrize("flag", ["-Oz", "-Ob"])
def test_shards_and_regions_read_only_their_share(tmp_path, long_text, flag, monkeypatch):
    path, amounts, pread = tmp_path / "long.gz", [], os.pread
    path.write_bytes(run("bcftools", "view", flag + "0", stdin=long_text.encode()))
    run("bcftools", "index", path)
    monkeypatch.setattr(os, "pread", lambda *args: amounts.append(len(data := pread(*args))) or data)
    for options, rows in (({"shard": (11, 20)}, 250), ({"regions": (Region("1", 500_001, 520_000),)}, 100)):
        amounts.clear()
        assert len(read(path, **options).sites) == pytest.approx(rows, abs=3)
        assert sum(amounts) < path.stat().st_size / 4


def test_progress_rises_to_one(tmp_path):
    paths = [str(write(tmp_path, TEXT, form)) for form in ("bgzf", "vcf")]
    with closing(open_genotypes(paths, ReadOptions(chunk_size=10, shard=(2, 3)))) as source:
        done = [task.done for task in source.tasks()]
    assert done == sorted(done) and done[0] < 0.2 and done[-1] > 0.99


@pytest.mark.parametrize("form", FORMS)
def test_contigs_are_reconciled_or_refused(tmp_path, form):
    path = prepare(tmp_path, form)
    reading = read(path, regions=(Region("2"),))
    assert reading == read(path).where(lambda chrom, pos: chrom == "chr2")
    assert "contig 2 is read as chr2" in reading.warnings
    absent = (Region("2"), Region("chr9"))
    for reader in (read, read_piped):
        with pytest.raises(MobsError, match="there is no contig chr9"):
            reader(path, regions=absent)
        assert reader(path, regions=absent, absent_contigs_ok=True) == reading


@pytest.mark.parametrize("form", ["vcf", "gzip", "tbi"])
def test_a_region_on_an_undeclared_contig(tmp_path, form):
    text = header(1, contigs=["9"]) + record("0/1", info="x" * 400_000) * 2 + record("1/1", chrom="chr7")
    path = prepare(tmp_path, form, text)
    assert read(path, regions=(Region("7"),)).calls == [[2]]
    assert read(path, regions=(Region("9"),)).calls == []


@pytest.mark.parametrize("form", INDEXED)
@pytest.mark.parametrize("change", ["longer", "shorter", "other", "cut_index"])
def test_a_stale_index_is_not_believed(tmp_path, form, change, caplog):
    path = prepare(tmp_path, form)
    (index,) = tmp_path.glob("*i")
    texts = {
        "longer": TEXT + record(["0/1"] * 11, 9_000_000, "chrX"),
        "shorter": "".join(TEXT.splitlines(keepends=True)[:-5]),
        "other": random_vcf(["phased"], 150, seed=5),
        "cut_index": TEXT,
    }
    shutil.copy(write(tmp_path, texts[change], INDEXED[form][0], "new"), path)
    index.write_bytes(index.read_bytes()[: 60 if change == "cut_index" else None])  # and it is now the newer
    assert read(path, regions=(Region("chrX"),)) == read(path).where(lambda chrom, pos: chrom == "chrX")
    assert "so it is not used" in caplog.text


def test_rows_are_packed_after_the_samples_are_chosen(tmp_path):
    path = prepare(tmp_path, "bcf")
    options = ReadOptions(chunk_size=9, pack=lambda calls: calls @ np.array([[1], [10]]))
    with closing(open_genotypes([str(path)], options)) as source:
        source.select(["S3", "S1"])
        chunks = [source.decode(task.payload) for task in source.tasks()]
    assert all(len(chunk.calls) == len(chunk.packed) for chunk in chunks)
    assert np.vstack([c.packed for c in chunks])[:, 0].tolist() == [
        r[3] + 10 * r[1] for r in read(path).calls
    ]

"""Damaged input gives one line with the place, however it is read."""

import gzip
import random
import re
import tracemalloc

import pytest
from genotype_files import header, random_vcf, read, read_piped, read_shards, record, run, write

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import blocks
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.genotypes import codec
from mobs_cli.io.genotypes import records as record_files
from mobs_cli.io.genotypes.source import Region
from mobs_cli.io.vcf import bcf_records
from mobs_cli.io.vcf import text as vcf

TEXT = random_vcf(["phased"], 45)
EVERYWHERE = (Region("1"), Region("2"), Region("X"))
WAYS = {
    "file": read,
    "pipe": read_piped,
    "region": lambda path: read(path, regions=EVERYWHERE),
    "htslib": lambda path: read(path, reader="htslib"),
    "shards": lambda path: read_shards(path, count=3, chunk_size=4),
}


def refused(path, message, ways=WAYS):
    for way in ways:
        with pytest.raises(MobsError, match=message) as caught:
            WAYS[way](path)
        assert "\n" not in str(caught.value) and (way == "pipe" or str(path) in str(caught.value))


@pytest.mark.parametrize("form", ["bgzf", "bcf", "gzip", "zstd"])
def test_compressed_data_cut_anywhere(tmp_path, form):
    path = write(tmp_path, TEXT, form)
    data = path.read_bytes()
    starts = [match.start() for match in re.finditer(b"\x1f\x8b\x08\x04", data)]
    for length in (30, len(data) // 2, len(data) - 1, len(data) - len(bgzf.EOF_BLOCK), *starts[3:5]):
        path.write_bytes(data[:length])
        refused(path, f"truncated at byte {length:,}")


@pytest.mark.parametrize("form", ["bgzf", "bcf", "gzip"])
def test_a_changed_byte_is_noticed_or_harmless(tmp_path, form):
    path, rng = write(tmp_path, TEXT, form), random.Random(0)
    data, expected, noticed = path.read_bytes(), read(path), 0
    for _ in range(60):
        damaged = bytearray(data)
        damaged[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(damaged)
        try:
            shards = read_shards(path, count=2)
            assert shards[0] + shards[1] == expected
        except MobsError:
            noticed += 1
    assert noticed > 45


@pytest.mark.parametrize("form", ["bgzf", "bcf"])
def test_a_wrong_checksum_under_an_index(tmp_path, form):
    path = write(tmp_path, TEXT, form)
    run("bcftools", "index", path)
    data = bytearray(path.read_bytes())
    blocks = [match.start() for match in re.finditer(b"\x1f\x8b\x08\x04", data)]
    data[blocks[7] - 8] ^= 1
    path.write_bytes(data)
    refused(path, f"byte {blocks[6]:,} is corrupt")


@pytest.mark.parametrize("form", ["vcf", "bgzf"])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (record("0|1 0|1", 77), "at chr1:77, it has 2 sample columns, but the header names 3"),
        (record("0|1 0|1 0|1 0|1", 77), "at chr1:77, it has 4 sample columns"),
        (record("0|1 0|1 0 1", 77), "at chr1:77, it has 4 sample columns"),
        (record("0|1:3 0|1:4", 77, keys="GT:DP"), "at chr1:77, it has 2 sample columns"),
        (record("0|1 0|x 0|1", 77), r"at chr1:77, sample S1 has '0\|x', which is not a genotype"),
        (record("0|1 0|1 0//", 77), "at chr1:77, sample S2 has '0//'"),
        (record("0|1 0|1 0|2", 77), "at chr1:77, .* but ALT lists only 1"),
        (record("0|1 0|1 0|1", "7e3"), "POS is '7e3'"),
        (record("0|1 0|1 0|1", 77, ref=""), "at chr1:77, column 4 is empty"),
        ("chr1\t77\t.\tA\n", "at chr1:77, the line has only 4"),
        ("chr1 77 . A C . . . GT 0|1 0|1 0|1\n", "the line has only 1"),
        ("##fileformat=VCFv4.2\n", "a header line is among the records"),
    ],
)
def test_bad_lines(tmp_path, form, line, message):
    before = header(3) + record("0|0 0|1 1|1") * 30
    path = write(tmp_path, before + line + record("0|0 0|1 1|1", 99) * 9, form)
    refused(path, f"line {len(before.splitlines()) + 1}: {message}")


@pytest.mark.parametrize(
    ("key", "cell"),
    [("DS", cell) for cell in ("high", "0.1,0.2", "1_0", "1..2", "-")]
    + [("GP", "1,,0"), ("GP", "0,0,0,1"), ("GP", "1,0,"), ("HDS", "0,0,1"), ("HDS", ",1")],
)
def test_bad_dosages(tmp_path, key, cell):
    good = {"DS": "0.1", "HDS": "0,0.1", "GP": "1,0,0"}[key]
    text = header(2).replace("ID=DS,N", f"ID={key},N") + record([good, cell], keys=key)
    refused(write(tmp_path, text), f"line 10: at chr1:1, sample S1 has .*(for {key}|{key} needs)")


@pytest.mark.parametrize(
    "line", [record("0|1 1|1"), record("0|1:12 1|1:34", keys="GT:DP"), record("0.12 1.95", keys="DS")]
)
def test_text_cut_inside_its_last_line(tmp_path, line):
    for length in range(1, len(line) - 1):
        refused(write(tmp_path, header(2) + line + line[:length]), "line 11: ", ["file", "pipe"])
    refused(write(tmp_path, header(2) + line + line[:-3], "bgzf"), "line 11: .*truncated")


def test_text_cut_inside_its_header(tmp_path):
    refused(write(tmp_path, header(20)[:-5]), "line 9: truncated inside the header")


def test_uncompressed_bcf_cut_inside_a_record(tmp_path):
    path = write(tmp_path, TEXT, "raw_bcf")
    data = path.read_bytes()
    for length in (7, 100, len(data) - 30, len(data) - 1):
        path.write_bytes(data[:length])
        refused(path, "truncated")


def test_damaged_bcf_never_crashes_and_shards_agree(tmp_path):
    path, rng = write(tmp_path, random_vcf(["multi", "both"], 9, 3), "raw_bcf"), random.Random(1)
    data, noticed = path.read_bytes(), 0
    for _ in range(100):
        damaged = bytearray(data)
        damaged[rng.randrange(data.index(b"#CHROM"), len(data))] = rng.choice([0, 1, 0x17, 0xF7, 0xFF, 0x80])
        path.write_bytes(damaged)
        try:
            first, second = read_shards(path, count=2)
        except MobsError:
            noticed += 1
        else:
            assert first + second == read(path)
    assert noticed > 6


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "it is empty"),
        (bgzf.EOF_BLOCK, "it is empty"),
        (record("0/1 0/0"), "records without a header"),
        (b"BZh91AY&SY", "bzip2"),
        (b"PK\x03\x04", "a baseline"),
        (bytes(range(99)), "format is unknown"),
        (header(["a", "b", "a"]), r"duplicate sample names \(a\)"),
        (header([]), "no samples"),
        (header(2).replace("\t", " "), "line 9: the header must end with"),
        (header(2).replace("\n", "\r"), "CR alone"),
        ("##fileformat=VCFv4.2\n" + record("0/1"), "line 2: the header must end with"),
    ],
)
def test_files_that_cannot_be_opened(tmp_path, data, message):
    refused(write(tmp_path, data), message, ["file", "pipe"])


def test_paths_that_are_not_files(tmp_path):
    refused(tmp_path, "folder", ["file"])
    refused(tmp_path / "absent.vcf", "No such file", ["file"])


def test_too_many_samples_are_refused_before_they_are_split(tmp_path):
    path = write(tmp_path, header(1)[:-1] + "\tab" * limits.MAX_SAMPLES + "\n")
    tracemalloc.start()
    refused(path, "1,000,001 samples are more than the limit", ["file"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * path.stat().st_size


@pytest.mark.parametrize("form", ["vcf", "bgzf", "gzip", "raw_bcf"])
def test_a_record_past_the_limit(tmp_path, form, monkeypatch):
    for module in (bcf_records, codec, record_files, vcf):
        monkeypatch.setattr(module, "MAX_LINE_BYTES", 50_000)
    text = header(1) + record("0/1") * 400 + record("0/1", info="NOTE=" + "x" * 400_000) + record("0/1")
    place = "byte .*" if form == "raw_bcf" else "line 410: .*"
    refused(write(tmp_path, text, form), place + "longer than the limit", ["file", "pipe", "shards"])


def test_bcf_lengths_are_not_believed(tmp_path):
    data = write(tmp_path, header(1), "raw_bcf").read_bytes()
    refused(write(tmp_path, data[:5] + b"\xff" * 4 + data[9:]), "header is longer than the limit")
    refused(write(tmp_path, gzip.compress(data + b"\xff" * 64, mtime=0)), "record is longer than the limit")


def test_a_short_record_cannot_ask_for_a_huge_matrix(tmp_path):
    text = header(3000) + record(["0"] * 3000, alt=",".join("C" * 100_000))
    refused(write(tmp_path, text), "ALT lists 100,000 alleles", ["file"])


def test_a_changed_byte_in_a_block_of_rare_variants(tmp_path):
    path, lines = tmp_path / "rare.vcf.gz", record(["0|0"] * 4999 + ["0|1"]) * 3
    start, block = bgzf.compress(header(5000).encode()), bgzf.compress(lines.encode(), 6)
    assert len(block) * blocks._REPETITIVE < len(lines)
    path.write_bytes(start + block + bgzf.EOF_BLOCK)
    assert [sum(row) for row in read(path).calls] == [1, 1, 1]
    for at in (len(block) // 2, len(block) - 6, len(block) - 4):  # the data, its checksum and its length
        path.write_bytes(start + block[:at] + bytes([block[at] ^ 1]) + block[at + 1 :] + bgzf.EOF_BLOCK)
        refused(path, "corrupt")

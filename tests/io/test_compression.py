"""Every kind of gzip and zstd stream gives its content, in every place that takes a compressed file."""

import gzip
import struct

import pytest
import zstandard
from genotype_files import random_vcf, read, read_piped, run, small_blocks, write

from mobs_cli.errors import MobsError
from mobs_cli.io.compression import decompressed, open_decompressed
from mobs_cli.io.genotypes.regions import read_regions_file
from mobs_cli.io.genotypes.source import Region


def pzstd(data):
    frames = (zstandard.compress(part) for part in (data[:9], data[9:]))
    return b"".join(struct.pack("<III", 0x184D2A50, 4, len(frame)) + frame for frame in frames)


def long_window(data):
    settings = zstandard.ZstdCompressionParameters(window_log=30, hash_log=6, chain_log=6, strategy=1)
    compressor = zstandard.ZstdCompressor(compression_params=settings).compressobj()
    return compressor.compress(data) + compressor.flush()


COMPRESSORS = {
    "gzip": lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:]),
    "bgzf": small_blocks,
    "zstd": zstandard.compress,
    "pzstd": pzstd,
    "long window": long_window,
    "seek table": lambda data: zstandard.compress(data) + struct.pack("<II", 0x184D2A5E, 9) + bytes(9),
}
each_compressor = pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)


@each_compressor
def test_content_comes_whole_or_not_at_all(tmp_path, compress):
    text = random_vcf(["phased"]).encode()
    data = compress(text)
    assert b"".join(decompressed("f", (data[at : at + 7] for at in range(0, len(data), 7)))) == text
    with open_decompressed(str(path := write(tmp_path, data))) as file:
        assert list(file) == text.splitlines(keepends=True)
    assert read(path) == read_piped(path) == read(write(tmp_path, text, name="plain"))
    with pytest.raises(MobsError, match="truncated"):
        list(decompressed("f", [data[:-3]]))
    with pytest.raises(MobsError, match="compressed twice"):
        read(write(tmp_path, compress(data)))


@each_compressor
def test_tables_regions_and_sidecars(tmp_path, compress):
    (regions := tmp_path / "r.bed.zst").write_bytes(compress(b"chr1\t0\t10\n"))
    assert read_regions_file(str(regions)) == [Region("chr1", 1, 10)]
    assert read(write(tmp_path, compress(b"id\ta\tb\nv\t0\t2\nw\t1\t0\n"))).calls == [[0, 2], [1, 0]]
    vcf = write(tmp_path, random_vcf(["unphased"]))
    run("plink2", "--threads", 1, "--memory", 640, "--vcf", vcf, "--make-pgen", "--out", tmp_path / "p")
    for plain in (tmp_path / "p.pvar", tmp_path / "p.psam"):
        plain.with_name(plain.name + ".zst").write_bytes(compress(plain.read_bytes()))
        plain.unlink()
    assert read(tmp_path / "p.pgen").calls == read(vcf).calls

"""BGEN and .gen give the rows of the VCF that plink2 made them from."""

import random
from contextlib import closing

import numpy as np
import pytest
from bgen import BgenReader, BgenWriter
from genotype_files import (
    Reading,
    declaring,
    imputed_vcf,
    read,
    read_piped,
    read_shards,
    record,
    run,
    soft,
    write,
)

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.opening import input_files, open_genotypes
from mobs_cli.io.genotypes.source import ReadOptions, Region
from mobs_cli.io.oxford import bgen
from mobs_cli.runtime.workers import ordered_map

NAN = np.nan


def export(folder, *how, keys="DS"):
    vcf = write(folder, imputed_vcf(keys)[0])
    run("plink2", "--threads", 1, "--memory", 640, "--vcf", vcf, f"dosage={keys.split(':')[-1]}",
        "--output-chr", "chrM", "--export", *how, "ref-first", "--out", folder / "set")  # fmt: skip
    return vcf, next(folder.glob("set.*gen*"))


@pytest.mark.parametrize(
    "how", ["oxford", "oxford bgz", "bgen-1.1", "bgen-1.2", "bgen-1.2 bits=8", "bgen-1.3"]
)
def test_same_rows_as_the_vcf(tmp_path, how, monkeypatch):
    monkeypatch.setattr(bgen, "PARTITION_VARIANTS", 7)
    vcf, path = export(tmp_path, *how.split())
    expected, regions = read(vcf), (Region("1", 500, 1200), Region("1", 2000, 2100))
    assert read(path) == sum(read_shards(path, count=4, chunk_size=3), Reading([], [])) == expected
    assert sum(read_shards(path, count=2, regions=regions), Reading([], [])) == read(vcf, regions=regions)
    np.testing.assert_allclose(soft(path), soft(vcf), atol=0.004 if "8" in how else 1e-4)
    assert (soft(path)[:, :3] == soft(vcf)[:, :3]).all()
    assert input_files([str(path)]) == [str(path), str(tmp_path / "set.sample")]
    with (
        closing(open_genotypes([str(path)], ReadOptions(chunk_size=4))) as source,
        ordered_map(source.decode, (task.payload for task in source.tasks()), 2) as chunks,
    ):
        assert [row for chunk in chunks for row in chunk.calls.tolist()] == expected.calls
    with pytest.raises(MobsError, match="no GT: drop --field"):
        read(path, field="GT")


@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
def test_phased_haploid_polyploid_and_multiallelic_bgen(tmp_path, compression):
    variants = [
        ("AC", [[0.2, 0.8, 0.6, 0.4], [0, 1, NAN, NAN], [NAN] * 4], [2, 1, 2], True),
        ("AC", [[0.6, 0.4, NAN, NAN], [0, 1, 0, NAN], [0, 0, 0, 1]], [1, 2, 3], False),
        ("ACG", [[0, 0, 0, 0, 1, 0], [0.2, 0, 0.8, 0, 0, 0], [0, 0, 1, NAN, NAN, NAN]], [2, 2, 1], False),
        ("ACG", [[0, 1, 0, 0, 0, 1], [1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1]], [2, 2, 2], True),
        ("AC", [[1, 0], [0, 1], [0.2, 0.8]], [1, 1, 1], False),
    ]
    with BgenWriter(path := tmp_path / "a.bgen", 3, ["a", "b", "c"], compression) as file:
        for pos, (alleles, values, ploidy, phased) in enumerate(variants):
            ploidy = np.array(ploidy, np.uint8)
            file.add_variant(
                f"v{pos}", ".", "01", pos, list(alleles), np.array(values, float), ploidy, phased
            )
    reading = read(path, regions=(Region("chr1"),), samples=["a", "b", "c"])
    assert reading.calls == [[1, 2, -1], [0, 1, -1], [1, 2, 0], [1, 0, 2], [1, 0, 0], [1, 0, 2], [0, 2, 2]]
    assert reading.sites[3] == ("01", "2", "v2", "A", "G") and "more than two alleles" in reading.warnings
    np.testing.assert_allclose(soft(path)[:2, 0], [[0.12, 0.56, 0.32], [0.6, 0, 0.4]], atol=1e-6)


@pytest.mark.parametrize("how", ["bgen-1.1", "bgen-1.2"])
def test_damaged_bgen(tmp_path, how):
    _, path = export(tmp_path, how)
    data, expected, rng = path.read_bytes(), read(path), random.Random(0)
    for length in (30, data.index(b"rs20") - 4, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(MobsError, match="truncated"):
            read(path)
    noticed = 0
    for _ in range(60):
        damaged = bytearray(data)
        damaged[rng.randrange(20, len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(damaged)
        try:
            assert read(path).calls == expected.calls  # the sites have no checksum
        except MobsError:
            noticed += 1
    assert noticed > 30
    with pytest.raises(MobsError, match="BGEN cannot be read from a pipe"):
        read_piped(path)


@pytest.mark.parametrize("how", ["oxford", "bgen-1.1", "bgen-1.2"])
def test_the_sample_file(tmp_path, how):
    vcf, path = export(tmp_path, how)
    moved = (tmp_path / "set.sample").rename(tmp_path / "all.txt")
    assert read(path, oxford_samples=str(moved), samples=["S2", "S1"]) == read(vcf, samples=["S2", "S1"])
    lines = moved.read_text().splitlines(keepends=True)
    faults = {"belong": lines[:-1], "line 1: .* one of types": lines[:1] + lines[2:]}
    if how == "bgen-1.2":  # it names them too
        assert read(path) == read(vcf)
        faults["another order"] = lines[:2] + lines[:1:-1]
    else:
        with pytest.raises(MobsError, match=r"does not name its samples.*--oxford-samples"):
            read(path)
    for message, text in faults.items():
        moved.write_text("".join(text))
        with pytest.raises(MobsError, match=message):
            read(path, oxford_samples=str(moved))


def gen(folder, text, form="vcf"):
    (folder / "a.sample").write_text("ID sex\n0 D\nx 1\ny 2\n")
    return write(folder, text, form).rename(folder / "a.gen")


@pytest.mark.parametrize(
    ("head", "site"),
    [
        ("22 SNP1 rs1", ("22", "rs1")),
        ("22 SNP1 .", ("22", "SNP1")),
        ("scaffold_9 rs1", ("scaffold_9", "rs1")),
        ("--- 22:5:A:C", ("22", "22:5:A:C")),
        ("22:5_A_C rs1", ("22", "rs1")),
        ("--- rs1", (".", "rs1")),
        ("--- rs1:5:A:C", (".", "rs1:5:A:C")),
        ("--- esv36:5:A:<CN0>", (".", "esv36:5:A:<CN0>")),
        ("rs1:5:A:C chr2:5", ("chr2", "chr2:5")),
        ("tig7:5_A_C rs1", ("tig7", "rs1")),
    ],
)
def test_the_leading_columns_of_a_gen(tmp_path, head, site):
    line = f"{head} 5 A C 0 0.1 0.9 0 0 0\n"
    expected = Reading([(site[0], "5", site[1], "A", "C")] * 2, [[2, -1]] * 2)
    for text, form in (
        (line * 2, "gzip"),
        (line * 2 + " ", "zstd"),
        (line.replace(" ", " \t").replace("\n", " \r\n\n") * 2, "vcf"),
    ):
        path = gen(tmp_path, text, form)
        assert read(path, samples=["x", "y"]) == expected
    if site[0] == ".":
        with pytest.raises(MobsError, match="line 1: it names no contig"):
            read(path, regions=(Region("22"),), absent_contigs_ok=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 b 6 A C 1 0 0 1 0\n", "it has 10 columns"),
        ("1 b 6 A C 1 0 0 1 x 0\n", "sample y has a probability that is no number"),
        ("1 b 6e3 A C 1 0 0 1 0 0\n", "the position is '6e3'"),
        ("1 b 6 A C 1 0 0 0.5 0.4 0.", "the last line has no newline"),
    ],
)
def test_bad_lines_of_a_gen(tmp_path, line, message):
    path = gen(tmp_path, "1 a 5 A C 1 0 0 0 1 0\n" * 3 + line)
    for reader in (read, read_piped):
        with pytest.raises(MobsError, match=f"line 4: {message}"):
            reader(path, oxford_samples=str(tmp_path / "a.sample"))


def test_a_male_written_as_a_diploid_is_never_heterozygous(tmp_path):
    values = [[0.6, 0, 0.4], [0.3, 0.6, 0.1]]
    text = "".join(f"{contig} a 5 A C 0.6 0 0.4 0.3 0.6 0.1\n" for contig in ("1", "X", "23"))
    with BgenWriter(path := tmp_path / "a.bgen", 2, layout=1, compression="zlib") as file:
        for contig in ("01", "0X", "23"):
            file.add_variant("a", "a", contig, 5, ["A", "C"], np.array(values))
    assert read(gen(tmp_path, text)).calls == read(path).calls == [[1, 1], [0, 1], [0, 1]]


def test_probabilities_that_add_up_to_more_than_one(tmp_path, caplog):
    with BgenWriter(path := tmp_path / "a.bgen", 1, ["a"], None) as file:
        file.add_variant("a", "a", "1", 5, ["A", "C"], np.array([[1.0, 0, 0]]), bit_depth=8)
    path.write_bytes(path.read_bytes()[:-1] + b"\xff")
    caplog.clear()
    assert "add up to more than 1" in read(path).warnings and not caplog.text


def test_the_names_that_qctool_makes_up_are_no_names(tmp_path):
    with BgenWriter(path := tmp_path / "a.bgen", 1, ["(anonymous_sample_1)"]) as file:
        file.add_variant("a", "a", "1", 5, ["A", "C"], np.array([[1.0, 0, 0]]))
    with pytest.raises(MobsError, match="does not name its samples"):
        read(path)


def test_the_line_ends_of_a_gen(tmp_path):
    line = "1 a 5 A C 1 0 0 0 0.25 0.75"
    reading = read(gen(tmp_path, f"{line}\n{line}"))
    assert reading.calls == [[0, 2]] * 2 and "no newline" in reading.warnings
    with pytest.raises(MobsError, match="CR alone"):
        read(gen(tmp_path, f"{line}\r{line}\r"))


def test_probabilities_that_favour_no_call_are_missing(tmp_path):
    flat = ["0.33 0.33 0.33", "0.333333 0.333333 0.333333", "0.34 0.33 0.33", "1 1 1", "0.5 0.0 0.5"]
    cells = [*flat, "0.3 0.4 0.3"]
    expected = [[-1, 0]] * len(flat) + [[1, 0]]
    path = gen(tmp_path, "".join(f"1 a 5 A C {cell} 1 0 0\n" for cell in cells))
    assert read(path).calls == expected and np.isnan(soft(path)[:-1, 0]).all()
    lines = [record([cell.replace(" ", ","), "1,0,0"], keys="GP") for cell in cells]
    lines += [
        record("0.5,0.5 1,0", keys="GP"),
        record(["0.17," * 5 + "0.17", "1" + ",0" * 5], alt="C,G", keys="GP"),
    ]
    assert read(write(tmp_path, declaring("GP", 2) + "".join(lines))).calls == expected + [[-1, 0]] * 3
    for layout in (1, 2):
        with BgenWriter(path := tmp_path / "a.bgen", 2, layout=layout, compression="zlib") as file:
            file.add_variant("a", "a", "1", 5, ["A", "C"], np.array([[1 / 3] * 3, [1, 0, 0]]))
        assert read(path).calls == [[-1, 0]]


def test_a_bgen_that_names_no_contig(tmp_path):
    with BgenWriter(path := tmp_path / "a.bgen", 1, ["a"]) as file:
        for name in ("22:5:A:C", "rs1:5:A:C"):
            file.add_variant("---", name, "NA", 5, ["A", "C"], np.array([[1.0, 0, 0]]))
    assert [site[0] for site in read(path).sites] == ["22", "."]
    with pytest.raises(MobsError, match="names no contig"):
        read(path, regions=(Region("22"),))


def test_iids_that_repeat_between_families(tmp_path):
    with BgenWriter(path := tmp_path / "a.bgen", 3, ["f_1", "f_2", "g_1"]) as file:
        file.add_variant("a", "a", "1", 5, ["A", "C"], np.eye(3))
    (tmp_path / "a.sample").write_text("ID_1 ID_2 missing\n0 0 0\nf 1 0\nf 2 0\ng 1 0\n")
    assert read(path, samples=["g_1", "f_2", "g_1"]).calls == [[2, 1, 2]]


@pytest.mark.parametrize("bits", [3, 8, 11, 16, 23, 32])
def test_every_depth_against_the_bgen_package(tmp_path, bits):
    rng = np.random.default_rng(bits)
    with BgenWriter(path := tmp_path / "a.bgen", 21, list(map(str, range(21)))) as file:
        for position in range(6):
            values = rng.dirichlet([3, 0.3, 0.1], 21)
            values[rng.random(21) < 0.1] = NAN
            file.add_variant("a", "a", "1", position, ["A", "C"], values, bit_depth=bits)
    with BgenReader(str(path)) as file:
        np.testing.assert_allclose(soft(path), [variant.probabilities for variant in file], atol=1e-6)


def test_phased_bytes_with_mixed_ploidies_and_missing_calls(tmp_path):
    variants = [
        ([[0.2, 0.8, 0.6, 0.4], [0, 1, 0, 1], [NAN] * 4], [2, 2, 2]),
        ([[0.4, 0.6, NAN, NAN], [1, 0, 0, 1], [1, 0, 1, 0]], [1, 2, 2]),
        ([[1, 0, 0, 1], [0.4, 0.6, NAN, NAN], [1, 0, 1, 0]], [2, 1, 2]),
    ]
    with BgenWriter(path := tmp_path / "a.bgen", 3, ["a", "b", "c"]) as file:
        for values, ploidy in variants:
            file.add_variant(
                "a", "a", "1", 5, ["A", "C"], np.array(values), np.array(ploidy, np.uint8), True, 8
            )
    assert read(path).calls == [[1, 2, -1], [2, 1, 0], [1, 2, 0]]
    np.testing.assert_allclose(soft(path)[0, 0], [0.12, 0.56, 0.32], atol=1e-6)

"""What the readers deliver from sound files."""

import logging
import os
import threading
from contextlib import closing

import cyvcf2
import numpy as np
import pytest
from genotype_files import STYLES, by_bcftools, header, random_vcf, read, read_piped, record, run, write

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes import codec
from mobs_cli.io.genotypes.opening import input_files, open_genotypes
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.io.vcf import htslib
from mobs_cli.runtime.workers import ordered_map

FORMS = ("vcf", "bgzf", "gzip", "zstd", "bcf", "raw_bcf")
WITH_GT = [style for style in STYLES if style != "dosage"]


@pytest.mark.parametrize("form", ["vcf", "bcf"])
@pytest.mark.parametrize("style", STYLES)
def test_every_style_agrees_with_bcftools(tmp_path, style, form):
    path = write(tmp_path, random_vcf([style]), form)
    expected = by_bcftools(path, "DS" if style == "dosage" else "GT")
    assert read(path) == read(path, reader="htslib") == expected
    if style == "both":
        dosages = np.array(by_bcftools(path, "DS").calls)
        expected.calls = np.where(dosages < 0, expected.calls, dosages).tolist()
        assert read(path, field="DS") == read(path, field="DS", reader="htslib") == expected


@pytest.mark.parametrize("form", FORMS)
def test_container_chunk_size_and_pipe_change_nothing(tmp_path, form, monkeypatch):
    text = random_vcf(WITH_GT, 60)
    path, expected = write(tmp_path, text, form), by_bcftools(write(tmp_path, text))
    assert read(path) == read_piped(path) == read_piped(path, chunk_size=3) == expected
    single = read(path, chunk_size=1)
    assert single == expected and single.tasks > 15
    monkeypatch.setattr(codec, "BATCH_BYTES", 100)
    assert read(path, chunk_size=17) == expected


def test_calls_agree_with_cyvcf2(tmp_path):
    path, expected = write(tmp_path, random_vcf(WITH_GT, seed=1)), []
    for variant in cyvcf2.VCF(str(path)):
        alleles = variant.genotype.array()[:, :-1]
        pairs = np.where(alleles[:, [0, -1]] == -2, alleles[:, :1], alleles[:, [0, -1]])
        for allele in range(1, len(variant.ALT) + 1):
            expected.append(np.where((pairs < 0).any(axis=1), -1, (pairs == allele).sum(axis=1)).tolist())
    assert read(path).calls == expected


def test_allele_counts_agree_with_fill_tags(tmp_path):
    path = write(tmp_path, random_vcf(["phased", "unphased"]))
    tagged = run("bcftools", "+fill-tags", path, "--", "-t", "AC_Het,AC_Hom")
    counts = run("bcftools", "query", "-f", r"%AC_Het %AC_Hom\n", stdin=tagged).decode().splitlines()
    assert [f"{row.count(1)} {2 * row.count(2)}" for row in read(path).calls] == counts


def test_only_unusual_records_go_to_htslib(tmp_path, monkeypatch):
    sent, parse = [], htslib.parse
    monkeypatch.setattr(
        htslib, "parse", lambda data, key, count: sent.append(count) or parse(data, key, count)
    )
    lines = [record("0|1 1|1"), record("./. 0|1"), record("|0|1 /1/1"), record("1 0/2", alt="C,G")]
    lines += [record("0/1:30:1.9 ./.", keys="GT:DP:DS"), record("0/1:1,0 0/2:0,1.8", keys="GT:DS", alt="C,G")]
    path = write(tmp_path, header(2, version="4.4") + "".join(lines))
    assert read(path).calls == [[1, 2], [-1, 1], [1, 2], [2, 0], [0, 1], [1, -1], [1, 0], [0, 1]]
    assert sent == [1]  # the leading phases
    sent.clear()
    assert read(write(tmp_path, header(2) + "".join(lines[4:]), name="ds"), field="DS").calls == [
        [2, -1],
        [1, 0],
        [0, 2],
    ]
    assert sent == [1]  # the multi-allelic DS
    assert read(path, reader="htslib") == read(path) and 6 in sent


@pytest.mark.parametrize("form", ["vcf", "bcf"])
def test_partly_missing_haploid_and_polyploid_calls(tmp_path, form):
    def reading(cells, chrom="chr1"):
        return read(write(tmp_path, header(3) + record(cells, chrom=chrom), form))

    assert reading("./1 1|. .").calls == [[-1, -1, -1]]
    assert reading("./1 1|. .").warnings == ""
    on_x = reading("0 1 0/1", "chrX")
    assert on_x.calls == [[0, 2, 1]] and "on chrX, haploid calls count as 0 or 2" in on_x.warnings
    assert "haploid calls outside X" in reading("0 1 1").warnings
    polyploid = reading("0/1/1 0/1 1")
    assert polyploid.calls == [[-1, 1, 2]] and "more than two alleles" in polyploid.warnings


@pytest.mark.parametrize("form", ["vcf", "bcf"])
def test_hundreds_of_alleles(tmp_path, form):
    alts = ",".join("C" * length for length in range(1, 301))
    path = write(tmp_path, header(3) + record("300/300 44/128 .", alt=alts), form)
    assert read(path) == by_bcftools(path)


@pytest.mark.parametrize("form", ["vcf", "bcf"])
def test_records_without_alt_or_the_field_are_counted(tmp_path, form):
    lines = [record("0/1 0/0"), record("0/0 0/0", alt="."), record("3 4", keys="DP"), record(". .", keys=".")]
    reading = read(write(tmp_path, header(2) + "".join(lines), form))
    assert (reading.calls, reading.skipped) == ([[1, 0]], {"no_alt": 1, "no_gt": 2})
    assert "records without GT" in reading.warnings


@pytest.mark.parametrize("form", ["vcf", "bcf"])
def test_dosages_are_rounded_within_the_tolerance(tmp_path, form):
    path = write(tmp_path, header(9) + record("0.1 0.11 0.5 .9 1.1 1.5 2.001 1e-05 3", keys="DS"), form)
    assert read(path).calls == [[0, 0, 0, 1, 1, 2, 2, 0, -1]]
    assert "outside 0 to 2" in read(path).warnings
    assert read(path, dosage_tolerance=0.1).calls == [[0, -1, -1, 1, 1, -1, 2, 0, -1]]
    with closing(open_genotypes([str(path)], ReadOptions())) as source:
        assert source.field == "DS"


def test_a_field_that_is_absent_is_refused(tmp_path):
    bare = "##fileformat=VCFv4.2\n" + header(1).splitlines(keepends=True)[-1]
    with pytest.raises(MobsError, match="no DS field: give --field GT"):
        read(write(tmp_path, bare + record("0/1")), field="DS")
    with pytest.raises(MobsError, match="none of GT, DS, HDS and GP"):
        read(write(tmp_path, bare + record("3", keys="DP")))
    assert read(write(tmp_path, bare + record("0.9", keys="DS"))).calls == [[1]]


SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "blank_lines": lambda text: text.replace("\n", "\n\n").encode() + b" \n\t\t\r\n\n",
    "trailing_tabs": lambda text: text.replace("\n", "\t\n").encode(),
    "no_last_newline": lambda text: text[:-1].encode(),
    "undeclared": lambda text: "".join(
        x for x in text.splitlines(True) if x[:3] not in ("##c", "##F")
    ).encode(),
    "no_meta": lambda text: text[text.index("#CHROM") :].encode(),
}


@pytest.mark.parametrize("form", ["vcf", "bgzf", "gzip"])
@pytest.mark.parametrize("way", SAVED)
def test_text_as_people_save_it(tmp_path, way, form):
    text = random_vcf(["missing"], 12)
    expected = read(write(tmp_path, text))
    path = write(tmp_path, SAVED[way](text), form)
    assert read(path, chunk_size=2) == read_piped(path) == expected


def test_placeholders_pass_through(tmp_path):
    line = record("0/1", chrom="my contig", ref="[ref]", alt="...", name="é;b", info="any text, at all")
    assert read(write(tmp_path, header(1) + line)).sites == [("my contig", "1", "é;b", "[ref]", "...")]


@pytest.mark.parametrize("form", FORMS)
def test_a_header_alone_gives_no_rows(tmp_path, form):
    assert read(write(tmp_path, header(2), form)).calls == []


def test_samples_are_text_and_are_selected_by_name(tmp_path):
    path = write(tmp_path, header(["007", "7", "a,b", "^-"]) + record("0/0 0/1 1/1 ./."))
    assert read(path, samples=["^-", "007", "a,b"]).calls == [[-1, 0, 2]]
    assert read(path, samples=["007", "7"]).calls == [[0, 1]]


def test_names_in_a_legacy_code_page(tmp_path, caplog):
    text = header(["Zoe\N{COMBINING DIAERESIS}", "Ren?"]).encode().replace(b"?", b"\xe9")
    assert read(write(tmp_path, text + record("0/1 1/1").encode()), samples=["René", "Zoë"]).calls == [[2, 1]]
    assert "read as cp1252" in caplog.text


def test_several_files_are_matched_by_name(tmp_path, caplog):
    first = write(tmp_path, header(["a", "b", "c"]) + record("0/0 0/1 1/1"))
    second = write(tmp_path, header(["c", "a"]) + record("0/1 1/1", chrom="chr2"), "bcf")
    with caplog.at_level(logging.WARNING):
        assert read(first, second).calls == [[0, 2], [2, 1]]
    assert "not in every genotype file" in caplog.text and "left out of all: b" in caplog.text
    dosages = write(tmp_path, header(["a"]) + record("1.1", keys="DS"), name="ds")
    assert read(first, dosages).calls == [[0], [1]] and "is read by its DS, but" in caplog.text
    (tmp_path / "link").symlink_to(first)
    others = {
        "given twice": tmp_path / "link",
        "shares no samples": write(tmp_path, header(["z"]) + record("0/1"), name="z"),
        "must be given alone": write(tmp_path, "id\ta\nx\t1\n", name="table"),
    }
    for message, other in others.items():
        with pytest.raises(MobsError, match=message):
            read(first, other)


def test_other_text_is_a_table_of_predictors(tmp_path):
    path = write(tmp_path, "#" * 200 + "\nid\ta\tb\tc\nsnp1\t0\t2\t1\n", "gzip")
    assert read(path).calls == read_piped(path).calls == [[0, 2, 1]]


def test_input_files_include_indexes(tmp_path):
    path = write(tmp_path, random_vcf(["phased"], 6), "bcf")
    run("bcftools", "index", path)
    assert input_files([str(path), "-"]) == [str(path), f"{path}.csi", "-"]


@pytest.mark.parametrize("form", ["bgzf", "bcf", "gzip"])
def test_forked_workers_give_the_same_rows(tmp_path, form):
    path = write(tmp_path, random_vcf(WITH_GT), form)
    with (
        closing(open_genotypes([str(path)], ReadOptions(chunk_size=5))) as source,
        ordered_map(source.decode, (task.payload for task in source.tasks()), 2) as chunks,
    ):
        assert [row for chunk in chunks for row in chunk.calls.tolist()] == read(path).calls


def test_a_stalled_pipe_gives_the_rows_so_far():
    ours, theirs = os.pipe()
    os.write(theirs, (header(2) + record("0/1 1/1") + "chr1\t2").encode())
    rescue = threading.Timer(20, os.write, (theirs, b"\n" * (64 << 20)))
    rescue.start()
    with closing(open_genotypes([f"/dev/fd/{ours}"], ReadOptions())) as source:
        task = next(source.tasks())
        rescue.cancel()
        assert (source.decode(task.payload).calls.tolist(), task.done) == ([[1, 2]], None)
    os.close(ours)
    os.close(theirs)


def test_100_000_samples(tmp_path):
    calls = np.random.default_rng(0).integers(0, 3, (6, 100_000))
    cells = np.array(["0/0", "0/1", "1/1"])[calls].tolist()
    text = header(100_000) + "".join(record(row) for row in cells[:3])
    text += "".join(record([cell + ":9" for cell in row], keys="GT:DP") for row in cells[3:])
    for form in ("vcf", "raw_bcf"):
        reading = read(write(tmp_path, text, form), chunk_size=2)
        assert reading.calls == calls.tolist() and reading.tasks > 1


def test_rare_variants_in_a_large_cohort(tmp_path):
    rows = [["0|0"] * 5000 for _ in range(30)]
    for number, cell in enumerate(["0|1", "1|0", "1|1", "0/1", ".|.", "0/0"] * 5):
        rows[number][-number] = cell
    rows[20][::2] = ["1|1"] * 2500
    path = write(tmp_path, header(5000) + "".join(map(record, rows)))
    assert read(path) == by_bcftools(path)
    rows[3][7] = "0|2"
    with pytest.raises(MobsError, match="sample S7 has allele 2"):
        read(write(tmp_path, header(5000) + "".join(map(record, rows))))

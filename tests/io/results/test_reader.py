import csv
import gzip
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mobs_cli.errors import MobsError
from mobs_cli.io.results import reader as result_reader
from mobs_cli.io.results.columns import SCREEN, SCREEN_OF_TABLE, VARIANTS
from mobs_cli.io.results.pairs import Rows, pair_lines
from mobs_cli.io.results.reader import read_result

COUNT = 60
GENES = ["A$x$", "b;P_NULL=1 é"]
CONTIGS = ["chr2"] * 25 + ["chr10"] * 35
RNG = np.random.default_rng(1)
P_NULL, BETA = 10 ** RNG.uniform(-200, 0, (COUNT, 2)), np.where(RNG.random((COUNT, 2)) < 0.2, np.nan, -1.5)


def written(form, header=True):
    sites = "".join(f"{contig}\t{7 * row + 1}\trs{row};x\tA\tC\n" for row, contig in enumerate(CONTIGS))
    counts, draws, ones = np.ones((COUNT, 3), int), np.full(COUNT, 8), np.ones(COUNT)
    genes = [
        Rows(gene, np.arange(COUNT), counts, np.tile(p, (4, 1)), ones, draws, np.stack([beta, ones, ones]))
        for gene, p, beta in zip(GENES, P_NULL.T, BETA.T, strict=True)
    ]
    return (
        form.encode(form.header(CONTIGS)) * header
        + form.encode(pair_lines(form, sites.encode(), genes))
        + form.footer()
    )


def column(tmp_path, data, name, text=False):
    (tmp_path / "result").write_bytes(data)
    values = []
    for batch in read_result(str(tmp_path / "result")):
        if text:
            names, index = batch.labels(name)
            values += [names[row] for row in index]
        else:
            values += batch.numbers(name).tolist()
    return values


@pytest.mark.parametrize("block", [97, 1 << 20])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "form",
    [SCREEN, replace(SCREEN_OF_TABLE, suffix=".gz"), SCREEN.stored_as("vcf"), VARIANTS.stored_as("vcf")],
)
def test_reads_what_was_written(tmp_path, monkeypatch, form, header, block):
    monkeypatch.setattr(result_reader, "BLOCK_BYTES", block)
    data = written(form, header)
    assert column(tmp_path, data, "P_NULL") == pytest.approx(P_NULL.ravel(), rel=1e-5, abs=0)
    assert column(tmp_path, data, "BETA") == pytest.approx(BETA.ravel(), nan_ok=True)
    assert column(tmp_path, data, "GENE", text=True) == GENES * COUNT
    assert column(tmp_path, data, "CHROM", text=True) == np.repeat(CONTIGS, 2).tolist()


def test_joined_resaved_and_cut_columns(tmp_path):
    plain = written(SCREEN)
    expected = column(tmp_path, plain, "P_NULL")
    assert column(tmp_path, gzip.compress(plain + b"\n" + plain, mtime=0), "P_NULL") == expected * 2
    assert column(tmp_path, b"\xef\xbb\xbf" + plain[1:].replace(b"\n", b"\r\n"), "P_NULL") == expected
    fewer = b"".join(b"\t".join(line.split(b"\t")[0:10:9]) + b"\n" for line in plain.splitlines())
    assert column(tmp_path, fewer, "P_NULL") == expected
    with pytest.raises(MobsError, match="no column BETA"):
        column(tmp_path, fewer, "BETA")


@pytest.mark.parametrize(
    ("form", "damage", "message"),
    [
        (SCREEN, lambda data: data[:-1], "inside its last line"),
        (VARIANTS, lambda data: data[:-28], "without the BGZF end-of-file block"),
        (VARIANTS, lambda data: data[:-100], "truncated at byte"),
        (VARIANTS, lambda data: data[:300] + b"x" * 9 + data[309:], "corrupt|not a table"),
        (SCREEN, lambda data: data.replace(b"rs3;x\t", b""), "row 7 has 26 columns"),
        (
            SCREEN,
            lambda data: data.replace(b"\t22\t", b"\t2x\t"),
            "row 7 has the impossible POS '2x'",
        ),
        (
            SCREEN.stored_as("vcf"),
            lambda data: data.replace(b";BETA=", b";XBETA=", 1),
            "row 1 has no INFO/BETA",
        ),
        (SCREEN, lambda data: b"PK\x03\x04\0\0", "a workbook"),
    ],
)
def test_damage_is_refused(tmp_path, form, damage, message):
    with pytest.raises(MobsError, match=message):
        for name in ("POS", "BETA"):
            column(tmp_path, damage(written(form)), name)


def as_r(frame, **options):
    renamed = frame.rename(columns={"#CHROM": "X.CHROM"}).set_axis(range(3, 3 + len(frame)))
    return renamed.to_csv(na_rep="NA", quoting=csv.QUOTE_NONNUMERIC, **options)


RESAVED = {
    "pandas": lambda frame: frame.to_csv(),
    "pandas-tabs": lambda frame: frame.to_csv(sep="\t"),
    "pandas-no-index": lambda frame: frame.to_csv(sep="\t", index=False),
    "write.csv": as_r,
    "write.table": lambda frame: as_r(frame, sep=" ", index_label=False),
    "readr": lambda frame: frame.to_csv(sep="\t", index=False, na_rep="NA"),
    "excel-semicolons": lambda frame: frame.to_csv(sep=";", decimal=",", index=False).replace("e-", "E-"),
    "excel-tabs": lambda frame: frame.to_csv(sep="\t", decimal=",", index=False, lineterminator="\r\n"),
    "reordered": lambda frame: frame.iloc[:, ::-1].rename(columns=str.lower).to_csv(sep="\t", index=False),
    "titled": lambda frame: "My hits\n\n" + frame.to_csv(sep="\t", index=False),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "gzip"])
@pytest.mark.parametrize("program", RESAVED)
def test_saved_again_by_another_program(tmp_path, monkeypatch, program, encoding):
    monkeypatch.setattr(result_reader, "SAVED_ROWS", 50)
    text = RESAVED[program](pd.read_csv(io.BytesIO(written(SCREEN)), sep="\t"))
    data = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    assert column(tmp_path, data, "P_NULL") == pytest.approx(P_NULL.ravel(), rel=1e-5, abs=0)
    assert column(tmp_path, data, "BETA") == pytest.approx(BETA.ravel(), nan_ok=True)
    assert column(tmp_path, data, "GENE", text=True) == GENES * COUNT
    assert column(tmp_path, data, "CHROM", text=True) == np.repeat(CONTIGS, 2).tolist()

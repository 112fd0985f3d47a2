"""One small study in every layout, and the ways in which people save a table."""

import gzip
import os
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.tables import covariates
from mobs_cli.io.tables.cells import clean
from mobs_cli.io.tables.expression import open_expression

SAMPLES = ["007", "7", "José", "NA12878", "1e5", "P-6"]
GENES = ["ENSG00000183172.8", "ENSG00000000003.2", "ENSG00000000005.1", "ENSG00000000419.7"]
VALUES = np.random.default_rng(1).normal(0, 2, (4, 6)).round(4)
VALUES[1, 2] = np.nan


def layouts():
    """Rows of cells by name. Floats are values, for a style to format."""
    genes = [[gene, *row] for gene, row in zip(GENES, VALUES.tolist(), strict=True)]
    samples = [[name, *row] for name, row in zip(SAMPLES, VALUES.T.tolist(), strict=True)]
    places = [["chr22", str(1000 * i), str(1000 * i + 500)] for i in range(4)]
    return {
        "bed4": [
            ["#chr", "start", "end", "gene_id", *SAMPLES],
            *([*place, *row] for place, row in zip(places, genes, strict=True)),
        ],
        "bed6": [
            ["#Chr", "Start", "End", "PID", "GID", "Strand", *SAMPLES],
            *([*places[i], row[0], ".", "+-"[i % 2], *row[1:]] for i, row in enumerate(genes)),
        ],
        "gct1.2": [
            ["#1.2"],
            ["4", "6"],
            ["Name", "Description", *SAMPLES],
            *([row[0], "na", *row[1:]] for row in genes),
        ],
        "gct1.3": [
            ["#1.3"],
            ["4", "6", "2", "1"],
            ["id", "symbol", "rank", *SAMPLES],
            ["tissue", "na", "na", *["blood"] * 6],
            *([row[0], "ABC", "3", *row[1:]] for row in genes),
        ],
        "genes-by-samples": [["GENE_ID", *SAMPLES], *genes],
        "pandas": [["", *SAMPLES], *genes],
        "r-short": [SAMPLES, *genes],
        "r-numbered": [["gene", *SAMPLES], *([str(i + 1), *row] for i, row in enumerate(genes))],
        "annotated": [
            ["Geneid", "Chr", "Length", *SAMPLES, "note"],
            *([row[0], "22", "1500", *row[1:], "fine"] for row in genes),
        ],
        "samples-by-genes": [["Sample", *GENES], *samples],
        "r-short-samples": [GENES, *samples],
        "sample-last": [[*GENES, "sample_id"], *([*row[1:], row[0]] for row in samples)],
        "two-column": [["sample", GENES[1]], *([row[0], row[2]] for row in samples)],
        "two-column-bare": [[row[0], row[2]] for row in samples],
        "plink": [["FID", "IID", *GENES], *(["F", *row] for row in samples)],
        "plink2": [["#IID", *GENES], *samples],
    }


def as_text(rows, delimiter="\t", decimal=".", missing="NA", quote="", pad="", end="\n", tail=""):
    def cell(value):
        if isinstance(value, float):
            value = missing if np.isnan(value) else f"{value:.4f}".replace(".", decimal)
        return f"{pad}{quote}{value}{quote}{pad}"

    return "".join(delimiter.join(map(cell, row)) + tail + end for row in rows)


STYLES = {
    "clean": lambda rows: as_text(rows),
    "comma": lambda rows: as_text(rows, ","),
    "padded": lambda rows: as_text(rows, ",", pad=" "),
    "semicolon": lambda rows: as_text(rows, ";", ","),
    "spaces": lambda rows: as_text(rows, " "),
    "aligned": lambda rows: as_text(rows, "   ", pad=" "),
    "decimal-comma": lambda rows: as_text(rows, decimal=","),
    "quoted": lambda rows: as_text(rows, ",", ",", quote='"'),
    "quoted-spaces": lambda rows: as_text(rows, " ", quote='"'),
    "crlf": lambda rows: as_text(rows, end="\r\n"),
    "cr": lambda rows: as_text(rows, end="\r"),
    "blank-rows": lambda rows: "\n" + as_text(rows, ",", end="\n,,,\n \n"),
    "empty-columns": lambda rows: as_text(rows, ";", tail=";;"),
    "no-last-newline": lambda rows: as_text(rows)[:-1],
    "excel-sep": lambda rows: "sep=;\n" + as_text(rows, ";"),
    "dot": lambda rows: as_text(rows, missing="."),
    "excel-na": lambda rows: as_text(rows, missing="#N/A"),
    "title": lambda rows: "Expression of the pilot, 3 May\n\n" + as_text(rows),
    "padded-title": lambda rows: "Pilot study,,\nMade by:,me,\n" + as_text(rows, ","),
    "comments": lambda rows: "# made by a script\n## v2\n" + as_text(rows) + "# end\n",
    "bom": lambda rows: as_text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: as_text(rows, end="\r\n").encode("utf-16"),
    "utf-16-be": lambda rows: as_text(rows).encode("utf-16-be"),
    "cp1252": lambda rows: as_text(rows).encode("cp1252"),
    "nfd": lambda rows: as_text(rows).replace("é", "e\u0301"),
    "gzip": lambda rows: (
        gzip.compress(as_text(rows[:2]).encode(), mtime=0)
        + gzip.compress(as_text(rows[2:]).encode(), mtime=0)
    ),
    "bgzf": lambda rows: bgzf.compress(as_text(rows).encode()) + bgzf.EOF_BLOCK,
}


def save(folder, content):
    path = folder / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


@contextmanager
def piped(content):
    """A path such as process substitution gives."""
    reading, writing = os.pipe()

    def feed():
        with open(writing, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)

    thread = threading.Thread(target=feed)
    thread.start()
    try:
        yield f"/dev/fd/{reading}"
    finally:
        thread.join()
        os.close(reading)


@contextmanager
def refused(pattern):
    with pytest.raises(MobsError, match=pattern) as caught:
        yield
    assert "\n" not in str(caught.value)


def read_covariates(path, known, options, categorical=(), only=()):
    """Read and encode one table, and give its samples, its columns' names and their values."""
    table = covariates.read_covariates(path, known, options)
    labels = covariates.named_covariates([table], {"--categorical": categorical})
    found = table.encode(labels, {*labels, *only} if only else None)
    columns = {name: values for own in found.values() for name, values in own.items()}
    return SimpleNamespace(
        samples=table.samples, names=list(columns), values=np.column_stack([*columns.values()])
    )


def read_genes(path, ids, options):
    """Give a table's samples and the typed genes in one pass, as `fit-baseline` reads them."""
    with open_expression(path, options, ids, again=False) as expression:
        genes = expression.pick([clean(name) for name in ids])
        return expression.samples, genes

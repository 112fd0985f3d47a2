"""PREFIX.genes.tsv, the table of `mobs cis`: one row for each gene, tested or skipped."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from typing import Any

from mobs_cli.errors import MobsError
from mobs_cli.formats.numbers import SMALLEST
from mobs_cli.formats.results import escape

SUFFIX = ".genes.tsv"
NO_TEXT = "."
NO_NUMBER = "nan"


@dataclass(frozen=True)
class GeneRow:
    """The columns, in order. `id` to `p_linear` and `mean0` to `kind` describe the lead variant."""

    gene: str
    chrom: str = NO_TEXT
    anchor: int | None = None
    n: int | None = None
    variants: int | None = None
    id: str = NO_TEXT
    pos: int | None = None
    ref: str = NO_TEXT
    alt: str = NO_TEXT
    n0: int | None = None
    n1: int | None = None
    n2: int | None = None
    p_null: float = math.nan
    log10_bf: float = math.nan
    beta: float = math.nan
    se: float = math.nan
    p_linear: float = math.nan
    p_gene_mobs: float = math.nan
    p_gene_linear: float = math.nan
    p_gene: float = math.nan
    q_value: float = math.nan
    mean0: float = math.nan
    mean1: float = math.nan
    mean2: float = math.nan
    sd0: float = math.nan
    sd1: float = math.nan
    sd2: float = math.nan
    kind: str = NO_TEXT
    """Any of mean, variance and shape, joined by +, or `none`."""
    kappa0: float = math.nan
    skipped: str = NO_TEXT
    """Why the gene has no result."""

    @property
    def tested(self) -> bool:
        return self.skipped == NO_TEXT


COLUMNS = tuple(column.name.upper() for column in fields(GeneRow))
HEADER = "#" + "\t".join(COLUMNS)


def _text(value: str | int | float | None) -> str:
    if isinstance(value, str):
        return escape(value)
    if isinstance(value, float):
        return f"{math.copysign(max(abs(value), SMALLEST), value):.6g}" if value else "0"
    return NO_NUMBER if value is None else str(value)


def as_written(value: float) -> float:
    """What a reader of the table will get for `value`."""
    return float(_text(value))


def genes_bytes(rows: Iterable[GeneRow]) -> bytes:
    lines = [HEADER, *("\t".join(map(_text, astuple(row))) for row in rows)]
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")


def _parse(line: str) -> GeneRow:
    values: list[Any] = []
    for column, text in zip(fields(GeneRow), line.split("\t"), strict=True):
        if column.type is str:
            values.append(text)
        elif column.type is float:
            values.append(float(text))
        else:
            values.append(None if text == NO_NUMBER else int(text))
    return GeneRow(*values)


def read_genes(path: str) -> list[GeneRow]:
    """The rows of a table as `genes_bytes` wrote it, or of any selection of them under its header."""
    rows = []
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        if file.readline(len(HEADER) + 1).rstrip("\n") != HEADER:
            raise MobsError(
                f"{path}: line 1 is not the header of a gene table: give `mobs cis`'s PREFIX{SUFFIX}"
            )
        for number, line in enumerate(file, 2):
            try:
                rows += [_parse(line.rstrip("\n"))] if line.strip() else []
            except ValueError as error:
                raise MobsError(
                    f"{path}: line {number} is not a gene's {len(COLUMNS)} columns: run `mobs cis` again"
                ) from error
    return rows

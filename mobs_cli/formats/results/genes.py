"""PREFIX.genes.tsv, the table of `mobs cis`: one row for each gene, tested or skipped."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

from mobs_cli.formats.results.numbers import SMALLEST
from mobs_cli.formats.results.variants import escape
from mobs_cli.formats.tables.cells import clean, is_missing, some
from mobs_cli.formats.tables.reader import TableOptions, open_table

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
_NUMBERS = [place for place, column in enumerate(fields(GeneRow)) if column.type is not str]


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


def _gene_row(texts: Sequence[str], numbers: Iterable[float]) -> GeneRow:
    """From all its cells, and the values of those that are numbers."""
    values: list[Any] = []
    numbers = iter(numbers)
    for column, text in zip(fields(GeneRow), texts, strict=True):
        if column.type is str:
            values.append(text)
        else:
            number = float(next(numbers))
            values.append(number if column.type is float else None if math.isnan(number) else round(number))
    return GeneRow(*values)


def read_own_gene_table(path: str) -> list[GeneRow]:
    """A table known to be as `genes_bytes` wrote it. No name is trimmed or taken for a comment."""
    with open(path, encoding="utf-8", newline="\n") as file:
        rows = [line.rstrip("\n").split("\t") for line in file][1:]
    return [_gene_row(cells, (float(cells[column]) for column in _NUMBERS)) for cells in rows]


def read_gene_table(path: str) -> list[GeneRow]:
    """A gene table or any selection of its rows, even after R, pandas or a spreadsheet has saved it."""
    with open_table(path, TableOptions()) as table:
        names = [name.upper().removeprefix("#").removeprefix("X.") for name in table.header]
        if absent := [name for name in COLUMNS if name not in names]:
            raise table.error(
                table.header_number,
                f"no column {some(absent)}: give `mobs cis`'s PREFIX{SUFFIX}, with its header",
            )
        places = [names.index(name) for name in COLUMNS]
        table.learn_decimal([places[column] for column in _NUMBERS])
        rows = []
        for line in table.rows():
            cells = table.cells(line)
            texts = [clean(cells[place]) or NO_TEXT for place in places]
            numbers = table.numbers([texts[c] for c in _NUMBERS], line.number, [COLUMNS[c] for c in _NUMBERS])
            row = _gene_row(texts, numbers)
            rows.append(replace(row, skipped=NO_TEXT) if is_missing(row.skipped) else row)
    return rows

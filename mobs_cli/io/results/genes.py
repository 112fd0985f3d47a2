"""PREFIX.genes.tsv, the table of `mobs cis`: one row for each gene, tested or skipped."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.variants import escape
from mobs_cli.io.tables.cells import clean, contig_name, is_missing, some
from mobs_cli.io.tables.margins import rows_without_totals
from mobs_cli.io.tables.reader import TableOptions, open_table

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
    af: float = math.nan
    distance: int | None = None
    """From the anchor to the lead, negative upstream of the gene."""
    q_storey: float = math.nan
    p_threshold: float = math.nan
    signals: int | None = None
    p_shape: float = math.nan
    q_shape: float = math.nan
    shape_id: str = NO_TEXT
    shape_pos: int | None = None
    shape_kind: str = NO_TEXT
    phenotype: str = NO_TEXT
    """With groups, `gene` is the group, and this is the member that the lead describes."""
    group_size: int | None = None
    p_shape_before: float = math.nan
    shape_phenotype: str = NO_TEXT

    @property
    def tested(self) -> bool:
        return self.skipped == NO_TEXT


COLUMNS = tuple(column.name.upper() for column in fields(GeneRow))
HEADER = "#" + "\t".join(COLUMNS)
FIRST_COLUMNS = COLUMNS[:30]
"""Those of format 1. Every table has them; a later column that a table lacks reads as not computed."""
_FIELDS = {column.name.upper(): column for column in fields(GeneRow)}


def cell_text(value: str | int | float | None) -> str:
    if isinstance(value, str):
        return escape(value)
    if isinstance(value, float):
        return f"{math.copysign(max(abs(value), SMALLEST), value):.6g}" if value else "0"
    return NO_NUMBER if value is None else str(value)


def as_written(value: float) -> float:
    """What a reader of the table will get for `value`."""
    return float(cell_text(value))


def genes_bytes(rows: Iterable[GeneRow]) -> bytes:
    lines = [HEADER, *("\t".join(map(cell_text, astuple(row))) for row in rows)]
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")


def _numeric(columns: Iterable[str]) -> list[str]:
    return [name for name in columns if _FIELDS[name].type is not str]


def _gene_row(texts: dict[str, str], numbers: Iterable[float]) -> GeneRow:
    """From its cells by column, and the values of those that are numbers."""
    values: dict[str, Any] = dict(texts)
    for name, number in zip(_numeric(texts), map(float, numbers), strict=True):
        values[name] = (
            number if _FIELDS[name].type is float else None if math.isnan(number) else round(number)
        )
    return GeneRow(**{name.lower(): value for name, value in values.items()})


def read_own_gene_table(path: str) -> list[GeneRow]:
    """A table known to be as `genes_bytes` wrote it. No name is trimmed or taken for a comment."""
    with open(path, encoding="utf-8", newline="\n") as file:
        header, *lines = (line.rstrip("\n").split("\t") for line in file)
    columns = COLUMNS[: len(header)]
    rows, numeric = (dict(zip(columns, cells, strict=True)) for cells in lines), _numeric(columns)
    return [_gene_row(texts, (float(texts[name]) for name in numeric)) for texts in rows]


def read_gene_table(path: str) -> list[GeneRow]:
    """A gene table or any selection of its rows, even after R, pandas or a spreadsheet has saved it."""
    with open_table(path, TableOptions()) as table:
        names = [name.upper().removeprefix("#").removeprefix("X.") for name in table.header]
        if absent := [name for name in FIRST_COLUMNS if name not in names]:
            raise table.error(
                table.header_number,
                f"no column {some(absent)}: give `mobs cis`'s PREFIX{SUFFIX}, with its header",
            )
        places = {name: names.index(name) for name in COLUMNS if name in names}
        numeric = _numeric(places)
        table.learn_decimal([places[name] for name in numeric])
        rows = []
        for line in rows_without_totals(table):
            cells = table.cells(line)
            texts = {name: clean(cells[place]) or NO_TEXT for name, place in places.items()}
            texts["CHROM"] = contig_name(texts["CHROM"])
            row = _gene_row(texts, table.numbers([texts[name] for name in numeric], line.number, numeric))
            rows.append(replace(row, skipped=NO_TEXT) if is_missing(row.skipped) else row)
    return rows

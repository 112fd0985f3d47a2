"""Telling the layout of an expression table from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mobs_cli.formats.tables import plink
from mobs_cli.formats.tables.cells import is_missing, is_number, is_value, shown, some
from mobs_cli.formats.tables.gene_ids import matches, near_matches
from mobs_cli.formats.tables.headings import DESCRIBING, IDENTIFYING, key, kind
from mobs_cli.formats.tables.reader import Table

UNNAMED_GENE = "expression"
_GENE_LIKE = re.compile(r"(?i)ENS[A-Z]*[GT]\d{6}|ILMN_\d|\d+(_[a-z])?_at$|gene[ _.-]?\d")
_SAMPLE_LIKE = re.compile(r"(?i)(HG|NA)\d{5}|GTEX[.-]|TCGA[.-]|(GSM|[SE]RR)\d{4}|(s|sample|ind)[ _.-]?\d+$")


@dataclass(frozen=True)
class Layout:
    name: str
    ids: int
    """The column of the rows' IDs."""
    start: int
    """The first column of values."""
    strand: int | None = None
    skipped_rows: int = 0
    """GCT 1.3's rows that describe the samples."""
    gene_count: int | None = None
    """What a GCT declares."""

    @property
    def genes_are_rows(self) -> bool:
        return self.name in ("bed4", "bed6", "gct", "genes-by-samples")


def first_value_column(table: Table, start: int, by_content: bool = True) -> int:
    """Past the columns that describe a row, such as a gene's symbol or length."""

    def describes(column: int) -> bool:
        cells = [row[column] for row in table.first]
        is_text = by_content and len(cells) > 2 and not any(map(is_value, cells))
        return is_text or kind(table.header[column]) in DESCRIBING

    end = start
    while end < len(table.header) - 1 and describes(end):
        end += 1
    if end > start:
        table.file.say(f"these columns are not samples: {some(table.header[start:end], 10)}")
    return end


def _is_bed(table: Table) -> bool:
    if len(table.header) < 4:
        return False
    kinds = [kind(name) for name in table.header[:3]]
    if kinds[0] == "chrom" or (kinds[1:] == ["start", "end"] and kinds[0] != "gene"):
        return True
    return bool(table.first) and all(
        re.fullmatch(r"(?i)(chr)?(\d\d?|[XYM]|MT)", row[0])
        and row[1].isdecimal()
        and row[2].isdecimal()
        and not is_value(row[3])
        for row in table.first
    )


def _bed_name(table: Table) -> str:
    if len(table.header) < 6:
        return "bed4"
    sixth = {row[5] for row in table.first}
    if kind(table.header[5]) == "strand" or "+" in sixth:
        return "bed6"
    if sixth and sixth <= {"-", "."}:
        if not any(is_value(row[4]) for row in table.first):
            return "bed6"
        raise table.error(
            table.header_number,
            f"column {shown(table.header[5])} may be the strand or a sample: give --layout bed6 or bed4",
        )
    return "bed4"


def _bed(table: Table, name: str) -> Layout:
    lead = 4 if name == "bed4" else 6
    if len(table.header) <= lead:
        raise table.error(
            table.header_number, f"a {name} table has {lead} columns and then samples: check --layout"
        )
    if table.header[1].isdecimal():
        raise table.error(table.header_number, "the BED has no header: add a line that names the samples")
    start = first_value_column(table, lead)
    named = (column for column in range(4, start) if kind(table.header[column]) == "strand")
    return Layout(name, 3, start, next(named, 5 if lead == 6 else None))


def _gct(table: Table) -> Layout:
    if table.gct_sizes is None:
        return Layout("gct", 0, 2)
    number, words = table.gct_sizes.number, table.gct_sizes.text.split()
    if len(words) not in (2, 4) or not all(re.fullmatch("[0-9]{1,12}", word) for word in words):
        raise table.error(number, "a GCT gives its numbers of genes and samples here: correct the line")
    genes, samples, row_fields, column_fields = map(int, [*words, "1", "0"][:4])
    if (found := len(table.header) - 1 - row_fields) != samples:
        raise table.error(number, f"{samples} samples are declared, but the header has {found}: correct it")
    return Layout("gct", 0, 1 + row_fields, skipped_rows=column_fields, gene_count=genes)


def _has_header(table: Table) -> bool:
    corner = table.header[0]
    return not corner or kind(corner) in IDENTIFYING or corner[0] == "#" or not is_value(table.header[-1])


def _is_bare_plink(table: Table) -> bool:
    rows = [table.header, *table.first]
    if len(table.header) < 3 or _has_header(table) or len({row[1] for row in rows}) < len(rows):
        return False
    return all(row[0] in (row[1], "0") for row in rows) or (
        not any(is_value(row[1]) for row in rows) and all(map(is_value, table.header[2:]))
    )


def _share(pattern: re.Pattern[str], names: Sequence[str]) -> float:
    return sum(bool(pattern.match(name)) for name in names[:100]) / max(len(names[:100]), 1)


def _genes_are_rows(table: Table, typed: Sequence[str]) -> bool:
    """By the genes asked for and the look of the IDs before the corner cell, which may name either side."""
    across, down, corner = table.header[1:], [row[0] for row in table.first], kind(table.header[0])
    look = _share(_GENE_LIKE, down) - _share(_GENE_LIKE, across)
    if abs(look) > 0.5:
        return look > 0
    if corner == "gene":
        return True
    in_header, in_rows = (any(matches(name, ids) for name in typed) for ids in (across, down))
    if in_header != in_rows:
        return in_rows
    look = _share(_SAMPLE_LIKE, across) - _share(_SAMPLE_LIKE, down)
    if abs(look) > 0.5:
        return look > 0
    if corner != "sample" or len(down) == 1:
        return not in_header
    return bool(typed) and not near_matches(typed[0], across)


def _detect(table: Table, typed: Sequence[str]) -> str:
    if table.gct_sizes:
        return "gct"
    if _is_bed(table):
        return _bed_name(table)
    if plink.id_column(table.header) is not None or _is_bare_plink(table):
        return "plink"
    if len(table.header) == 2:
        return "two-column"
    return "genes-by-samples" if _genes_are_rows(table, typed) else "samples-by-genes"


def _refuse_values_as_names(table: Table, start: int) -> None:
    names = [name for name in table.header[start : start + 100] if not is_missing(name)]
    if not _has_header(table) and all(map(is_number, names)) and not all(map(str.isdecimal, names)):
        raise table.error(
            table.header_number, "values where the header should be: add a line of column names"
        )


def is_unnamed(gene: str) -> bool:
    """Whether a column's name says only that it holds values."""
    return key(gene) in (UNNAMED_GENE, "expr", "value", "values", "x", "y", "pheno", "pheno1", "phenotype")


def find_layout(table: Table, flag: str | None, typed: Sequence[str] = ()) -> Layout:
    """The layout that `flag` names, or else the one that the table shows. `typed` are the genes wanted."""
    name, ids = flag or _detect(table, typed), plink.id_column(table.header)
    if name in ("bed4", "bed6"):
        layout = _bed(table, name)
    elif name == "gct":
        layout = _gct(table)
    elif name == "genes-by-samples":
        layout = Layout(name, 0, first_value_column(table, 1))
    elif name == "two-column":
        if len(table.header) != 2:
            raise table.error(table.header_number, f"{len(table.header)} columns, not two: check --layout")
        if not _has_header(table):
            table.name_columns(["sample", UNNAMED_GENE])
        layout = Layout(name, 0, 1)
    else:
        if name == "plink" and ids is None:
            ids = 1
            if not _has_header(table):
                plink.name_columns(table, "PHENO")
        layout = Layout(name, ids or 0, (ids or 0) + 1)
    _refuse_values_as_names(table, layout.start)
    table.learn_decimal(layout.start)
    return layout

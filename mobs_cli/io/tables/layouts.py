"""Tells the layout of a table of values from its first lines, and knows PLINK's conventions."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import is_missing, is_number, is_value, mostly_numbers, shown, some
from mobs_cli.io.tables.genes import matches, near_matches
from mobs_cli.io.tables.headings import DESCRIBING, GENE_LIKE, IDENTIFYING, SAMPLE_LIKE, key, kind, share
from mobs_cli.io.tables.margins import check_sample_numbers, drop_row_numbers, drop_summaries
from mobs_cli.io.tables.reader import Table
from mobs_cli.io.tables.text import Input, TextFile

PLINK_MISSING = -9


def plink_id_column(header: Sequence[str]) -> int | None:
    """Return the column of IID, if the header is PLINK's."""
    first, second = kind(header[0]), kind(header[1])
    if first == "fid" and second in ("id", "sample"):
        return 1
    keys = [] if first == "sample" else [name.lstrip("#").upper() for name in header]
    return keys.index("IID") if "IID" in keys else None


def name_plink_columns(table: Table, prefix: str) -> None:
    """Head a file that has no header with FID, IID and then values, which PLINK numbers from 1."""
    table.name_columns(["FID", "IID", *(f"{prefix}{i + 1}" for i in range(len(table.header) - 2))])


def value_columns(header: Sequence[str], ids: int) -> list[int]:
    """Return all columns but the IDs, which under PLINK's header include the family's and the parents'."""
    others = ("fid", "sid", "pat", "mat") if plink_id_column(header) == ids else ()
    return [i for i, name in enumerate(header) if i != ids and name.lstrip("#").lower() not in others]


def mask_plink_missing(source: Input, name: str, values: np.ndarray, cure: str | None) -> np.ndarray:
    """Make -9 missing. If values near it make that doubtful, refuse with the flags in `cure`."""
    coded = values == PLINK_MISSING
    if not coded.any():
        return values
    if cure and (np.abs(values[~coded] - PLINK_MISSING) <= 1).any():
        raise MobsError(
            f"{source.name}: {name} has -9, PLINK's code for missing, and real values near it: give {cure}"
        )
    source.say(f"-9 is read as missing, as in PLINK ({coded.sum()} in {name})", logging.WARNING)
    return np.where(coded, np.nan, values)


def without_families(names: Sequence[str], file: TextFile) -> list[str]:
    """Return the IIDs in a .traw's headings, which are FID_IID. They stay whole if the cut is unclear."""

    def individual(name: str) -> str | None:
        half = len(name) // 2
        if name[half : half + 1] == "_" and name[:half] == name[half + 1 :]:
            return name[:half]
        return name.partition("_")[2] if name.startswith("0_") or name.count("_") == 1 else None

    found = [name for name in map(individual, names) if name]
    if len(set(found)) < len(names):
        return list(names)
    file.say(f"its samples are named FID_IID, so {names[0]} is read as {found[0]}")
    return found


UNNAMED_GENE = "expression"


@dataclass(frozen=True)
class Layout:
    name: str
    ids: int
    """Gives the column of the rows' IDs."""
    values: Sequence[int]
    """Lists the columns of values. Where they are samples, they are adjacent."""
    strand: int | None = None
    skipped_rows: int = 0
    """Counts GCT 1.3's rows that describe the samples."""
    gene_count: int | None = None
    """Holds the number of genes that a GCT declares."""

    @property
    def genes_are_rows(self) -> bool:
        return self.name in ("bed4", "bed6", "gct", "genes-by-samples")


def _is_text(table: Table, column: int) -> bool:
    cells = [row[column] for row in table.first]
    return len(cells) > 2 and not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _stray_id_column(table: Table, kinds: Collection[str]) -> int | None:
    """Find a later column that is named like IDs, where the first has values and is not."""
    if not table.header[0] or kind(table.header[0]):
        return None
    if not mostly_numbers(row[0] for row in table.first) and not all(r[0] in r[2:-1] for r in table.first):
        return None
    columns = range(len(table.header))
    return next((i for i in (*columns[:10], *columns[-10:]) if kind(table.header[i]) in kinds), None)


def sample_columns(table: Table, start: int, describes: Callable[[int], bool] | None = None) -> range:
    """Return the columns from `start` on, less any at either end that describe a row, as a symbol does."""
    if (stray := _stray_id_column(table, IDENTIFYING)) is not None:
        raise table.error(
            table.header_number, f"column {shown(table.header[stray])} comes after the values: move it first"
        )

    def describes_gene(column: int) -> bool:
        return kind(table.header[column]) in DESCRIBING or _is_text(table, column)

    describes = describes or describes_gene
    columns = range(start, len(table.header))
    while len(columns) > 1 and describes(columns[0]):
        columns = columns[1:]
    while len(columns) > 1 and describes(columns[-1]):
        columns = columns[:-1]
    if others := table.header[start : columns.start] + table.header[columns.stop :]:
        table.file.say(f"these columns are not taken for samples: {some(others, 10)}")
    return columns


def _gene_columns(table: Table, ids: int, typed: Sequence[str]) -> list[int]:
    """Return the columns that may be genes. A typed one always is, so that a fault in it gets named."""
    columns = value_columns(table.header, ids)
    text = {i for i in columns if _is_text(table, i) and table.header[i] not in typed}
    if len(text) == len(columns):
        return columns
    if text and not typed:
        table.file.say(
            f"these columns hold text, not genes: {some([table.header[i] for i in sorted(text)], 10)}"
        )
    return [column for column in columns if column not in text]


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
    values = sample_columns(table, lead)
    named = (column for column in range(4, values.start) if kind(table.header[column]) == "strand")
    return Layout(name, 3, values, next(named, 5 if lead == 6 else None))


def _gct(table: Table) -> Layout:
    if table.gct_sizes is None:
        return Layout("gct", 0, range(2, len(table.header)))
    number, words = table.gct_sizes.number, table.gct_sizes.text.split()
    if len(words) not in (2, 4) or not all(re.fullmatch("[0-9]{1,12}", word) for word in words):
        raise table.error(number, "a GCT gives its numbers of genes and samples here: correct the line")
    genes, samples, row_fields, column_fields = map(int, [*words, "1", "0"][:4])
    if (found := len(table.header) - 1 - row_fields) != samples:
        raise table.error(number, f"{samples} samples are declared, but the header has {found}: correct it")
    return Layout(
        "gct", 0, range(1 + row_fields, len(table.header)), skipped_rows=column_fields, gene_count=genes
    )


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


def _genes_are_rows(table: Table, typed: Sequence[str]) -> bool:
    """Judge by the genes asked for and the look of the IDs, and only then by the ambiguous corner cell."""
    across, down, corner = table.header[1:], [row[0] for row in table.first], kind(table.header[0])
    look = share(GENE_LIKE, down) - share(GENE_LIKE, across)
    if abs(look) > 0.5:
        return look > 0
    if corner == "gene":
        return True
    in_header, in_rows = (any(matches(name, ids) for name in typed) for ids in (across, down))
    if in_header != in_rows:
        return in_rows
    look = share(SAMPLE_LIKE, across) - share(SAMPLE_LIKE, down)
    if abs(look) > 0.5:
        return look > 0
    if corner != "sample" or len(down) == 1:
        return not in_header
    return bool(typed) and not near_matches(typed[0], across)


def _detect(table: Table, typed: Sequence[str]) -> str:
    if table.first and all(re.fullmatch(r"\d+/\d+", cell) for cell in table.first[0][1:50]):
        raise table.error(
            table.header_number + 1,
            f"{shown(table.first[0][1])} is a ratio of reads, as LeafCutter counts them: give the table of "
            "numbers that its prepare_phenotype_table.py makes",
        )
    if table.gct_sizes:
        return "gct"
    if _is_bed(table):
        return _bed_name(table)
    if plink_id_column(table.header) is not None or _is_bare_plink(table):
        return "plink"
    if len(table.header) == 2:
        return "two-column"
    if _stray_id_column(table, ("sample",)) is not None:
        return "samples-by-genes"
    return "genes-by-samples" if _genes_are_rows(table, typed) else "samples-by-genes"


def _refuse_values_as_names(table: Table, columns: Sequence[int]) -> None:
    names = [table.header[column] for column in columns[:100] if not is_missing(table.header[column])]
    if not _has_header(table) and all(map(is_number, names)) and not all(map(str.isdecimal, names)):
        raise table.error(
            table.header_number, "values where the header should be: add a line of column names"
        )


def is_unnamed(gene: str) -> bool:
    """Tell whether a column's name says only that it holds values."""
    return key(gene) in (UNNAMED_GENE, "expr", "value", "values", "x", "y", "pheno", "pheno1", "phenotype")


def _samples_in_rows(table: Table, name: str, typed: Sequence[str]) -> Layout:
    ids = plink_id_column(table.header)
    if name == "two-column" and len(table.header) != 2:
        raise table.error(table.header_number, f"{len(table.header)} columns, not two: check --layout")
    if ids is None and name == "plink":
        ids = 1
        if not _has_header(table):
            name_plink_columns(table, "PHENO")
    elif ids is None:
        ids = _stray_id_column(table, ("sample",)) or 0
        if name == "two-column" and not _has_header(table) and table.header[1] not in typed:
            table.name_columns(["sample", UNNAMED_GENE])
        if not ids:
            check_sample_numbers(table, typed=typed)
    return Layout(name, ids, _gene_columns(table, ids, typed))


def find_layout(table: Table, flag: str | None, typed: Sequence[str] = ()) -> Layout:
    """Return the layout that `flag` names, or else the one that the table shows. `typed` are wanted genes."""
    if not table.gct_sizes:
        drop_row_numbers(table)
    name = flag or _detect(table, typed)
    if not table.gct_sizes and _has_header(table):
        drop_summaries(table, 1, typed, of_genes=name in ("samples-by-genes", "two-column", "plink"))
        name = flag or _detect(table, typed)
    if name in ("bed4", "bed6"):
        layout = _bed(table, name)
    elif name == "gct":
        layout = _gct(table)
    elif name == "genes-by-samples":
        layout = Layout(name, 0, sample_columns(table, 1))
    else:
        layout = _samples_in_rows(table, name, typed)
    if not layout.values:
        raise table.error(table.header_number, "the table has no column of values: check --layout")
    _refuse_values_as_names(table, layout.values)
    table.learn_decimal(layout.values)
    return layout

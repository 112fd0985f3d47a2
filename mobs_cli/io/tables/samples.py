"""Reads lists of names, and maps from one name to another: of samples, or from phenotypes to groups."""

import logging
import re
from contextlib import closing
from typing import Any

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import clean, is_missing, shown, some
from mobs_cli.io.tables.dialect import SPACE, numbers_rows, trimmed
from mobs_cli.io.tables.frames import as_frame, as_path, frame_rows
from mobs_cli.io.tables.headings import GENE_LIKE, IDENTIFYING, is_total, key, kind, may_be_trait, share
from mobs_cli.io.tables.layouts import (
    plink_id_column,
)
from mobs_cli.io.tables.reader import Delimited, TableOptions
from mobs_cli.io.tables.text import Input, TextFile

Row = tuple[int, list[str]]
TITLE_LINES = 5
_NAMING = IDENTIFYING - {"chrom", "fid"}
_ID_HEADING = re.compile("iid|(sample|gene|phenotype|individual|subject|donor)(id|name)|sample")


def _rows(table: Delimited) -> list[Row]:
    """Return the lines that are not comments, without the empty columns on either side."""
    rows = []
    for line in table.lines():
        cells = trimmed([clean(cell) for cell in table.split(line)])
        if cells and (not line.text.startswith("#") or (cells[0] != "#" and _is_heading(cells))):
            rows.append((line.number, cells))
        if len(rows) > limits.MAX_SAMPLES:
            raise table.error(line.number, f"more than the limit of {limits.MAX_SAMPLES:,} names: use fewer")
    if table.delimiter == SPACE and len(rows) > 1 and all(_is_heading(cells) for _, cells in rows[-2:]):
        # names such as `Sample 1`, not FID and IID
        return [(line, [SPACE.join(cells)]) for line, cells in rows]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows[1:]), default=0)
    return [(line, cells if any(cells[:margin]) else cells[margin:]) for line, cells in rows]


def _is_heading(cells: list[str]) -> bool:
    return kind(next(filter(None, cells))) in IDENTIFYING


def _has_heading(cells: list[str]) -> bool:
    """Look for a heading in any column. A later `donor` may be a label, so it must say that it is an ID."""
    return _is_heading(cells) or any(_ID_HEADING.fullmatch(key(cell)) for cell in cells)


def _is_title(cells: list[str], width: int) -> bool:
    """Tell whether this is text that no row as wide as `width` could be, rather than a row with a fault."""
    if cells[0].endswith(":"):
        return True
    if width > 2 and len(cells) > 1 and " " not in cells[0]:  # further columns may be empty, or hold notes
        return len(cells) > width + 1 and len(cells) > 4
    return len(cells) != width and (len(cells) > width + 1 or any(" " in cell for cell in cells))


def _read(path: str, options: TableOptions) -> tuple[Delimited, list[str], list[Row]]:
    """Return the header, which is empty unless it has a known name, and the rows below it."""
    with closing(TextFile(path, options.encoding)) as file:
        table = Delimited(file, options, has_notes=True)
        rows = _rows(table)
    top, width = [cells for _, cells in rows[:TITLE_LINES]], len(rows[-1][1]) if rows else 0
    is_header = [len(cells) == width and (_has_heading(cells) or cells == ["", "x"]) for cells in top]
    if any(is_header):
        start = is_header.index(True)
    else:
        start = next((place for place, cells in enumerate(top) if not _is_title(cells, width)), 0)
    if start:
        table.note_title(rows[0][0], rows[start][0])
    header, rows = (top[start], rows[start + 1 :]) if any(is_header) else ([], rows[start:])
    if len(rows) > 1 and len(rows[-1][1]) > 1 and is_total(last := rows[-1][1][0]) and not may_be_trait(last):
        table.file.say(f"line {rows.pop()[0]} sums up the others, and is left out")
    if not rows:
        raise MobsError(f"{table.name}: the file has no names: check the step that wrote it")
    return table, header, rows


def _name_column(header: list[str], rows: list[Row]) -> int:
    """Find IID in PLINK's keep and .fam files, or else the first column of names."""
    if len(header) > 1:
        named = (column for column, name in enumerate(header) if kind(name) in _NAMING)
        return plink_id_column(header) or next(named, 0 if header[0] else 1)
    first, second = ([cells[i] for _, cells in rows if len(cells) > i] for i in (0, 1))
    second_only_describes = len(set(second)) < len(set(first)) or share(GENE_LIKE, first) > 0.5
    return 0 if second_only_describes else 1


def read_names(source: Any, options: TableOptions) -> list[str]:
    """Return the distinct names in a list, or in a file that has one name a line, or FID and IID."""
    if (path := as_path(source)) is None:
        return list(dict.fromkeys(map(str, source)))
    table, header, rows = _read(path, options)
    if len(rows) == 1 and not header:
        return list(dict.fromkeys(filter(None, rows[0][1])))
    column, several = _name_column(header, rows), len(header or rows[0][1]) > 1
    if several:
        table.file.say(f"the names are taken from column {column + 1}")
    for line, cells in rows:
        if (
            not any(cells[column : column + 1])
            or (len(cells) > 1 and not several)
            or (len(cells) == 1 and several and not header)
        ):
            raise table.error(
                line, f"{shown(SPACE.join(cells))}: give one name on every line, or FID and IID"
            )
    return list(dict.fromkeys(cells[column] for _, cells in rows))


def _pair_rows(path: str, options: TableOptions, columns: str) -> tuple[Input, list[Row]]:
    """Return a file's first two columns. An unknown header is one more pair, which matches nothing."""
    table, header, rows = _read(path, options)
    # R's and pandas' row numbers come first: under an empty heading, or under none.
    numbers = [cells[0] for _, cells in rows]
    if not header and len(rows) > 1 and (not numbers[0] or len(rows[0][1]) == len(rows[1][1]) - 1):
        header, numbers = ["", *filter(None, rows[0][1])], numbers[1:]
        rows = rows[1:] if numbers_rows("", numbers) else rows
    skip = int(len(header) > 2 and numbers_rows(header[0], numbers))
    if any(len(cells) > skip + 2 for _, cells in rows):
        example = " and ".join(rows[-1][1][skip : skip + 2])
        table.file.say(f"its first two columns are taken for {columns}, such as {example}")
    # A row that ends in an empty cell has lost it. It can't be told from a cut row, unless it is a table's.
    keeps_gaps = table.delimiter != SPACE and any(len(cells) > skip + 1 for _, cells in rows)
    return table.file, [(line, [*cells[skip:], *[""] * keeps_gaps][:2]) for line, cells in rows]


def _read_pairs(source: Any, options: TableOptions, name: str, columns: str) -> dict[str, str]:
    """Map the first column to the second, from a path, a dict, a Series or a DataFrame of two columns.

    A name whose partner is missing, such as NA, is left out, as if it were not listed.
    """
    if path := as_path(source):
        table, rows = _pair_rows(path, options, columns)
    else:
        table, frame = Input(name), as_frame(source, name)
        rows = [(row, cells[frame.shape[1] > 1 :][:2]) for row, cells in frame_rows(frame)]
    names: dict[str, str] = {}
    gaps = []
    for line, pair in rows:
        if len(pair) != 2 or not pair[0]:
            raise table.error(line, f"{shown(SPACE.join(pair).strip())}: give two columns, {columns}")
        if is_missing(pair[1]):
            gaps.append(pair)
        elif names.setdefault(pair[0], pair[1]) != pair[1]:
            both = f"{names[pair[0]]} and {pair[1]}"
            raise table.error(
                line, f"{pair[0]} is mapped to both {both}: keep one, or order the columns as {columns}"
            )
    if not names:
        raise MobsError(f"{table.name}: its second column is all missing: give two columns, {columns}")
    if gaps:
        table.say(
            f"{len(gaps):,} names have a missing value ({shown(gaps[0][1])}) in the second column, and count "
            f"as not listed: {some([first for first, _ in gaps])}",
            logging.WARNING,
        )
    return names


def read_sample_map(source: Any, options: TableOptions) -> dict[str, str]:
    return _read_pairs(source, options, "sample_map", "the expression's name and the genotypes'")


def read_groups(source: Any, options: TableOptions) -> dict[str, str]:
    return _read_pairs(source, options, "groups", "a phenotype's ID and its group's")

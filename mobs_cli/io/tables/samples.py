"""Lists of names, and maps from one name to another: of samples, or from phenotypes to their groups."""

import re
from contextlib import closing

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables import plink
from mobs_cli.io.tables.cells import clean, shown
from mobs_cli.io.tables.delimiters import SPACE
from mobs_cli.io.tables.header import numbers_rows, trimmed
from mobs_cli.io.tables.headings import GENE_LIKE, IDENTIFYING, is_total, key, kind, share
from mobs_cli.io.tables.reader import Delimited, TableOptions
from mobs_cli.io.tables.text import TextFile

Row = tuple[int, list[str]]
TITLE_LINES = 5
_NAMING = IDENTIFYING - {"chrom", "fid"}
_ID_HEADING = re.compile("iid|(sample|gene|phenotype|individual|subject|donor)(id|name)|sample")


def _rows(table: Delimited) -> list[Row]:
    """The lines that are not comments, without the empty columns on either side."""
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
    """In any column. A later `donor` or `patient` may be a label, so it must say that it is an ID."""
    return _is_heading(cells) or any(_ID_HEADING.fullmatch(key(cell)) for cell in cells)


def _is_title(cells: list[str], width: int) -> bool:
    """Whether it is text that no row as wide as `width` could be, rather than a row with a fault."""
    if cells[0].endswith(":"):
        return True
    if width > 2 and len(cells) > 1 and " " not in cells[0]:  # further columns may be empty, or hold notes
        return len(cells) > width + 1 and len(cells) > 4
    return len(cells) != width and (len(cells) > width + 1 or any(" " in cell for cell in cells))


def _read(path: str, options: TableOptions) -> tuple[Delimited, list[str], list[Row]]:
    """The header, which is empty unless it has a known name, and the rows below it."""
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
    if len(rows) > 1 and len(rows[-1][1]) > 1 and is_total(rows[-1][1][0]):
        table.file.say(f"line {rows.pop()[0]} sums up the others, and is left out")
    if not rows:
        raise MobsError(f"{table.name}: the file has no names: check the step that wrote it")
    return table, header, rows


def _name_column(header: list[str], rows: list[Row]) -> int:
    """IID in PLINK's keep and .fam files, or else the first column of names."""
    if len(header) > 1:
        named = (column for column, name in enumerate(header) if kind(name) in _NAMING)
        return plink.id_column(header) or next(named, 0 if header[0] else 1)
    first, second = ([cells[i] for _, cells in rows if len(cells) > i] for i in (0, 1))
    second_only_describes = len(set(second)) < len(set(first)) or share(GENE_LIKE, first) > 0.5
    return 0 if second_only_describes else 1


def read_names(path: str, options: TableOptions) -> list[str]:
    """One name a line, or FID and IID. The names are distinct, in the file's order."""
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


def _read_pairs(path: str, options: TableOptions, columns: str) -> dict[str, str]:
    """From the first column to the second. An unknown header is one more pair, which matches nothing."""
    table, header, rows = _read(path, options)
    # R's and pandas' row numbers come first: under an empty heading, or under none.
    numbers = [cells[0] for _, cells in rows]
    if not header and len(rows) > 1 and (not numbers[0] or len(rows[0][1]) == len(rows[1][1]) - 1):
        header, numbers = ["", *filter(None, rows[0][1])], numbers[1:]
        rows = rows[1:] if numbers_rows("", numbers) else rows
    skip = int(len(header) > 2 and numbers_rows(header[0], numbers))
    names: dict[str, str] = {}
    for line, cells in rows:
        if len(pair := cells[skip : skip + 2]) != 2 or not all(pair):
            raise table.error(line, f"{shown(SPACE.join(cells))}: give two columns, {columns}")
        if names.setdefault(pair[0], pair[1]) != pair[1]:
            raise table.error(line, f"{pair[0]} is mapped to both {names[pair[0]]} and {pair[1]}: keep one")
    if any(len(cells) > skip + 2 for _, cells in rows):
        table.file.say(f"its first two columns are taken for {columns}, such as {pair[0]} and {pair[1]}")
    return names


def read_sample_map(path: str, options: TableOptions) -> dict[str, str]:
    return _read_pairs(path, options, "the expression's name and the genotypes'")


def read_groups(path: str, options: TableOptions) -> dict[str, str]:
    return _read_pairs(path, options, "a phenotype's ID and its group's")

"""Lists of names, and maps from one name of a sample to another."""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.formats.tables import plink
from mobs_cli.formats.tables.cells import clean, shown
from mobs_cli.formats.tables.delimiters import SPACE
from mobs_cli.formats.tables.header import trimmed
from mobs_cli.formats.tables.headings import IDENTIFYING, kind
from mobs_cli.formats.tables.reader import Delimited, TableOptions
from mobs_cli.formats.tables.text import TextFile

Row = tuple[int, list[str]]
TITLE_LINES = 5


def _split_rows(table: Delimited) -> Iterator[Row]:
    for line in table.lines():
        cells = trimmed([clean(cell) for cell in table.split(line)])
        if cells and (not line.text.startswith("#") or (cells[0] != "#" and kind(cells[0]) in IDENTIFYING)):
            yield line.number, cells


def _read(path: str, options: TableOptions) -> tuple[Delimited, list[str], list[Row]]:
    """The header, which is empty unless it has a known name, and the rows below it."""
    with closing(TextFile(path, options.encoding)) as file:
        table = Delimited(file, options)
        rows = list(islice(_split_rows(table), limits.MAX_SAMPLES + TITLE_LINES + 1))
    header: list[str] = []
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows[1:]), default=0)
    rows = [(line, cells if any(cells[:margin]) else cells[margin:]) for line, cells in rows]
    for place, (_, cells) in enumerate(rows[:TITLE_LINES]):
        if len(cells) == len(rows[-1][1]) and kind(cells[0] or cells[1]) in IDENTIFYING:
            header, rows = cells, rows[place + 1 :]
            break
    if len(rows) > limits.MAX_SAMPLES:
        raise table.error(
            rows[limits.MAX_SAMPLES][0], f"more than the limit of {limits.MAX_SAMPLES:,} names: use fewer"
        )
    if not rows:
        raise MobsError(f"{table.name}: the file has no names: check the step that wrote it")
    return table, header, rows


def _name_column(header: list[str], rows: list[Row]) -> int:
    """IID in PLINK's keep and .fam files, or the first column that the header names."""
    if len(header) > 1:
        return plink.id_column(header) or (0 if header[0] else 1)
    return 0 if len(rows[-1][1]) == 1 else 1


def read_names(path: str, options: TableOptions) -> list[str]:
    """One name a line, or FID and IID. The names are distinct, in the file's order."""
    table, header, rows = _read(path, options)
    if table.delimiter == SPACE and len(header) < 2 and _are_spaced_names(rows):
        rows = [(line, [SPACE.join(cells)]) for line, cells in rows]
    if len(rows) == 1 and not header and table.delimiter in ",;":
        return list(dict.fromkeys(filter(None, rows[0][1])))
    column = _name_column(header, rows)
    names = []
    for line, cells in rows:
        if len(cells) <= column or not cells[column] or (len(cells) > 1) != (len(rows[-1][1]) > 1):
            raise table.error(
                line, f"{shown(SPACE.join(cells))}: give one name on every line, or FID and IID"
            )
        names.append(cells[column])
    return list(dict.fromkeys(names))


def _are_spaced_names(rows: list[Row]) -> bool:
    """Whether the lines are names such as `Sample 1`, whose first word is no family."""
    return all(kind(cells[0]) in IDENTIFYING for _, cells in rows)


def read_sample_map(path: str, options: TableOptions) -> dict[str, str]:
    """From the first column to the second. An unknown header is one more pair, which matches no sample."""
    table, _, rows = _read(path, options)
    start = next((place for place, (_, cells) in enumerate(rows[:TITLE_LINES]) if len(cells) == 2), 0)
    if start:
        table.file.say(f"line {rows[0][0]} is taken for a title: the table starts on line {rows[start][0]}")
    names: dict[str, str] = {}
    for line, cells in rows[start:]:
        if len(cells) != 2 or not all(cells):
            raise table.error(
                line,
                f"{shown(SPACE.join(cells))}: give two columns: the expression's name, then the genotypes'",
            )
        if names.setdefault(cells[0], cells[1]) != cells[1]:
            raise table.error(
                line, f"{cells[0]} is mapped to both {names[cells[0]]} and {cells[1]}: keep one"
            )
    return names

"""Finding the header among a table's first lines, and which columns count."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mobs_cli.io.tables.cells import is_number, is_value
from mobs_cli.io.tables.headings import IDENTIFYING, kind

Cells = Sequence[str]
JUDGED_CELLS = 50
# What R, readr, data.table, pandas and people call a column of row numbers.
_INDEX_HEADING = re.compile(
    r"(?i)|Unnamed: 0(\.\d)?|X(\.\d)?|X1|V1|\.\.\.\d|index|level_0|rn|"
    r"row[ ._]?(names?|number|id|no)?|#|n[or]\.?"
)


class Header(NamedTuple):
    place: int
    """Among the lines given."""
    names: list[str]
    """One for each cell of a row. R's short header gets an empty first one."""


def trimmed(cells: Cells) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return list(cells[:end])


def _filled(cells: Cells) -> list[str]:
    return [cell for cell in cells[:JUDGED_CELLS] if cell]


def _is_comment(cells: Cells) -> bool:
    return cells[0].startswith("#")


def _is_known(cells: Cells) -> bool:
    return any(kind(cell) in IDENTIFYING for cell in _filled(cells)[:1])


def _has_values(cells: Cells) -> bool:
    return any(map(is_value, _filled(cells)[1:]))


def _are_numbered(rows: Sequence[Cells]) -> bool:
    """Whether the first column is an index, or a copy of the second."""
    return all(row[0].isdecimal() or row[:1] == row[1:2] for row in rows if not _is_comment(row))


def _fitted(cells: Cells, rows: Sequence[Cells]) -> list[str] | None:
    """These cells as the names of the columns of `rows`, if they suit most of them."""
    names = trimmed(cells)
    widths = [(len(trimmed(row)), len(row)) for row in rows if not _is_comment(row)]
    if 2 * sum(used <= len(names) <= width for used, width in widths) >= len(widths):
        return names
    is_short = any(names[:1]) and 2 * sum(used == len(names) + 1 for used, _ in widths) > len(widths)
    # a short header that does name the IDs has lost some other name
    return ["", *names] if is_short and (_are_numbered(rows) or not _is_known(names)) else None


def _is_title(cells: Cells, rows: Sequence[Cells]) -> bool:
    """Whether a line is above the header, whatever its width."""
    if not rows:
        return False
    if cells[0].endswith(":") and len(_filled(cells)) <= 2:
        return True
    if len(_filled(cells)) < 2 and cells[0]:
        names_one_column = (
            len(cells) == 1 and " " not in cells[0] and len(rows[0]) == 2 and _has_values(rows[0])
        )
        return _is_comment(cells) or _is_known(rows[0]) or not names_one_column
    if _is_known(cells):
        return False
    if _is_comment(cells):
        return cells[0] == "#" or _is_comment(rows[0]) or _is_known(rows[0]) or not _has_values(rows[0])
    return _is_known(rows[0]) and not _has_values(rows[0])


def _outranks(cells: Cells, above: Cells) -> bool:
    """Whether a line that suits the rows is the header, although a line `above` it does not suit them."""
    is_note = len(trimmed(above)) < min(4, len(cells) - 1)
    return _is_known(cells) or is_note or not any(map(is_number, _filled(cells)[1:]))


def find_header(lines: Sequence[Cells]) -> Header:
    """The first line that is no title and suits the rows below it. It is a row, in a table with no header.

    If the header itself is ragged, it is still chosen, so that the first row reports the fault.
    """
    passed: int | None = None
    for place, cells in enumerate(lines):
        rows = lines[place + 1 :]
        if _is_title(cells, rows):
            continue
        if passed is not None and not rows:
            break
        names = _fitted(cells, rows)
        if names is None:
            passed = place
            if _is_known(cells) and not any(map(_is_known, rows[:3])):
                break
        elif passed is None or _outranks(cells, lines[passed]):
            return Header(place, names)
        else:
            break
    place = len(lines) - 1 if passed is None else passed
    return Header(place, trimmed(lines[place]))


def numbers_rows(name: str, cells: Cells) -> bool:
    """Whether a column may be the index that R or pandas saved, by its heading and its whole numbers."""
    return bool(_INDEX_HEADING.fullmatch(name) and cells) and all(map(str.isdecimal, cells))


def counts_up(cells: Cells) -> bool:
    return cells[0] in ("0", "1") and list(cells) == [str(int(cells[0]) + i) for i in range(len(cells))]


def row_number_columns(names: Cells, rows: Sequence[Cells]) -> list[int]:
    """The leading columns that number the rows, where another column surely holds the IDs.

    A table that was read and saved again has one more of them each time.
    """
    if len(names) < 3 or not _INDEX_HEADING.fullmatch(names[0]):
        return []
    rows = [row for row in rows if not _is_comment(row) and list(row) != names]
    columns = [[row[column] for row in rows] for column in range(min(len(names), JUDGED_CELLS))]
    count = 0
    while count < len(columns) - 2 and numbers_rows(names[count], columns[count]):
        count += 1
    if not count:  # or the index is a copy of the IDs
        return [0] if rows and columns[0] == columns[1] and kind(names[1]) in IDENTIFYING else []
    following = columns[count]
    is_text = len(set(following)) == len(following) and not any(map(is_value, following))
    later = {kind(name) for name in (*names[count:JUDGED_CELLS], *names[-JUDGED_CELLS:])}
    sure = kind(names[count]) in IDENTIFYING or later & {"sample", "iid"}
    if sure or (counts_up(columns[count - 1]) and (is_text or later & IDENTIFYING)):
        return list(range(count))
    return list(range(count - 1))


def may_be_short(cells: Cells, rows: Sequence[Cells]) -> bool:
    """Whether it may be R's short header over an empty last column, or a full one over stray delimiters."""
    if not rows or not cells[0] or not cells[-1] or _is_known(cells) or _is_comment(cells):
        return False
    return all(len(row) == len(cells) + 1 and not row[-1] for row in rows if not _is_comment(row))


def empty_columns(names: Cells, rows: Sequence[Cells]) -> list[int]:
    return [
        column
        for column, name in enumerate(names)
        if not name and rows and not any(row[column] for row in rows if column < len(row))
    ]


def oxford_types(cells: Cells) -> list[str]:
    """Spell the second line of a .sample file plainly. pandas saves its 0 as 0.0."""
    return [re.sub(r"^0[.,]0*(E\+?0+)?$", "0", cell.upper()) for cell in cells]


def is_oxford(names: Cells, second: Cells) -> bool:
    """Tell whether a header and the line below it begin an Oxford .sample file."""
    types = oxford_types(second)
    if [name.upper() for name in names[:2]] == ["ID_1", "ID_2"]:
        return types[:2] == ["0", "0"]
    return types[0] == "0" and {"0"} < set(types) <= set("0DCPB")

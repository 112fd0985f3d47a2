"""Finds how a table is written: what separates its cells, where its header is, and which columns count."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from mobs_cli.io.tables.cells import is_number, is_value
from mobs_cli.io.tables.headings import IDENTIFYING, kind

SPACE = " "
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "space": SPACE}
_QUOTED = r'"((?:[^"]|"")*+)"'
_INSPECTED_CHARACTERS = 4096  # characters of a line that are enough to tell


def split_cells(text: str, delimiter: str, most: int = -1) -> list[str]:
    """Split a line into unquoted cells, of which only `most` are sure to be split. SPACE means any blanks.

    Raises ValueError on a quote that is not closed.
    """
    last_quote = text.rfind('"')
    if last_quote < 0:
        return text.split(None if delimiter == SPACE else delimiter, most)
    if delimiter == SPACE:
        text = text.replace("\t", SPACE)
        pattern = rf"(?:{_QUOTED}|([^ ]++)) "
    else:
        pattern = rf"(?: *+{_QUOTED} *+|([^{delimiter}]*+))[{delimiter}]"
    cut = text.find(delimiter, last_quote)
    cells: list[str] = []
    for match in re.finditer(pattern, text + delimiter if cut < 0 else text[: cut + 1]):
        if match[1] is None and match[2].lstrip().startswith('"'):
            raise ValueError("a quote is not closed")
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        if len(cells) == most:
            return cells
    return cells if cut < 0 else cells + split_cells(text[cut + 1 :], delimiter, most)


def has_more_cells(text: str, most: int) -> bool:
    """Tell whether any delimiter would give more than `most` cells, without making them all."""
    if max(map(text.count, "\t,;")) >= most:
        return True
    return text.count(SPACE) >= most and len(text.split(None, most)) > most


def _most_lines_have(lines: Sequence[str], delimiter: str) -> bool:
    """Tell whether most of the later lines, which are past any title, have the delimiter."""
    body = lines[len(lines) // 2 :]
    return 2 * sum(delimiter in line for line in body) >= len(body)


def _lines_of_usual_width(lines: Sequence[str], delimiter: str) -> int:
    return max(Counter(len(split_cells(line, delimiter)) for line in lines).values())


def _blanks_are_mixed(lines: Sequence[str]) -> bool:
    """Tell whether spaces separate cells as well as tabs, as PLINK allows."""
    if any(kind(line.split()[0]) == "fid" and " " in line.split("\t")[0].strip() for line in lines):
        return True
    return _lines_of_usual_width(lines, "\t") < _lines_of_usual_width(lines, SPACE) == len(lines) and any(
        len(words) > 1 and all(map(is_number, words))
        for line in lines
        for words in map(str.split, line.split("\t"))
    )


def _has_only_decimal_commas(line: str) -> bool:
    words = line[:_INSPECTED_CHARACTERS].split()[: -1 if len(line) > _INSPECTED_CHARACTERS else None]
    return len(words) > 1 and "," not in words[0] and all(is_number(w) for w in words if "," in w)


def _comma_or_space(lines: Sequence[str]) -> str | None:
    with_commas = [line for line in lines if "," in line]
    others = [line for line in with_commas if not _has_only_decimal_commas(line)]
    if 2 * len(others) > len(with_commas) or any(
        line.count(",") == lines[-1].count(",") > 0 and ", " not in line for line in others
    ):
        return ","
    return None if all(line.count(",") == 1 for line in lines) else SPACE


def find_delimiter(texts: Sequence[str], flag: str | None) -> str | None:
    """Return the delimiter of these first lines, or None if commas and spaces serve equally well.

    One flag serves all the tables of a run, so it is passed over by a table that lacks that character.
    """
    lines = [re.sub(_QUOTED, "q", text).replace('"', "q") for text in texts if text.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    if flag and _most_lines_have(lines, DELIMITERS[flag]):
        return DELIMITERS[flag]
    if _most_lines_have([line.strip() for line in lines], "\t"):
        return SPACE if _blanks_are_mixed(lines) else "\t"
    if _most_lines_have(lines, ";") and not (
        _most_lines_have(lines, ",") and _lines_of_usual_width(lines, ",") > _lines_of_usual_width(lines, ";")
    ):
        return ";"
    if _most_lines_have(lines, ","):
        return _comma_or_space(lines)
    if _most_lines_have([line.strip() for line in lines], SPACE):
        return SPACE
    return "|" if _most_lines_have(lines, "|") and all(line.count("|") for line in lines[-2:]) else "\t"


Cells = Sequence[str]
INSPECTED_CELLS = 50
# What R, readr, data.table, pandas and people call a column of row numbers.
_INDEX_HEADING = re.compile(
    r"(?i)|Unnamed: 0(\.\d)?|X(\.\d)?|X1|V1|\.\.\.\d|index|level_0|rn|"
    r"row[ ._]?(names?|number|id|no)?|#|n[or]\.?"
)


class Header(NamedTuple):
    place: int
    """Counts the lines above it, among those given."""
    names: list[str]
    """Holds a name for each cell of a row. R's short header gets an empty first one."""


def trimmed(cells: Cells) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return list(cells[:end])


def _filled(cells: Cells) -> list[str]:
    return [cell for cell in cells[:INSPECTED_CELLS] if cell]


def _is_comment(cells: Cells) -> bool:
    return cells[0].startswith("#")


def _starts_with_id_heading(cells: Cells) -> bool:
    return any(kind(cell) in IDENTIFYING for cell in _filled(cells)[:1])


def _has_values(cells: Cells) -> bool:
    return any(map(is_value, _filled(cells)[1:]))


def _are_numbered(rows: Sequence[Cells]) -> bool:
    """Tell whether the first column is an index, or a copy of the second."""
    return all(row[0].isdecimal() or row[:1] == row[1:2] for row in rows if not _is_comment(row))


def _as_header_of(cells: Cells, rows: Sequence[Cells]) -> list[str] | None:
    """Return these cells as the names of the columns of `rows`, if they suit most of them."""
    names = trimmed(cells)
    widths = [(len(trimmed(row)), len(row)) for row in rows if not _is_comment(row)]
    if 2 * sum(used <= len(names) <= width for used, width in widths) >= len(widths):
        return names
    is_short = any(names[:1]) and 2 * sum(used == len(names) + 1 for used, _ in widths) > len(widths)
    # a short header that does name the IDs has lost some other name
    return ["", *names] if is_short and (_are_numbered(rows) or not _starts_with_id_heading(names)) else None


def _is_title(cells: Cells, rows: Sequence[Cells]) -> bool:
    """Tell whether a line is above the header, whatever its width."""
    if not rows:
        return False
    if cells[0].endswith(":") and len(_filled(cells)) <= 2:
        return True
    if len(_filled(cells)) < 2 and cells[0]:
        names_one_column = (
            len(cells) == 1 and " " not in cells[0] and len(rows[0]) == 2 and _has_values(rows[0])
        )
        return _is_comment(cells) or _starts_with_id_heading(rows[0]) or not names_one_column
    if _starts_with_id_heading(cells):
        return False
    if _is_comment(cells):
        return (
            cells[0] == "#"
            or _is_comment(rows[0])
            or _starts_with_id_heading(rows[0])
            or not _has_values(rows[0])
        )
    return _starts_with_id_heading(rows[0]) and not _has_values(rows[0])


def _outranks(cells: Cells, above: Cells) -> bool:
    """Tell whether a line that suits the rows is the header, although the line `above` does not suit them."""
    is_note = len(trimmed(above)) < min(4, len(cells) - 1)
    return _starts_with_id_heading(cells) or is_note or not any(map(is_number, _filled(cells)[1:]))


def find_header(lines: Sequence[Cells]) -> Header:
    """Find the first line that is no title and suits the rows below it. Without a header, that is a row.

    If the header itself is ragged, it is still chosen, so that the first row reports the fault.
    """
    passed: int | None = None
    for place, cells in enumerate(lines):
        rows = lines[place + 1 :]
        if _is_title(cells, rows):
            continue
        if passed is not None and not rows:
            break
        names = _as_header_of(cells, rows)
        if names is None:
            passed = place
            if _starts_with_id_heading(cells) and not any(map(_starts_with_id_heading, rows[:3])):
                break
        elif passed is None or _outranks(cells, lines[passed]):
            return Header(place, names)
        else:
            break
    place = len(lines) - 1 if passed is None else passed
    return Header(place, trimmed(lines[place]))


def numbers_rows(name: str, cells: Cells) -> bool:
    """Tell whether a column may be the index that R or pandas saved, by its heading and its whole numbers."""
    return bool(_INDEX_HEADING.fullmatch(name) and cells) and all(map(str.isdecimal, cells))


def counts_up(cells: Cells) -> bool:
    return cells[0] in ("0", "1") and list(cells) == [str(int(cells[0]) + i) for i in range(len(cells))]


def row_number_columns(names: Cells, rows: Sequence[Cells]) -> list[int]:
    """Return the leading columns that number the rows, where another column surely holds the IDs.

    A table that was read and saved again has one more of them each time.
    """
    if len(names) < 3 or not _INDEX_HEADING.fullmatch(names[0]):
        return []
    rows = [row for row in rows if not _is_comment(row) and list(row) != names]
    columns = [[row[column] for row in rows] for column in range(min(len(names), INSPECTED_CELLS))]
    count = 0
    while count < len(columns) - 2 and numbers_rows(names[count], columns[count]):
        count += 1
    if not count:  # or the index is a copy of the IDs
        return [0] if rows and columns[0] == columns[1] and kind(names[1]) in IDENTIFYING else []
    following = columns[count]
    is_text = len(set(following)) == len(following) and not any(map(is_value, following))
    later = {kind(name) for name in (*names[count:INSPECTED_CELLS], *names[-INSPECTED_CELLS:])}
    sure = kind(names[count]) in IDENTIFYING or later & {"sample", "iid"}
    if sure or (counts_up(columns[count - 1]) and (is_text or later & IDENTIFYING)):
        return list(range(count))
    return list(range(count - 1))


def may_be_short(cells: Cells, rows: Sequence[Cells]) -> bool:
    """Tell whether this may be R's short header over an empty last column, or a full one over stray tabs."""
    if not rows or not cells[0] or not cells[-1] or _starts_with_id_heading(cells) or _is_comment(cells):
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
    return [re.sub(r"^0([.,]0*)?(E\+?0+)?$", "0", cell.upper()) for cell in cells]


def is_oxford(names: Cells, second: Cells) -> bool:
    """Tell whether a header and the line below it begin an Oxford .sample file."""
    types = oxford_types(second)
    if [name.upper() for name in names[:2]] == ["ID_1", "ID_2"]:
        return types[:2] == ["0", "0"]
    return types[0] == "0" and {"0"} < set(types) <= set("0DCPB")

"""Reads every delimited table: a header, then rows that are split only on request."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import Numbers, clean, shown
from mobs_cli.io.tables.dialect import (
    SPACE,
    empty_columns,
    find_delimiter,
    find_header,
    has_more_cells,
    is_oxford,
    may_be_short,
    oxford_types,
    row_number_columns,
    split_cells,
)
from mobs_cli.io.tables.text import Input, Line, TextFile

T = TypeVar("T")

HEAD_LINES = 100
HEAD_CHARACTERS = 1 << 18
FEWEST_HEAD_LINES = 8
DECIMAL_COLUMNS = 10_000
SPARE_COLUMNS = 100  # for what describes a row
LONGEST_NOTE_LINES = 20
_OPENS = re.compile(r'[\t,;]"(?:[^"]|"")*+$')
_CLOSES = re.compile(r'(?:[^"]|"")*+"(?:[\t,;]|$)')
_CONTENT = re.compile(r'[^\s,;"\x1a-]')  # a line of dashes is a rule, or a row of units that has none


@dataclass(frozen=True)
class TableOptions:
    """Holds the values of the flags of the same names. None means detect."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    layout: str | None = None
    covariates_layout: str | None = None


def _with_notes_joined(lines: Iterator[Line]) -> Iterator[Line]:
    """Join the lines of a row whose quoted cell holds line breaks. An unclosed quote joins nothing."""
    held: list[Line] = []
    for line in lines:
        if not held and not (line.text.count('"') % 2 and _OPENS.search(line.text)):
            yield line
            continue
        held.append(line)
        if len(held) > 1 and _CLOSES.match(line.text):
            held = [Line(held[0].number, " ".join(part.text for part in held))]
            if held[0].text.count('"') % 2 == 0:
                yield held.pop()
        elif len(held) > LONGEST_NOTE_LINES:
            yield from held
            held = []
    yield from held


def cell_places(table: Input, lines: Sequence[int] | int, names: Sequence[str] | str) -> Callable[[int], str]:
    """Return what names a cell by its index. A row has one line and many names, and a column the reverse."""

    def place(index: int) -> str:
        line = lines if isinstance(lines, int) else lines[index]
        name = names if isinstance(names, str) else names[index]
        return f"{table.name}: {table.unit} {line}, column {name}"

    return place


class Delimited:
    """Gives the lines of a file that are not blank, and splits them."""

    def __init__(self, file: TextFile, options: TableOptions, has_notes: bool = False) -> None:
        """Find the delimiter. With `has_notes`, as in a sample sheet, a quoted cell may span lines."""
        self.file, self.name, self.error, self._has_notes = file, file.name, file.error, has_notes
        self.check_names = file.check_names
        self._unread: Iterator[Line] | None = self._content()
        self._head = self._read_head(self._unread)
        declared = re.fullmatch(r'(?i)"?sep=([\t;,| ])"?[\t;,]*', self._head[0].text) if self._head else None
        if declared:  # Excel's own first line
            del self._head[0]
        if not self._head:
            raise MobsError(f"{self.name}: the file is empty: check the step that wrote it")
        texts = [line.text for line in self._head]
        delimiter = declared[1] if declared else find_delimiter(texts, options.delimiter)
        if delimiter is None:
            raise self.error(
                self._head[0].number,
                f"{shown(texts[0])} may be split at the comma or the space: give --delimiter comma or space",
            )
        self.delimiter = delimiter

    def _content(self) -> Iterator[Line]:
        most = limits.MAX_SAMPLES + SPARE_COLUMNS
        for line in _with_notes_joined(self.file.lines()) if self._has_notes else self.file.lines():
            if len(line.text) > most and has_more_cells(line.text, most):
                raise self.error(
                    line.number, f"more than the limit of {limits.MAX_SAMPLES:,} columns: use fewer"
                )
            if _CONTENT.search(line.text) and not line.text.startswith("```"):  # a pasted code fence
                yield line

    @staticmethod
    def _read_head(lines: Iterator[Line]) -> list[Line]:
        head, size, count = [], 0, 0
        for line in lines:
            head.append(line)
            size += len(line.text)
            count += not line.text.startswith("#")
            if count >= HEAD_LINES or (
                size > HEAD_CHARACTERS and (count >= FEWEST_HEAD_LINES or len(head) > 100 * HEAD_LINES)
            ):
                break
        return head

    def lines(self) -> Iterator[Line]:
        """Yield the lines from the start. A second pass needs a file, or a pipe opened with `again`."""
        unread, self._unread = self._unread, None
        if unread is None and self.file.size is None:
            raise MobsError(f"{self.name}: a pipe can be read only once: give a file")
        first = self._head[0].number
        return chain(self._head, unread) if unread else (x for x in self._content() if x.number >= first)

    def note_title(self, line: int, table_line: int) -> None:
        self.file.say(f"line {line} is taken for a title: the table starts on line {table_line}")

    def split(self, line: Line, most: int = -1) -> list[str]:
        try:
            return split_cells(line.text, self.delimiter, most)
        except ValueError as error:
            raise self.error(
                line.number, "a quote is not closed: close it, and keep each row on one line"
            ) from error


class Table(Delimited):
    """Adds the `header` of column names, and the cells of the `first` rows, which show the layout."""

    def __init__(self, file: TextFile, options: TableOptions, has_notes: bool = False) -> None:
        super().__init__(file, options, has_notes)
        self.parser = Numbers(options.decimal, self.delimiter == ";")
        head = [self._lenient_cells(line) for line in self._head]
        version = next(
            (i for i, cells in enumerate(head[:-2]) if re.fullmatch(r"#1[.,][23]", cells[0])), None
        )
        skip = 0 if version is None else version + 2
        place, names = find_header(head[skip:])
        place += skip
        self.gct_sizes = Line(self._head[skip - 1].number, " ".join(head[skip - 1])) if skip else None
        if titles := [line for line in self._head[skip:place] if not line.text.startswith("#")]:
            self.note_title(titles[0].number, self._head[place].number)
        self._header_line = self._head[place]
        self.header_number = self._header_line.number
        self._has_header, self._width = True, len(names)
        rows = head[place + 1 :]
        if may_be_short(head[place], rows):
            raise self.error(
                self.header_number,
                "the rows end in an empty cell that the header lacks, so its names may be shifted: "
                "call the first column `id`",
            )
        self._empty = empty_columns(names, rows)
        filled = [column for column in range(len(names)) if column not in self._empty]
        shown_rows = [[row[c] for c in filled[:200]] for row in rows if len(row) >= len(names)]
        numbering = row_number_columns([names[c] for c in filled[:200]], shown_rows)
        self._dropped = sorted({*self._empty, *(filled[c] for c in numbering)}, reverse=True)
        self.header = self._without_dropped(names)
        if len(self.header) < 2:
            raise self.error(
                self.header_number,
                f"{shown(self._header_line.text)} is one column: separate the IDs from their values with "
                "tabs, commas, semicolons or spaces",
            )
        body = [line for line in self._head[place + 1 :] if self._is_row(line)]
        self.first = [[clean(cell) for cell in self.cells(line)] for line in body]
        self._before_rows = self.header_number
        self.oxford_types: dict[str, str] = {}
        """Gives the type of each column of an Oxford .sample file: D, C, P or B."""
        if self.first and is_oxford(self.header, self.first[0]):
            self._before_rows = body[0].number
            self._read_oxford_types()

    def _read_oxford_types(self) -> None:
        """Take the line of types, and keep one of the columns of type 0, which hold IDs and missingness."""
        types = oxford_types(self.first.pop(0))
        self.oxford_types = dict(zip(self.header, types, strict=True))
        if untyped := [name for name, letter in self.oxford_types.items() if letter not in set("0DCPB")]:
            raise self.error(
                self._before_rows, f"give {untyped[0]} an Oxford .sample's type: 0, D, C, P or B"
            )
        second = [row[1] for row in self.first]
        ids = int(self.header[1].upper() == "ID_2" and len(set(second)) == len(second))
        self.header[ids] = "IID"
        self.drop_columns([column for column, letter in enumerate(types) if letter == "0" and column != ids])
        if len(self.header) < 2:
            raise MobsError(f"{self.name}: this Oxford .sample file has only IDs: give a table of values")
        self.file.say("read as an Oxford .sample file, whose second line gives the columns' types")

    def _lenient_cells(self, line: Line) -> list[str]:
        try:
            cells = self.split(line)
        except MobsError:  # a title may have a stray quote; a row reports its own later
            cells = split_cells(line.text.replace('"', ""), self.delimiter)
        return [clean(cell) for cell in cells]

    def _without_dropped(self, cells: list[T]) -> list[T]:
        for column in self._dropped:
            del cells[column : column + 1]
        return cells

    def drop_columns(self, columns: Sequence[int]) -> None:
        """Read the table from now on as if it lacked these columns of `header`."""
        places = self._without_dropped(list(range(self._width)))
        self._dropped = sorted({*self._dropped, *(places[column] for column in columns)}, reverse=True)
        for cells in (self.header, *self.first):
            for column in sorted(columns, reverse=True):
                del cells[column]

    @property
    def is_plain(self) -> bool:
        """Tell whether a row's cells are the header's columns, with none to drop."""
        return not self._dropped

    def name_columns(self, names: Sequence[str]) -> None:
        """Give a header to a table that has none, so that its first line becomes a row."""
        self.first.insert(0, self.header)
        self.header, self._has_header = list(names), False

    def _is_row(self, line: Line) -> bool:
        if line.text[0] == "#" and (line.text[1:2] in " #" or len(self._lenient_cells(line)) < self._width):
            return False
        return not (self._has_header and line.text == self._header_line.text)  # repeated by `cat`

    def rows(self) -> Iterator[Line]:
        start = self._before_rows + self._has_header
        return (line for line in self.lines() if line.number >= start and self._is_row(line))

    def cells(self, row: Line) -> list[str]:
        """Return a cell for each column, unquoted but not trimmed."""
        cells = self.split(row)
        if len(cells) < self._width or any(map(clean, cells[self._width :])):
            hint = ", and quote decimal commas" if self.delimiter == "," and len(cells) > self._width else ""
            raise self.error(
                row.number,
                f"{len(cells)} column{'s' * (len(cells) != 1)}, but line {self.header_number} has "
                f"{self._width}: check for a cut file or a stray delimiter, write NA if missing{hint}",
            )
        for column in self._empty:
            if clean(cells[column]):
                raise self.error(row.number, f"column {column + 1} has a value but no name: name it")
        del cells[self._width :]
        return self._without_dropped(cells)

    def lead(self, row: Line, count: int) -> list[str]:
        """Return the first cells, trimmed. The others are only counted, which is much faster."""
        text = row.text
        if self._empty or text.count(self.delimiter) != self._width - 1 or text.endswith(self.delimiter):
            cells = self.cells(row)
        else:
            most = count + len(self._dropped)
            cells = self._without_dropped(self.split(row, most)[:most])
        return [clean(cell) for cell in (cells if len(cells) >= count else self.cells(row))[:count]]

    def leads(self, rows: Sequence[Line], count: int) -> list[list[str]]:
        """Return the `lead` of many rows. One look at them all usually finds nothing to trim."""
        delimiter, gaps = self.delimiter, self._width - 1
        if self.is_plain and all(text.count(delimiter) == gaps and text[-1] != delimiter for _, text in rows):
            found = [text.split(delimiter, count)[:count] for _, text in rows]
            joined = "".join(chain.from_iterable(found))
            is_bare = joined.isascii() and not any(mark in joined for mark in "\"' \t")
            if is_bare and (delimiter != SPACE or all(map(all, found))):
                return found
        return [self.lead(row, count) for row in rows]

    def learn_decimal(self, columns: Sequence[int]) -> None:
        """Let the first rows of these columns, which hold values, show their decimal mark."""
        self.parser.learn_columns([[row[c] for row in self.first] for c in columns[:DECIMAL_COLUMNS]])

    def numbers(
        self, cells: Sequence[str], lines: Sequence[int] | int, names: Sequence[str] | str
    ) -> np.ndarray:
        """Parse cells as float64. A row has one line and many column names, and a column the reverse."""
        return self.parser.parse(cells, cell_places(self.file, lines, names))


@contextmanager
def open_table(
    path: str, options: TableOptions, again: bool = False, has_notes: bool = False
) -> Iterator[Table]:
    with closing(TextFile(path, options.encoding, again)) as file:
        yield Table(file, options, has_notes)

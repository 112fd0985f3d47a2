"""Reading a result of `screen` in batches of bounded size: TSV or VCF, plain or compressed, file or pipe.

As mobs wrote it, it is cut up with NumPy. Once R, pandas or a spreadsheet has saved it in their own way, it
goes through the table reader, which is slower.
"""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from functools import partial
from itertools import islice
from urllib.parse import unquote

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.compression import ContentFile, decompressed, peek
from mobs_cli.io.results.columns import SCREEN, SCREEN_OF_TABLE
from mobs_cli.io.results.table import escape
from mobs_cli.io.tables.cells import Numbers, clean, contig_name, some
from mobs_cli.io.tables.headings import key
from mobs_cli.io.tables.margins import rows_without_totals
from mobs_cli.io.tables.reader import Table, TableOptions
from mobs_cli.io.tables.text import TextFile
from mobs_cli.runtime.output import input_name

COLUMNS = tuple(SCREEN.columns)
BLOCK_BYTES = 1 << 21
WIDEST_FIELD = 1024  # longer names are told apart by their start
CURE = "give a whole result of `mobs screen`"
HEAD_BYTES = 1 << 16
SAVED_ROWS = 10_000
# After any comments, mobs' own header, or without one, a row that starts with a contig and a position.
_OWN_START = re.compile(rb"(\xef\xbb\xbf)?(#.*\n|\s*\n)*?(##fileformat|#?CHROM\t[A-Z]|[^\t\n]+\t\d+\t|\Z)")
# Quotes, a decimal comma, padding, an empty last column or row, old line ends, UTF-16, a typeset minus.
_RESAVED = re.compile(rb'(?m)"|\t-?\d+,\d+(E-\d+)?\t|\t | \t|^#?CHROM.*\t\r?$|^\t|^ |\r[^\n]|\0|\xe2\x88\x92')
Spans = tuple[np.ndarray, np.ndarray]


def _is_resaved(head: bytes) -> bool:
    start = _OWN_START.match(head)
    return not start or (start[3] != b"##fileformat" and bool(_RESAVED.search(head)) and b"CHROM" in head)


def _blocks(content: Iterator[bytes | bytearray], name: str) -> Iterator[bytes]:
    """Yield whole lines, in blocks of about `BLOCK_BYTES`."""
    rest = b""
    while data := peek(content, BLOCK_BYTES)[0]:
        if b"\0" in data or len(rest) > limits.MAX_LINE_BYTES:
            raise MobsError(f"{name}: this is not a table or a VCF in text: {CURE}")
        lines, newline, rest = (rest + data).rpartition(b"\n")
        yield lines + newline
    if rest:
        raise MobsError(f"{name}: cut short inside its last line: {CURE}")


class Batch:
    """Consecutive rows. A column is parsed only when it is asked for."""

    def __init__(
        self, text: bytes, columns: tuple[str, ...], name: str, before: int, decimals: Numbers | None = None
    ) -> None:
        """`decimals` reads the numbers of a result that another program saved."""
        self._columns, self._name, self._text, self._decimals = columns, name, text, decimals
        self.before = before
        """This many rows came earlier."""
        self._bytes = np.frombuffer(text + b" " * WIDEST_FIELD, np.uint8)
        ends = np.flatnonzero(self._bytes <= ord("\n"))
        widths = np.diff(np.flatnonzero(self._bytes[ends] == ord("\n")), prepend=-1)
        if len(wrong := np.flatnonzero(widths != len(columns))):
            raise self._fault(wrong[0], f"has {widths[wrong[0]]} columns, not {len(columns)}")
        self._ends = ends.reshape(-1, len(columns))

    def __len__(self) -> int:
        return len(self._ends)

    def _fault(self, row: int, what: str) -> MobsError:
        return MobsError(f"{self._name}: row {self.before + row + 1:,} {what}: {CURE}")

    def _spans(self, column: str) -> Spans:
        if column not in self._columns:
            if "INFO" in self._columns:
                return self._info_spans(column)
            raise MobsError(f"{self._name}: it has no column {column}: {CURE}")
        index = self._columns.index(column)
        previous = self._ends[:, index - 1] if index else np.append(-1, self._ends[:-1, -1])
        return previous + 1, self._ends[:, index]

    def _info_spans(self, tag: str) -> Spans:
        first, last = self._spans("INFO")
        starts = np.flatnonzero(self._bytes == ord("="))
        for back, letter in enumerate(reversed(tag.encode()), 1):
            starts = starts[self._bytes[starts - back] == letter]
        starts = starts[np.isin(self._bytes[starts - len(tag) - 1], list(b";\t"))]
        starts = np.append(starts + 1, len(self._bytes))[np.searchsorted(starts, first)]
        if len(absent := np.flatnonzero(starts > last)):
            raise self._fault(absent[0], f"has no INFO/{tag}")
        semicolons = np.append(np.flatnonzero(self._bytes == ord(";")), len(self._bytes))
        return starts, np.minimum(semicolons[np.searchsorted(semicolons, starts)], last)

    def _fields(self, column: str) -> np.ndarray:
        starts, ends = self._spans(column)
        width = int(np.clip((ends - starts).max(), 3, WIDEST_FIELD))
        fields = sliding_window_view(self._bytes, width)[starts]
        fields *= np.arange(width) < (ends - starts)[:, None]
        return fields.view(f"S{width}")[:, 0]

    def _decode(self, field: bytes, column: str) -> str:
        text = field.decode(errors="replace")
        return text if column in self._columns else unquote(text)

    def text(self, column: str, row: int) -> str:
        starts, ends = self._spans(column)
        return self._decode(self._text[starts[row] : ends[row]], column)

    def labels(self, column: str) -> tuple[list[str], np.ndarray]:
        """Return the distinct values in order of appearance, and each row's index among them."""
        fields = self._fields(column)
        runs = np.flatnonzero(np.append(True, fields[1:] != fields[:-1]))
        values, first, index = np.unique(fields[runs], return_index=True, return_inverse=True)
        order = np.argsort(first)
        names = [self._decode(value, column) for value in values[order]]
        names = list(map(contig_name, names)) if column == "CHROM" else names
        return names, np.repeat(np.argsort(order)[index], np.diff(runs, append=len(fields)))

    def numbers(self, column: str, lowest: float = -1e300, highest: float = 1e300) -> np.ndarray:
        """Parse a column, with nan where there is no value."""
        fields = self._fields(column)
        fields[np.isin(fields, (b".", b"", b"NA"))] = b"nan"
        if self._decimals:
            cells = [field.decode(errors="replace") for field in fields.tolist()]
            values = self._decimals.parse(cells, lambda row: f"{self._name}: row {self.before + row + 1:,}")
        else:
            try:
                values = fields.astype(np.float64)
            except ValueError:
                values = np.array([_number_or_infinity(field) for field in fields])
        if len(wrong := np.flatnonzero((values < lowest) | (values > highest))):
            raise self._fault(wrong[0], f"has the impossible {column} {self.text(column, wrong[0])[:30]!r}")
        return values


def _number_or_infinity(field: bytes) -> float:
    try:
        return float(field)
    except ValueError:
        return np.inf


def _assumed_columns(row: bytes) -> tuple[str, ...]:
    """Name the columns of a result that has lost its header."""
    count = row.count(b"\t") + 1
    if count == 8:
        return (*COLUMNS[:5], "QUAL", "FILTER", "INFO")
    # Only the columns of format 1 are sure to be there, and a table of predictors adds one to any release's.
    of_table = count in (COLUMNS.index("P_LINEAR") + 2, len(COLUMNS) + 1)
    return tuple((SCREEN_OF_TABLE if of_table else SCREEN).columns)[
        : max(count, COLUMNS.index("P_LINEAR") + 1)
    ]


def _resaved_batches(file: TextFile) -> Iterator[Batch]:
    table = Table(file, TableOptions())
    known = {key(column): column for column in COLUMNS}
    columns = tuple(known.get(key(heading), heading) for heading in table.header)
    if "CHROM" not in columns:
        raise table.error(table.header_number, f"its header ({some(table.header)}) has no CHROM: {CURE}")
    decimals = Numbers(None, table.delimiter == ";")
    decimals.learn(row[c] for row in table.first for c, name in enumerate(columns) if name in COLUMNS[9:])
    rows, before = rows_without_totals(table), 0
    while lines := list(islice(rows, SAVED_ROWS)):
        cleaned = ([clean(cell) for cell in table.cells(line)] for line in lines)
        text = "".join("\t".join(c if c.isprintable() else escape(c) for c in row) + "\n" for row in cleaned)
        yield Batch(text.encode(), columns, table.name, before, decimals)
        before += len(lines)


def read_result(path: str) -> Iterator[Batch]:
    """Headers may be absent, or repeated as in joined results. Blank lines are passed over."""
    name, rows = input_name(path), 0
    columns: tuple[str, ...] = ()
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        head, content = peek(decompressed(name, iter(partial(file.read, BLOCK_BYTES), b"")), HEAD_BYTES)
        if _is_resaved(head[:HEAD_BYTES]):
            with contextlib.closing(
                TextFile(path, begun=ContentFile(content, os.dup(file.fileno())))
            ) as text_file:
                yield from _resaved_batches(text_file)
            return
        for text in _blocks(content, name):
            text = text.replace(b"\r\n", b"\n") if b"\r" in text else text
            if b"#" in text or not columns or b"\n\n" in text or text[:1] == b"\n":
                text = text.removeprefix(b"\xef\xbb\xbf")
                for header in re.findall(rb"(?m)^#?(CHROM\t.*)", text):
                    found = tuple(header.decode(errors="replace").split("\t"))
                    if columns and found != columns:
                        raise MobsError(f"{name}: its headers name different columns: {CURE}")
                    columns = found
                text = re.sub(rb"(?m)^(#.*|CHROM\t.*)?\n", b"", text)
            if text:
                columns = columns or _assumed_columns(text[: text.index(b"\n")])
                batch = Batch(text, columns, name, rows)
                rows += len(batch)
                yield batch

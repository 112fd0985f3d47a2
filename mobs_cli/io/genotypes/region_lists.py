"""The rows of a file that lists regions: BED, CHROM POS [END], or regions as they are typed."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import NamedTuple

from mobs_cli.errors import MobsError
from mobs_cli.io.compression import without_compression_suffix
from mobs_cli.io.genotypes.source import Region
from mobs_cli.io.tables.cells import clean, contig_name, shown
from mobs_cli.io.tables.reader import Delimited, TableOptions
from mobs_cli.io.tables.text import TextFile

_HEADINGS = (
    re.compile(r"chr|chrom|chromosome|contig|seqnames?"),
    re.compile(r"pos|position|bp|start|beg|begin|from|chromstart"),
    re.compile(r"end|stop|to|chromend|pos_to"),
)
_POSITION = re.compile(
    r"(\d{1,18}|\d{1,3}(?:([,.' \xa0\u2019\u202f])\d{3})(?:\2\d{3}){0,4})(?:[.,]00?)?", re.ASCII
)
_POWER = re.compile(r"(\d)(?:[.,](\d{1,15}))?[eE]\+?(\d\d?)", re.ASCII)
_TYPED = re.compile(r"[^\s,;#]+:\d[\d,]*(?:-[\d,]*)?")
_FORMS = "write CHROM, POS and optionally END, as whole numbers"


class _Columns(NamedTuple):
    chrom: int = 0
    start: int = 1
    end: int | None = None


def _position(cell: str) -> int | None:
    """R writes 100000 as 1e+05. A spreadsheet's 1.60512E+07 has lost digits, and is not taken."""
    if match := _POSITION.fullmatch(cell):
        return int(re.sub(r"\D", "", match[1]))
    if match := _POWER.fullmatch(cell):
        decimals, power = match[2] or "", int(match[3])
        if len(decimals) == power or (len(decimals) < power and "e" in cell and not decimals.endswith("0")):
            return int(match[1] + decimals.ljust(power, "0"))
    return None


def _named_columns(cells: list[str]) -> _Columns | None:
    names = [cell.lstrip("# ").lower() for cell in cells]
    chrom, start, end = (
        next((place for place, name in enumerate(names) if heading.fullmatch(name)), None)
        for heading in _HEADINGS
    )
    return None if chrom is None or start is None else _Columns(chrom, start, end)


class _Rows:
    def __init__(self, file: TextFile) -> None:
        self._file, self._table = file, Delimited(file, TableOptions())
        self._is_bed = without_compression_suffix(file.name).lower().endswith(".bed")
        self._columns: _Columns | None = None
        self._header_width = 0

    def regions(self, parse: Callable[[str], list[Region]]) -> Iterator[Region]:
        begun = False
        for line in self._table.lines():
            text = clean(line.text).strip('"')
            if re.match(r"(track|browser)\s", text):
                self._is_bed = True
            elif _TYPED.fullmatch(text):
                begun = True
                try:
                    yield from parse(text)
                except MobsError as error:
                    raise self._file.error(line.number, str(error)) from None
            elif not (begun and text.startswith("#")):
                cells = [clean(cell) for cell in self._table.split(line)]
                if self._is_row(line.number, cells, begun):
                    begun = True
                    yield self._region(line.number, cells)

    def _is_row(self, number: int, cells: list[str], begun: bool) -> bool:
        """Otherwise it is a header, which may name the columns, or a title."""
        if named := _named_columns(cells):
            self._columns, self._header_width = named, len(cells)
            self._is_bed |= any(cell.lower() == "chromstart" for cell in cells)
            return False
        if cells[0].startswith("#"):
            return False
        if begun or self._columns or any(re.match(r"[-+]?\d", cell) for cell in cells[1:3]):
            return True
        if len(list(filter(None, cells))) == 1 and re.fullmatch(r"(?i)(chr)?(\d+|X|Y|MT?)", cells[0]):
            return True
        self._file.say(f"line {number} is taken for a header")
        return False

    def _region(self, number: int, cells: list[str]) -> Region:
        if self._columns is None:
            ranged = self._is_bed or (len(cells) > 2 and bool(re.match(r"[-+]?\d[\d\s.,'eE+]*$", cells[2])))
            self._columns = _Columns(end=2 if ranged or not any(cells[2:]) else None)
        if len(cells) == self._header_width + 1 > 1 and cells[-1]:  # R's row names have no heading
            cells = cells[1:]
        chrom, first, last = (cells[at] if at is not None and at < len(cells) else "" for at in self._columns)
        start, end = _position(first), _position(last if last or self._is_bed else first)
        if not chrom or start is None or end is None:
            raise self._file.error(number, f"{shown(' '.join(cells))} is not a region: {_FORMS}")
        if end < start:
            raise self._file.error(number, f"the region ends at {end}, before its start {start}: swap them")
        if last and not self._is_bed:
            self._file.say(
                "starts count from 1: if they count from 0, as in BED, end the file's name with .bed"
            )
        return Region(contig_name(chrom), start + self._is_bed, end)


def listed_regions(path: str, parse: Callable[[str], list[Region]]) -> list[Region]:
    """`parse` reads a line that is one region as it would be typed."""
    with closing(TextFile(path)) as file:
        return list(_Rows(file).regions(parse))

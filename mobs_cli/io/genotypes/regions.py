"""Reads regions as users type them and as files list them, and filters records by them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.compression import without_compression_suffix
from mobs_cli.io.genotypes.contigs import HUMAN_CODES, ContigKey, contig_key, contig_matcher
from mobs_cli.io.genotypes.source import ReadOptions, Region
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
_ROW_FORMS = "write CHROM, POS and optionally END, as whole numbers"

LAST_POSITION = 10**18
_NUMBER = r"\d{1,3}(?:,\d{3}){1,5}|\d{1,18}"
# As in samtools, braces mark a name that has colons. GRCh38's own such names, of HLA alleles, need none.
_REGION = re.compile(
    rf"(?:\{{(?P<braced>[^{{}}]+)\}}|(?P<allele>HLA-\w+\*\d+(?::\d+){{1,3}}[A-Z]?)(?=,|\Z)|(?P<chrom>[^\s,]+?))"
    rf"(?::(?P<start>{_NUMBER})(?P<dash>-(?P<end>{_NUMBER})?)?)?(?:,|\Z)",
    re.ASCII,
)
_FORMS = "write CHR, CHR:POS, CHR:FROM-TO or CHR:FROM-, with {} around a CHR that has colons"


class _Columns(NamedTuple):
    """Says which columns of a list of regions hold what."""

    chrom: int = 0
    start: int = 1
    end: int | None = None


def _position(cell: str) -> int | None:
    """Read a position, also as R's 1e+05. A spreadsheet's 1.60512E+07 has lost digits, and is refused."""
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


class _RegionRows:
    """Reads a file that lists regions: BED, CHROM POS [END], or regions as they are typed."""

    def __init__(self, file: TextFile) -> None:
        self._file, self._table = file, Delimited(file, TableOptions())
        self._is_bed = without_compression_suffix(file.name).lower().endswith(".bed")
        self._columns: _Columns | None = None
        self._header_width = 0

    def regions(self) -> Iterator[Region]:
        begun = False
        for line in self._table.lines():
            text = clean(line.text).strip('"')
            if re.match(r"(track|browser)\s", text):
                self._is_bed = True
            elif _TYPED.fullmatch(text):
                begun = True
                try:
                    yield from parse_regions(text)
                except MobsError as error:
                    raise self._file.error(line.number, str(error)) from None
            elif not (begun and text.startswith("#")):
                cells = [clean(cell) for cell in self._table.split(line)]
                if self._is_row(line.number, cells, begun):
                    begun = True
                    yield self._region(line.number, cells)

    def _is_row(self, number: int, cells: list[str], begun: bool) -> bool:
        """Tell a row from a title or a header, and learn the columns from a header."""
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
            raise self._file.error(number, f"{shown(' '.join(cells))} is not a region: {_ROW_FORMS}")
        if end < start:
            raise self._file.error(number, f"the region ends at {end}, before its start {start}: swap them")
        if last and not self._is_bed:
            self._file.say(
                "starts count from 1: if they count from 0, as in BED, end the file's name with .bed"
            )
        return Region(contig_name(chrom), start + self._is_bed, end)


def parse_regions(text: str) -> list[Region]:
    """Read a comma-separated list. A comma before exactly three digits of a position marks thousands."""
    regions: list[Region] = []
    rest = re.sub(r"\s*([-:,])\s*", r"\1", text.strip().replace("\N{EN DASH}", "-"))
    while rest or not regions:
        match = _REGION.match(rest)
        bare = match["chrom"] or "" if match else ""
        if match is None or (":" in bare and (not match["start"] or bare[0] == ":")):
            raise MobsError(f"region {text!r} cannot be read: {_FORMS}")
        if regions and regions[-1] != Region(regions[-1].chrom) and re.match(r"0|\d{3}|\d+-", bare):
            raise MobsError(f"region {text!r} has a comma that may or may not mark thousands: {_FORMS}")
        start, end = (int(match[key].replace(",", "")) if match[key] else None for key in ("start", "end"))
        end = end if match["dash"] else start
        if end is not None and end < max(start or 0, 1):
            raise MobsError(f"region {text!r} ends before it starts: positions count from 1; {_FORMS}")
        regions.append(
            Region(bare or match["braced"] or match["allele"], start or 1, end, match[0].rstrip(","))
        )
        rest = rest[match.end() :]
    return regions


def read_regions_file(path: str) -> list[Region]:
    """Read a list of regions. BED, known by its name or header, counts from 0, and the others from 1."""
    with closing(TextFile(path)) as file:
        regions = list(_RegionRows(file).regions())
    if not regions:
        raise MobsError(f"{path}: it lists no regions: write CHROM, POS and optionally END on each line")
    return regions


def merge_ranges(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return the union of half-open ranges, in order."""
    merged: list[tuple[int, int]] = []
    for start, end in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        elif start < end:
            merged.append((start, end))
    return merged


class RegionSet:
    """Holds the union of regions, under any spelling of their contigs."""

    def __init__(self, regions: Iterable[Region], key: ContigKey = contig_key) -> None:
        self.key = key
        self.names: dict[str, str] = {}
        """This maps each `key` to the name that the user gave."""
        ranges = defaultdict(list)
        for region in regions:
            self.names.setdefault(key(region.chrom), region.chrom)
            end = LAST_POSITION if region.end is None else min(region.end, LAST_POSITION)
            start = min(region.start, LAST_POSITION)
            start = start if start > 1 or end < 1 else 0  # POS 0 is a telomere
            ranges[key(region.chrom)].append((start, end + 1))
        self._edges = {name: np.array(merge_ranges(some), np.int64).ravel() for name, some in ranges.items()}

    def ranges(self, contig: str) -> np.ndarray:
        """Return rows of the first position and the one after the last, in order."""
        return self._edges.get(self.key(contig), np.empty(0, np.int64)).reshape(-1, 2)

    def contain(
        self, contigs: list[str], contig: np.ndarray, positions: np.ndarray, warnings: set[str]
    ) -> np.ndarray:
        """Mark the records that lie inside. `contig` indexes `contigs`."""
        inside = np.zeros(len(positions), bool)
        for number in np.unique(contig).tolist():
            name, rows = contigs[number], contig == number
            # An odd number of edges lies at or before a position that is in a range.
            inside[rows] = np.searchsorted(self.ranges(name).ravel(), positions[rows], "right") & 1
            if (given := self.names.get(self.key(name), name)) != name:
                warnings.add(f"contig {given} is read as {name}, its name in the genotypes")
        return inside


def region_set(options: ReadOptions, contigs: Iterable[str]) -> RegionSet | None:
    """Make the filter for an input that is known to have these contigs, or None if all of it is wanted."""
    if not options.regions:
        return None
    known = set(contigs)
    regions = [Region(region.typed) if region.typed in known else region for region in options.regions]
    others = {*options.gene_contigs, *(region.chrom for region in regions)}
    # A few regions say nothing of the species, so they alone do not make an undeclared 23 into X.
    if not options.gene_contigs and HUMAN_CODES.keys().isdisjoint(map(contig_key, known | others)):
        return RegionSet(regions)
    return RegionSet(regions, contig_matcher(known, others))

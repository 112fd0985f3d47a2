"""Regions: as users type them, as files list them, and as a filter on records."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import HUMAN_CODES, ContigKey, contig_key, contig_matcher
from mobs_cli.io.genotypes.region_lists import listed_regions
from mobs_cli.io.genotypes.source import ReadOptions, Region

LAST_POSITION = 10**18
_NUMBER = r"\d{1,3}(?:,\d{3}){1,5}|\d{1,18}"
# As in samtools, braces mark a name that has colons. GRCh38's own such names, of HLA alleles, need none.
_REGION = re.compile(
    rf"(?:\{{(?P<braced>[^{{}}]+)\}}|(?P<allele>HLA-\w+\*\d+(?::\d+){{1,3}}[A-Z]?)(?=,|\Z)|(?P<chrom>[^\s,]+?))"
    rf"(?::(?P<start>{_NUMBER})(?P<dash>-(?P<end>{_NUMBER})?)?)?(?:,|\Z)",
    re.ASCII,
)
_FORMS = "write CHR, CHR:POS, CHR:FROM-TO or CHR:FROM-, with {} around a CHR that has colons"


def parse_regions(text: str) -> list[Region]:
    """A comma-separated list. A comma before exactly three digits of a position marks thousands."""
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
    """BED, known by its name or header, counts from 0. CHROM POS [END] and CHR:FROM-TO count from 1."""
    regions = listed_regions(path, parse_regions)
    if not regions:
        raise MobsError(f"{path}: it lists no regions: write CHROM, POS and optionally END on each line")
    return regions


def merge_ranges(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """The union of half-open ranges, in order."""
    merged: list[tuple[int, int]] = []
    for start, end in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        elif start < end:
            merged.append((start, end))
    return merged


class RegionSet:
    """The union of regions, under any spelling of their contigs."""

    def __init__(self, regions: Iterable[Region], key: ContigKey = contig_key) -> None:
        self.key = key
        self.names: dict[str, str] = {}
        """By `key`, the name that the user gave."""
        ranges = defaultdict(list)
        for region in regions:
            self.names.setdefault(key(region.chrom), region.chrom)
            end = LAST_POSITION if region.end is None else min(region.end, LAST_POSITION)
            start = min(region.start, LAST_POSITION)
            start = start if start > 1 or end < 1 else 0  # POS 0 is a telomere
            ranges[key(region.chrom)].append((start, end + 1))
        self._edges = {name: np.array(merge_ranges(some), np.int64).ravel() for name, some in ranges.items()}

    def ranges(self, contig: str) -> np.ndarray:
        """Rows of the first position and the one after the last, in order."""
        return self._edges.get(self.key(contig), np.empty(0, np.int64)).reshape(-1, 2)

    def contain(
        self, contigs: list[str], contig: np.ndarray, positions: np.ndarray, warnings: set[str]
    ) -> np.ndarray:
        """Which records lie inside. `contig` indexes `contigs`."""
        inside = np.zeros(len(positions), bool)
        for number in np.unique(contig).tolist():
            name, rows = contigs[number], contig == number
            # An odd number of edges lies at or before a position that is in a range.
            inside[rows] = np.searchsorted(self.ranges(name).ravel(), positions[rows], "right") & 1
            if (given := self.names.get(self.key(name), name)) != name:
                warnings.add(f"contig {given} is read as {name}, its name in the genotypes")
        return inside


def region_set(options: ReadOptions, contigs: Iterable[str]) -> RegionSet | None:
    """The filter for an input that is known to have these contigs, or None if all of it is wanted."""
    if not options.regions:
        return None
    known = set(contigs)
    regions = [Region(region.typed) if region.typed in known else region for region in options.regions]
    others = {*options.gene_contigs, *(region.chrom for region in regions)}
    # A few regions say nothing of the species, so they alone do not make an undeclared 23 into X.
    if not options.gene_contigs and HUMAN_CODES.keys().isdisjoint(map(contig_key, known | others)):
        return RegionSet(regions)
    return RegionSet(regions, contig_matcher(known, others))

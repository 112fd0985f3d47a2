"""Reads files whose sites can be listed without their calls, and whose calls can be fetched by variant."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mobs_cli.io import byte_ranges
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.contigs import bare_name
from mobs_cli.io.genotypes.dosages import Rounding
from mobs_cli.io.genotypes.file import Portion, task_records
from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task

_CALL_BYTES = 1 << 20  # how much is decoded at once, to be narrowed and packed while in the cache


class Partition(NamedTuple):
    """Says where the sites of some consecutive variants are stored."""

    offset: int
    length: int
    first: int
    """So many variants come before it."""
    variants: int
    line: int = 0
    """In a text, so many lines come before it."""


class VariantRange(NamedTuple):
    """Names consecutive variants of one partition."""

    partition: Partition
    start: int
    end: int


class Sites:
    """Holds a partition's sites. `starts` and `ends` are (variants, 5) places in `buffer`, CHROM to ALT."""

    def __init__(self, buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray, positions: np.ndarray):
        self.buffer, self.starts, self.ends, self.positions = buffer, starts, ends, positions
        self.alts = byte_ranges.count_alts(buffer, starts[:, 4], ends[:, 4])
        # PLINK 1 writes 0 for an allele that nobody has.
        self.alts[(ends[:, 4] - starts[:, 4] == 1) & (buffer[starts[:, 4]] == byte_ranges.ZERO)] = 0

    @cached_property
    def contigs(self) -> tuple[list[str], np.ndarray]:
        return byte_ranges.labels(self.buffer, self.starts[:, 0], self.ends[:, 0])

    def text(self, variants: np.ndarray) -> bytes:
        """Write `Chunk.sites`. Columns that already stand in that order are copied as one range."""
        if (self.starts[0, 1:] == self.ends[0, :-1] + 1).all():
            text = byte_ranges.join_lines(self.buffer, self.starts[variants, 0], self.ends[variants, 4])
        else:
            text = byte_ranges.join_fields(self.buffer, self.starts[variants], self.ends[variants])
        return calls.split_alts(text, self.alts[variants])


class PartitionedFile(ABC):
    """Serves PLINK and BGEN as a `GenotypeFile`. Regions and shards are ranges of variants."""

    name: str
    kind: str
    samples: list[str]
    field: str
    contigs: list[str]
    size: int | None

    def __init__(self, partitions: list[Partition], options: ReadOptions) -> None:
        self._partitions, self._options = partitions, options
        self._step = task_records(options, len(self.samples), 4 * len(self.samples))
        self._last: tuple[Partition, Sites] | None = None
        needed = options.regions or options.gene_contigs  # listing them costs a pass over the sites
        self._contigs_of = [self._sites(partition).contigs[0] for partition in partitions] if needed else []
        self.known_contigs = list(dict.fromkeys(name for names in self._contigs_of for name in names))

    @abstractmethod
    def read_sites(self, partition: Partition) -> Sites: ...

    @abstractmethod
    def read_rows(
        self, partition: Partition, sites: Sites, variants: np.ndarray, rounding: Rounding
    ) -> calls.Genotypes:
        """Read a row for each ALT of these variants of the partition, which ascend."""

    def _sites(self, partition: Partition) -> Sites:
        if self._last is None or self._last[0] != partition:
            self._last = partition, self.read_sites(partition)
        return self._last[1]

    def restrict(self, regions: RegionSet | None) -> None:
        self._regions = regions
        self._ranges = (
            self._ranges_in(regions)
            if regions
            else [VariantRange(b, 0, b.variants) for b in self._partitions]
        )
        self._count = sum(each.end - each.start for each in self._ranges)
        self.size = self._count * (len(self.samples) // 4 + 1)

    def _ranges_in(self, regions: RegionSet) -> list[VariantRange]:
        """Find the regions' variants. Windows need X's pseudo-autosomal ones in place, and not after Y."""
        of_x = {name for name in self.known_contigs if regions.key(name) == "X"}
        merged = of_x if self._options.absent_contigs_ok and len(set(map(bare_name, of_x))) > 1 else set()
        ranges, on_x = [], []
        for number, (partition, names) in enumerate(zip(self._partitions, self._contigs_of, strict=True)):
            if not any(len(regions.ranges(name)) for name in names):
                continue
            sites = self._sites(partition)
            inside = regions.contain(*sites.contigs, sites.positions, set())
            moved = np.array([name in merged for name in names])[sites.contigs[1]]
            if len(some := np.flatnonzero(inside & moved)):
                on_x.append(np.stack([sites.positions[some], np.full(len(some), number), some]))
            if len(some := np.flatnonzero(inside & ~moved)):
                breaks = np.flatnonzero(np.diff(np.cumsum(moved)[some])) + 1
                ranges += [
                    VariantRange(partition, int(part[0]), int(part[-1]) + 1)
                    for part in np.split(some, breaks)
                ]
        if on_x:
            positions, numbers, places = np.hstack(on_x)
            order = np.argsort(positions, kind="stable")
            breaks = np.flatnonzero(
                (np.diff(order) != 1) | (np.diff(places[order]) != 1) | np.diff(numbers[order])
            )
            for part in np.split(order, breaks + 1):
                ranges.append(
                    VariantRange(
                        self._partitions[numbers[part[0]]], int(places[part[0]]), int(places[part[-1]]) + 1
                    )
                )
        return ranges

    def present(self, keys: set[str]) -> set[str]:
        return set()  # `known_contigs` has them all

    def tasks(self, portion: Portion) -> Iterator[Task]:
        low, high = (int(self._count * part) for part in portion)
        held: list[VariantRange] = []
        passed, room = 0, self._step
        for partition, start, end in self._ranges:
            shift, passed = start - passed, passed + end - start  # from a count of variants to a place
            start, end = max(start, low + shift), min(end, high + shift)
            while start < end:
                held.append(VariantRange(partition, start, stop := min(end, start + room)))
                start, room = stop, room - (stop - start)
                if not room or stop - shift == high:
                    yield Task(held, (stop - shift) / self._count)
                    held, room = [], self._step

    def chunks(self, payload: list[VariantRange]) -> Iterator[Chunk]:
        notes = calls.empty_chunk(len(self.samples))
        rounding = Rounding(self._options.dosage_tolerance, self._options.soft_calls, notes.warnings)
        step = max(1, _CALL_BYTES // (len(self.samples) * (1 if self.field == "GT" else 4)))
        for partition, start, end in payload:
            sites, inside = self._sites(partition), np.zeros(partition.variants, bool)
            (contigs, contig), inside[start:end] = sites.contigs, True
            if self._regions:
                inside &= self._regions.contain(contigs, contig, sites.positions, notes.warnings)
            usable = {"negative_position": sites.positions >= 0, "no_alt": sites.alts > 0}
            kept = calls.keep_usable(inside, usable, notes)
            notes.warnings |= calls.ploidy_warnings(contigs, contig[kept], np.zeros(len(kept), bool))
            for some in (kept[at : at + step] for at in range(0, len(kept), step)):
                yield self.read_rows(partition, sites, some, rounding).chunk(sites.text(some))
        yield notes

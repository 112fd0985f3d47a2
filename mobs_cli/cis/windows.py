"""One pass over sorted genotypes that hands each gene its window, and forgets what no gene still needs."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.formats.genotypes.regions import contig_key
from mobs_cli.formats.genotypes.source import Chunk, Region
from mobs_cli.formats.tables.expression import Gene

SORT = "sort them (bcftools sort), and join files of one contig (bcftools concat -a)"


@dataclass(frozen=True)
class Window:
    """Consecutive variants of one contig."""

    sites: list[bytes]
    positions: np.ndarray
    calls: np.ndarray

    def between(self, first: int, last: int) -> "Window":
        rows = slice(*np.searchsorted(self.positions, [first, last + 1]))
        return Window(self.sites[rows], self.positions[rows], self.calls[rows])


def window_of(gene: Gene, reach: int) -> tuple[int, int]:
    """The first and last position."""
    anchor = gene.anchor or 0
    return max(anchor - reach, 0), anchor + reach


def regions_of(genes: Iterable[Gene], reach: int) -> tuple[Region, ...]:
    spans = ((gene.chrom, *window_of(gene, reach)) for gene in genes if gene.chrom)
    return tuple(Region(chrom, max(first, 1), last) for chrom, first, last in spans)


def _blocks(chunks: Iterable[Chunk], name: str) -> Iterator[tuple[str, Window]]:
    """By `contig_key`. A variant out of order is an error, as its window may have gone."""
    seen: set[str] = set()
    current, reached = None, 0
    for chunk in chunks:
        lines, start = chunk.sites.split(b"\n")[:-1], 0
        for contig, group in groupby((line.split(b"\t", 2) for line in lines), lambda cells: cells[0]):
            positions = np.array([int(cells[1]) for cells in group], np.int64)
            chrom = contig.decode(errors="replace")
            if (key := contig_key(chrom)) != current:
                if key in seen:
                    raise MobsError(
                        f"{name}: {chrom}:{positions[0]} comes after another contig's variants: {SORT}"
                    )
                seen.add(key)
                current, reached = key, 0
            before = np.append(reached, positions[:-1])
            if len(back := np.flatnonzero(positions < before)):
                raise MobsError(
                    f"{name}: {chrom}:{positions[back[0]]} comes after {chrom}:{before[back[0]]}: {SORT}"
                )
            rows = slice(start, start + len(positions))
            start, reached = rows.stop, int(positions[-1])
            yield key, Window(lines[rows], positions, chunk.calls[rows])


def _cut(held: Iterable[Window], span: tuple[int, int]) -> Window | None:
    parts = [part for block in held if (part := block.between(*span)).sites]
    if not parts:
        return None
    return Window(
        [site for part in parts for site in part.sites],
        np.concatenate([part.positions for part in parts]),
        np.concatenate([part.calls for part in parts]),
    )


def windows(
    genes: Sequence[Gene], reach: int, chunks: Iterable[Chunk], name: str
) -> Iterator[tuple[int, Window | None]]:
    """Each gene's place in `genes`, which ascend within a contig, and its variants, as they are read."""
    waiting: dict[str | None, deque[tuple[int, tuple[int, int]]]] = defaultdict(deque)
    for place, gene in enumerate(genes):
        waiting[contig_key(gene.chrom) if gene.chrom else None].append((place, window_of(gene, reach)))
    for key, group in groupby(_blocks(chunks, name), lambda pair: pair[0]):
        queue = waiting.pop(key, deque())
        held: deque[Window] = deque()
        for _, block in group:
            held.append(block)
            while queue and queue[0][1][1] < block.positions[-1]:
                place, span = queue.popleft()
                yield place, _cut(held, span)
            while held and (not queue or held[0].positions[-1] < queue[0][1][0]):
                held.popleft()
        yield from ((place, _cut(held, span)) for place, span in queue)
    yield from ((place, None) for queue in waiting.values() for place, _ in queue)

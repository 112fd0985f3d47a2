"""Sorted genotypes as they are read: each gene gets its window, and what no gene still needs is forgotten."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from mobs_cli.analyses.cis.targets import Target
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import ContigKey, contig_key
from mobs_cli.io.genotypes.source import Chunk

SORT = "sort them (bcftools sort), and join files of one contig (bcftools concat -a)"


def by_contig(chunk: Chunk) -> list[GenotypeBlock]:
    lines = chunk.sites.split(b"\n")[:-1]
    heads = [line.split(b"\t", 2) for line in lines]
    whole = GenotypeBlock(
        lines, np.array([int(cells[1]) for cells in heads], np.int64), chunk.calls, chunk.probabilities
    )
    blocks, start = [], 0
    for _, group in groupby(cells[0] for cells in heads):
        stop = start + len(list(group))
        blocks.append(whole.take(slice(start, stop)))
        start = stop
    return blocks


class HeldVariants:
    """The variants read so far that some gene may still need."""

    def __init__(self, name: str, key: ContigKey = contig_key) -> None:
        self._name, self.key = name, key
        self._blocks: dict[str, list[GenotypeBlock]] = {}
        self._current: str | None = None
        self._reached = 0
        self.nbytes = 0

    def add(self, block: GenotypeBlock) -> None:
        """A variant out of order is an error, as its window may have gone."""
        chrom, positions = block.contig, block.positions
        if (key := self.key(chrom)) != self._current:
            if key in self._blocks:
                raise MobsError(
                    f"{self._name}: {chrom}:{positions[0]} comes after another contig's variants: {SORT}"
                )
            self._blocks[key], self._current, self._reached = [], key, 0
        before = np.append(self._reached, positions[:-1])
        if len(back := np.flatnonzero(positions < before)):
            raise MobsError(
                f"{self._name}: {chrom}:{positions[back[0]]} comes after {chrom}:{before[back[0]]}: {SORT}"
            )
        self._blocks[key].append(block)
        self._reached = int(positions[-1])
        self.nbytes += block.nbytes

    def has_passed(self, target: Target, reach: int) -> bool:
        """Whether all of its window has been read."""
        if target.chrom is None:
            return True
        key = self.key(target.chrom)
        return key in self._blocks and (key != self._current or target.span(reach)[1] < self._reached)

    def parts(self, chrom: str | None, first: int, last: int) -> Iterator[GenotypeBlock]:
        for block in self._blocks.get(self.key(chrom), ()) if chrom else ():
            overlaps = block.positions[0] <= last and first <= block.positions[-1]
            if overlaps and (part := block.between(first, last)).sites:
                yield part

    def window(self, target: Target, reach: int) -> GenotypeBlock | None:
        parts = list(self.parts(target.chrom, *target.span(reach)))
        return joined(parts) if parts else None

    def forget_all_but(self, waiting: Iterable[Target], reach: int) -> None:
        needed: dict[str, int] = {}
        for target in waiting:
            key, first = self.key(target.chrom or ""), target.span(reach)[0]
            needed[key] = min(first, needed.get(key, first))
        for key, blocks in self._blocks.items():
            blocks[:] = [block for block in blocks if key in needed and block.positions[-1] >= needed[key]]
        self.nbytes = sum(block.nbytes for blocks in self._blocks.values() for block in blocks)


def joined(parts: Sequence[GenotypeBlock]) -> GenotypeBlock:
    soft = [part.probabilities for part in parts if part.probabilities is not None]
    return GenotypeBlock(
        [site for part in parts for site in part.sites],
        np.concatenate([part.positions for part in parts]),
        np.concatenate([part.calls for part in parts]),
        np.concatenate(soft) if soft else None,
    )

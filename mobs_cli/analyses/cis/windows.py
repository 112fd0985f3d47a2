"""Sorted genotypes are read once: each gene gets its window, and what no gene still needs is forgotten."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mobs_cli.engine.block import GenotypeBlock, GenotypeReader
from mobs_cli.engine.response import UnusableResponse, prepare_response
from mobs_cli.engine.self_check import COMMON, Tally, sample_p_histogram
from mobs_cli.engine.study import Study
from mobs_cli.engine.targets import Target
from mobs_cli.engine.variants import Variants
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import ContigKey, contig_key
from mobs_cli.io.genotypes.source import Chunk, Task
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.settings import Filters

SORT = "sort them (bcftools sort), and join files of one contig (bcftools concat -a)"


@dataclass(frozen=True, kw_only=True)
class _SelectedWindow(GenotypeBlock):
    """It has its variants already. Its parts, such as some of its samples, are plain blocks that don't."""

    selected: Variants

    def variants(self, filters: Filters) -> Variants:
        return self.selected


class HeldVariants:
    """It holds the variants read so far that some gene may still need."""

    def __init__(self, name: str, key: ContigKey = contig_key) -> None:
        self._name, self.key = name, key
        self._blocks: dict[str, list[GenotypeBlock]] = {}
        self._selected: dict[str, tuple[np.ndarray, Variants]] = {}
        self._current: str | None = None
        self.reached = 0
        """The last variant lies at this position."""
        self.begun: list[Target] = []
        """These targets' windows have been read in part."""
        self.nbytes = 0

    def add(self, block: GenotypeBlock) -> None:
        """Add a block of one contig. A variant out of order is an error, as its window may have gone."""
        chrom, positions = block.contig, block.positions
        if (key := self.key(chrom)) != self._current:
            if key in self._blocks:
                raise MobsError(
                    f"{self._name}: {chrom}:{positions[0]} comes after another contig's variants: {SORT}"
                )
            self._blocks[key], self._current, self.reached = [], key, 0
        before = np.append(self.reached, positions[:-1])
        if len(back := np.flatnonzero(positions < before)):
            raise MobsError(
                f"{self._name}: {chrom}:{positions[back[0]]} comes after {chrom}:{before[back[0]]}: {SORT}"
            )
        self._blocks[key].append(block)
        self.reached = int(positions[-1])
        self.nbytes += block.nbytes

    def has_passed(self, target: Target, reach: int) -> bool:
        """Say whether all of its window has been read."""
        if target.chrom is None:
            return True
        key = self.key(target.chrom)
        return key in self._blocks and (key != self._current or target.span(reach)[1] < self.reached)

    def has_begun(self, target: Target, reach: int) -> bool:
        """Say whether its window is on the last contig read, and starts before the last variant."""
        return self.key(target.chrom or "") == self._current and target.span(reach)[0] < self.reached

    def parts(self, chrom: str | None, first: int, last: int) -> Iterator[GenotypeBlock]:
        for block in self._blocks.get(self.key(chrom), ()) if chrom else ():
            overlaps = block.positions[0] <= last and first <= block.positions[-1]
            if overlaps and (part := block.between(first, last)):
                yield part

    def select(self, filters: Filters) -> None:
        """Filter the variants and find their patterns once, and not again for each window."""
        for key, blocks in self._blocks.items():
            if blocks:
                whole = GenotypeBlock.join(blocks)
                self._selected[key] = whole.positions, whole.variants(filters)

    def window(self, target: Target, reach: int) -> GenotypeBlock | None:
        """Give its window, or None if that is empty. It must have been read before the last `select`."""
        first, last = target.span(reach)
        if not (parts := list(self.parts(target.chrom, first, last))):
            return None
        positions, variants = self._selected[self.key(str(target.chrom))]
        rows = slice(*np.searchsorted(positions, [first, last + 1]))
        return _SelectedWindow(**vars(GenotypeBlock.join(parts)), selected=variants.of_rows(rows))

    def forget_all_but(self, waiting: Iterable[Target], reach: int) -> None:
        self._selected.clear()
        needed: dict[str, int] = {}
        for target in waiting:
            key, first = self.key(target.chrom or ""), target.span(reach)[0]
            needed[key] = min(first, needed.get(key, first))
        for key, blocks in self._blocks.items():
            blocks[:] = [block for block in blocks if key in needed and block.positions[-1] >= needed[key]]
        self.nbytes = sum(block.nbytes for blocks in self._blocks.values() for block in blocks)


# The one pass over a study goes in rounds, which bound its memory.
#
# Workers decode chunks until enough variants are held. The genes whose windows are then complete get the
# shared null's sums, slab by slab, and then their own results, gene by gene. Each step forks its workers
# anew, so they see what the step before left without its being sent to them.


BYTES_PER_THREAD, MOST_THREADS = 24 << 20, 16
ONE_IN = 4
"""Inflation is judged on this share of the common variants, against the study's panel of genes."""
NEW_FOR_OLD = 2
"""A round reads at least this many times the variants left from the last, to finish several genes."""


class WindowTally:
    """It counts each variant in the first shard whose windows hold it, so that the shards' tallies add up."""

    def __init__(self, study: Study) -> None:
        settings, cohort, self._key = study.job.settings, study.cohort, study.key
        self._filters, self._null = settings.filters, cohort.null_model(settings.transform)
        spans, self._counted = defaultdict(list), dict[str, int]()
        for target in study.targets:
            spans[study.key(target.chrom or "")].append(target.span(settings.window))
        self._spans = {name: np.maximum.accumulate(sorted(found)).T for name, found in spans.items()}
        for target in study.everything[: study.job.share(len(study.everything)).start]:
            name = study.key(target.chrom or "")
            self._counted[name] = max(self._counted.get(name, -1), target.span(settings.window)[1])
        genes = [gene for gene in study.panel if not np.isnan(gene.values).any()]

        def adjusted(place: int) -> np.ndarray | None:
            gene, choices = genes[place], (settings.family, settings.transform, settings.fit.seed)
            with suppress(UnusableResponse):
                return prepare_response(gene.id, gene.values, cohort, *choices).exchangeable()
            return None

        # The first gene stays in this process, so that later workers inherit what the null model sets up.
        with ordered_map(adjusted, range(len(genes))[:1], 1) as first:
            responses = list(first)
        with ordered_map(adjusted, range(1, len(genes)), min(study.job.threads, len(genes) or 1)) as others:
            self._responses = np.array([y for y in chain(responses, others) if y is not None])

    def count(self, block: GenotypeBlock) -> Tally:
        name, positions = self._key(block.contig), block.positions
        if name not in self._spans:
            return Tally()
        first, last = self._spans[name]
        nearest = np.searchsorted(first, positions, side="right") - 1
        rows = (nearest >= 0) & (positions <= last[nearest]) & (positions > self._counted.get(name, -1))
        if not rows.any():
            return Tally()
        variants = block.take(rows).variants(self._filters)
        patterns, counts = variants.patterns, variants.patterns.counts
        # Keys are hashes of the calls, so the choice doesn't depend on what is read with them.
        chosen = (counts.max(axis=1) <= (1 - COMMON) * counts.sum(axis=1)) & (patterns.keys % ONE_IN == 0)
        calls = patterns.take(chosen).calls().repeat(variants.repeats[chosen], axis=0)
        return Tally.of(variants, p_histogram=sample_p_histogram(calls, self._null, self._responses))


def read_rounds(
    study: Study, tally: Tally, on_block: Callable[[GenotypeBlock], None] | None = None
) -> Iterator[tuple[list[Target], HeldVariants]]:
    """Give every target once, with variants that hold its window until the next round, and add to `tally`."""
    job, reach = study.job, study.job.settings.window
    held = HeldVariants(" or ".join([job.genotypes.name, *job.genotypes.paths[1:]]), study.key)
    reader, counter, waiting = GenotypeReader(study.source, job.threads), WindowTally(study), study.targets
    tasks = study.source.tasks() if any(target.chrom for target in waiting) else iter(())
    unread = True

    def counted(chunk: Chunk) -> list[tuple[GenotypeBlock, Tally]]:
        return [(block, counter.count(block)) for block in GenotypeBlock.of(chunk).by_contig()]

    def tasks_until(limit: int) -> Iterator[tuple[Task]]:
        nonlocal unread
        for task in tasks:
            yield (task,)
            if held.nbytes >= limit:
                return
        unread = False

    while unread:
        limit = max(BYTES_PER_THREAD * min(job.threads, MOST_THREADS), (1 + NEW_FOR_OLD) * held.nbytes)
        failure = None
        try:
            with reader.map(counted, tasks=tasks_until(limit)) as results:
                for block, found in chain.from_iterable(results):
                    tally.add(found)
                    held.add(block)
                    if on_block:
                        on_block(block)
        except MobsError as error:
            if not job.resume:
                raise
            failure = error  # the genes before a bad record are finished first, and kept
        ready: list[Target] = []
        later: list[Target] = []
        for target in waiting:
            (ready if held.has_passed(target, reach) or not (unread or failure) else later).append(target)
        held.begun = [target for target in later if held.has_begun(target, reach)]
        held.select(job.settings.filters)
        yield ready, held
        if failure:
            raise failure
        waiting = later
        held.forget_all_but(waiting, reach)
    tally.skipped += reader.skipped

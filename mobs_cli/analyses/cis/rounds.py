"""The one pass over a study, in rounds that bound its memory.

Workers decode chunks until enough variants are held. The genes whose windows are then complete get the
shared null's sums, slab by slab, and then their own results, gene by gene. Each step forks its workers anew,
so they see what the step before left without its being sent to them.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TypeVar

from mobs_cli.analyses.cis.census import Census, CensusTaker
from mobs_cli.analyses.cis.permutations import PermutedWindow, SharedNull
from mobs_cli.analyses.cis.study import Study
from mobs_cli.analyses.cis.targets import Target
from mobs_cli.analyses.cis.windows import HeldVariants, by_contig
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.genotypes import warn_once
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Task
from mobs_cli.runtime.workers import ordered_map

R = TypeVar("R")

BYTES_PER_THREAD, MOST_THREADS = 24 << 20, 16
NEW_FOR_OLD = 2
"""A round reads at least this many times the variants left from the last, which are permuted twice."""


def read_rounds(study: Study, census: Census) -> Iterator[tuple[list[Target], HeldVariants]]:
    """Every target once, with variants that hold its window until the next round. Adds to `census`."""
    job, source, reach = study.job, study.source, study.job.settings.window
    held = HeldVariants(" or ".join([job.genotypes.name, *job.genotypes.paths[1:]]), study.key)
    taker = CensusTaker(study.targets, study.earlier, study.panel, study.cohort, job.settings, study.key)
    waiting, warned = study.targets, set[str]()
    tasks = source.tasks() if any(target.chrom for target in waiting) else iter(())
    unread = True

    def decode(task: Task) -> tuple[list[GenotypeBlock], Census, set[str]]:
        chunk = source.decode(task.payload)
        blocks, found = by_contig(chunk), Census(skipped=chunk.skipped)
        for block in blocks:
            found.add(taker.count(block))
        return blocks, found, chunk.warnings

    def tasks_until(limit: int) -> Iterator[Task]:
        nonlocal unread
        for task in tasks:
            yield task
            if held.nbytes >= limit:
                return
        unread = False

    while unread:
        limit = max(BYTES_PER_THREAD * min(job.threads, MOST_THREADS), (1 + NEW_FOR_OLD) * held.nbytes)
        failure = None
        try:
            with ordered_map(decode, tasks_until(limit), job.threads) as results:
                for blocks, found, warnings in results:
                    warn_once(warnings, warned)
                    census.add(found)
                    for block in blocks:
                        held.add(block)
        except MobsError as error:
            if not job.resume:
                raise
            failure = error  # the genes before a bad record are finished first, and kept
        ready: list[Target] = []
        later: list[Target] = []
        for target in waiting:
            (ready if held.has_passed(target, reach) or not (unread or failure) else later).append(target)
        yield ready, held
        if failure:
            raise failure
        waiting = later
        held.forget_all_but(waiting, reach)


def map_targets(
    work: Callable[[Target, GenotypeBlock | None, PermutedWindow | None], R],
    targets: Sequence[Target],
    held: HeldVariants,
    null: SharedNull,
    threads: int,
) -> Generator[tuple[Target, R], None, None]:
    """`work` on each target with its window and its share of the null, in workers."""
    for start in range(0, len(targets), null.most_windows):
        yield from _map_some(work, targets[start : start + null.most_windows], held, null, threads)


def _map_some(
    work: Callable[[Target, GenotypeBlock | None, PermutedWindow | None], R],
    targets: Sequence[Target],
    held: HeldVariants,
    null: SharedNull,
    threads: int,
) -> Iterator[tuple[Target, R]]:
    permuted = null.windows(targets, held, threads)

    def one(place: int) -> R:
        target = targets[place]
        return work(target, held.window(target, null.reach), permuted.get(target.id))

    with ordered_map(one, range(len(targets)), min(threads, len(targets))) as results:
        yield from zip(targets, results, strict=True)

"""The genes of a study are tested here in workers, as their windows are read."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any, TypeVar

from mobs_cli.analyses.cis.gene import analyse_target, permute_target
from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.permutations import PermutedWindow, SharedNull
from mobs_cli.analyses.cis.sumstats import Sumstats
from mobs_cli.analyses.cis.tested import TestedGene
from mobs_cli.analyses.cis.windows import HeldVariants, read_rounds
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.self_check import Tally
from mobs_cli.engine.study import Study, open_study
from mobs_cli.engine.targets import Target
from mobs_cli.errors import MobsError
from mobs_cli.io.results.table import ResultTable
from mobs_cli.runtime.checkpoint import Checkpoint
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.linear import exact_eigenvectors

log = logging.getLogger(__name__)

R = TypeVar("R")

CURES = {
    "no_variants": "check that genes and genotypes have the same contigs and build, --window and --region",
    "variants_filtered": "check --max-missing, --min-maf and --min-mac",
    "no_position": "check --positions",
}


def scan_targets(
    study: Study, tables: Mapping[str, ResultTable], kept: Checkpoint, sumstats: Sumstats | None = None
) -> Tally:
    """Put every target's `GeneResult` in `kept`. Those that it has already must be of the same genotypes."""
    job, settings, tally = study.job, study.job.settings, Tally()
    null = SharedNull(study.cohort, settings, settings.locus.independent)
    if study.cohort.kinship:
        exact_eigenvectors(study.cohort.kinship)

    def digest(window: GenotypeBlock | None) -> str | None:
        return window.fingerprint() if window and job.resume else None

    def work(target: Target, window: GenotypeBlock | None, shared: PermutedWindow | None) -> dict[str, Any]:
        result = analyse_target(target, study.cohort, window, settings, shared, job.variant_output, tables)
        return vars(result) | {"window": digest(window)}

    if done := sum(target.id in kept for target in study.targets):
        log.info(f"resuming: {done:,} of {len(study.targets):,} genes are done")
    with Progress("cis", "genes") as progress:
        for targets, held in read_rounds(study, tally, sumstats.add if sumstats else None):
            for target in targets:
                if target.id in kept:
                    if kept[target.id]["window"] != digest(held.window(target, settings.window)):
                        raise kept.changed(f"{job.genotypes.name} (genotypes, near {target.id})")
                    progress.advance(1)
            undone = [target for target in targets if target.id not in kept]
            with closing(map_targets(work, undone, held, null, job.threads)) as results:
                for target, record in results:
                    kept.put(target.id, record)
                    progress.advance(1, (done := done + 1) / len(study.targets))
            if sumstats:
                sumstats.flush(last=False)
        if sumstats:
            sumstats.flush(last=True)
    return tally


def map_targets(
    work: Callable[[Target, GenotypeBlock | None, PermutedWindow | None], R],
    targets: Sequence[Target],
    held: HeldVariants,
    null: SharedNull,
    threads: int,
) -> Generator[tuple[Target, R], None, None]:
    """Call `work` on each target with its window and its share of the null, in workers."""
    for start in range(0, len(targets), null.most_windows):
        some = targets[start : start + null.most_windows]
        yield from _map_some(work, some, held, null, threads, go_on=some[-1] is targets[-1])


def _map_some(
    work: Callable[[Target, GenotypeBlock | None, PermutedWindow | None], R],
    targets: Sequence[Target],
    held: HeldVariants,
    null: SharedNull,
    threads: int,
    go_on: bool,
) -> Iterator[tuple[Target, R]]:
    permuted = null.windows(targets, held, threads, go_on)

    def one(place: int) -> R:
        target = targets[place]
        return work(target, held.window(target, null.reach), permuted.get(target.id))

    with ordered_map(one, range(len(targets)), min(threads, len(targets))) as results:
        yield from zip(targets, results, strict=True)


def tested_gene(job: CisJob) -> tuple[Target, TestedGene]:
    """Test the job's one gene as a whole run would test it."""
    with open_study(job) as study:
        null, found = SharedNull(study.cohort, job.settings, job.settings.locus.independent), []

        def work(target: Target, window: GenotypeBlock | None, shared: PermutedWindow | None) -> TestedGene:
            result, tested = permute_target(target, study.cohort, window, job.settings, shared)
            if tested is None:
                reason = result.row["SKIPPED"]
                cure = result.message or CURES[reason]
                raise MobsError(f"{job.name('expression')}: {target.id} can't be tested ({reason}): {cure}")
            return tested

        for targets, held in read_rounds(study, Tally()):
            found += list(map_targets(work, targets, held, null, 1))
    return found[0]

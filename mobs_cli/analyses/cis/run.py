"""`cis`: from an expression table and genotypes to the gene table."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from typing import Any

from mobs_cli.analyses.cis.census import Census
from mobs_cli.analyses.cis.gene import GeneResult, analyse_target, permute_target
from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.permutations import PermutedWindow, SharedNull
from mobs_cli.analyses.cis.report import Report
from mobs_cli.analyses.cis.rounds import map_targets, read_rounds
from mobs_cli.analyses.cis.study import Study, open_study
from mobs_cli.analyses.cis.targets import Target
from mobs_cli.analyses.cis.tested import TestedGene
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.self_check import SelfCheck
from mobs_cli.errors import MobsError
from mobs_cli.io.results.genes import SUFFIX
from mobs_cli.io.results.summary import heading
from mobs_cli.io.tables.cells import some
from mobs_cli.runtime.checkpoint import Checkpoint, checkpoint_path, fingerprint
from mobs_cli.runtime.output import Outputs, refuse_overwriting
from mobs_cli.runtime.progress import Progress

log = logging.getLogger(__name__)

CURES = {
    "no_variants": "check that genes and genotypes have the same contigs and build, --window and --region",
    "variants_filtered": "check --max-missing, --min-maf and --min-mac",
    "no_position": "check --positions",
}


def _window_stamp(window: GenotypeBlock | None) -> str:
    return fingerprint(b"\n".join(window.sites), window.calls, window.probabilities) if window else ""


def _analyse(study: Study, kept: Checkpoint, census: Census) -> None:
    """Put every target's result in `kept`. Those that it has already must be of the same genotypes."""
    job, settings = study.job, study.job.settings
    null = SharedNull(study.cohort, settings, settings.locus.independent)

    def work(target: Target, window: GenotypeBlock | None, shared: PermutedWindow | None) -> dict[str, Any]:
        result = analyse_target(
            target, study.cohort, window, settings, shared, job.variant_output, job.significant
        )
        return {"result": result.record(), "window": _window_stamp(window) if job.resume else None}

    if kept:
        log.info(f"resuming: {len(kept):,} of {len(study.targets):,} genes are done")
    with Progress("cis", "genes") as progress:
        for targets, held in read_rounds(study, census):
            for target in targets:
                if target.id in kept:
                    if kept[target.id]["window"] != _window_stamp(held.window(target, settings.window)):
                        raise kept.changed(f"{job.genotypes.name} (genotypes, near {target.id})")
                    progress.advance(1)
            undone = [target for target in targets if target.id not in kept]
            with closing(map_targets(work, undone, held, null, job.threads)) as results:
                for target, record in results:
                    kept.put(target.id, record)
                    progress.advance(1, len(kept) / len(study.targets))


def check_and_warn(results: Sequence[GeneResult], table: str, whole: bool = True) -> None:
    """A run that can test no gene at all has the wrong input, but a shard may be unlucky."""
    rows = [result.row for result in results]
    if whole and not any(row.tested for row in rows):
        reason = Counter(row.skipped for row in rows if row.anchor is not None).most_common(1)[0][0]
        cure = CURES.get(reason) or next(r.message for r in results if r.row.skipped == reason)
        raise MobsError(f"{table}: no gene could be tested ({reason}): {cure}")
    if message := next((result.message for result in results if result.row.skipped == "bad_value"), None):
        log.warning(message)
    warned = defaultdict(list)
    for result in results:
        for text in result.warnings:
            warned[text].append(result.row.gene)
    for text, names in warned.items():
        log.warning(f"in {len(names):,} gene{'s' * (len(names) > 1)} ({some(names)}), {text}")


def run_cis(job: CisJob, opened: Callable[[CisJob], AbstractContextManager[Study]] = open_study) -> None:
    start = time.monotonic()
    path = checkpoint_path(job.output.removesuffix(SUFFIX)) if job.resume else None
    refuse_overwriting([path] if path else [], job.files())
    # In this order, so that the checkpoint is deleted only once the outputs are in place.
    with Checkpoint(path, job.tmp_dir) as kept, Outputs(job.files()) as outputs:
        kind = job.variant_output.output_type if job.variant_output else None
        report = Report(outputs, job.output, kind, job.significant, job.shard, job.settings.locus)
        with opened(job) as study:
            kept.open(study.settings() | {"shard": job.shard}, study.stamps() if job.resume else {})
            _analyse(study, kept, census := Census())

        def stored(target: Target) -> GeneResult:
            return GeneResult.from_record(kept[target.id]["result"])

        # The rows for variants stay on disk until they are written.
        results = [
            replace(stored(target), candidates=b"", variants=b"", locus="") for target in study.targets
        ]
        check_and_warn(results, job.expression, report.whole)
        contigs = (result.contig for result in results if result.contig)
        report.write_variants(contigs, (stored(target).variants for target in study.targets))
        check = SelfCheck(census.sample.calls(), study.cohort.samples, study.cohort.kinship is not None)
        report.finish(
            [result.row for result in results],
            {result.row.gene: result.shapes for result in results if result.shapes},
            (stored(target).candidates for target in study.targets),
            (stored(target).locus for target in study.targets),
            heading("cis", study.run_entry(), job.shard),
            census,
            check,
        )
    log.info(f"finished in {time.monotonic() - start:.1f} s")


def tested_gene(job: CisJob) -> tuple[Target, TestedGene]:
    """The job's one gene, tested as a whole run would test it."""
    with open_study(job) as study:
        null, found = SharedNull(study.cohort, job.settings, job.settings.locus.independent), []

        def work(target: Target, window: GenotypeBlock | None, shared: PermutedWindow | None) -> TestedGene:
            result, tested = permute_target(target, study.cohort, window, job.settings, shared)
            if tested is None:
                reason = result.row.skipped
                cure = result.message or CURES[reason]
                raise MobsError(f"{job.expression}: {target.id} can't be tested ({reason}): {cure}")
            return tested

        for targets, held in read_rounds(study, Census()):
            found += list(map_targets(work, targets, held, null, 1))
    return found[0]

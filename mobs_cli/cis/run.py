"""`cis`: from an expression table and genotypes to the gene table. Workers take one gene at a time."""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mobs_cli.cis.gene import GeneResult, analyse_gene
from mobs_cli.cis.job import CisJob, VariantOutput
from mobs_cli.cis.report import Report, variants_format
from mobs_cli.cis.targets import Targets, load_targets
from mobs_cli.cis.windows import Window, regions_of, windows
from mobs_cli.data.cohort import Cohort
from mobs_cli.data.cohort_files import load_cohort, report_redundant
from mobs_cli.data.genotypes import GenotypeInput, read_chunks, shared_samples
from mobs_cli.errors import MobsError
from mobs_cli.formats.genotypes.source import ReadOptions, Source
from mobs_cli.formats.results.summary import heading
from mobs_cli.formats.results.variants import Rows
from mobs_cli.formats.tables.cells import some
from mobs_cli.formats.tables.expression import Gene
from mobs_cli.runtime.output import Outputs
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.scratch import Extent, Scratch
from mobs_cli.runtime.workers import ordered_map

log = logging.getLogger(__name__)

NOTES = {
    "missing": "lack some values, and use the other samples (see N)",
    "skewed": "are heavily skewed, which costs power and can lower P_NULL: consider --transform rank-normal",
    "tied": "have one value, such as 0, in over a tenth of samples: plot their variance and shape effects",
}
CURES = {
    "no_variants": "check that genes and genotypes have the same contigs and build, --window and --region",
    "variants_filtered": "check --max-missing, --min-maf and --min-mac",
}


@dataclass(frozen=True)
class _Done:
    place: int
    result: GeneResult
    contig: str | None = None
    extent: Extent | None = None
    """Of its per-variant rows. They wait in scratch, as the genotypes' contigs may come in any order."""


def align(job: CisJob, targets: Targets, source: Source) -> tuple[Cohort, list[Gene]]:
    """The samples that every input has, and the genes with values for those."""
    if source.field == "table":
        raise MobsError(
            f"{job.genotypes.name}: a table of predictors has no positions: give VCF, BCF or PLINK files"
        )
    cohort, places = load_cohort(targets.samples, job.expression, job.cohort)
    shared = set(shared_samples(cohort.samples, job.expression, source.samples, job.genotypes.name))
    rows = np.flatnonzero([name in shared for name in cohort.samples])
    cohort = cohort.take(rows)
    kept = cohort.without_redundant_covariates()
    report_redundant(cohort, kept)
    source.select(cohort.samples)
    log.info(
        f"{len(targets.genes):,} genes: {len(cohort.samples):,} samples, "
        f"{len(kept.covariate_names)} covariates, {source.field} calls from {job.genotypes.name}, "
        f"{job.threads} thread{'s' * (job.threads > 1)}"
    )
    return kept, [replace(gene, values=gene.values[places[rows]]) for gene in targets.genes]


def _variant_text(window: Window, rows: Rows, wanted: VariantOutput) -> bytes:
    limits = ((rows.probabilities[0], wanted.max_p_null), (rows.linear[2], wanted.max_p_linear))
    if met := [(values <= limit) | (limit == 1) for values, limit in limits if limit is not None]:
        rows = rows.keep(np.logical_or.reduce(met))
    return variants_format(wanted.output_type).body(b"\n".join([*window.sites, b""]), [rows])


def _analyse(
    job: CisJob, genes: Sequence[Gene], cohort: Cohort, source: Source, scratch: Scratch | None
) -> list[_Done]:
    def work(item: tuple[int, Window | None]) -> _Done:
        place, window = item
        result = analyse_gene(genes[place], cohort, window, job.settings)
        done = _Done(place, replace(result, rows=None))
        if window and result.rows and scratch and job.variant_output:
            contig = window.sites[0].partition(b"\t")[0].decode(errors="replace")
            extent = scratch.put(_variant_text(window, result.rows, job.variant_output))
            return replace(done, contig=contig, extent=extent)
        return done

    chunks = read_chunks(source) if any(gene.chrom for gene in genes) else iter(())
    items = windows(
        genes, job.settings.window, chunks, " or ".join([job.genotypes.name, *job.genotypes.paths[1:]])
    )
    finished = []
    with ordered_map(work, items, job.threads) as results, Progress("cis", "genes") as progress:
        for done in results:
            finished.append(done)
            progress.advance(1, len(finished) / len(genes))
    return sorted(finished, key=lambda done: done.place)


def _check_and_warn(job: CisJob, results: Sequence[GeneResult]) -> None:
    """A run that can test no gene at all has the wrong input, but a shard may be unlucky."""
    rows = [result.row for result in results]
    if not any(row.tested for row in rows) and (job.shard or (1, 1))[1] == 1:
        reason = Counter(row.skipped for row in rows if row.anchor).most_common(1)[0][0]
        cure = CURES.get(reason) or next(r.message for r in results if r.row.skipped == reason)
        raise MobsError(f"{job.expression}: no gene could be tested ({reason}): {cure}")
    if message := next((result.message for result in results if result.row.skipped == "bad_value"), None):
        log.warning(message)
    for note, text in NOTES.items():
        if names := [result.row.gene for result in results if note in result.notes]:
            log.warning(f"{len(names):,} genes ({some(names)}) {text}")


def _run_entry(job: CisJob, targets: Targets, cohort: Cohort, field: str, genotypes: str) -> dict[str, Any]:
    """What all shards of one run have in common."""
    digest = hashlib.sha256(repr(cohort.samples).encode() + cohort.covariates.tobytes())
    digest.update(b"" if cohort.size_factors is None else cohort.size_factors.tobytes())
    settings = asdict(job.settings)
    fit, filters = settings.pop("fit"), settings.pop("filters")
    return (
        settings
        | filters
        | fit["hyper"]
        | fit["schedule"]
        | {
            "seed": fit["seed"],
            "field": field,
            "dosage_tolerance": job.genotypes.dosage_tolerance,
            "variant_output": job.variant_output and asdict(job.variant_output),
            "samples": len(cohort.samples),
            "covariates": len(cohort.covariate_names),
            "cohort": digest.hexdigest()[:16],
            "genes": targets.identity,
            "expression": GenotypeInput((job.expression,)).identity(ReadOptions()),
            "genotypes": genotypes,
        }
    )


def run_cis(job: CisJob) -> None:
    start = time.monotonic()
    with Outputs(job.files()) as outputs, ExitStack() as stack:
        report = Report(outputs, job.output, job.variant_output.output_type if job.variant_output else None)
        scratch = stack.enter_context(closing(Scratch(job.tmp_dir))) if job.variant_output else None
        targets = load_targets(job)
        asked = options = job.genotypes.read_options()
        if not asked.regions:
            options = replace(
                asked, regions=regions_of(targets.genes, job.settings.window), absent_contigs_ok=True
            )
        source = stack.enter_context(closing(job.genotypes.open(options)))
        cohort, genes = align(job, targets, source)
        finished = _analyse(job, genes, cohort, source, scratch)
        _check_and_warn(job, [done.result for done in finished])
        blocks = (scratch.get(done.extent) for done in finished if scratch and done.extent)
        report.write_variants((done.contig for done in finished if done.contig), blocks)
        run = _run_entry(job, targets, cohort, source.field, job.genotypes.identity(asked))
        report.finish([done.result.row for done in finished], heading("cis", run, job.shard))
    log.info(f"finished in {time.monotonic() - start:.1f} s")

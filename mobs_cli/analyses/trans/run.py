"""`trans`, from files to files: align the samples, adjust the genes, stream the variants, and report."""

import logging
import time
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mobs_cli.analyses.trans.checks import warn_of_structure
from mobs_cli.analyses.trans.distance import Neighbourhoods
from mobs_cli.analyses.trans.genes import rank_genes
from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.analyses.trans.leads import describe_leads
from mobs_cli.analyses.trans.report import TransReport, output_prefix
from mobs_cli.analyses.trans.scan import TransScan, VariantCounts
from mobs_cli.analyses.trans.stream import chunk_keys, chunk_rows, scan_genotypes
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import load_cohort, report_redundant
from mobs_cli.engine.gene_order import genome_order
from mobs_cli.engine.self_check import SelfCheck
from mobs_cli.engine.stamps import study_stamps
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import ContigKey, contig_matcher
from mobs_cli.io.genotypes.source import Source
from mobs_cli.io.results.summary import heading
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.expression import Gene, open_expression
from mobs_cli.io.tables.genes import select_genes
from mobs_cli.io.tables.positions import chosen_genes
from mobs_cli.io.tables.samples import read_names
from mobs_cli.runtime.checkpoint import Checkpoint, InputStamp, checkpoint_path, fingerprint
from mobs_cli.runtime.output import Outputs, input_name

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Inputs:
    genes: list[Gene]
    """In the order of the output, without their values."""
    values: np.ndarray
    """(genes, the cohort's samples)."""
    cohort: Cohort
    source: Source
    contig_key: ContigKey


def _open_inputs(job: TransJob, stack: ExitStack) -> _Inputs:
    options, distance = job.cohort.table_options, job.settings.min_distance
    with open_expression(job.expression, options) as expression:
        everything = chosen_genes(expression, (), job.positions, options)
        typed = [*job.gene, *(read_names(job.genes, options) if job.genes else ())]
        genes = sorted(select_genes(everything, typed, expression.name), key=genome_order)
        if distance and all(gene.anchor is None for gene in genes):
            raise MobsError(
                f"{job.positions or expression.name}: no gene has a position, so cis pairs can't be left "
                "out: give a BED or --positions FILE, or keep all pairs with --min-distance 0"
            )
        # With contigs, even just this stand-in, a table of genotypes is held to calls of 0, 1 and 2.
        contigs = tuple(dict.fromkeys(gene.chrom for gene in everything if gene.chrom)) or (".",)
        size = job.genotypes.chunk_size or chunk_rows(len(genes), len(expression.samples), job.settings.max_p)
        read = replace(job.genotypes.read_options(), shard=job.shard, chunk_size=size, gene_contigs=contigs)
        source = stack.enter_context(closing(job.genotypes.open(read)))
        if distance and not source.has_positions:
            raise MobsError(
                f"{job.genotypes.name}: its variants have no positions, so cis pairs can't be left out: "
                "give --variant-positions FILE, or keep all pairs with --min-distance 0"
            )
        genotyped = (source.samples, job.genotypes.name)
        cohort, places = load_cohort(expression.samples, job.expression, job.cohort, genotyped, expression)
        row, values = {gene.id: row for row, gene in enumerate(genes)}, np.empty((len(genes), len(places)))
        for gene in expression.genes(set(row)):
            values[row[gene.id]] = gene.values[places]
    measured = ~np.isnan(values).all(axis=0)
    if measured.any() and not measured.all():
        names = [cohort.samples[column] for column in np.flatnonzero(~measured)]
        log.warning(f"{len(names)} samples have no value for any gene, and are left out: {some(names)}")
        cohort, values = cohort.take(np.flatnonzero(measured)), values[:, measured]
    kept = cohort.without_redundant_covariates()
    report_redundant(cohort, kept)
    source.select(kept.samples)
    log.info(
        f"{len(genes):,} genes: {len(kept.samples):,} samples, {len(kept.covariate_names)} covariates, "
        f"{source.field} calls from {job.genotypes.name}, {job.threads} thread{'s' * (job.threads > 1)}"
    )
    return _Inputs(genes, values, kept, source, contig_matcher(source.contigs, contigs))


def _settings(job: TransJob, source: Source) -> dict[str, Any]:
    """By the names of their flags. Shards of one run, and a run and its resumption, must agree in them."""
    settings = asdict(job.settings)
    fit, filters = settings.pop("fit"), settings.pop("filters")
    calls = {name: getattr(job.genotypes, name) for name in ("dosage_tolerance", "soft_calls")}
    null = {name: getattr(job.cohort, name) for name in ("strata", "expression_pcs")}
    others = {"seed": fit["seed"], "field": source.field}
    return settings | filters | fit["hyper"] | fit["schedule"] | calls | null | others


def _stamps(job: TransJob, inputs: _Inputs) -> dict[str, InputStamp]:
    places = [(gene.id, gene.chrom, gene.start, gene.end, gene.strand) for gene in inputs.genes]
    genes = InputStamp(job.genes or job.positions or input_name(job.expression), fingerprint(places))
    return study_stamps(inputs.cohort, job.cohort, job.expression, genes, fingerprint(inputs.values))


def _check_variants(job: TransJob, counts: VariantCounts) -> None:
    """A whole run that tests no pair has the wrong input, but a shard may be unlucky."""
    if job.shard and job.shard[1] > 1:
        return
    if not counts.used:
        reasons = (
            ", ".join(f"{count:,} {reason}" for reason, count in counts.skipped.most_common()) or "none read"
        )
        raise MobsError(
            f"{job.genotypes.name}: no variant could be tested ({reasons}): check --min-maf, --max-missing "
            "and --region"
        )
    if not counts.distant.any():
        raise MobsError(
            f"{job.genotypes.name}: every variant is within {job.settings.min_distance:,} bp of every gene: "
            "lower --min-distance"
        )
    if job.settings.min_distance and not counts.on_genes_contigs:
        contigs = some(sorted(name.decode(errors="replace") for name in counts.contigs))
        log.warning(
            f"{job.genotypes.name}: no gene is on its contigs ({contigs}), so no pair was left out as cis: "
            "if some should be, give the contigs the same names in both files"
        )


def run_trans(job: TransJob) -> None:
    start, settings = time.monotonic(), job.settings
    progress_file = checkpoint_path(output_prefix(job.output)) if job.resume else None
    with (
        Checkpoint(progress_file, job.tmp_dir) as kept,
        Outputs(job.files()) as outputs,
        ExitStack() as stack,
    ):
        report = TransReport(outputs, job.output)
        inputs = _open_inputs(job, stack)
        genes, source, read = inputs.genes, inputs.source, job.genotypes.read_options()
        run, stamps = _settings(job, source), _stamps(job, inputs)
        kept.open(run | {"shard": job.shard, "regions": fingerprint(read.regions)}, stamps)
        ranked, skipped = rank_genes(job, genes, inputs.values, inputs.cohort)
        scan = TransScan(ranked, Neighbourhoods(ranked.genes, settings.min_distance, inputs.contig_key), job)
        del inputs  # the values, which the workers need not inherit
        for warning in scan.describer.warnings:
            log.warning(f"the shared baseline: {warning}")

        identity = job.genotypes.identity(read)
        totals = scan_genotypes(job, source, identity, scan, kept)
        _check_variants(job, totals.counts)
        leads = describe_leads(scan, totals, genes, skipped, job.threads)
        cohort, contigs = (
            ranked.shared.cohort,
            sorted(name.decode(errors="replace") for name in totals.counts.contigs),
        )
        with threadpool_limits(1):
            check = SelfCheck(totals.counts.sample.calls(), cohort.samples, cohort.kinship is not None)
        warn_of_structure(check, totals.histograms, len(contigs))

        run |= {"samples": len(cohort.samples), "covariates": len(cohort.covariate_names)}
        run |= {f"{role.replace(' ', '_')}_digest": stamp.fingerprint for role, stamp in stamps.items()}
        variants = {"used": totals.counts.used, "skipped": dict(sorted(totals.counts.skipped.items()))}
        report.write_pairs(kept[key]["pairs"] for key in chunk_keys(kept))
        report.finish(
            heading("trans", run | {"genotypes": identity}, job.shard),
            leads,
            variants,
            totals.histograms,
            contigs,
        )
    log.info(f"finished in {time.monotonic() - start:.1f} s")

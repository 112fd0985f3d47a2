"""A run's inputs, read and aligned: its genes with their values, its cohort, and its open genotypes."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

from mobs_cli.analyses.cis.census import panel_genes
from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.targets import Target, choose_targets, genome_order, log_anchor
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import load_cohort, report_redundant
from mobs_cli.engine.genotypes import GenotypeInput
from mobs_cli.engine.stamps import study_stamps
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import ContigKey, contig_matcher
from mobs_cli.io.genotypes.source import ReadOptions, Region, Source
from mobs_cli.io.tables.expression import Gene, open_expression
from mobs_cli.io.tables.positions import chosen_genes
from mobs_cli.io.tables.samples import read_groups, read_names
from mobs_cli.runtime.checkpoint import InputStamp, fingerprint

log = logging.getLogger(__name__)

CHUNK_CALLS, CHUNK_ROWS = 2_000_000, 256
"""Workers only decode a chunk, so it can be far shorter than `screen`'s, which saves their memory."""


@dataclass(frozen=True)
class Study:
    job: CisJob
    everything: list[Target]
    """Of all shards, without values."""
    earlier: list[Target]
    """Of the shards before this one."""
    targets: list[Target]
    """This shard's, with values for the cohort's samples, in the order of the output."""
    panel: list[Gene]
    cohort: Cohort
    source: Source
    key: ContigKey

    def settings(self) -> dict[str, Any]:
        """The choices that the shards of a run, and its attempts under --resume, have in common."""
        job, settings = self.job, asdict(self.job.settings)
        fit, filters, locus = settings.pop("fit"), settings.pop("filters"), settings.pop("locus")
        return (
            settings
            | filters
            | locus
            | fit["hyper"]
            | fit["schedule"]
            | {
                "seed": fit["seed"],
                "field": self.source.field,
                "dosage_tolerance": job.genotypes.dosage_tolerance,
                "variant_output": job.variant_output and asdict(job.variant_output),
                "significant": job.significant,
                "groups": job.groups is not None,
                "strata": self.cohort.strata_name,
                "expression_pcs": job.cohort.expression_pcs,
                "samples": len(self.cohort.samples),
            }
            | ({"soft_calls": True} if job.genotypes.soft_calls else {})
        )

    def _layout(self) -> str:
        members = [[(g.id, g.anchor, g.strand == "-") for g in t.phenotypes] for t in self.everything]
        return fingerprint(list(map(genome_order, self.everything)), members)

    def run_entry(self) -> dict[str, Any]:
        """What all shards of one run have in common."""
        job, cohort = self.job, self.cohort
        return self.settings() | {
            "covariates": len(cohort.covariate_names),
            "kinship": cohort.kinship and fingerprint(cohort.kinship.matrix),
            "cohort": fingerprint(cohort.samples, cohort.covariates, cohort.size_factors, cohort.strata),
            "genes": self._layout(),
            "expression": GenotypeInput((job.expression,)).identity(ReadOptions()),
            "genotypes": job.genotypes.identity(job.genotypes.read_options()),
        }

    def stamps(self) -> dict[str, InputStamp]:
        """What --resume compares. The genotypes are compared window by window, as they may be repaired."""
        job = self.job
        values = fingerprint(*(gene.values for target in self.targets for gene in target.phenotypes))
        genes = InputStamp(job.groups or job.genes or job.positions or job.expression, self._layout())
        regions = fingerprint(job.genotypes.read_options().regions)
        return study_stamps(self.cohort, job.cohort, job.expression, genes, values) | {
            "regions": InputStamp(job.genotypes.regions_file or "--region", regions)
        }


def _open_genotypes(job: CisJob, targets: list[Target], contigs: tuple[str, ...], samples: int) -> Source:
    options = replace(job.genotypes.read_options(), gene_contigs=contigs)
    if not options.chunk_size and not options.soft_calls:
        options = replace(
            options, chunk_size=min(options.chunk_rows(samples), max(CHUNK_ROWS, CHUNK_CALLS // samples))
        )
    if not options.regions:
        spans = ((target.chrom, *target.span(job.settings.window)) for target in targets if target.chrom)
        regions = tuple(Region(chrom, max(first, 1), last) for chrom, first, last in spans)
        options = replace(options, regions=regions, absent_contigs_ok=True)
    return job.genotypes.open(options)


def with_interaction_column(job: CisJob, given: Cohort, kept: Cohort) -> CisJob:
    """The job with --interaction as the name of a column of `kept`, which lacks redundant covariates."""
    locus = job.settings.locus.resolved(
        given.covariate_names, kept.covariate_names, job.cohort.name("covariates")
    )
    return replace(job, settings=replace(job.settings, locus=locus))


@contextmanager
def open_study(job: CisJob) -> Iterator[Study]:
    job.settings.check(job.genotypes.soft_calls)
    options, name = job.cohort.table_options, job.genotypes.name
    typed = [*job.gene, *(read_names(job.genes, options) if job.genes else ())]
    groups = read_groups(job.groups, options) if job.groups else None
    with ExitStack() as stack:
        with open_expression(job.expression, options) as expression:
            genes = chosen_genes(expression, (), job.positions, options)
            everything = choose_targets(genes, typed, expression.name, groups, str(job.groups))
            if everything[0].chrom is None:
                table = job.positions or job.expression
                raise MobsError(f"{table}: no gene has a position: give a BED, or --positions FILE")
            log_anchor(everything, job.settings.window)
            index, count = job.shard or (1, 1)
            start, stop = (len(everything) * place // count for place in (index - 1, index))
            targets, panel = everything[start:stop], panel_genes(everything)

            contigs = tuple(dict.fromkeys(gene.chrom for gene in genes if gene.chrom))
            source = _open_genotypes(job, targets, contigs, len(expression.samples))
            stack.enter_context(closing(source))
            if not source.has_positions:
                raise MobsError(
                    f"{name}: this table has no positions: give them with --variant-positions FILE"
                )
            given, places = load_cohort(
                expression.samples, job.expression, job.cohort, (source.samples, name), expression
            )
            wanted = {gene.id for target in targets for gene in target.phenotypes} | {g.id for g in panel}
            values = {gene.id: gene.values[places] for gene in expression.genes(wanted)}
        cohort = given.without_redundant_covariates()
        job = with_interaction_column(job, given, cohort)
        report_redundant(given, cohort)
        source.select(cohort.samples)
        log.info(
            f"{len(targets):,} {'group' if groups else 'gene'}{'s' * (len(targets) != 1)}: "
            f"{len(cohort.samples):,} samples, {len(cohort.covariate_names)} covariates, "
            f"{source.field} calls from {name}, {job.threads} thread{'s' * (job.threads > 1)}"
        )
        yield Study(
            job,
            everything,
            everything[:start],
            [target.with_values(values) for target in targets],
            [replace(gene, values=values[gene.id]) for gene in panel],
            cohort,
            source,
            contig_matcher(source.contigs, contigs),
        )

"""A screen's rows are finished here: in one pass if kappa is known, or else in two, through scratch."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.analyses.screen.file_scan import FileScan, ScanJob
from mobs_cli.analyses.screen.findings import Findings, PermutationFindings
from mobs_cli.analyses.screen.prior_file import pooled_priors
from mobs_cli.analyses.screen.scan import FilteredChunk, Prior, first_pass
from mobs_cli.io.results.pairs import pair_lines
from mobs_cli.io.results.table import ResultTable
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.scratch import Scratch
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.seeds import gene_rng
from mobs_cli.stats.settings import DEFAULT_SEED

log = logging.getLogger(__name__)

Finished = tuple[bytes, list[Findings]]


@dataclass(frozen=True, kw_only=True)
class ScreenJob(ScanJob):
    """Holds the settings of `screen`."""

    output_type: str | None = None
    """It is tsv or vcf. None goes by the name of the output."""
    no_header: bool = False
    max_p_null: float = 1.0
    tests: str = "promising"
    kappa: tuple[float, ...] | None = None
    prior: tuple[str, ...] = ()
    permutations: int = 0
    seed: int = DEFAULT_SEED
    """It seeds the permutations."""

    def files(self) -> list[str | None]:
        return [*super().files(), *self.prior]


class _Finisher:
    """It turns chunks into their encoded rows, once the priors are known."""

    def __init__(self, file_scan: FileScan, priors: list[Prior], job: ScreenJob, table: ResultTable) -> None:
        self._scans, self._job, self._table = file_scan.scans, job, table
        if job.permutations:  # the permutations' best scores need all draws too, however strong the gene
            priors = [
                prior
                if prior.cutoff is None
                else replace(prior, cutoff=min(prior.cutoff, scan.scorer.null_top))
                for prior, scan in zip(priors, file_scan.scans, strict=True)
            ]
        self.priors = priors
        self._blocks = [
            response.null.blocks(
                [*response.adjustments.get("shape", ()), *response.adjustments.get("spread", ())]
            )
            for response in (baseline.response for baseline in file_scan.baselines if job.permutations)
        ]

    def _null(self, gene: int, filtered: FilteredChunk, observed: np.ndarray) -> PermutationFindings:
        scan, variants = self._scans[gene], filtered.variants[gene]
        rng = gene_rng(self._job.seed, scan.gene, "permutations")
        permuted = [
            scan.permuted_strengths(variants.patterns, order, self.priors[gene])
            for order in scan.null.permutations(self._job.permutations, rng, self._blocks[gene])
        ]
        return PermutationFindings.of(observed, permuted, variants.repeats)

    def __call__(self, filtered: FilteredChunk) -> Finished:
        genes, by_gene = [], []
        for gene, (scan, prior) in enumerate(zip(self._scans, self.priors, strict=True)):
            rows = scan.rows(filtered.variants[gene], prior, filtered.first[gene], self._job.tests)
            written = (rows.probabilities[0] <= self._job.max_p_null) | (self._job.max_p_null == 1)
            by_gene.append(Findings.of(filtered.sites, filtered.variants[gene], rows, written))
            if self._job.permutations:
                by_gene[-1].null = self._null(gene, filtered, rows.log10_bf)
            genes.append(rows if written.all() else rows.keep(written))
        return self._table.encode(pair_lines(self._table, filtered.sites, genes)), by_gene


@contextlib.contextmanager
def finished_chunks(
    file_scan: FileScan, genotypes: str, job: ScreenJob, table: ResultTable
) -> Iterator[tuple[list[Prior], Iterator[Finished]]]:
    if job.kappa or job.prior:
        if job.kappa:
            priors = [Prior(np.array(job.kappa)) for _ in file_scan.scans]
        else:
            priors = pooled_priors(job.prior, file_scan, genotypes)
        finish = _Finisher(file_scan, priors, job, table)
        with file_scan.map(finish, "screening") as results:
            yield finish.priors, results
        return
    with contextlib.closing(Scratch(job.tmp_dir)) as scratch:
        found, extents = first_pass(file_scan.scans, file_scan, scratch.put)
        finish = _Finisher(
            file_scan,
            [
                histograms.prior(control=scan.control)
                for histograms, scan in zip(found, file_scan.scans, strict=True)
            ],
            job,
            table,
        )

        def counted(results: Iterator[Finished], progress: Progress) -> Iterator[Finished]:
            for done, (text, by_gene) in enumerate(results, 1):
                progress.advance(
                    by_gene[0].tally.used + by_gene[0].tally.skipped.total(), done / len(extents)
                )
                yield text, by_gene

        with (
            ordered_map(
                lambda extent: finish(scratch.get(extent)), extents, file_scan.job.threads
            ) as results,
            Progress("screening") as progress,
        ):
            yield finish.priors, counted(results, progress)

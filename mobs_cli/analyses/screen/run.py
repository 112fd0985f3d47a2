"""`screen`: from baselines and genotypes to rows. One pass if kappa is known, else two through scratch."""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mobs_cli.analyses.screen.file_scan import FileScan, ScanJob, open_file_scan
from mobs_cli.analyses.screen.findings import Findings, log_entry, with_genes
from mobs_cli.analyses.screen.passes import FilteredChunk, first_pass
from mobs_cli.analyses.screen.permutations import PermutationFindings
from mobs_cli.analyses.screen.prior import Prior
from mobs_cli.analyses.screen.prior_file import pooled_priors
from mobs_cli.errors import MobsError
from mobs_cli.io.results.summary import heading, stamp, summary_path
from mobs_cli.io.results.variants import ResultFormat
from mobs_cli.runtime.output import STDOUT, OutputFile, Outputs, is_compressed, is_stream
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.scratch import Scratch
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.seeds import gene_rng
from mobs_cli.stats.settings import DEFAULT_SEED

log = logging.getLogger(__name__)

Finished = tuple[bytes, list[Findings]]


@dataclass(frozen=True)
class ScreenOptions:
    output: str = STDOUT
    output_type: str | None = None
    """tsv or vcf. None goes by the name of the output."""
    no_header: bool = False
    max_p_null: float = 1.0
    kappa: tuple[float, ...] | None = None
    prior: tuple[str, ...] = ()
    tmp_dir: str | None = None
    permutations: int = 0
    seed: int = DEFAULT_SEED
    """Of the permutations."""


def _result_format(options: ScreenOptions, file_scan: FileScan) -> ResultFormat:
    name = options.output.lower().removesuffix(".gz").removesuffix(".bgz")
    kind = options.output_type or ("vcf" if name.endswith(".vcf") else "tsv")
    if name.endswith(".bcf"):
        raise MobsError(f"{options.output}: mobs writes no BCF: pipe -O vcf into `bcftools view -Ob`")
    table = file_scan.source.field == "table"
    if table and kind == "vcf":
        raise MobsError(
            f"{file_scan.job.genotypes.name}: a table of predictors has no positions for VCF: use -O tsv"
        )
    return ResultFormat(kind, is_compressed(options.output), table)


class _Finisher:
    """Turns chunks into the text of their rows, once the priors are known."""

    def __init__(
        self, file_scan: FileScan, priors: list[Prior], options: ScreenOptions, form: ResultFormat
    ) -> None:
        self._scans, self._options, self._format = file_scan.scans, options, form
        if options.permutations:  # the permutations' best scores need all draws too, however strong the gene
            priors = [
                prior
                if prior.cutoff is None
                else replace(prior, cutoff=min(prior.cutoff, scan.scorer.null_top))
                for prior, scan in zip(priors, file_scan.scans, strict=True)
            ]
        self.priors = priors
        self._blocks = [
            own.null.blocks([*own.adjustments.get("shape", ()), *own.adjustments.get("spread", ())])
            for own in (baseline.response for baseline in file_scan.baselines if options.permutations)
        ]

    def _null(self, gene: int, filtered: FilteredChunk, observed: np.ndarray) -> PermutationFindings:
        scan, variants = self._scans[gene], filtered.variants[gene]
        rng = gene_rng(self._options.seed, scan.gene, "permutations")
        permuted = [
            scan.permuted_strengths(variants.patterns, order, self.priors[gene])
            for order in scan.null.permutations(self._options.permutations, rng, self._blocks[gene])
        ]
        return PermutationFindings.of(observed, permuted, variants.repeats)

    def __call__(self, filtered: FilteredChunk) -> Finished:
        genes, by_gene = [], []
        for gene, (scan, prior) in enumerate(zip(self._scans, self.priors, strict=True)):
            rows = scan.rows(filtered.variants[gene], prior, filtered.first[gene])
            written = (rows.probabilities[0] <= self._options.max_p_null) | (self._options.max_p_null == 1)
            by_gene.append(Findings.of(filtered.sites, filtered.variants[gene], rows, written))
            if self._options.permutations:
                by_gene[-1].null = self._null(gene, filtered, rows.log10_bf)
            genes.append(rows if written.all() else rows.keep(written))
        return self._format.body(filtered.sites, genes), by_gene


@contextlib.contextmanager
def _passes(
    file_scan: FileScan, genotypes: str, options: ScreenOptions, form: ResultFormat
) -> Iterator[tuple[list[Prior], Iterator[Finished]]]:
    if options.kappa or options.prior:
        if options.kappa:
            priors = [Prior(np.array(options.kappa)) for _ in file_scan.scans]
        else:
            priors = pooled_priors(options.prior, file_scan, genotypes)
        finish = _Finisher(file_scan, priors, options, form)
        with file_scan.map(finish, "screening") as results:
            yield finish.priors, results
        return
    with contextlib.closing(Scratch(options.tmp_dir)) as scratch:
        found, extents = first_pass(file_scan.scans, file_scan, scratch.put)
        finish = _Finisher(
            file_scan,
            [
                evidence.prior(control=scan.control)
                for evidence, scan in zip(found, file_scan.scans, strict=True)
            ],
            options,
            form,
        )

        def counted(results: Iterator[Finished], progress: Progress) -> Iterator[Finished]:
            for done, (text, by_gene) in enumerate(results, 1):
                progress.advance(by_gene[0].draws.total() + by_gene[0].skipped.total(), done / len(extents))
                yield text, by_gene

        with (
            ordered_map(
                lambda extent: finish(scratch.get(extent)), extents, file_scan.job.threads
            ) as results,
            Progress("screening") as progress,
        ):
            yield finish.priors, counted(results, progress)


def _write(
    file: OutputFile, results: Iterator[Finished], file_scan: FileScan, form: ResultFormat, header: bool
) -> tuple[list[Findings], int]:
    """The totals and the header's size. The header waits for the first rows, to declare their contig."""
    totals = [Findings() for _ in file_scan.scans]
    header_bytes = None
    for text, by_gene in results:
        for total, findings in zip(totals, by_gene, strict=True):
            total.add(findings)
        if text and header_bytes is None:
            file.write(form.header(file_scan.contigs) if header else b"")
            header_bytes = file.size
        file.write(text)
    if header_bytes is None:
        file.write(form.header(file_scan.contigs) if header else b"")
        header_bytes = file.size
    file.write(form.footer())
    return totals, header_bytes


def _entries(file_scan: FileScan, priors: list[Prior], totals: list[Findings]) -> list[dict[str, Any]]:
    entries = []
    for baseline, unused, prior, total in zip(
        file_scan.baselines, file_scan.unused_samples, priors, totals, strict=True
    ):
        total.skipped = total.skipped + file_scan.skipped
        entries.append(
            {
                "gene": baseline.gene,
                "seed": baseline.diagnostics.get("seed"),
                "kappa": prior.kappa.tolist(),
                "kappa_discounts": list(prior.discounts),
                "adjustments": baseline.response.adjustments,
                "samples": {"used": len(baseline.samples), "skipped": unused},
            }
            | total.to_json(mergeable=file_scan.job.shard is not None)
        )
    return entries


def screen_files(job: ScanJob, options: ScreenOptions) -> None:
    start = time.monotonic()
    with Outputs([*job.files(), *options.prior]) as outputs:
        file = outputs.open(options.output)
        summary = None if is_stream(options.output) else outputs.open(summary_path(options.output))
        with open_file_scan(job) as (file_scan, genotypes):
            form = _result_format(options, file_scan)
            with _passes(file_scan, genotypes, options, form) as (priors, results):
                totals, header_bytes = _write(file, results, file_scan, form, not options.no_header)
        entries = _entries(file_scan, priors, totals)
        if summary:
            run = file_scan.settings() | {
                "baselines": file_scan.fingerprints(),
                "genotypes": genotypes,
                # Rounded, as machines of one cluster may differ in the last bits.
                "prior": [str(prior) for prior in priors],
                "output_type": form.kind,
                "max_p_null": options.max_p_null,
                "permutations": options.permutations and [options.permutations, options.seed],
            }
            contigs = list(file_scan.contigs) if form.kind == "vcf" else []
            result = stamp(file) | asdict(form) | {"header_bytes": header_bytes, "contigs": contigs}
            summary.write_json(with_genes(heading("screen", run, job.shard), entries) | {"result": result})
    warned: set[str] = set()
    for entry, total, baseline in zip(entries, totals, file_scan.baselines, strict=True):
        log_entry(entry)
        for text in total.warnings(baseline.samples, baseline.response.cohort.kinship is not None):
            if text not in warned:
                log.warning(f"{baseline.gene}: {text}")
            warned.add(text)
    if not job.shard and not any(entry["variants"]["used"] for entry in entries):
        log.warning(f"{job.genotypes.name}: no variant was screened: check the regions and filters")
    written = sum(total.written for total in totals)
    log.info(f"wrote {written:,} row{'s' * (written != 1)} in {time.monotonic() - start:.1f} s")

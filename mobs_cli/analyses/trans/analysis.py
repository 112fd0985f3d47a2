"""`mobs trans` tests every gene against every distant variant, in one reading of the genotypes."""

import logging
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np

from mobs_cli.analyses.trans.distance import Neighbourhoods
from mobs_cli.analyses.trans.genes import rank_genes
from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.analyses.trans.leads import Leads, describe_leads
from mobs_cli.analyses.trans.scan import Totals, TransScan
from mobs_cli.analyses.trans.stream import chunk_keys, scan_genotypes
from mobs_cli.engine.output import RunOutput, even_blocks, stored_text
from mobs_cli.engine.runner import ShardNumber, is_whole
from mobs_cli.engine.self_check import Tally, inflation
from mobs_cli.engine.study import Study, open_study
from mobs_cli.engine.study_analysis import StudyAnalysis, WarningRecord, input_digests, shared_settings
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import PAIRS, TRANS_GENES
from mobs_cli.io.results.summary import Shard
from mobs_cli.io.results.table import ResultTable
from mobs_cli.io.tables.cells import some
from mobs_cli.runtime.checkpoint import Checkpoint, fingerprint
from mobs_cli.stats.association.pair_tests import TESTS

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class TransAnalysis(StudyAnalysis):
    """Each shard has some of the variants, for all the genes."""

    name = "trans"
    leads: Leads
    pairs: Iterable[bytes]
    """These are the lines of the pairs that pass --max-p. They stay on disk until they are written."""
    written: int

    @classmethod
    def process(cls, job: TransJob, output: RunOutput, kept: Checkpoint, stack: ExitStack) -> Self:
        output.reserve([TRANS_GENES, PAIRS])
        warnings, study = WarningRecord(stack), stack.enter_context(open_study(job))
        regions = fingerprint(job.genotypes.read_options().regions)
        kept.open((run := shared_settings(study)) | {"shard": job.shard, "regions": regions}, study.stamps())
        ranked, skipped, gene_warnings = rank_genes(
            job, [t.phenotypes[0] for t in study.targets], study.cohort
        )
        study.targets.clear()  # their values, which the workers need not inherit
        near = Neighbourhoods(ranked.genes, job.settings.min_distance, study.key)
        scan = TransScan(ranked, near, job, output.tables["pairs"])
        for warning in scan.describer.warnings:
            log.warning(f"the shared baseline: {warning}")

        run |= input_digests(study)
        totals = scan_genotypes(job, study.source, run["genotypes"], scan, kept)
        _check_variants(study, totals)
        totals.tally.check_genotypes(study.cohort)
        genes = [target.phenotypes[0] for target in study.everything]
        rows, leads = describe_leads(scan, totals, genes, skipped, job.threads)
        return cls(
            run=run,
            rows=rows,
            tally=totals.tally,
            description=study.description(),
            gene_warnings=gene_warnings,
            input_warnings=warnings.messages.copy(),
            leads=leads,
            pairs=(kept[key]["pairs"] for key in chunk_keys(kept)),
            written=totals.written,
        )

    @classmethod
    def load(cls, shard: Shard) -> Self:
        entry, path = shard.summary["for_merge"], cls.checked_path(shard, PAIRS)
        return cls.of_shard(
            shard,
            Tally(
                p_histogram=np.array(entry["histograms"], np.int64),
                contigs=dict.fromkeys(entry["contigs"], False),
            ),
            stored={"pairs": PAIRS.as_in(path)},
            leads=Leads.from_json(entry),
            pairs=stored_text(path),
            written=shard.summary["pairs"]["written"],
        )

    def combine(self, later: Self) -> None:
        super().combine(later)
        for gene, better in enumerate(self.leads.add(later.leads)):
            variants = self.rows[gene]["VARIANTS"] + later.rows[gene]["VARIANTS"]
            self.rows[gene] = (later if better else self).rows[gene] | {"VARIANTS": variants}
        self.pairs, self.written = chain(self.pairs, later.pairs), self.written + later.written

    def merged_tables(self, name: str) -> list[ResultTable]:
        return [TRANS_GENES, self.stored["pairs"]]

    def finish(self, output: RunOutput, shard: ShardNumber) -> dict[str, Any]:
        """One shard of several gets no genome-wide p-values.

        Its summary keeps what `merge` needs for them.
        """
        output.write("pairs", even_blocks(output.tables["pairs"], self.pairs))
        if is_whole(shard):
            self.leads.add_significance(self.rows)
        histograms, tested = self.tally.p_histogram, sum(row["VARIANTS"] for row in self.rows)
        by_chance = round(tested * self.run["max_p"])
        entries = self.finish_study(output, shard, self.tally.warnings(TESTS)) | {
            "pairs": {"tested": tested, "written": self.written, "expected_by_chance": by_chance},
            "inflation": dict(zip(TESTS, map(inflation, histograms), strict=False)),
        }
        if shard:
            checks = {"histograms": histograms.tolist(), "contigs": sorted(self.tally.contigs)}
            entries["for_merge"] = self.leads.to_json() | checks
        log.info(
            f"{tested:,} pairs tested: {self.written:,} pass --max-p, as would about {by_chance:,} by chance"
        )
        if not is_whole(shard):
            log.info("P_GENE and Q_VALUE come with `mobs merge`")
            return entries
        genes, tests = entries["genes"], Counter(row["TEST"] for row in self.egenes())
        genes["tests"] = dict(tests.most_common())
        log.info(
            f"{genes['tested']:,} genes tested: {genes['egenes']:,} have a trans eQTL at {100 * self.fdr:g}% "
            f"FDR, {tests.total() - tests['mean']:,} of them by a non-linear test"
        )
        return entries


def _check_variants(study: Study, totals: Totals) -> None:
    """Refuse a whole run that tests no pair, as it has the wrong input. A shard may just be unlucky."""
    job, tally, name = study.job, totals.tally, study.job.genotypes.name
    if not is_whole(job.shard):
        return
    if not tally.used:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in tally.skipped.most_common())
        raise MobsError(
            f"{name}: no variant could be tested ({reasons or 'none read'}): check --min-maf, --max-missing "
            "and --region"
        )
    if not totals.distant.any():
        raise MobsError(
            f"{name}: every variant is within {job.settings.min_distance:,} bp of every gene: "
            "lower --min-distance"
        )
    with_genes = {study.key(target.chrom) for target in study.everything if target.chrom}
    if job.settings.min_distance and with_genes.isdisjoint(map(study.key, tally.contigs)):
        log.warning(
            f"{name}: no gene is on its contigs ({some(sorted(tally.contigs))}), so no pair was left out as "
            "cis: if some should be, give the contigs the same names in both files"
        )

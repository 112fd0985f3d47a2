"""`mobs trans` tests every gene against every distant variant, in one reading of the genotypes."""

import logging
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.analyses.trans.distance import Neighbourhoods, unmatched_contigs
from mobs_cli.analyses.trans.genes import rank_genes
from mobs_cli.analyses.trans.independent import GenomeSearch, SearchRun
from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.analyses.trans.leads import Leads, describe_leads
from mobs_cli.analyses.trans.scan import Totals, TransScan
from mobs_cli.analyses.trans.signals import NO_SIGNALS
from mobs_cli.analyses.trans.store import GenotypeStore
from mobs_cli.analyses.trans.stream import chunk_keys, scan_genotypes
from mobs_cli.engine.output import RunOutput, even_blocks, stored_text
from mobs_cli.engine.runner import ShardNumber, is_whole
from mobs_cli.engine.self_check import Tally, inflation
from mobs_cli.engine.study import Study, open_study
from mobs_cli.engine.study_analysis import StudyAnalysis, WarningRecord, input_digests, shared_settings
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import INTERACTIONS, PAIRS, SEARCH, SETS, SIGNALS, TRANS_GENES
from mobs_cli.io.results.pairs import with_kinds
from mobs_cli.io.results.summary import Shard
from mobs_cli.io.results.table import NO_TEXT, SITE, ResultTable, escape
from mobs_cli.runtime.checkpoint import Checkpoint, fingerprint
from mobs_cli.runtime.workers import granted_threads
from mobs_cli.stats.association.genome_wide import GenomeWideNull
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
    search: GenomeSearch | None = None
    """A run with --independent has this, and stored shards have the `search_files` that make it."""
    search_files: list[str] = field(default_factory=list)
    threads: int = field(default_factory=granted_threads)
    kept: Checkpoint | None = None

    @classmethod
    def process(cls, job: TransJob, output: RunOutput, kept: Checkpoint, stack: ExitStack) -> Self:
        output.reserve(_tables(job.settings.locus, job.shard, PAIRS))
        warnings, study = WarningRecord(stack), _resolved(stack.enter_context(open_study(job)))
        job = study.job
        regions = fingerprint(job.genotypes.read_options().regions)
        kept.open((run := shared_settings(study)) | {"shard": job.shard, "regions": regions}, study.stamps())
        measured = {target.id: target.phenotypes[0] for target in study.targets}
        ranked, skipped, gene_warnings = rank_genes(job, list(measured.values()), study.cohort)
        names, store = [gene.id for gene in ranked.genes], None
        if job.settings.locus:
            values = np.array([measured[name].values for name in names])
            store = GenotypeStore(values.shape[1], job.genotypes.soft_calls, job.tmp_dir)
            stack.callback(store.close)
        # The workers need not inherit the genes' values.
        study.targets.clear()
        measured.clear()
        near = Neighbourhoods(ranked.genes, job.settings.min_distance, study.key)
        scan = TransScan(ranked, near, job, output.tables["pairs"])
        for warning in scan.describer.warnings:
            log.warning(f"the shared baseline: {warning}")

        run |= input_digests(study)
        totals = scan_genotypes(job, study.source, run["genotypes"], scan, kept, store)
        _check_variants(study, totals)
        totals.tally.check_genotypes(study.cohort)
        genes = [target.phenotypes[0] for target in study.everything]
        rows, leads = describe_leads(scan, totals, genes, skipped, job.threads)
        search = None
        if store is not None:
            cis = np.column_stack([near.first, near.last])
            search = GenomeSearch(run, store, totals.families, study.cohort, names, values, cis)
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
            search=search,
            threads=job.threads,
            kept=kept if job.resume else None,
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
            search_files=[cls.checked_path(shard, SEARCH)] if shard.summary["run"].get("independent") else [],
        )

    def combine(self, later: Self) -> None:
        super().combine(later)
        for gene, better in enumerate(self.leads.add(later.leads)):
            variants = self.rows[gene]["VARIANTS"] + later.rows[gene]["VARIANTS"]
            self.rows[gene] = (later if better else self).rows[gene] | {"VARIANTS": variants}
        self.pairs, self.written = chain(self.pairs, later.pairs), self.written + later.written
        self.search_files += later.search_files

    def merged_tables(self, name: str) -> list[ResultTable]:
        return _tables(LocusSettings.of_run(self.run), None, self.stored["pairs"])

    def _find_signals(self, output: RunOutput, search: GenomeSearch) -> tuple[dict[str, Any], list[str]]:
        """Write the tables of --independent, and correct each KIND of the others by what it finds."""
        number = {escape(row["GENE"]): at for at, row in enumerate(self.rows)}
        places = [number[escape(gene)] for gene in search.genes]
        rows, leads = [self.rows[place] for place in places], self.leads

        def null_of(gene: int) -> GenomeWideNull:
            first, last = leads.left_out[places[gene]]
            return leads.permuted.outside(first, last, rows[gene]["VARIANTS"])

        run = SearchRun(search, rows, null_of, self.threads, self.kept)
        found = run.write(output)
        signals = {escape(search.genes[gene]): one for gene, one in run.signals.items()}

        def kind(gene: str, site: str, alone: str) -> str:
            return signals.get(gene, NO_SIGNALS).kind(site, alone, search.genome.reach)

        for gene, row in zip(search.genes, rows, strict=True):
            if row["VARIANTS"]:
                row["KIND"] = kind(escape(gene), "\t".join(str(row[name]) for name in SITE), row["KIND"])
        self.pairs = with_kinds(output.tables["pairs"], self.pairs, kind)
        return found

    def _checks(self, shard: ShardNumber) -> list[str]:
        warnings = self.tally.warnings(TESTS)
        if is_whole(shard) and self.run["min_distance"]:
            of_genes = {row["GENE_CHROM"] for row in self.rows} - {None, NO_TEXT}
            warnings += unmatched_contigs(of_genes, self.tally.contigs)
        return warnings

    def finish(self, output: RunOutput, shard: ShardNumber) -> dict[str, Any]:
        """Write the results. One shard of several gets no genome-wide p-values, and stores what they need."""
        found: dict[str, Any] = {}
        findings: list[str] = []
        if is_whole(shard):
            self.leads.add_significance(self.rows)
        if self.search and shard:
            output.write(SEARCH.name, self.search.records(first=shard[0] == 1))
        if self.search and is_whole(shard):
            found, findings = self._find_signals(output, self.search)
        elif self.search_files:
            if not self.tally.used:
                raise MobsError(
                    f"{self.search_files[0]}: no shard tested a variant: check --min-maf and --region"
                )
            with closing(GenotypeStore(self.run["samples"], self.run["soft_calls"])) as store:
                found, findings = self._find_signals(
                    output, GenomeSearch.of_shards(self.run, self.search_files, store)
                )
        output.write("pairs", even_blocks(output.tables["pairs"], self.pairs))
        histograms, tested = self.tally.p_histogram, sum(row["VARIANTS"] for row in self.rows)
        by_chance = round(tested * self.run["max_p"])
        entries = self.finish_study(output, shard, self._checks(shard)) | {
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
            log.info(f"P_GENE{', the signals' * bool(self.search)} and Q_VALUE come with `mobs merge`")
            return entries
        genes, tests = entries["genes"], Counter(row["TEST"] for row in self.egenes())
        genes["tests"] = dict(tests.most_common())
        log.info(
            f"{genes['tested']:,} genes tested: {genes['egenes']:,} have a trans eQTL at "
            f"{100 * self.fdr:g}% FDR"
        )
        if not found and (spread := sum(row["KIND"] not in ("mean", "none") for row in self.egenes())):
            findings = [
                f"{spread:,} of their leads change the variance or shape: --independent tells which of those "
                "are more than a side effect of the mean"
            ]
        for line in findings:
            log.info(line)
        return entries | found


def _tables(locus: LocusSettings, shard: ShardNumber, pairs: ResultTable) -> list[ResultTable]:
    """List a run's files. A lone shard has those of a whole run too, as it may be merged or not."""
    signals = [SIGNALS, SETS, *[INTERACTIONS] * bool(locus.covariates)] if is_whole(shard) else []
    return [TRANS_GENES, pairs, *([*signals, *[SEARCH] * bool(shard)] if locus else [])]


def _resolved(study: Study) -> Study:
    """Give each --interaction its column's name, and drop --min-distance for traits without positions."""
    job, settings = study.job, study.job.settings
    locus = settings.locus.resolved(study.given, study.cohort, job.cohort.name("covariates"))
    settings = replace(settings, locus=locus)
    if settings.min_distance and study.everything[0].chrom is None:
        log.info(f"{job.name('expression')} has no positions, so every variant is tested, also any in cis")
        settings = replace(settings, min_distance=0)
    return replace(study, job=replace(job, settings=settings))


def _check_variants(study: Study, totals: Totals) -> None:
    """Warn of far linkage, and refuse a whole run that tests no pair. A shard may just be unlucky."""
    job, tally, name = study.job, totals.tally, study.job.genotypes.name
    if distance := job.settings.min_distance:
        with threadpool_limits(1):
            reach = totals.linkage.reach(
                distance, study.cohort.null_model(job.settings.transform).residualiser
            )
        if reach > distance:
            cure = (
                "go by the signals, which allow for cis eQTLs" if job.settings.locus else "add --independent"
            )
            log.warning(
                f"{name}: its variants stay linked beyond --min-distance {distance:,}, as in a cross, so cis "
                f"eQTLs will pass for trans ones: give --min-distance {reach}, or {cure}"
            )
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

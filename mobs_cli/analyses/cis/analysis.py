"""`mobs cis` tests each gene against the variants near it, and calls the eGenes."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mobs_cli.analyses.cis.gene import GeneResult
from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.locus.result import LocusWriter, locus_tables
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.analyses.cis.pair_tables import PairTables, pair_tables
from mobs_cli.analyses.cis.sample_check import SampleCheck
from mobs_cli.analyses.cis.scan import CURES, scan_targets
from mobs_cli.analyses.cis.sumstats import Sumstats
from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.runner import ShardNumber, is_whole
from mobs_cli.engine.self_check import Tally, inflation
from mobs_cli.engine.study import Study, open_study
from mobs_cli.engine.study_analysis import StudyAnalysis, WarningRecord, input_digests, shared_settings
from mobs_cli.errors import MobsError
from mobs_cli.io.compression import open_decompressed
from mobs_cli.io.results.columns import (
    CIS_GENES,
    LBF,
    LEADS,
    LOCI,
)
from mobs_cli.io.results.parquet import require_pyarrow
from mobs_cli.io.results.summary import Shard
from mobs_cli.io.results.table import NO_TEXT, ResultTable, as_written
from mobs_cli.runtime.checkpoint import Checkpoint, InputStamp, fingerprint
from mobs_cli.stats.association.gene_p import nominal_threshold
from mobs_cli.stats.association.significance import null_share, q_values

log = logging.getLogger(__name__)


def _tables(asked: Mapping[str, Any], shard: ShardNumber) -> list[ResultTable]:
    """List the tables of a run with these settings, which are named as in its summary's `run`."""
    tables = [CIS_GENES, *locus_tables(LocusSettings.of_run(asked), shard)]
    tables += pair_tables(asked, shard)
    return tables if is_whole(shard) else [*tables, LEADS]


def _in_form(tables: list[ResultTable], parquet: bool) -> list[ResultTable]:
    """Make the large tables Parquet if asked. A shard's stay text for `merge`, and lbf for `coloc`."""
    return [t.stored_as("parquet") if parquet and t.compressed and t != LBF else t for t in tables]


@dataclass(kw_only=True)
class CisAnalysis(StudyAnalysis):
    """Each shard has some of the genes."""

    name = "cis"
    shapes: dict[str, tuple[float, float]]
    """It has the `smallest_p_shapes` of each gene that may prove an eGene."""
    pairs: PairTables
    loci: list[Callable[[], Iterable[str]]]
    """Each reads one shard's `LocusResult`s as JSON, by row."""
    sample_check: SampleCheck = field(default_factory=SampleCheck)

    @classmethod
    def process(cls, job: CisJob, output: RunOutput, kept: Checkpoint, stack: ExitStack) -> Self:
        wanted = job.variant_output and asdict(job.variant_output)
        asked = {"variant_output": wanted, "significant": job.significant, "groups": job.groups is not None}
        asked |= {"sumstats": job.sumstats, "parquet": job.parquet}
        tables = _tables(asked | asdict(job.settings.locus), job.shard)
        output.reserve(_in_form(tables, job.parquet and not job.shard))
        if job.parquet:  # a shard should not leave this to its merge
            require_pyarrow("-O parquet")
        warnings, study = WarningRecord(stack), _resolved(stack.enter_context(open_study(job)))
        _log_choices(study)
        # The genotypes are compared window by window, as they may be repaired before the run resumes.
        regions = fingerprint(job.genotypes.read_options().regions)
        stamps = study.stamps() | {"regions": InputStamp(job.genotypes.regions_file or "--region", regions)}
        kept.open((run := shared_settings(study) | asked) | {"shard": job.shard}, stamps)
        sumstats = Sumstats(study, kept) if job.sumstats else None
        tally = scan_targets(study, output.tables, kept, sumstats)
        tally.check_genotypes(study.cohort)

        def stored(what: str) -> Iterator[Any]:
            return (kept[target.id][what] for target in study.targets)

        def leads(genes: set[str]) -> Iterator[tuple[str, str]]:
            return ((gene, packed) for gene in genes if (packed := kept[gene]["lead"]))

        small = ("row", "warnings", "message", "shapes", "contig")
        results = [
            GeneResult(**{key: record[key] for key in small})
            for record in (kept[t.id] for t in study.targets)
        ]
        _check_tested(results, job)
        gene_warnings = defaultdict(list)
        for result in results:
            for text in result.warnings:
                gene_warnings[text].append(result.row["GENE"])
        return cls(
            run=run | _digests(study),
            rows=[result.row for result in results],
            tally=tally,
            description=study.description(),
            gene_warnings=dict(gene_warnings),
            input_warnings=warnings.messages.copy(),
            shapes={result.row["GENE"]: result.shapes for result in results if result.shapes},
            pairs=PairTables(
                [result.contig for result in results if result.contig],
                stored("variants"),
                stored("candidates"),
                sumstats.bins() if sumstats else (),
            ),
            loci=[partial(stored, "locus")],
            sample_check=SampleCheck(study.cohort.samples, [leads]),
        )

    @classmethod
    def load(cls, shard: Shard) -> Self:
        summary, tally = shard.summary, Tally()
        tally.p_histogram += summary.get("p_histogram", 0)
        part = cls.of_shard(shard, tally, shapes={}, pairs=PairTables(), loci=[])
        part.stored = part.pairs.load(shard, len(part.rows))
        for place, (a, b) in summary.get("smallest_p_shapes", {}).items():
            part.shapes[part.rows[int(place)]["GENE"]] = (float(a), float(b))
        if "leads" in summary["files"]:
            part.sample_check = SampleCheck.of_shard(cls.checked_path(shard, LEADS))
        part.sample_check.found = summary.get("sample_check")
        if LocusSettings.of_run(part.run):
            if not summary["shard"]:
                raise MobsError(f"{shard.path}: a whole run's signals can't be merged again: give its shards")
            part.loci = [partial(_stored_loci, cls.checked_path(shard, LOCI))]
        return part

    def combine(self, later: Self) -> None:
        super().combine(later)
        self.rows += later.rows
        self.shapes |= later.shapes
        self.pairs.add(later.pairs)
        self.loci += later.loci
        self.sample_check.leads += later.sample_check.leads

    def merged_tables(self, name: str) -> list[ResultTable]:
        tables = [self.stored.get(table.name, table) for table in _tables(self.run, None)]
        return _in_form(tables, self.run.get("parquet", False))

    def finish(self, output: RunOutput, shard: ShardNumber) -> dict[str, Any]:
        """Write the results. One shard of several gets no q-values, and stores what they need."""
        calls = self._call_egenes() if is_whole(shard) else {}
        self.pairs.write(output, self.rows)
        egenes, level = {row["GENE"] for row in self.egenes()}, calls.get("p_gene_threshold", 0.0)
        loci = LocusWriter(output, self.rows, self.loci, self.fdr)
        loci.write(egenes, level)
        self.tally.contigs = {row["CHROM"]: False for row in self.rows if _is_tested(row)}
        if calls:
            self.sample_check.run(self.egenes())
        else:
            self.sample_check.store(output, list(filter(_is_tested, self.rows)))
        warnings = [*self.sample_check.warnings(), *self.tally.warnings()]
        entries = self.finish_study(output, shard, warnings) | loci.counts
        entries |= {"sample_check": self.sample_check.found} if self.sample_check.found else {}
        entries["genes"] |= calls
        entries |= {
            "inflation": inflation(self.tally.p_histogram),
            "p_histogram": self.tally.p_histogram.tolist(),
        }
        genes = entries["genes"]
        if calls:
            beyond = sum(count for kind, count in genes["kinds"].items() if kind not in ("mean", "none"))
            log.info(
                f"{genes['tested']:,} genes tested: {genes['egenes']:,} eGenes at {100 * self.fdr:g}% FDR"
                # --independent has the better count, which leaves out phantoms.
                + f", {beyond:,} with a change in variance or shape" * ("signals" not in entries)
            )
        else:
            places = {row["GENE"]: str(place) for place, row in enumerate(self.rows)}
            entries["smallest_p_shapes"] = {
                places[gene]: list(shapes) for gene, shapes in self.shapes.items()
            }
            log.info(f"{genes['tested']:,} genes tested: `mobs merge` gives the q-values")
        for line in (*loci.findings, *self.sample_check.findings()):
            log.info(line)
        if pairs := output.files.get("significant"):
            log.info(f"{pairs['pairs']:,} pairs are under their eGene's threshold")
        return entries

    def _call_egenes(self) -> dict[str, float]:
        """Fill Q_VALUE, Q_STOREY and P_THRESHOLD from P_GENE as written, so that a merge gets their digits.

        It gives pi0, and Benjamini and Hochberg's cut: the eGenes are those with a P_GENE up to that.
        """
        tested = list(filter(_is_tested, self.rows))
        p = np.array([as_written(row["P_GENE"]) for row in tested])
        share = null_share(p)
        for row, q in zip(tested, q_values(p).tolist(), strict=True):
            row |= {"Q_VALUE": q, "Q_STOREY": share * q}
        level = self.fdr * len(egenes := self.egenes()) / max(len(p), 1)
        for row in egenes:
            if row["GENE"] in self.shapes:
                row["P_THRESHOLD"] = nominal_threshold(self.shapes[row["GENE"]], level)
        return {"p_gene_threshold": level, "pi0": round(share, 6)}


def _is_tested(row: Mapping[str, Any]) -> bool:
    return row.get("SKIPPED", NO_TEXT) == NO_TEXT


def _stored_loci(path: str) -> Iterator[str]:
    with open_decompressed(path) as file:
        yield from (line.decode().rstrip("\n") for line in file)


def _resolved(study: Study) -> Study:
    """Turn each --interaction into the name of one of the cohort's columns."""
    job = study.job
    locus = job.settings.locus.resolved(study.given, study.cohort, job.cohort.name("covariates"))
    return replace(study, job=replace(job, settings=replace(job.settings, locus=locus)))


def _digests(study: Study) -> dict[str, Any]:
    """Give the `input_digests`, also under the names that released summaries of `cis` have."""
    digests = input_digests(study)
    return digests | {
        "genes": digests["genes_digest"],
        "expression": digests["expression_digest"],
        "kinship": study.cohort.kinship and digests["kinship_digest"],
        "cohort": fingerprint(
            *(digests[f"{name}_digest"] for name in ("samples", "covariates", "size_factors"))
        ),
    }


def _log_choices(study: Study) -> None:
    settings = study.job.settings
    long = [gene for target in study.everything for gene in target.phenotypes if gene.start != gene.end]
    reach = f"windows reach {settings.window:,} bp each side of"
    if not long:
        log.info(f"{reach} each gene's position")
    elif any(gene.strand for gene in long):
        log.info(f"{reach} the transcription start: a gene's start, or its end on the - strand")
    else:
        log.warning(f"{reach} each interval's start, as the genes have no strand: add it for the true start")
    if (settings.family, settings.transform) == ("gaussian", "none"):
        log.info(
            "the values are tested as they are: for expression, --transform rank-normal is the usual choice"
        )


def _check_tested(results: Sequence[GeneResult], job: CisJob) -> None:
    """Refuse a run that can test no gene at all, as it has the wrong input. A shard may just be unlucky."""
    messages = {result.row.get("SKIPPED"): result.message for result in reversed(results)}
    if is_whole(job.shard) and None not in messages:
        reason = Counter(r.row["SKIPPED"] for r in results if "ANCHOR" in r.row).most_common(1)[0][0]
        cure = CURES.get(reason) or messages[reason]
        raise MobsError(f"{job.name('expression')}: no gene could be tested ({reason}): {cure}")
    if "bad_value" in messages:
        log.warning(messages["bad_value"])

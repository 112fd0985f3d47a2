"""One or more baselines bound to an open genotype input, which is read once for all of them."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from mobs_cli.analyses.screen.passes import FilteredChunk
from mobs_cli.analyses.screen.scan import GeneScan
from mobs_cli.engine.baseline.stored import Baseline, load_baseline
from mobs_cli.engine.cohort_files import CohortFiles, SampleNames
from mobs_cli.engine.genotypes import GenotypeInput, shared_samples, warn_once
from mobs_cli.engine.variants import select_chunk, select_packed
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Source, Task
from mobs_cli.io.results.variants import site_contigs
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.bayes_factors.patterns import pack
from mobs_cli.stats.settings import Filters

log = logging.getLogger(__name__)

R = TypeVar("R")


@dataclass(frozen=True)
class ScanJob:
    """What `fit-prior` and `screen` both need to know."""

    baselines: tuple[str, ...]
    genotypes: GenotypeInput
    names: CohortFiles = field(default_factory=CohortFiles)
    filters: Filters = field(default_factory=Filters)
    exact: bool = False
    shard: tuple[int, int] | None = None
    threads: int = 1
    config: str | None = None
    knots: int | None = None

    def files(self) -> list[str | None]:
        return [*self.baselines, *self.genotypes.files(), *self.names.files(), self.config]


@dataclass(frozen=True)
class _ChunkReport:
    """What the parent needs to know of a chunk that a worker read."""

    rows: int
    done: float | None
    contigs: list[str]
    skipped: Counter[str]
    warnings: set[str]


def _matched(path: str, names: SampleNames, source: Source, name: str) -> tuple[Baseline, dict[str, int]]:
    """The baseline on the samples that the genotypes have, under their names there, and the counts."""
    baseline = load_baseline(path)
    renamed, chosen = names.choose(baseline.samples, path)
    cohort = replace(baseline.response.cohort, samples=renamed)
    baseline = replace(baseline, response=replace(baseline.response, cohort=cohort))
    shared = shared_samples([renamed[row] for row in chosen], path, source.samples, name)
    skipped = {
        "not_listed": len(renamed) - len(chosen),
        "not_in_genotypes": len(chosen) - len(shared),
        "only_in_genotypes": len(set(source.samples).difference(renamed)),
    }
    return baseline.restrict(shared), dict(+Counter(skipped))


class FileScan:
    def __init__(self, job: ScanJob, source: Source) -> None:
        self.job, self.source = job, source
        names = SampleNames(job.names)
        matched = [_matched(path, names, source, job.genotypes.name) for path in job.baselines]
        self.baselines = [baseline for baseline, _ in matched]
        self.unused_samples = [skipped for _, skipped in matched]
        gene, count = Counter(baseline.gene for baseline in self.baselines).most_common(1)[0]
        if count > 1:
            twins = [path for path, b in zip(job.baselines, self.baselines, strict=True) if b.gene == gene]
            raise MobsError(f"{twins[1]}: it is of gene {gene}, like {twins[0]}: screen one of them")
        by_baseline = [tuple(baseline.samples) for baseline in self.baselines]
        union = tuple(dict.fromkeys(name for samples in by_baseline for name in samples))
        place = {name: column for column, name in enumerate(union)}
        sets = list(dict.fromkeys(by_baseline))
        self._set_of = [sets.index(samples) for samples in by_baseline]
        self._columns = [None if s == union else np.array([place[name] for name in s]) for s in sets]
        self._samples = len(union)
        source.select(union)
        self.scans = [GeneScan(baseline, job.exact) for baseline in self.baselines]
        if job.knots and source.field != "table":
            raise MobsError(
                f"{job.genotypes.name}: --knots is for tables of measurements: for dosages give --soft-calls"
            )
        for scan in self.scans:
            scan.scorer.prepare(weighted=bool(job.knots or job.genotypes.soft_calls))
        self.contigs = dict.fromkeys(source.contigs)
        """Those declared, then those seen so far."""
        self.skipped: Counter[str] = Counter()
        """Records so far that gave no row to any baseline."""

    def settings(self) -> dict[str, Any]:
        """The choices that priors and shards must share, whatever genotypes they read."""
        # Left out where they are off, as they are in files of format 1.
        newer = {"soft_calls": self.job.genotypes.soft_calls, "knots": self.job.knots}
        return {key: value for key, value in newer.items() if value} | {
            **asdict(self.job.filters),
            "exact": self.job.exact,
            "field": self.source.field,
            "dosage_tolerance": self.job.genotypes.dosage_tolerance,
        }

    def fingerprints(self) -> list[str]:
        return [baseline.fingerprint() for baseline in self.baselines]

    def _read(self, task: Task) -> tuple[FilteredChunk, _ChunkReport]:
        chunk = self.source.decode(task.payload)
        selected = [
            select_chunk(chunk, self.job.filters, columns, self.job.knots)
            if chunk.packed is None
            else select_packed(chunk.packed, self._samples, self.job.filters, columns)
            for columns in self._columns
        ]
        filtered = FilteredChunk(
            chunk.sites, [selected[index] for index in self._set_of], [None] * len(self.scans)
        )
        contigs = site_contigs(chunk.sites) if chunk.sites else []
        return filtered, _ChunkReport(len(chunk.calls), task.done, contigs, chunk.skipped, chunk.warnings)

    @contextlib.contextmanager
    def map(self, work: Callable[[FilteredChunk], R], label: str) -> Iterator[Iterator[R]]:
        """`work` on each chunk of the input, in workers, with the results in order."""

        def read_and_work(task: Task) -> tuple[R, _ChunkReport]:
            filtered, report = self._read(task)
            return work(filtered), report

        def noted(results: Iterator[tuple[R, _ChunkReport]], progress: Progress) -> Iterator[R]:
            warned: set[str] = set()
            for result, report in results:
                warn_once(report.warnings, warned)
                self.contigs |= dict.fromkeys(report.contigs)
                self.skipped += report.skipped
                progress.advance(report.rows, report.done)
                yield result

        with (
            ordered_map(read_and_work, self.source.tasks(), self.job.threads) as results,
            Progress(label) as progress,
        ):
            yield noted(results, progress)


@contextlib.contextmanager
def open_file_scan(job: ScanJob) -> Iterator[tuple[FileScan, str]]:
    """Also gives the identity of the genotypes."""
    options = job.genotypes.read_options()
    with contextlib.closing(job.genotypes.open(replace(options, shard=job.shard, pack=pack))) as source:
        file_scan = FileScan(job, source)
        genes = (
            file_scan.baselines[0].gene
            if len(file_scan.baselines) == 1
            else f"{len(file_scan.baselines)} genes"
        )
        samples = max(len(baseline.samples) for baseline in file_scan.baselines)
        calls = "a table of predictors" if source.field == "table" else f"{source.field} calls"
        threads = f"{job.threads} thread{'s' * (job.threads > 1)}"
        log.info(f"{genes}: {samples:,} samples, {calls} from {job.genotypes.name}, {threads}")
        yield file_scan, job.genotypes.identity(options)

"""A `FileScan` binds one or more baselines to an open genotype input, which is read once for all of them."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from mobs_cli.analyses.screen.scan import FilteredChunk, GeneScan
from mobs_cli.engine.baseline.stored import Baseline, load_baseline
from mobs_cli.engine.block import GenotypeReader
from mobs_cli.engine.cohort_files import CohortFiles, SampleNames
from mobs_cli.engine.genotypes import GenotypeInput, shared_samples
from mobs_cli.engine.runner import Job
from mobs_cli.engine.variants import select_chunk, select_packed
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Chunk, Source
from mobs_cli.io.results.pairs import site_contigs
from mobs_cli.stats.bayes_factors.patterns import pack
from mobs_cli.stats.settings import Filters

log = logging.getLogger(__name__)

R = TypeVar("R")


@dataclass(frozen=True, kw_only=True)
class ScanJob(Job):
    """It holds what `fit-prior` and `screen` both need to know."""

    baselines: tuple[str, ...]
    genotypes: GenotypeInput
    names: CohortFiles = field(default_factory=CohortFiles)
    filters: Filters = field(default_factory=Filters)
    exact: bool = False
    knots: int | None = None

    def files(self) -> list[str | None]:
        return [*super().files(), *self.baselines, *self.genotypes.files(), *self.names.files()]


def _matched(path: str, names: SampleNames, source: Source, name: str) -> tuple[Baseline, dict[str, int]]:
    """Restrict a baseline to the genotyped samples, under their names there, and count the others."""
    baseline = load_baseline(path)
    renamed, chosen = names.choose(baseline.samples, path, (), baseline.response.cohort.kinship is not None)
    cohort = replace(baseline.response.cohort, samples=renamed)
    baseline = replace(baseline, response=replace(baseline.response, cohort=cohort))
    shared = shared_samples([renamed[row] for row in chosen], path, source.samples, name)
    skipped = {
        "not_listed": len(renamed) - len(chosen),
        "not_in_genotypes": len(chosen) - len(shared),
        "only_in_genotypes": len(set(source.samples).difference(renamed)),
    }
    return baseline.take(chosen[np.isin(np.take(renamed, chosen), shared)]), dict(+Counter(skipped))


class FileScan:
    """Reads the genotypes once, and filters each chunk on each baseline's samples."""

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
        """These are the declared contigs, then those seen so far."""
        self.reader = GenotypeReader(source, job.threads)

    def settings(self) -> dict[str, Any]:
        """Give the choices that priors and shards must share, whatever genotypes they read."""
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

    def _filtered(self, chunk: Chunk) -> FilteredChunk:
        selected = [
            select_chunk(chunk, self.job.filters, columns, self.job.knots)
            if chunk.packed is None
            else select_packed(chunk.packed, self._samples, self.job.filters, columns)
            for columns in self._columns
        ]
        return FilteredChunk(chunk.sites, [selected[at] for at in self._set_of], [None] * len(self.scans))

    @contextlib.contextmanager
    def map(self, work: Callable[[FilteredChunk], R], label: str) -> Iterator[Iterator[R]]:
        """Call `work` on each chunk of the input in workers, and give the results in order."""

        def with_contigs(chunk: Chunk) -> tuple[R, list[str]]:
            return work(self._filtered(chunk)), site_contigs(chunk.sites) if chunk.sites else []

        def noted(results: Iterator[tuple[R, list[str]]]) -> Iterator[R]:
            for result, contigs in results:
                self.contigs |= dict.fromkeys(contigs)
                yield result

        with self.reader.map(with_contigs, label) as results:
            yield noted(results)


@contextlib.contextmanager
def open_file_scan(job: ScanJob) -> Iterator[tuple[FileScan, str]]:
    """Open a scan, and give it with the identity of the genotypes."""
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

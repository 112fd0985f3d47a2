"""The two passes of a scan, for files and for arrays alike: a first look that gives kappa, then the rows."""

import contextlib
import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from mobs_cli.analyses.screen.prior import FactorHistograms, Prior
from mobs_cli.analyses.screen.scan import GeneScan
from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.pairs import Rows
from mobs_cli.stats.bayes_factors.adaptive import FirstLook

R = TypeVar("R")


@dataclass
class FilteredChunk:
    """A chunk of the input, filtered for each baseline."""

    sites: bytes
    variants: list[Variants]
    first: list[FirstLook | None]
    """For each baseline, if there was a first pass."""


class Chunks(Protocol):
    """The input of a scan, which may be readable only once."""

    def map(self, work: Callable[[FilteredChunk], R], label: str) -> AbstractContextManager[Iterator[R]]:
        """`work` on each chunk, with the results in order."""


def first_pass(
    scans: Sequence[GeneScan], chunks: Chunks, keep: Callable[[FilteredChunk], Any] | None = None
) -> tuple[list[FactorHistograms], list[Any]]:
    """Look at every variant on a few draws. Also gives what `keep` makes of each chunk, for the second pass.

    Without `keep`, the histograms are for pooling with those of other runs.
    """
    seen = np.frombuffer(mmap.mmap(-1, 8 * len(scans)), np.int64)  # variants so far, shared with the workers

    def look(chunk: FilteredChunk) -> tuple[list[FactorHistograms], Any]:
        found = [FactorHistograms() for _ in scans]
        chunk.first = list(map(GeneScan.first_look, scans, chunk.variants, found))
        for scan, histograms, variants in zip(scans, found, seen, strict=True):
            scan.prune(histograms, variants)
        return [histograms.sparse() for histograms in found], keep and keep(chunk)

    totals, kept = [FactorHistograms() for _ in scans], []
    with chunks.map(look, "estimating kappa") as results:
        for found, handle in results:
            for scan, total, histograms in zip(scans, totals, found, strict=True):
                total.add(histograms)
                scan.prune(total)
            seen[:] = [total.variants for total in totals]
            kept.append(handle)
        for scan, total in zip(scans, totals, strict=True):
            scan.look_closer(total, pooled_later=keep is None)
    return totals, kept


@dataclass(frozen=True)
class _InMemory:
    chunks: list[FilteredChunk]

    @contextlib.contextmanager
    def map(self, work: Callable[[FilteredChunk], R], label: str) -> Iterator[Iterator[R]]:
        yield map(work, self.chunks)


def scan_variants(
    baseline: Baseline, selected: Sequence[Variants], kappa: np.ndarray | None = None, exact: bool = False
) -> tuple[list[Rows], Prior]:
    """Both passes over chunks that are all in memory. Without `kappa`, they give it."""
    chunks = [FilteredChunk(b"", [variants], [None]) for variants in selected]
    with threadpool_limits(1):
        scan = GeneScan(baseline, exact)
        if kappa is not None and exact:  # a first look would have nothing to decide
            prior = Prior(kappa)
        else:
            (histograms,), _ = first_pass([scan], _InMemory(chunks), keep=lambda chunk: chunk)
            prior = histograms.prior(kappa, scan.control)
        return [scan.rows(chunk.variants[0], prior, chunk.first[0]) for chunk in chunks], prior

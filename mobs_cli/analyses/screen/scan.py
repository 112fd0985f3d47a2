"""Scores variants against a baseline, from files or arrays: a first pass gives kappa, a second the rows."""

import contextlib
import mmap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.pair_columns import pair_cells
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.columns import PAIR_STATISTICS
from mobs_cli.io.results.pairs import Rows
from mobs_cli.stats.association.linear import Regression
from mobs_cli.stats.bayes_factors.adaptive import (
    STRENGTH_BINS,
    AdaptiveScorer,
    FirstLook,
    Scores,
    rank_cutoff,
    strength_histogram,
)
from mobs_cli.stats.bayes_factors.control import Classes, PermutedControl, knot_classes, variant_classes
from mobs_cli.stats.bayes_factors.kappa import BINS, factor_histogram, fit_kappa
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.triage import THINNING, estimated_strength
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns, permuted

MANY_VARIANTS = 64_000
"""In a smaller input, draws for every variant take too little time to be worth sparing."""

KAPPA_PAIRS = 128_000  # of a variant and a draw, that kappa should rest on
SMALL_COHORT, LARGE_COHORT = 1000, 10_000  # past these, fewer patterns are held for a closer look
HIGHEST_P_NULL, HIGHEST_P_LINEAR, LOWEST_LOG10_BF = 0.5, 1e-4, 1.0
"""A row is plainly null if it is above the first two of these, and below the third."""
NO_SIGNAL = np.array([1.0, 0, 0, 0])
R = TypeVar("R")


@dataclass(frozen=True)
class Prior:
    """Holds what the first pass yields: kappa, and the LOG10_BF above which variants get all draws."""

    kappa: np.ndarray
    cutoff: float | None = None
    """This is None if there was no first pass."""
    discounts: tuple[float, ...] = (1.0, 1.0, 1.0)
    """The permuted control divided K11, K12 and K13 by these. All are 1 where kappa is the paper's."""
    estimating: bool = True
    """If true, variants that plainly have no effect may go without draws."""

    def __str__(self) -> str:
        """Write kappa as --kappa takes it."""
        return ",".join(f"{value:.6g}" for value in self.kappa)


@dataclass
class FactorHistograms:
    """Sums up any number of variants in a bounded size. Counts are whole, so pooling is exact."""

    variants: int = 0
    factors: np.ndarray = field(default_factory=lambda: np.zeros(BINS * BINS, np.int64))
    strengths: np.ndarray = field(default_factory=lambda: np.zeros(STRENGTH_BINS, np.int64))
    refined: dict[int, np.ndarray] = field(default_factory=dict)
    """These are `factors` on more draws, each for when all the variants pooled are fewer than its key."""
    held: list[tuple[Patterns, np.ndarray]] = field(default_factory=list)
    """These patterns and their repeats are held for `GeneScan.refine` until they are too many."""
    thinned: list[tuple[Patterns, np.ndarray]] = field(default_factory=list)
    """These are the patterns that `factors` left out or counted for others, with the counts that undo it."""
    classes: Classes = field(default_factory=Counter)
    bins: np.ndarray | None = None
    """If it is `sparse`, `factors` belong in these bins."""

    def add(self, other: "FactorHistograms") -> None:
        if not self.variants:
            self.refined = other.refined
        elif other.variants:
            self.refined = {
                key: self.refined[key] + other.refined[key] for key in self.refined.keys() & other.refined
            }
        self.variants += other.variants
        self.factors[slice(None) if other.bins is None else other.bins] += other.factors
        self.strengths += other.strengths
        self.held += other.held
        self.thinned += other.thinned
        self.classes = self.classes + other.classes

    def sparse(self) -> "FactorHistograms":
        """Keep the few bins that a chunk fills, to send to another process, which can only `add` them."""
        occupied = np.flatnonzero(self.factors).astype(np.int32)
        return replace(self, factors=self.factors[occupied], bins=occupied)

    def prior(self, kappa: np.ndarray | None = None, control: PermutedControl | None = None) -> Prior:
        """Fit the prior. With a given `kappa`, only the cutoff comes from the variants."""
        cutoff, many = rank_cutoff(self.strengths), self.variants >= MANY_VARIANTS
        if kappa is not None:
            return Prior(kappa, cutoff, estimating=many)
        key = min((key for key in self.refined if self.variants < key), default=None)
        factors = self.factors if key is None else self.refined[key]
        discounts = control.discounts(self.classes) if control else np.zeros(3)
        kappa = fit_kappa(factors, self.variants, discounts)
        return Prior(kappa, cutoff, tuple(np.exp(discounts).round(3).tolist()), many)


class GeneScan:
    """Scores variants against one baseline. The calls' columns must be the baseline's samples, in order."""

    def __init__(self, baseline: Baseline, exact: bool = False) -> None:
        self.gene = baseline.gene
        self.scorer = AdaptiveScorer(baseline.family(), baseline.draws, exact)
        pairs = KAPPA_PAIRS * min(1, LARGE_COHORT / len(baseline.samples))
        self._redraw_below = {size: int(pairs / before) for before, size in pairwise(self.scorer.stages)}
        self.null, self._response = baseline.response.null, baseline.response
        # Baselines of format 1 have no adjustments, and keep the kappa that they always gave.
        self.control = PermutedControl(self.scorer) if "adjustments" in baseline.diagnostics else None

    @cached_property
    def _refine_below(self) -> dict[int, int]:
        """Give, for each number of draws, the count of variants below which kappa is fitted on that many."""
        size, share = self.scorer.stages[0], min(1, SMALL_COHORT / self.scorer.kernel.samples)
        unsampled = {size: int(KAPPA_PAIRS * share * THINNING / size)} if self.scorer.triage else {}
        return unsampled | self._redraw_below

    def first_look(self, variants: Variants, histograms: FactorHistograms) -> FirstLook:
        """Add the variants to `histograms`. What it returns saves `rows` some work."""
        patterns, repeats, triage = variants.patterns, variants.repeats, self.scorer.triage
        histograms.variants += int(repeats.sum())
        histograms.classes += variant_classes(patterns.counts, repeats) + knot_classes(patterns, repeats)
        estimates = triage.estimate(patterns) if triage else None
        weights, strengths = np.ones(len(patterns), np.intp), np.full(len(patterns), np.nan)
        if triage and estimates is not None:
            weights, strengths = triage.kappa_weights(estimates, patterns), estimated_strength(estimates)
        histograms.held.append((patterns, repeats))
        thinned = weights != 1
        if isinstance(patterns, WeightedPatterns):  # they stay thinned, as holding them could take gigabytes
            thinned &= ~patterns.weighted
        histograms.thinned.append((patterns.take(thinned), (repeats * (1 - weights))[thinned]))
        self.prune(histograms)
        scorer, drawn, kept = self.scorer, np.flatnonzero(weights), []
        for batch in scorer.batches(len(drawn), scorer.stages[0]):
            part = patterns.take(batch if len(drawn) == len(patterns) else drawn[batch])
            factors, rows = scorer.factors(part, scorer.stages[0]), drawn[batch]
            histograms.factors += factor_histogram(factors, repeats[rows] * weights[rows])
            if len(scorer.stages) > 1:
                kept.append(factors.compress(np.isnan(strengths[rows]), axis=2))
            strengths[rows] = scorer.cautious_strength(factors, part, strengths[rows])
        histograms.strengths += strength_histogram(strengths, repeats)
        return FirstLook(estimates, np.concatenate(kept, axis=2) if kept else None)

    def prune(self, histograms: FactorHistograms, others: int = 0) -> None:
        """Let go of the patterns once they and so many `others` are too many to need `refine`."""
        if histograms.variants + others >= max(self._redraw_below.values(), default=0):
            histograms.held = []
        if histograms.variants + others >= self._refine_below.get(self.scorer.stages[0], 0):
            histograms.thinned = []

    def refine(self, histograms: FactorHistograms, pooled_later: bool = False) -> None:
        """Give a small input more draws, as a few draws on a few variants leave kappa noisy."""
        sizes = [size for size, limit in self._refine_below.items() if histograms.variants < limit]
        histograms.refined = {}
        for size in sizes if pooled_later else sizes[-1:]:
            anew = size in self._redraw_below  # on the first look's own draws, only its thinning is undone
            histogram = np.zeros_like(histograms.factors) if anew else histograms.factors.copy()
            histograms.refined[self._refine_below[size]] = histogram
            for patterns, repeats in histograms.held if anew else histograms.thinned:
                for batch in self.scorer.batches(len(patterns), size):
                    histogram += factor_histogram(
                        self.scorer.factors(patterns.take(batch), size), repeats[batch]
                    )
        histograms.held, histograms.thinned = [], []

    def scores(self, patterns: Patterns, prior: Prior, first: FirstLook | None = None) -> Scores:
        """Compute the patterns' probabilities and LOG10_BF, on as many draws as each needs."""
        triage = self.scorer.triage
        if triage:
            first = (first or FirstLook(triage.estimate(patterns))) if prior.estimating else None
        return self.scorer.score(patterns, prior.kappa, prior.cutoff, first)

    def permuted_strengths(self, patterns: Patterns, order: np.ndarray, prior: Prior) -> np.ndarray:
        """Compute LOG10_BF with the samples in this order, on all draws where it may reach the cutoff."""
        return self.scores(permuted(patterns, order), replace(prior, kappa=NO_SIGNAL)).log10_bf

    def rows(self, variants: Variants, prior: Prior, first: FirstLook | None, tests: str) -> Rows:
        """Fill the variants' rows. Unless `tests` is all, the slow columns of plainly null ones are blank."""
        patterns, statistics = variants.patterns, self._response.statistics
        scores, genotypes = self.scores(patterns, prior, first), variants.are_genotypes()
        quick = ("AF",) if self._response.counts else ("AF", "SLOPE", "SLOPE_SE")
        cells = pair_cells(statistics, patterns, (*Regression.columns, *quick))
        cells["AF"][~genotypes] = np.nan
        for column in cells.values() if variants.unordered is not None else ():
            column[variants.unordered] = np.nan
        linear = np.array([cells.pop(name) for name in Regression.columns])
        promising = (scores.probabilities[0] <= HIGHEST_P_NULL) | (linear[2] <= HIGHEST_P_LINEAR)
        tested = genotypes & (promising | (scores.log10_bf >= LOWEST_LOG10_BF) | (tests == "all"))
        slow = pair_cells(
            statistics, patterns, [name for name in PAIR_STATISTICS if name not in quick], tested
        )
        more = {name: (cells | slow)[name] for name in PAIR_STATISTICS}
        values = (patterns.counts, scores.probabilities, scores.log10_bf, scores.draws, linear)
        return Rows(self.gene, variants.index, *values, more, tested, tuple(slow))


@dataclass
class FilteredChunk:
    """Holds a chunk of the input, filtered for each baseline."""

    sites: bytes
    variants: list[Variants]
    first: list[FirstLook | None]
    """This has an entry for each baseline, which is None without a first pass."""


class Chunks(Protocol):
    """Supplies the input of a scan, which may be readable only once."""

    def map(self, work: Callable[[FilteredChunk], R], label: str) -> AbstractContextManager[Iterator[R]]:
        """Call `work` on each chunk, and give the results in order."""


def first_pass(
    scans: Sequence[GeneScan], chunks: Chunks, keep: Callable[[FilteredChunk], Any] | None = None
) -> tuple[list[FactorHistograms], list[Any]]:
    """Look at every variant on a few draws. Also give what `keep` makes of each chunk, for the second pass.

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
            scan.refine(total, pooled_later=keep is None)
    return totals, kept


@dataclass(frozen=True)
class _InMemory:
    """Supplies chunks that are all in memory."""

    chunks: list[FilteredChunk]

    @contextlib.contextmanager
    def map(self, work: Callable[[FilteredChunk], R], label: str) -> Iterator[Iterator[R]]:
        yield map(work, self.chunks)


def scan_variants(
    baseline: Baseline,
    selected: Sequence[Variants],
    kappa: np.ndarray | None = None,
    exact: bool = False,
    tests: str = "promising",
) -> tuple[list[Rows], Prior]:
    """Make both passes over chunks that are all in memory. Without `kappa`, they give it."""
    chunks = [FilteredChunk(b"", [variants], [None]) for variants in selected]
    with threadpool_limits(1):
        scan = GeneScan(baseline, exact)
        if kappa is not None and exact:  # a first look would have nothing to decide
            prior = Prior(kappa)
        else:
            (histograms,), _ = first_pass([scan], _InMemory(chunks), keep=lambda chunk: chunk)
            prior = histograms.prior(kappa, scan.control)
        return [scan.rows(chunk.variants[0], prior, chunk.first[0], tests) for chunk in chunks], prior

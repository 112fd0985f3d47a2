"""Spending draws where they matter: a few on every variant, more as its rank or Monte Carlo error asks."""

from dataclasses import dataclass

import numpy as np

from mobs_cli.model.families.base import Family
from mobs_cli.model.kappa import bin_value, hypothesis_probabilities, squash_bins
from mobs_cli.model.kernel import Kernel
from mobs_cli.model.patterns import Patterns
from mobs_cli.model.sampler import Draws

STAGES = (8, 32, 128)
STRENGTH_BINS = 4096
TOP_SHARE = 0.002
PAIRS_AT_ONCE = 1 << 19
LN10 = np.log(10)


@dataclass
class Scores:
    """Means over the draws that each variant used."""

    probabilities: np.ndarray
    """(4, variants): H0, H11, H12, H13."""
    log10_bf: np.ndarray
    draws: np.ndarray


def strength(factors: np.ndarray) -> np.ndarray:
    """LOG10_BF from (2, draws, variants) log factors."""
    return factors.sum(axis=(0, 1), dtype=np.float64) / (factors.shape[1] * LN10)


def strength_histogram(log10_bf: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    return np.bincount(squash_bins(log10_bf, STRENGTH_BINS), repeats, STRENGTH_BINS).astype(np.int64)


def rank_cutoff(histogram: np.ndarray) -> float:
    """A LOG10_BF safely below the top 0.1%, from the `strength_histogram` of first looks."""
    above = np.cumsum(histogram[::-1])
    top_bins = np.searchsorted(above, TOP_SHARE * above[-1] + 10) + 1
    return float(bin_value(max(STRENGTH_BINS - top_bins, 0.5), STRENGTH_BINS))


class Screener:
    """Scores patterns of calls. A pattern's score never depends on the patterns scored with it.

    Each stage cuts the draws into groups, and a pattern's key picks its group. Different patterns so
    use different draws, and kappa, which averages over patterns, rests on all of them.
    """

    def __init__(self, family: Family, draws: Draws, exact: bool = False) -> None:
        shuffle = np.random.default_rng(0).permutation(len(draws))  # neighbours in one chain are alike
        self.kernel = Kernel(family, draws.take(shuffle))
        early = () if exact else tuple(size for size in STAGES if 2 * size <= len(draws))
        self.stages = (*early, len(draws))

    def factors(self, patterns: Patterns, size: int) -> np.ndarray:
        """(2, size, patterns) log factors, each pattern on its own group of `size` draws."""
        total = self.kernel.draws
        starts = np.minimum(
            patterns.keys % np.uint64(total) // np.uint64(size) * np.uint64(size), total - size
        )
        order = np.argsort(starts.astype(np.uint32), kind="stable")
        parts = []
        for rows in np.split(order, np.flatnonzero(np.diff(starts[order])) + 1):
            start, group = int(starts[rows[0]]) if len(rows) else 0, patterns.take(rows)
            parts.append(self.kernel.log_factors(group.calls(), range(start, start + size), group.counts))
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return np.concatenate(parts, axis=2).take(back, axis=2)

    def batches(self, count: int, size: int) -> list[slice]:
        """Pieces of `count` patterns whose factors on `size` draws are small enough to hold."""
        step = max(1, PAIRS_AT_ONCE // size)
        return [slice(start, start + step) for start in range(0, count, step)]

    def score(
        self, patterns: Patterns, kappa: np.ndarray, cutoff: float, first: np.ndarray | None = None
    ) -> Scores:
        """Patterns that may reach `cutoff` in LOG10_BF, or P_NULL <= 0.5, get all draws.

        `first` is `factors(patterns, stages[0])`, for callers that have it.
        """
        count = len(patterns)
        scores = Scores(np.empty((4, count)), np.empty(count), np.empty(count, np.int32))
        pending, unsure = np.arange(count), np.zeros(count, bool)
        for size in self.stages:
            for batch in self.batches(len(pending), size):
                rows = pending[batch]
                factors = self.factors(patterns.take(rows), size) if first is None else first[:, :, batch]
                probabilities = hypothesis_probabilities(factors, kappa)
                scores.probabilities[:, rows] = probabilities.mean(axis=1)
                scores.log10_bf[rows] = strength(factors)
                scores.draws[rows] = size
                if size < self.kernel.draws:
                    unsure[rows] = needs_more(factors, probabilities[0], cutoff, self.kernel.draws)
            pending, first = pending[unsure[pending]], None
        return scores

    def null_cutoff(self) -> float:
        return 0.5


def needs_more(factors: np.ndarray, p_null: np.ndarray, cutoff: float, total: int) -> np.ndarray:
    size = factors.shape[1]
    shrink = np.sqrt((1 - size / total) / size)
    log10_bf = (factors[0] + factors[1]) / LN10
    mean, error = p_null.mean(axis=0), p_null.std(axis=0, ddof=1) * shrink
    high = log10_bf.mean(axis=0) + 4 * shrink * log10_bf.std(axis=0, ddof=1) >= cutoff
    return high | (mean - 5 * error < 0.6) | (error > 0.015)

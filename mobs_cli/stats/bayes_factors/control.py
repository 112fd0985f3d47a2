"""Keeps kappa from collapsing, with a permuted control.

A baseline is fitted to the same data that its Bayes factors judge, so an unrelated variant's factor has a
mean a little off 1. With few samples or heavy skew, factors hardly differ from 1 and that mean is above it.
Algorithm 1 then moves all of kappa to that hypothesis, and every variant is a hit. The control is variants
like the run's own with their samples shuffled. It says by how much to discount each hypothesis.

With many knots the drift is larger than with as many levels. A knot then holds a few samples' weight, and the
weighted factor, which is an approximation, leans towards H11. So the control has such predictors too.

Outliers do harm in another way. The component that holds them is far from normal, so a variant that happens
to put the largest in one level gets a factor of e^20. That is too rare for a few hundred shuffles to show,
so the control also makes such variants on purpose, and weighs them by their chance.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer
from mobs_cli.stats.bayes_factors.memberships import knot_memberships
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns

Classes = Counter[tuple[int, int]]
"""This counts variants by the bit length of their count of carriers, and by their number of levels."""

ON_KNOTS = 31
"""In place of a bit length, this counts continuous predictors a second time, by their number of knots."""
MOST_LEVELS = 8
CALLS_PER_CLASS = 400_000
DRAWS_EACH = 8
RAREST_CLASS = 0.02
SHARE, PULL = 0.05, 0.9
"""Had a hypothesis this share of kappa, a step of Algorithm 1 on the control must shrink it to PULL times it.

The margin is for chance, as a window of linked variants holds few independent ones. Factors that tell
hypotheses apart clear it with ease, and then kappa is the paper's.
"""
OUTLIER_SDS, MOST_OUTLIERS = 5.0, 4
HIT_ODDS = 19
"""These are the odds of P_NULL = 0.05. Among m null variants, a hit needs a factor of this times m."""


def variant_classes(counts: np.ndarray, repeats: np.ndarray) -> Classes:
    """Class variants by their (patterns, levels) counts. Carriers are those outside the commonest level."""
    columns = np.ascontiguousarray(counts.T)  # sums along a short last axis are slow
    bits = np.frexp(columns.sum(axis=0) - columns.max(axis=0))[1]
    levels = np.minimum(np.count_nonzero(columns, axis=0), MOST_LEVELS)
    sizes = np.bincount(bits * (MOST_LEVELS + 1) + levels, repeats)
    return Counter({divmod(int(key), MOST_LEVELS + 1): int(sizes[key]) for key in np.flatnonzero(sizes)})


def knot_classes(patterns: Patterns, repeats: np.ndarray) -> Classes:
    """Count the continuous predictors, if they have more than three knots. With fewer they drift down."""
    if isinstance(patterns, WeightedPatterns) and (knots := patterns.memberships.sizes.shape[1]) > 3:
        return Counter({(ON_KNOTS, knots): int(repeats[patterns.weighted].sum())})
    return Counter()


def _smallest_discounts(too_small: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Find the smallest discounts that suffice by bisection, for the three hypotheses at once."""
    low, high = np.zeros(3), np.where(too_small(np.zeros(3)), 256.0, 0.0)
    while (high - low).max() > 2**-7:  # coarse, so that processors that round differently agree
        middle = (low + high) / 2
        low, high = np.where(too_small(middle), [middle, high], [low, middle])
    return high


@lru_cache(maxsize=1)
def _orders(samples: int) -> np.ndarray:
    """Shuffle the samples once for all classes and genes, as that costs as much as the factors do."""
    count = int(np.clip(CALLS_PER_CLASS // samples, 32, 256))
    return np.random.default_rng(0).permuted(np.tile(np.arange(samples, dtype=np.int32), (count, 1)), axis=1)


def _outliers(points: np.ndarray) -> np.ndarray:
    """Find the farthest few samples, farthest first, or none if even that one is within OUTLIER_SDS."""
    distances = (np.abs(points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)).max(axis=1)
    return np.argsort(-distances, kind="stable")[: MOST_OUTLIERS * (distances.max() > OUTLIER_SDS)]


class PermutedControl:
    """Shuffles variants against one baseline. A class is computed once, when it is first asked for."""

    def __init__(self, scorer: AdaptiveScorer) -> None:
        self._scorer, self._kernel = scorer, scorer.kernel
        self._outliers = _outliers(self._kernel.family.points)
        self._plain: dict[tuple[int, int], np.ndarray] = {}
        self._tilted: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def _shuffled(self, bits: int, levels: int) -> np.ndarray:
        """Make the (variants, samples) calls of one class."""
        n = self._kernel.samples
        carriers = min(3 * 2**bits // 4, n - -(-n // max(levels, 2)))
        # Three levels are in Hardy-Weinberg proportions. More are even.
        rarest = max(1, round(n * (1 - np.sqrt(1 - carriers / n)) ** 2))
        row = np.zeros(n, np.int8)
        row[:carriers] = 1 + (
            np.arange(carriers) < rarest if levels == 3 else np.arange(carriers) % max(levels - 1, 1)
        )
        return np.random.default_rng([bits, levels]).permutation(row).take(_orders(n))

    def _log_factors(self, calls: np.ndarray, knots: int = 0) -> np.ndarray:
        """Compute (3, draws, variants) ln BF11, ln BF12 and ln BF13. With `knots`, rows are measurements.

        Between them the variants use many draws.
        """
        kernel, size = self._kernel, min(DRAWS_EACH, self._kernel.draws)
        groups = min(kernel.draws // size, 16, len(calls) // 8)
        shifts = np.arange(len(calls)) % groups * (kernel.draws // size // groups * size)
        if knots:
            weights = knot_memberships(calls.astype(np.float64), knots)[0]
            factors = self._scorer.weighted_kernel().log_factors(weights, range(size), shifts)
        else:
            factors = kernel.log_factors(calls, range(size), shifts=shifts)
        factors = factors.astype(np.float64)
        return np.concatenate([factors, factors.sum(axis=0, keepdims=True)])

    def _with_outliers_together(self, bits: int, levels: int) -> tuple[np.ndarray, np.ndarray]:
        """Sample by importance: give (3, variants) mean log factors, and weights that yield a null mean.

        A variant gives one of its levels to the farthest j samples, for each j from 0 on in turn.
        """
        calls = self._shuffled(bits, levels)
        sizes, n = np.bincount(calls[0]), calls.shape[1]
        plans = [(0, 0)] + [
            (level, j) for level, size in enumerate(sizes) for j in range(1, min(size, MOST_OUTLIERS) + 1)
        ]
        calls = calls[np.arange(len(plans) * max(len(calls) // len(plans), 8)) % len(calls)]
        rng = np.random.default_rng([bits, levels, 1])
        for index, row in enumerate(calls):
            level, j = plans[index % len(plans)]
            for done, sample in enumerate(self._outliers[:j]):
                if row[sample] != level:  # swap with any other holder of the level, which keeps the counts
                    free = row == level
                    free[self._outliers[:done]] = False
                    holder = free.nonzero()[0][rng.integers(sizes[level] - done)]
                    row[sample], row[holder] = level, row[sample]
        # How much likelier the plans make each variant than shuffling does.
        likelier = sum(
            (calls[:, self._outliers[:j]] == level).all(axis=1)
            * np.prod((n - np.arange(j)) / (sizes[level] - np.arange(j)))
            for level, j in plans
        )
        return self._log_factors(calls).mean(axis=1), len(plans) / len(calls) / np.asarray(likelier)

    def _against_drift(self, shares: dict[tuple[int, int], float]) -> np.ndarray:
        for bits, levels in shares.keys() - self._plain.keys():
            knots = levels if bits == ON_KNOTS else 0
            rows = _orders(self._kernel.samples) if knots else self._shuffled(bits, levels)
            self._plain[bits, levels] = self._log_factors(rows, knots).reshape(3, -1)
        inverse = np.exp(-np.clip(np.stack([self._plain[key] for key in shares], axis=1), -300, 300))

        def pulls(discounts: np.ndarray) -> np.ndarray:
            odds = (1 - SHARE) * np.exp(discounts)[:, None, None] * inverse
            return (1 / (SHARE + odds)).mean(axis=2) @ list(shares.values()) > PULL

        return _smallest_discounts(pulls)

    def _against_outliers(self, shares: dict[tuple[int, int], float], variants: int) -> np.ndarray:
        """Bring the factors' null mean to 1. By Markov's inequality, 1 run in 19 at most then has a hit.

        Beyond what makes a hit, a factor's size doesn't matter.
        """
        for key in shares.keys() - self._tilted.keys():
            self._tilted[key] = self._with_outliers_together(*key)
        factors = np.hstack([self._tilted[key][0] for key in shares])
        weights = np.hstack([self._tilted[key][1] * share for key, share in shares.items()])
        ceiling = np.log(HIT_ODDS * variants)
        return _smallest_discounts(
            lambda discounts: np.exp(np.minimum(factors - discounts[:, None], ceiling)) @ weights > 1
        )

    def discounts(self, classes: Classes) -> np.ndarray:
        """Give ln of what to divide BF11, BF12 and BF13 by, each 0 or more, in a run with these variants."""
        on_knots = [key for key in classes if key[0] == ON_KNOTS]
        variants = classes.total() - sum(classes[key] for key in on_knots)
        common = {key: size for key, size in sorted(classes.items()) if size >= RAREST_CLASS * variants}
        found = [np.zeros(3), *(self._against_drift({key: 1.0}) for key in on_knots if common.pop(key, 0))]
        if shares := {key: size / sum(common.values()) for key, size in common.items()}:
            found.append(self._against_drift(shares))
            if len(self._outliers):
                found.append(self._against_outliers(shares, variants))
        return np.max(found, axis=0)

"""A permuted control that keeps kappa from collapsing.

A baseline is fitted to the same data that its Bayes factors judge, so an unrelated variant's factor has a
mean a little off 1. With few samples or heavy skew, factors hardly differ from 1 and that mean is above it.
Algorithm 1 then moves all of kappa to that hypothesis, and every variant is a hit. The control is variants
like the run's own with their samples shuffled. It says by how much to discount each hypothesis.
"""

from collections import Counter

import numpy as np

from mobs_cli.model.bayes_factors.kernel import Kernel

Classes = Counter[tuple[int, int]]
"""Variants by the bit length of their count of carriers, and by their number of levels."""

MOST_LEVELS = 8
CALLS_PER_CLASS = 400_000
DRAWS_EACH = 8
RAREST_CLASS = 0.02
SHARE, PULL = 0.05, 0.9
"""Had a hypothesis this share of kappa, a step of Algorithm 1 on the control must shrink it to PULL times it.

The margin is for chance, as a window of linked variants holds few independent ones. Factors that tell
hypotheses apart clear it with ease, and then kappa is the paper's.
"""


def variant_classes(counts: np.ndarray, repeats: np.ndarray) -> Classes:
    """Of (patterns, levels) counts. Carriers are the samples outside the commonest level."""
    columns = np.ascontiguousarray(counts.T)  # sums along a short last axis are slow
    bits = np.frexp(columns.sum(axis=0) - columns.max(axis=0))[1]
    levels = np.minimum(np.count_nonzero(columns, axis=0), MOST_LEVELS)
    sizes = np.bincount(bits * (MOST_LEVELS + 1) + levels, repeats)
    return Counter({divmod(int(key), MOST_LEVELS + 1): int(sizes[key]) for key in np.flatnonzero(sizes)})


class PermutedControl:
    """One baseline's. A class is computed when first asked for, so genes that share a baseline share that."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._known: dict[tuple[int, int], np.ndarray] = {}

    def _log_factors(self, bits: int, levels: int) -> np.ndarray:
        """(3, pairs of a variant and a draw): ln BF11, ln BF12 and ln BF13 of one class."""
        if (bits, levels) not in self._known:
            kernel, n, rng = self._kernel, self._kernel.samples, np.random.default_rng([bits, levels])
            carriers = min(3 * 2**bits // 4, n - -(-n // max(levels, 2)))
            # Three levels are in Hardy-Weinberg proportions. More are even.
            rarest = max(1, round(n * (1 - np.sqrt(1 - carriers / n)) ** 2))
            row = np.zeros(n, np.int8)
            row[:carriers] = 1 + (
                np.arange(carriers) < rarest if levels == 3 else np.arange(carriers) % max(levels - 1, 1)
            )
            count, size = int(np.clip(CALLS_PER_CLASS // n, 32, 256)), min(DRAWS_EACH, kernel.draws)
            groups = min(kernel.draws // size, 16, count // 8)
            shifts = np.arange(count) % groups * (kernel.draws // size // groups * size)
            calls = rng.permuted(np.tile(row, (count, 1)), axis=1)
            factors = kernel.log_factors(calls, range(size), shifts=shifts).reshape(2, -1).astype(np.float64)
            self._known[bits, levels] = np.vstack([factors, factors.sum(axis=0)])
        return self._known[bits, levels]

    def discounts(self, classes: Classes) -> np.ndarray:
        """ln of what to divide BF11, BF12 and BF13 by, each 0 or more, for a run with these variants."""
        common = {
            key: size for key, size in sorted(classes.items()) if size >= RAREST_CLASS * classes.total()
        }
        if not common:
            return np.zeros(3)
        factors = np.stack([self._log_factors(*key) for key in common], axis=1)
        weights = np.array(list(common.values())) / sum(common.values())
        inverse = np.exp(-np.clip(factors, -300, 300))

        def pulls(discounts: np.ndarray) -> np.ndarray:
            odds = (1 - SHARE) * np.exp(discounts)[:, None, None] * inverse
            return (1 / (SHARE + odds)).mean(axis=2) @ weights > PULL

        low, high = np.zeros(3), np.where(pulls(np.zeros(3)), 64.0, 0.0)
        while (high - low).max() > 2**-7:  # coarse, so that processors that round differently agree
            middle = (low + high) / 2
            low, high = np.where(pulls(middle), [middle, high], [low, middle])
        return high

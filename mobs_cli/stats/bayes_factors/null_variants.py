"""Simulates how variants that are unrelated to the response behave under one baseline."""

from typing import NamedTuple

import numpy as np

from mobs_cli.stats.bayes_factors.kappa import hypothesis_probabilities
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.patterns import Patterns, across_levels

CLASSES = 7
CALLS_PER_CLASS = 1_000_000
HIGH_SHARE = 0.015
LN10 = np.log(10)


def carriers_of(counts: np.ndarray) -> np.ndarray:
    """Count the samples outside the commonest level, from (patterns, levels) counts."""
    return across_levels(np.add, counts) - across_levels(np.maximum, counts)


class NullProbabilities(NamedTuple):
    """Holds the hypotheses' probabilities for the null variants, under one kappa."""

    means: np.ndarray
    """These are (4, classes, variants) means over draws."""
    spread: np.ndarray
    """This is the root of P_NULL's mean variance over draws. It takes in the rare draws that move it far."""


class NullVariants:
    """Holds classes of variants in Hardy-Weinberg proportions, from one carrier to common.

    A curve has a value for each class.
    """

    def __init__(self, kernel: Kernel, shared: np.ndarray, size: int) -> None:
        """Give the variants `size` draws each. `shared` is the `shared_factors` of the kernel's draws."""
        n, rng = kernel.samples, np.random.default_rng(0)
        self.draws = size
        self.carriers = np.unique(np.geomspace(1, max(1, 0.6 * n), CLASSES).astype(int))
        count = int(np.clip(CALLS_PER_CLASS // n, 40, 300))
        calls = np.zeros((len(self.carriers), count, n), np.int8)
        for rows, carrying in zip(calls, self.carriers, strict=True):
            rows[:, :carrying] = 1
            rows[:, : round(n * (1 - np.sqrt(1 - carrying / n)) ** 2)] = 2
            rng.permuted(rows, axis=1, out=rows)
        self.patterns = Patterns.of(calls.reshape(-1, n))
        # Several groups of draws, or the quirks of one would pass for those of all.
        shifts = np.arange(len(self.patterns)) % min(8, kernel.draws // size) * size
        self._latest: dict[bytes, NullProbabilities] = {}
        self._factors = kernel.factors(self.patterns, range(size), shifts).reshape(2, size, -1, count)
        """These are (2, draws, classes, variants)."""
        total = shared.sum(axis=0)
        common = (total - total.mean())[np.arange(size)[:, None] + shifts].reshape(size, -1, count)
        specific = (self._factors.sum(axis=0) - common) / LN10
        self.strengths = specific.mean(axis=0)
        """This is the (classes, variants) LOG10_BF, less the known bias of the draws that each had."""
        self.spread = np.median(specific.std(axis=0, ddof=1), axis=1)
        """This is the SD over draws of log10 BF13, less the part that all variants share."""
        of_all = np.quantile(self.strengths, 1 - HIGH_SHARE / 2)
        self.high = np.minimum(np.quantile(self.strengths, 1 - HIGH_SHARE, axis=1), of_all)
        """This is the LOG10_BF that HIGH_SHARE of a class exceed, or if lower, half that share of all."""
        self.top = float(np.quantile(self.strengths, 0.998))

    def probabilities(self, kappa: np.ndarray) -> NullProbabilities:
        if (key := kappa.tobytes()) not in self._latest:
            drawn = hypothesis_probabilities(self._factors, kappa)
            spread = np.sqrt(drawn[0].var(axis=0, ddof=1).mean(axis=1))
            self._latest = {key: NullProbabilities(drawn.mean(axis=1), spread)}
        return self._latest[key]

    def at(self, curve: np.ndarray, carriers: np.ndarray) -> np.ndarray:
        return np.interp(np.arange(self.patterns.samples + 1), self.carriers, curve).take(carriers)

"""The statistics of whole windows, for the data and for permutations of its samples.

A test's statistic is the log of a weighted mean, over the window's variants, of an approximate Bayes factor,
so that linked variants and several signals add up. One pass over the variants serves all the windows that
hold them, if their genes share the tests' features.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mobs_cli.stats.association.features import AssociationTest
from mobs_cli.stats.association.regressors import Regressors, arranged
from mobs_cli.stats.null.model import NullModel

FIRST_BATCH, BATCH = 128, 256
"""Permutations are drawn in batches. The first two are short, as many genes are settled by them."""
CACHED_BYTES = 64 << 20
FITS_SINGLE = 80.0


class Permutations:
    """The tests' features in seeded orders. Equal seeds give equal orders, whatever the features."""

    def __init__(
        self, tests: Sequence[AssociationTest], features: np.ndarray, null: NullModel, count: int, seed: int
    ) -> None:
        self.tests, self.unpermuted, self._null, self._seed = tests, features, null, seed
        starts = [0, *(start for start in (FIRST_BATCH, *range(BATCH, count, BATCH)) if start < count)]
        self.batches = [range(*ends) for ends in pairwise([*starts, count])]
        self._kept: dict[range, list[np.ndarray]] = {}

    def features(self, batch: range) -> list[np.ndarray]:
        if batch in self._kept:
            return self._kept[batch]
        orders = self._null.permutations(len(batch), np.random.default_rng([self._seed, batch.start]))
        return [arranged(self.unpermuted[test.features], orders, self._null) for test in self.tests]

    def keep(self) -> None:
        """Hold as many batches as fit, for when they will be used again and again."""
        room = CACHED_BYTES
        for batch in self.batches:
            features = self.features(batch)
            if (room := room - sum(part.nbytes for part in features)) < 0:
                return
            self._kept[batch] = features


@dataclass
class WindowSums:
    """What permutations give for some windows. Those of adjoining stretches of variants `add`."""

    factors: np.ndarray
    """(windows, tests, permutations): sums over variants of weight times Bayes factor.

    They are float64 sums of terms that never vary, so how the variants were cut up shows only past the
    fifteenth digit, nine below any that is written.
    """
    peaks: np.ndarray
    """(windows, permutations): the best variant's log factor in the first test."""

    @classmethod
    def empty(cls, windows: int, tests: int, permutations: int) -> "WindowSums":
        return cls(np.zeros((windows, tests, permutations)), np.zeros((windows, permutations), np.float32))

    def add(self, windows: np.ndarray, other: "WindowSums") -> None:
        self.factors[windows] += other.factors
        self.peaks[windows] = np.maximum(self.peaks[windows], other.peaks)


def window_sums(
    regressors: Regressors, weights: np.ndarray, permutations: Permutations, batches: list[range]
) -> WindowSums:
    """For consecutive `batches`. `weights` is (windows, patterns), and 0 for a pattern outside a window."""
    tests, first = permutations.tests, batches[0].start
    sums = WindowSums.empty(len(weights), len(tests), batches[-1].stop - first)
    codings, loadings = (
        [test.coding for test in tests],
        [regressors.loadings(test, permutations.unpermuted) for test in tests],
    )
    inside = weights > 0
    for batch in batches:
        features, columns = permutations.features(batch), slice(batch.start - first, batch.stop - first)
        for block in regressors.blocks:
            near = np.flatnonzero(inside[:, block].any(axis=1))
            own = weights[near, block]
            for place, factors in enumerate(regressors.block_factors(block, codings, loadings, features)):
                if place == 0:
                    _raise_peaks(sums.peaks[:, columns], factors, inside[:, block])
                sums.factors[near, place, columns] += own @ _exp(factors)
    return sums


def _exp(factors: np.ndarray) -> np.ndarray:
    """As float64. It is three times quicker to take in float32, which all but an outlier's factors fit."""
    if factors.max() <= FITS_SINGLE and factors.min() >= -FITS_SINGLE:
        return np.exp(factors).astype(np.float64, copy=False)
    usual = np.clip(factors, -FITS_SINGLE, FITS_SINGLE)
    return np.where(usual == factors, np.exp(usual), np.exp(factors, dtype=np.float64))


def _raise_peaks(peaks: np.ndarray, factors: np.ndarray, inside: np.ndarray) -> None:
    """Most windows hold all of a block or none of it, and need no look at its variants one by one."""
    whole = inside.all(axis=1)
    if whole.any():
        peaks[whole] = np.maximum(peaks[whole], factors.max(axis=0))
    for window in np.flatnonzero(inside.any(axis=1) & ~whole):
        peaks[window] = np.maximum(peaks[window], factors[inside[window]].max(axis=0))

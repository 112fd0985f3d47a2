"""Compute the statistics of whole windows for permutations of the samples.

A test's statistic is the log of a weighted mean, over the window's variants, of an approximate Bayes factor,
so that linked variants and several signals add up. One pass over the variants serves all the windows that
hold them, if their genes share the tests' features.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mobs_cli.stats.association.features import AssociationTest
from mobs_cli.stats.association.regressors import Regressors, permuted_factors, rounded_features
from mobs_cli.stats.null.model import NullModel

FIRST_BATCH, BATCH = 128, 256
"""Permutations are drawn in batches. The first two are short, as many genes are settled by them."""
CACHED_BYTES = 512 << 20
"""This holds the features of 1,000 permutations of 10,000 samples."""
FITS_SINGLE = 80.0


class Permutations:
    """Puts the tests' features in seeded orders. Equal seeds give equal orders, whatever the features."""

    def __init__(
        self, tests: Sequence[AssociationTest], features: np.ndarray, null: NullModel, count: int, seed: int
    ) -> None:
        self.tests, self.features, self.null, self.count, self._seed = tests, features, null, count, seed
        starts = [0, *(start for start in (FIRST_BATCH, *range(BATCH, count, BATCH)) if start < count)]
        self.batches = [range(*ends) for ends in pairwise([*starts, count])]
        self._kept: dict[range, list[np.ndarray]] = {}

    def orders(self, batch: range) -> np.ndarray:
        """Draw one of the `batches`, as (permutations, samples)."""
        return self.null.permutations(len(batch), np.random.default_rng([self._seed, batch.start]))

    def permuted(self, batch: range) -> list[np.ndarray]:
        """Return each test's `rounded_features` in one of the `batches`."""
        if batch in self._kept:
            return self._kept[batch]
        orders, residualiser = self.orders(batch), self.null.residualiser
        return [rounded_features(self.features[test.features], residualiser, orders) for test in self.tests]

    def keep(self) -> None:
        """Hold as many batches as fit, for when they will be used again and again."""
        room = CACHED_BYTES
        for batch in self.batches:
            features = self.permuted(batch)
            if (room := room - sum(part.nbytes for part in features)) < 0:
                return
            self._kept[batch] = features


@dataclass
class WindowSums:
    """Holds what permutations give for some windows. Those of adjoining stretches of variants add up."""

    factors: np.ndarray
    """The (windows, tests, permutations) entries are sums over variants of weight times Bayes factor.

    They are float64 sums of terms that never vary, so how the variants were cut up shows only past the
    fifteenth digit, nine below any that is written.
    """
    peaks: np.ndarray
    """The (windows, permutations) entries are the best variant's log factor in the first test."""


def window_sums(
    regressors: Regressors, weights: np.ndarray, permutations: Permutations, batches: list[range]
) -> WindowSums:
    """Score consecutive `batches`. `weights` is (windows, patterns), and 0 for a pattern outside a window."""
    tests, first, count = permutations.tests, batches[0].start, sum(map(len, batches))
    sums = WindowSums(
        np.zeros((len(weights), len(tests), count)), np.zeros((len(weights), count), np.float32)
    )
    loadings = [regressors.loadings(test, permutations.features) for test in tests]
    # Most windows cover all of a block or none of it, so few of its rows of weights differ.
    distinct = [_distinct_rows(weights[:, block]) for block in regressors.blocks]
    for batch in batches:
        features, columns = permutations.permuted(batch), slice(batch.start - first, batch.stop - first)
        for block, (block_weights, which) in zip(regressors.blocks, distinct, strict=True):
            rows = regressors.rows(block)
            for place, test in enumerate(tests):
                factors = permuted_factors(test, loadings[place][:, block], rows, features[place])
                if place == 0:
                    peaks = sums.peaks[:, columns]
                    np.maximum(peaks, _peaks(factors, block_weights > 0)[which], out=peaks)
                sums.factors[:, place, columns] += (block_weights @ _exp(factors))[which]
    return sums


def _distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, and each row's place among them. np.unique takes far longer on wide rows."""
    places: dict[bytes, int] = {}
    which = np.array([places.setdefault(row.tobytes(), len(places)) for row in matrix])
    return np.frombuffer(b"".join(places), matrix.dtype).reshape(len(places), -1), which


def _exp(factors: np.ndarray) -> np.ndarray:
    """Exponentiate to float64. That is three times quicker in float32, which all but an outlier's fit."""
    if factors.max() <= FITS_SINGLE and factors.min() >= -FITS_SINGLE:
        return np.exp(factors, out=factors).astype(np.float64)
    usual = np.clip(factors, -FITS_SINGLE, FITS_SINGLE)
    return np.where(usual == factors, np.exp(usual), np.exp(factors, dtype=np.float64))


def _peaks(factors: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the (windows, orders) largest of (variants, orders) `factors` that are `inside` each window."""
    whole = np.asarray(inside.all(axis=1))
    peaks = whole[:, None] * factors.max(axis=0)
    for window in np.flatnonzero(inside.any(axis=1) & ~whole):
        peaks[window] = factors[inside[window]].max(axis=0)
    return peaks

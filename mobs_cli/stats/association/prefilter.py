"""Rule out nearly all pairs by a first look that takes half of the multiplications.

A float32 has room for two rough correlations. One variant's row is rounded to whole numbers, and a second's
is added as a small fraction. In a product with whole-numbered features, the nearest whole number is then the
first variant's, and the remainder is the second's. Pairs that come within MARGIN of a threshold are worked
out exactly by the caller, so the rough values never reach a result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FEATURE_LENGTH, WHOLE_LENGTH = 127, 180
"""Features and variants are rounded to these lengths. Longer rows would lose less to their rounding, but
would leave float32 fewer bits for the remainder."""
REMAINDER = 0.45
"""A second variant's correlation of 1 adds this much. It must stay under a half."""
MARGIN = 0.026
"""A rough correlation is taken to be this near the true one. Either variant's error is a sum of small
roundings, with an SD of at most 0.0036. A rare variant's remainder has a longer tail, as a large whole part
can swallow its many tiny terms."""
LARGEST_SAFE_Z = 4.5
"""A whole part beyond this z-score may have blurred its remainder by more than the margin allows for."""
LOWEST_USEFUL_Z = 2.85
"""Under this z-score, so many pairs would pass that it is quicker to work out all of them."""


class Thresholds(NamedTuple):
    """Holds the correlations, or the lengths of several, below which a pair is of no interest."""

    mean: np.ndarray
    """This and `dominance` have a value for each gene. All but this are empty for the mean test alone."""
    dominance: np.ndarray
    above: np.ndarray
    """This and the rest have a value for each variant. The variance score has one on either side."""
    below: np.ndarray
    shape: np.ndarray


def _rough(features: np.ndarray, length: float) -> np.ndarray:
    rows = features.reshape(-1, features.shape[-1]) * np.float32(FEATURE_LENGTH / length)
    return np.rint(rows, out=rows)


def saves_time(thresholds: Thresholds, samples: int) -> bool:
    """Say whether the prefilter would rule out enough pairs to be worth its product."""
    return bool((thresholds.mean.min() - MARGIN) * np.sqrt(samples) >= LOWEST_USEFUL_Z)


class Prefilter:
    """Holds some variants, packed two to a row."""

    def __init__(self, codings: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """Take the additive and any dominant (variants, samples) rows, with what gives each length 1."""
        self._variants, samples = codings[0][0].shape
        self._half = half = -(-self._variants // 2)
        self._largest_safe = LARGEST_SAFE_Z / np.sqrt(samples)
        self._units = np.array([FEATURE_LENGTH * WHOLE_LENGTH, REMAINDER], np.float32)[:, None, None]
        # Plain rounding would move all of a genotype's samples the same way, and the errors would add up.
        dither = np.random.default_rng(0).random(samples, np.float32)
        self._rows = []
        for rows, scale in codings:
            both = np.floor(rows[:half] * (scale[:half, None] * WHOLE_LENGTH) + dither)
            both[: self._variants - half] += rows[half:] * (scale[half:, None] * (REMAINDER / FEATURE_LENGTH))
            self._rows.append(both)

    def _products(self, features: np.ndarray, coding: int) -> np.ndarray:
        """Return the whole parts and the remainders, as (2, rows, half the variants)."""
        parts = np.empty((2, len(features), self._half), np.float32)
        np.matmul(features, self._rows[coding].T, out=parts[1])
        parts[1] -= np.rint(parts[1], out=parts[0])
        return parts

    def correlations(self, features: np.ndarray, length: float) -> np.ndarray:
        """Return the (rows, variants) rough values that `passing` sees, so that the margin can be checked."""
        return np.hstack(list(self._products(_rough(features, length), 0) / self._units))[:, : self._variants]

    def _lowered(self, thresholds: np.ndarray, by_gene: bool) -> np.ndarray:
        """Lower thresholds by the margin, and give them the units and the shape of `_products`."""
        lowered = np.resize(thresholds, (2, len(thresholds), 1) if by_gene else (2, 1, self._half))
        lowered = np.maximum(lowered - MARGIN, 0).astype(np.float32)
        np.minimum(lowered[0], self._largest_safe, out=lowered[0])
        return lowered * self._units

    def passing(
        self, features: np.ndarray, length: float, thresholds: Thresholds
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the genes and variants of the pairs that may reach a threshold."""
        (count, genes), rows = features.shape[:2], _rough(features, length)
        products = self._products(rows, 0).reshape(2, count, genes, -1)
        mean = np.square(products[:, 0], out=products[:, 0])
        passed = mean >= np.square(self._lowered(thresholds.mean, True))
        if count > 1:
            dominance = self._products(rows[:genes], 1)
            np.add(np.square(dominance, out=dominance), mean, out=dominance)
            passed |= dominance >= np.square(self._lowered(thresholds.dominance, True))
            passed |= products[:, 1] >= self._lowered(thresholds.above, False)
            passed |= products[:, 1] <= -self._lowered(thresholds.below, False)
            shape = np.einsum("hfgv,hfgv->hgv", products[:, 2:], products[:, 2:])
            passed |= shape >= np.square(self._lowered(thresholds.shape, False))
        passed[1] |= passed[0]  # a whole part beyond LARGEST_SAFE_Z has passed, and takes its remainder along
        half, gene, column = np.unravel_index(np.flatnonzero(passed), passed.shape)
        variant = half * self._half + column
        return gene[variant < self._variants], variant[variant < self._variants]

"""KIND says what a variant changes: the response's mean, its variance, or the shape that is left."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import fdtrc, ndtri

from mobs_cli.stats.association.pair_inputs import (
    OtherColumn,
    PairStatistic,
    PreparedVariants,
    on_grid,
    standardised,
)
from mobs_cli.stats.association.variance import COPIES, SMALLEST_GROUP

KINDS = ("mean", "variance", "shape")
LEVEL = 0.001
LEAST_SPILL, SPILL_BY_SKEWNESS, MOST_SPILL = 0.06, 0.2, 0.35
"""A change of variance or shape must clear LEVEL by a share of the z-score of the mean, because a shift
spills into both: ranks squeeze the genotype in the tail, and a linked variant's genotypes mix two means. For
the variance that share grows with the skewness of the ALT count. scripts/validate_pairs.py checks them."""
FREQUENCY = 2.0
WORTH_TESTING = 0.05
"""The shape is tested for KIND only if a quick test, of the mean, the variance or a wave, is below this."""
ROUNDING = 1e-9
"""A difference of less than this many SDs of the response is none."""
VALUES_AT_ONCE = 1 << 14
"""The shape test makes many passes over its rows, so they should stay in the cache."""


def group_moments(y: np.ndarray, calls: np.ndarray) -> tuple[list[float], list[float]]:
    """Give the mean and SD of `y` for 0, 1 and 2 copies, or nan."""
    groups = [y[calls == level] for level in range(3)]
    means = [float(group.mean()) if len(group) else np.nan for group in groups]
    return means, [float(group.std(ddof=1)) if len(group) > 1 else np.nan for group in groups]


def anova_p(sizes: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Compare the genotypes' means, from their (3, variants) sizes, sums and sums of squares.

    The p-value is 1 where there is nothing to compare.
    """
    count, groups = sizes.sum(axis=0), np.count_nonzero(sizes, axis=0)
    means = sums / np.maximum(sizes, 1)
    between = (sizes * np.square(means - sums.sum(axis=0) / np.maximum(count, 1))).sum(axis=0)
    within = np.maximum((squares - sums * means).sum(axis=0), 0)
    differ = (groups > 1) & (count > groups) & (between > ROUNDING**2 * count)
    with np.errstate(divide="ignore", invalid="ignore"):
        p = fdtrc(groups - 1, count - groups, between / (groups - 1) / (within / (count - groups)))
    return np.where(differ, p, 1.0)


def _shape_p(y: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """Compare the characteristic functions of the standardised genotypes, for (rows, samples) arrays.

    At one frequency, the cosine tells one mode from two and the sine tells skewness. No outlier sways either.
    """
    members = calls == np.arange(3)[:, None, None]
    members = (members & (members.sum(axis=2, keepdims=True) >= SMALLEST_GROUP)).astype(np.float64)

    def by_sample(values: np.ndarray) -> np.ndarray:
        means = np.vecdot(members, values) / np.maximum(members.sum(axis=2), 1)
        return (members * means[..., None]).sum(axis=0)

    centred = y - by_sample(y)
    members *= (np.vecdot(members, centred**2) > ROUNDING**2)[..., None]
    used, sizes = members.sum(axis=0), members.sum(axis=2)
    z = used * centred / np.sqrt(np.maximum(by_sample(centred**2), ROUNDING**4))
    count, bend = np.maximum(used.sum(axis=1), 1), (z * z - used) / 2
    cosine, sine = used * np.cos(FREQUENCY * z), used * np.sin(FREQUENCY * z)
    p = np.ones(len(calls))
    for wave, derivative in ((cosine, -FREQUENCY * sine), (sine, FREQUENCY * cosine)):
        # A sample also moves its genotype's wave through the mean and the SD, which matters under skew.
        shift, stretch = derivative.sum(axis=1) / count, np.vecdot(derivative, z) / count
        wave = wave - z * shift[:, None] - bend * stretch[:, None]
        p = np.minimum(p, anova_p(sizes, np.vecdot(members, wave), np.vecdot(members, wave * wave)))
    return np.minimum(2 * p, 1)


def shape_p(y: np.ndarray, calls: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Test these `rows` of the calls for a change of shape. `y` is standardised, and one row serves all."""
    y, p = np.broadcast_to(y, calls.shape), np.empty(len(rows))
    step = max(1, VALUES_AT_ONCE // calls.shape[1])
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        p[start : start + step] = _shape_p(y[some], calls[some])
    return p


def kinds_of(p: np.ndarray, spill: np.ndarray | float = LEAST_SPILL) -> np.ndarray:
    """Name the changes that (3, pairs) p-values of the mean, variance and shape show, the surest first."""
    z = -ndtri(np.clip(np.nan_to_num(p, nan=1), 1e-300, 1) / 2)
    shown = z > -ndtri(LEVEL / 2)
    shown[1:] &= z[1:] > -ndtri(LEVEL / 2) + spill * z[0] * shown[0]
    kinds = np.full(p.shape[1], "none", object)
    for pair in np.flatnonzero(shown.any(axis=0)):
        order = np.argsort(-z[:, pair], kind="stable")
        kinds[pair] = "+".join(KINDS[kind] for kind in order if shown[kind, pair])
    return kinds


class MeanChange(PairStatistic):
    """P_MEAN_CHANGE compares the genotypes' means, and so sees dominance too."""

    columns = ("P_MEAN_CHANGE",)

    @cached_property
    def _powers(self) -> np.ndarray:
        y = self.traits.powers[0]
        return on_grid(np.stack([y, y * y]))

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        return [anova_p(variants.sizes, *variants.sums(self._powers))]


class ShapeChange(PairStatistic):
    """P_SHAPE_CHANGE compares the genotypes' distributions, once each has mean 0 and variance 1."""

    columns = ("P_SHAPE_CHANGE",)

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        return [shape_p(self.traits.standardised, variants.calls, np.arange(len(variants)))]


class Kind(PairStatistic):
    """KIND joins those of mean, variance and shape that differ by genotype, or is `none`."""

    columns = text = ("KIND",)

    @cached_property
    def _waves(self) -> np.ndarray:
        """Give the cosine and sine of the values, less their regression on them, and the squares of both."""
        y, absent = self.traits.standardised, np.isnan(np.asarray(self.traits.adjusted))
        waves = []
        for wave, known in ((np.cos(FREQUENCY * y), y * y), (np.sin(FREQUENCY * y), y)):
            wave, known = (standardised(np.where(absent, np.nan, rows)) for rows in (wave, known))
            wave -= known * (np.vecdot(wave, known) / (~absent).sum(axis=1))[:, None]
            waves += [wave, wave * wave]
        return on_grid(np.stack(waves))

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        # The slope counts too, as covariates that follow the variant hide part of a shift in the values.
        mean, variance = np.fmin(column("P_MEAN_CHANGE"), column("P_SLOPE")), column("P_VAR")
        sums = variants.sums(self._waves)
        quick = [mean, variance, anova_p(variants.sizes, *sums[:2]), anova_p(variants.sizes, *sums[2:])]
        rows, shape = np.flatnonzero(np.fmin.reduce(quick) < WORTH_TESTING), np.ones(len(variants))
        shape[rows] = shape_p(self.traits.standardised, variants.calls, rows)
        return [kinds_of(np.stack([mean, variance, shape]), self._spill(variants.sizes))]

    def _spill(self, sizes: np.ndarray) -> np.ndarray:
        """Give the (2, variants) shares of the mean's z-score that variance and shape may owe to it."""
        shares = sizes / np.maximum(sizes.sum(axis=0), 1)
        centred = COPIES - (shares * COPIES).sum(axis=0)
        second, third = (shares * centred**2).sum(axis=0), (shares * centred**3).sum(axis=0)
        skewness = np.abs(third) / np.maximum(second, ROUNDING) ** 1.5
        variance = np.minimum(LEAST_SPILL + SPILL_BY_SKEWNESS * skewness, MOST_SPILL)
        # Beside a floor of ties a shift changes the variance too, by up to the SD of their noise.
        first, second = self.traits.powers[:2]
        ties = np.sqrt(np.maximum((second - first * first).mean(axis=1), 0))
        return np.stack([variance, np.full_like(variance, MOST_SPILL)]) + ties

"""SLOPE is the effect size that other eQTL tools report, so that it can be compared and meta-analysed.

It is the least-squares slope of the transformed values on the ALT count and the covariates, with the
variant's mean for a missing call, as in tensorQTL. Kinship makes that generalised least squares. For counts
it is the natural log of the fold change, from a negative binomial regression.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mobs_cli.stats.association.linear import slopes
from mobs_cli.stats.association.pair_inputs import (
    DOSAGE_BITS,
    OtherColumn,
    PairStatistic,
    PreparedVariants,
    on_grid,
)
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.regression import RIDGE
from mobs_cli.stats.null.residualiser import Residualiser

SPARE_BITS = DOSAGE_BITS + 1
SCORING_STEPS = 8


def _squares_left(dosages: np.ndarray, residualiser: Residualiser) -> np.ndarray:
    """Give the dosages' (2, variants) sums of squares, about their means and after all the covariates."""
    # The intercept is taken out apart from the others, as rounding a constant column would bias it.
    n, basis = dosages.shape[1], residualiser.basis[:, 1:]
    whole = np.vecdot(dosages, dosages) - dosages.sum(axis=1) ** 2 / n
    fitted = dosages @ on_grid(basis.T, SPARE_BITS).T
    return np.stack([whole, whole - np.square(fitted).sum(axis=1)])


def _log_fold_changes(g: np.ndarray, counts: np.ndarray, expected: np.ndarray, freedom: float) -> np.ndarray:
    """Fit (2, variants) slopes and standard errors of the log mean, on (variants, samples) residual dosages.

    The null model's means are the offset, and only the intercept is fitted again. A weak prior keeps the
    slope finite where the carriers have no reads. Pearson's statistic scales the error, because the null
    model's dispersion includes the variant's own effect.
    """
    offsets, dispersions = expected.T
    intercept, slope = np.zeros((2, len(g), 1))
    for _ in range(SCORING_STEPS):
        means = offsets * np.exp(intercept + slope * g)
        excess = 1 + means * dispersions
        weights, scores = means / excess, (counts - means) / excess
        total = weights.sum(axis=1, keepdims=True)
        centre = np.vecdot(weights, g)[:, None] / total
        centred = g - centre
        information = np.vecdot(weights * centred, centred)[:, None] + RIDGE
        step = np.clip((np.vecdot(scores, centred)[:, None] - RIDGE * slope) / information, -1, 1)
        slope += step
        intercept += np.clip(scores.sum(axis=1, keepdims=True) / total - centre * step, -1, 1)
    pearson = (scores * scores / weights).sum(axis=1) / freedom
    return np.stack([slope[:, 0], np.sqrt(pearson / information[:, 0])])


class Slope(PairStatistic):
    """P_SLOPE is the t test of SLOPE, which tensorQTL calls pval_nominal. For counts it is a score test."""

    columns = ("SLOPE", "SLOPE_SE", "P_SLOPE")
    needs = ("measured", "null")

    @property
    def _null(self) -> NullModel:
        assert self.traits.null
        return self.traits.null

    @cached_property
    def _values(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (responses, samples) values to regress, scaled to at most 1, and their units."""
        values, expected = np.asarray(self.traits.measured), self.traits.expected_counts
        values = values if expected is None else values / expected[..., 0]
        units = np.nanmax(np.abs(values), axis=1)
        return values / units[:, None], units

    @cached_property
    def _residuals(self) -> np.ndarray:
        residuals = self._null.residualiser.row_residuals(np.nan_to_num(self._values[0]))
        return on_grid(residuals, SPARE_BITS)

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        null, (values, units), (dosages, steps) = self._null, self._values, variants.dosages
        unweighted = self.traits.weights is None and not null.kinship
        plain = ~np.isnan(values).any(axis=1) & unweighted
        result = np.empty((3, len(variants)))
        if plain.any():
            y, residualiser = self._residuals, null.residualiser
            squares, gg = variants.shared("squares", null, lambda: _squares_left(dosages, residualiser))
            gy = dosages @ y[0] if len(y) == 1 else np.vecdot(dosages, y)
            result = slopes(gy, gg.copy(), np.vecdot(y, y), squares, residualiser.freedom - 1.0, 1.0)
        if null.kinship:
            rotate = null.kinship.rotate_exactly
            dosages = variants.shared("rotated", null, lambda: rotate(dosages, SPARE_BITS))
        for response in np.flatnonzero(~plain).tolist():
            rows = slice(None) if len(values) == 1 else slice(response, response + 1)
            result[:, rows] = self._generalised(response, dosages[rows])
        result[:2] *= (units if self.traits.expected_counts is None else 1) / steps
        return list(result)

    def _generalised(self, response: int, dosages: np.ndarray) -> np.ndarray:
        """Fit a response that has weights, relatives or missing values. With kinship, dosages are rotated.

        A sample without a value gets a covariate of its own, which is the same as leaving it out.
        """
        traits, null, y = self.traits, self._null, self._values[0][response]
        absent, y, residualiser = np.isnan(y), np.nan_to_num(y), null.residualiser
        indicators = (np.arange(len(y))[:, None] == np.flatnonzero(absent)).astype(np.float64)
        roots = np.ones(len(y)) if traits.weights is None else np.sqrt(traits.weights[response])
        if kinship := null.kinship:
            roots = kinship.variances(np.asarray(traits.heritability)[response]) ** -0.5
            residualiser = Residualiser(null.rotated_basis)
            y, indicators = kinship.rotate(y), kinship.rotate(indicators)
        if kinship or traits.weights is not None:
            residualiser = residualiser.weighted(roots)
        if absent.any():
            residualiser = residualiser.extended(indicators * roots[:, None])
        weighted, freedom = dosages * roots, residualiser.freedom - 1.0
        g, y = residualiser.row_residuals(weighted), residualiser.residuals(y * roots)
        result = slopes(np.vecdot(g, y), np.vecdot(g, g), y @ y, np.vecdot(weighted, weighted), freedom, 1.0)
        if traits.expected_counts is not None:
            counts, expected = np.asarray(traits.measured)[response], traits.expected_counts[response]
            tested = ~np.isnan(result[0])
            result[:2, tested] = _log_fold_changes(g[tested] / roots, counts, expected, freedom)
        return result

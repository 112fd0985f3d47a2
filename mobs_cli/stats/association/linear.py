"""BETA and SLOPE are least-squares slopes on the ALT count and the covariates.

BETA is measured on the values that the other tests see, and leaves out a sample with no call, as plink2 does.
SLOPE is what other eQTL tools report, so it can be meta-analysed: its values are ranked only once, and a
missing call takes the variant's mean, as in tensorQTL. For counts it is the natural log of the fold change.
With kinship both are by generalised least squares, and both take the mean for a missing call, as GEMMA does.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from mobs_cli.stats.association.pair_inputs import (
    ExactColumns,
    OtherColumn,
    PairStatistic,
    PreparedVariants,
    once_for_each,
)
from mobs_cli.stats.null.kinship import Kinship
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.regression import RIDGE
from mobs_cli.stats.null.residualiser import COLLINEAR, Residualiser
from mobs_cli.stats.special import snap_to_grid

LEFT_OUT_AT_ONCE = 600_000
SCORING_STEPS = 8


def slopes(
    gy: np.ndarray, gg: np.ndarray, yy: np.ndarray | float, squares: np.ndarray, freedom: np.ndarray | float
) -> np.ndarray:
    """Give (3, variants) slopes, standard errors and p-values, from the residuals' cross-products.

    `squares` are the genotypes' before the covariates. A variant that those explain gets nan.
    """
    gg = np.where((gg <= COLLINEAR * squares) | (freedom < 1), np.nan, gg)
    beta = gy / gg
    error = np.sqrt(np.maximum(yy - beta * gy, 0) / (gg * freedom))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([beta, error, 2 * stdtr(freedom, -np.abs(beta) / error)])


def _log_fold_changes(g: np.ndarray, counts: np.ndarray, expected: np.ndarray, freedom: float) -> np.ndarray:
    """Fit (2, variants) slopes and standard errors of the log mean, on (variants, samples) residual dosages.

    The null model's means are the offset, and only the intercept is fitted again. A weak prior keeps the
    slope finite where the carriers have no reads. Pearson's statistic scales the error, because the null
    model's dispersion includes the variant's own effect.
    """
    offsets, dispersions = expected.T
    intercept, slope = np.zeros((2, len(g), 1))
    for _ in range(SCORING_STEPS):
        means = offsets * np.exp(np.clip(intercept + slope * g, -30, 30))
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


@once_for_each
def exact_eigenvectors(kinship: Kinship) -> ExactColumns:
    """Round the eigenvectors once. A process that forks workers again and again should ask first."""
    return ExactColumns(kinship.spectrum.vectors.astype(np.float64))


@once_for_each
def _covariates(null: NullModel) -> ExactColumns:
    return ExactColumns(null.basis)


class LeastSquares:
    """This regresses one response on many variants, or each of many responses on a variant of its own."""

    def __init__(self, values: np.ndarray, null: NullModel, weights: np.ndarray | None = None) -> None:
        """Take (responses, samples) `values`. One response may have (samples,) inverse variances."""
        units = np.nanmax(np.abs(values), axis=1)
        self.units, self._null = np.where(units > 0, units, 1), null
        self.absent, self._y = np.isnan(values), np.nan_to_num(values) / self.units[:, None]
        self._weights = None if weights is None else snap_to_grid(weights, np.float64, spare_bits=14)
        self.roots = np.ones(len(null.basis)) if self._weights is None else np.sqrt(self._weights)
        self._residualiser = null.residualiser if weights is None else null.residualiser.weighted(self.roots)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self._residualiser.row_residuals(self._y * self.roots)

    @cached_property
    def _columns(self) -> tuple[ExactColumns, ExactColumns]:
        """Give the residuals and the covariates in the form that the variants multiply."""
        y = ExactColumns((self._residuals * self.roots).T, paired=len(self._y) > 1)
        if self._weights is None:
            return y, _covariates(self._null)
        return y, ExactColumns(self._residualiser.basis * self.roots[:, None])

    def _products(self, variants: PreparedVariants) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the variants' products with the residuals, the covariates and themselves. No call is 0."""
        y, covariates = self._columns
        if self._weights is not None:
            gy, fitted = variants.products(y, covariates)
            return gy[:, 0], fitted, variants.weighted_squares(self._weights)
        if self._null in variants.shared:
            (gy,) = variants.products(y)
        else:
            gy, variants.shared[self._null] = variants.products(y, covariates)
        return gy[:, 0], variants.shared[self._null], variants.squares

    def on_called_samples(self, variants: PreparedVariants) -> np.ndarray:
        """Fit each variant on the samples that have a call, with the covariates fitted again."""
        (gy, fitted, squares), y, basis = self._products(variants), self._residuals, self._residualiser.basis
        (n, rank), absent = basis.shape, variants.absent
        gg, yy = squares - np.vecdot(fitted, fitted), np.zeros(len(variants)) + np.vecdot(y, y)
        freedom, y = (n - rank - 1.0) - absent, np.broadcast_to(y, (len(variants), n))
        for count in np.unique(absent[absent > 0]):
            alike = np.flatnonzero(absent == count)
            step = max(1, LEFT_OUT_AT_ONCE // (n + count * rank))
            for rows in np.split(alike, range(step, len(alike), step)):
                samples = np.flatnonzero(variants.patterns.take(rows).calls() < 0).reshape(-1, count) % n
                missed = [-basis[samples] @ fitted[rows][..., None], y[rows[:, None], samples][..., None]]
                lost, unseen = self._residualiser.left_out(samples, np.concatenate(missed, axis=2))
                gg[rows] -= lost[:, 0, 0]
                gy[rows] -= lost[:, 0, 1]
                yy[rows] -= lost[:, 1, 1]
                freedom[rows] += unseen
        return slopes(gy, gg, yy, squares, freedom)

    def with_mean_for_no_call(
        self, variants: PreparedVariants, heritability: np.ndarray | None
    ) -> np.ndarray:
        """Fit each variant on all the samples that have a value."""
        kinship, result = self._null.kinship, np.empty((3, len(variants)))
        plain = ~self.absent.any(axis=1) & (self._weights is None and not kinship)
        if plain.any():
            (gy, fitted, squares), y = self._products(variants), self._residuals
            if variants.absent.any():
                more_gy, more_fitted = variants.imputed_products(*self._columns)
                gy, fitted = gy + more_gy[:, 0], fitted + more_fitted
                squares = squares + variants.absent * variants.means**2
            gg = squares - np.vecdot(fitted, fitted)
            result = slopes(gy, gg, np.vecdot(y, y), squares, self._residualiser.freedom - 1.0)
        if kinship and kinship not in variants.shared:
            vectors = exact_eigenvectors(kinship)
            variants.shared[kinship] = variants.products(vectors)[0] + variants.imputed_products(vectors)[0]
        for response in np.flatnonzero(~plain).tolist():
            rows = slice(None) if len(plain) == 1 else slice(response, response + 1)
            dosages = variants.shared[kinship] if kinship else variants.dosages
            share = 0.0 if heritability is None else float(heritability[response])
            result[:, rows] = self._generalised(response, dosages[rows], share)
        return result

    def _generalised(self, response: int, dosages: np.ndarray, heritability: float) -> np.ndarray:
        """Fit a response that has weights, relatives or missing values. With kinship, dosages are rotated.

        A sample without a value gets a covariate of its own, which is the same as leaving it out.
        """
        y, roots, residualiser = self._y[response], self.roots, self._residualiser
        indicators = (np.arange(len(y))[:, None] == np.flatnonzero(self.absent[response])).astype(np.float64)
        if kinship := self._null.kinship:
            roots = kinship.variances(heritability) ** -0.5
            residualiser = Residualiser(self._null.rotated_basis).weighted(roots)
            y, indicators = kinship.rotate(y), kinship.rotate(indicators)
        if indicators.size:
            residualiser = residualiser.extended(indicators * roots[:, None])
        dosages = dosages * roots
        g, y = residualiser.row_residuals(dosages), residualiser.residuals(y * roots)
        squares = np.vecdot(dosages, dosages)
        return slopes(np.vecdot(g, y), np.vecdot(g, g), y @ y, squares, residualiser.freedom - 1.0)

    def residual_dosages(self, variants: PreparedVariants) -> np.ndarray:
        """Give the (variants, samples) ALT counts less their weighted regression on the covariates."""
        dosages = variants.dosages * variants.units[:, None]
        return self._residualiser.row_residuals(dosages * self.roots) / self.roots

    def in_units(self, result: np.ndarray, variants: PreparedVariants) -> list[np.ndarray]:
        """Bring a fit's slopes and errors to the units of the response and the variants."""
        return [*(result[:2] * self.units / variants.units), result[2]]


class Regression(PairStatistic):
    """BETA is the change in the adjusted response for each ALT copy, and P_LINEAR is its t test."""

    columns = ("BETA", "SE", "P_LINEAR")
    needs = ("linear", "null")

    @property
    def packed(self) -> bool:
        return not self.null.kinship

    @cached_property
    def _fit(self) -> LeastSquares:
        return LeastSquares(np.asarray(self.traits.linear), self.null, self.traits.weights)

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        fit = self._fit
        if self.null.kinship:
            return fit.in_units(fit.with_mean_for_no_call(variants, self.traits.heritability), variants)
        return fit.in_units(fit.on_called_samples(variants), variants)


class Slope(PairStatistic):
    """P_SLOPE is the t test of SLOPE, which tensorQTL calls pval_nominal. For counts it is a score test."""

    columns = ("SLOPE", "SLOPE_SE", "P_SLOPE")
    needs = ("measured", "null")

    @property
    def packed(self) -> bool:
        return not self.null.kinship and self.traits.weights is None and self.traits.expected_counts is None

    @cached_property
    def _fit(self) -> LeastSquares:
        values = np.asarray(self.traits.measured)
        if self.traits.expected_counts is None:
            return LeastSquares(values, self.null, self.traits.weights)
        means, dispersions = self.traits.expected_counts.T
        return LeastSquares(values / means, self.null, means / (1 + means * dispersions))

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        traits = self.traits
        if traits.measured is traits.linear and self.packed and not variants.absent.any():
            return [column(name) for name in Regression.columns]  # the same fit, to the last bit
        fit = self._fit
        result = fit.in_units(fit.with_mean_for_no_call(variants, traits.heritability), variants)
        if traits.expected_counts is not None:
            tested, freedom = ~np.isnan(result[0]), self.null.residualiser.freedom - 1.0
            g, counts = fit.residual_dosages(variants)[tested], np.asarray(traits.measured)[0]
            result[0][tested], result[1][tested] = _log_fold_changes(
                g, counts, traits.expected_counts, freedom
            )
        return result

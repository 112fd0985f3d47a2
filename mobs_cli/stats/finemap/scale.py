"""Remove effects on the mean so that they leave one spread, on a scale estimated from the ranks alone.

Ranking a mixture of genotypes squeezes some more than others, and on a raw scale the spread usually grows
with the mean. Either makes an ordinary eQTL look like a variance QTL. In the linear transformation model
(Cuzick 1988), some rising function of the values is a regression plus normal noise. This module finds it.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from mobs_cli.stats.association.features import rank_features
from mobs_cli.stats.finemap.conditional import centred
from mobs_cli.stats.null.adjust import rearrange
from mobs_cli.stats.null.residualiser import Residualiser

ROUNDS = 8
GRID, CENTRES = 96, 64


def _mixture_quantiles(means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the quantiles of a value drawn from a normal with SD 1 about any one of `means`."""
    # Many samples are summed up by the means of equal slices, which keeps the cost from growing with them.
    edges = np.linspace(0, len(means), min(CENTRES, len(means)) + 1).astype(np.intp)
    sizes = np.diff(edges)
    centres = np.add.reduceat(np.sort(means), edges[:-1]) / sizes
    grid = np.linspace(centres[0] - 5, centres[-1] + 5, GRID)
    below = ndtr(grid[:, None] - centres) @ (sizes / len(means))
    return np.interp(ndtri(shares), ndtri(np.clip(below, 1e-12, 1 - 1e-12)), grid)  # nearly a straight line


def stabilised(values: np.ndarray, regressors: Residualiser, rng: np.random.Generator) -> np.ndarray:
    """Put `values` on the scale where their residuals from the `regressors` are standard normal.

    It alternates between the regression, and giving each rank the quantile that the regression expects of it.
    Tied values, such as zeros, stand for an interval, and each is drawn from its own sample's normal within
    that (Dunn and Smyth's randomised quantile residuals, 1996).
    """
    n = len(values)
    _, level, sizes = np.unique(values, return_inverse=True, return_counts=True)
    tied, draws = np.flatnonzero(sizes[level] > 1), rng.random(n)
    upper = np.cumsum(sizes)[level]
    lower = upper - sizes[level]
    shares = np.clip(np.concatenate([(lower + upper) / 2, lower[tied], upper[tied]]) / n, 1e-9, 1 - 1e-9)
    y = rearrange(ndtri((np.arange(n) + 0.5) / n), level + draws)
    for _ in range(ROUNDS):
        means = y - regressors.residuals(y)
        means /= max((y - means).std(), 1e-3 * y.std())
        y, start, end = np.split(_mixture_quantiles(means, shares), [n, n + len(tied)])
        low, high = ndtr(start - means[tied]), ndtr(end - means[tied])
        y[tied] = np.clip(means[tied] + ndtri(low + draws[tied] * (high - low)), start, end)
    return y


def rank_slopes(residuals: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Return what to add to least-squares slopes on (k, samples) `regressors`, so that ranks show no shift.

    With skewed noise, least squares' small errors move the sharp edge of a genotype's values, and ranks see
    that as a change of spread. This is Jaeckel's estimate (1972) with normal scores, by damped Newton steps.
    """
    n = len(residuals)
    scores, solve = ndtri((np.arange(n) + 0.5) / n), np.linalg.pinv(regressors, rcond=1e-3)
    slopes, step = np.zeros(len(regressors)), float(np.ptp(np.quantile(residuals, [0.25, 0.75]))) / 1.35
    best = scores @ np.sort(residuals)  # the dispersion, which is convex in the slopes
    for _ in range(ROUNDS):
        trial = slopes + step * (rearrange(scores, residuals - slopes @ regressors) @ solve)
        if (dispersion := scores @ np.sort(residuals - trial @ regressors)) < best:
            slopes, best = trial, dispersion
        else:
            step /= 2
    return slopes


def shift_rates(residuals: np.ndarray) -> np.ndarray:
    """Return how fast each rank feature's mean moves when some samples shift, over the first one's rate.

    For normal residuals all but the first are near 0.
    """
    ascending = np.sort(residuals)
    step = 0.1 * np.ptp(np.quantile(ascending, [0.25, 0.75]))
    rates = np.array(
        [
            np.mean(np.interp(ascending + step, ascending, row) - np.interp(ascending - step, ascending, row))
            for row in rank_features(ascending)
        ]
    )
    return rates / rates[0] if rates[0] > 0 else np.zeros(len(rates))


def shift_noise(residuals: np.ndarray) -> np.ndarray:
    """Return the factor by which estimating a shift raises each rank feature's SD along that regressor.

    `rank_slopes` zeroes the first feature there, and each other one inherits that noise in proportion to its
    `shift_rates` (Randles 1982).
    """
    return np.hypot(1, shift_rates(residuals))


def log_sd_slope(counts: np.ndarray, residuals: np.ndarray) -> float:
    """Fit the slope of ln SD on a centred ALT count, as a gamma GLM of the absolute residuals."""
    counts, sizes, slope = counts.astype(np.float64), np.abs(residuals), 0.0
    for _ in range(8):
        scaled = sizes * np.exp(-slope * counts)
        slope += float(np.clip(counts @ scaled / max(scaled.mean() * (counts @ counts), 1e-300), -0.5, 0.5))
    return slope


def call_variances(genotypes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the variance that uncertain calls add to each sample's residual. It is 0 for hard calls.

    `genotypes` are the signals' (2, signals, samples) `expected_genotypes`, and `slopes` their (2, signals)
    effects. Carriers are usually the less certain, so this variance would pass for a variance QTL.
    """
    dosage, one = np.nan_to_num(genotypes).astype(np.float64)
    two = (dosage - one) / 2
    at_one, at_two = slopes.sum(axis=0)[:, None], 2 * slopes[0, :, None]
    variances = at_one**2 * one * (1 - one) + at_two**2 * two * (1 - two) - 2 * at_one * at_two * one * two
    return np.maximum(variances, 0).sum(axis=0)


class MeanEffects:
    """Fits and removes the effects of some variants on the mean, with their dominance."""

    def __init__(self, covariates: Residualiser, genotypes: np.ndarray, *more: np.ndarray) -> None:
        """Take the variants' (2, variants, samples) `expected_genotypes`, and any `more` regressors."""
        self._covariates, self._genotypes = covariates, genotypes
        codes = centred(genotypes.copy()).reshape(-1, genotypes.shape[2])
        self.rows = np.vstack([codes.astype(np.float64), *more])
        """The regressors are the variants' ALT counts, then their heterozygotes, and then the rest."""
        self._adjusted = covariates.residuals(self.rows)
        vectors, lengths, rotation = np.linalg.svd(self._adjusted.T, full_matrices=False)
        kept = lengths > 1e-3 * lengths.max(initial=1)
        self.span = vectors[:, kept]
        """These orthonormal columns are what the regressors add to the covariates."""
        self.regressors = Residualiser(np.hstack([covariates.basis, self.span]))
        self._solve = (self.span / lengths[kept]) @ rotation[kept]  # values @ this are their slopes

    def __len__(self) -> int:
        return len(self.rows)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of the effects, by least squares."""
        return values @ self._solve @ self.rows

    def remove(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `values` less the effects, their residuals from the covariates too, and the slopes."""
        # One wild value would throw least squares too far off for the rank steps to come back.
        low, high = np.quantile(values, [0.02, 0.98])
        clipped = np.clip(values, 2 * low - high, 2 * high - low) if high > low else values
        residuals = self.regressors.residuals(clipped)
        slopes = clipped @ self._solve + rank_slopes(residuals, self._adjusted)
        rest, codes = values - slopes @ self.rows, 2 * self._genotypes.shape[1]
        if (added := call_variances(self._genotypes, slopes[:codes].reshape(2, -1))).any():
            total = residuals @ residuals / max(self.regressors.freedom, 1)
            noise = max(total - added.mean(), 0.1 * total)
            rest -= self._covariates.residuals(rest) * (1 - np.sqrt(noise / (noise + added)))
        return rest, residuals, slopes

"""Test genotype by covariate, y = covariates + g + g x c, for each variant of a window.

A covariate that changes an effect usually changes the spread too, and so may the variant. Least squares then
gives too small an error. So the test uses each sample's own squared residual (White's sandwich), and its null
comes from flipping the residuals' signs, which keeps every sample's spread (the wild score bootstrap of Kline
and Santos 2012). Permutations would not.
"""

import numpy as np

from mobs_cli.stats.finemap.conditional import Whitening
from mobs_cli.stats.null.residualiser import COLLINEAR_ROUNDED, Residualiser

FEWEST_INFORMATIVE = 8
"""A product that rests on fewer samples than this, in effect, is not tested: one outlier could decide it."""
VARIANTS_AT_ONCE = 256


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("vn,vn->v", one, other)


def interaction_scores(
    dosages: np.ndarray,
    covariate: np.ndarray,
    y: np.ndarray,
    covariates: Residualiser,
    weights: np.ndarray,
    signs: np.ndarray,
    whitening: Whitening,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each variant's robust z-score or nan, and the window's statistic, observed and for each flip.

    The statistic is ln of the mean of exp(z² / 2), with the variants' `weights`. `dosages` are centred
    (variants, samples), `covariates` span `covariate` too, and `signs` are (flips, samples).
    """
    covariate = ((covariate - covariate.mean()) / covariate.std()).astype(np.float32)
    covariates = whitening.covariates(covariates)
    y = covariates.residuals(whitening.rows(y))
    y = (y / (y.std() or 1.0)).astype(np.float32)
    # Each sample's residual keeps this share of its variance.
    kept = np.maximum(1 - covariates.leverage, 0.05).astype(np.float32)
    flips = signs.astype(np.float32).T
    z = np.full(len(dosages), np.nan)
    flipped = np.zeros(len(signs))
    for start in range(0, len(dosages), VARIANTS_AT_ONCE):
        g = dosages[start : start + VARIANTS_AT_ONCE]
        g, product = whitening.rows(g), whitening.rows(g * covariate)
        whole, whole_product = _dot(g, g), _dot(product, product)
        g, product = covariates.residuals(g), covariates.residuals(product)
        squares = _dot(g, g)
        g /= np.sqrt(np.where(squares > COLLINEAR_ROUNDED * whole, squares, np.inf))[:, None]
        product -= g * _dot(product, g)[:, None]
        information, squared = _dot(product, product), product * product
        tested = (squares > COLLINEAR_ROUNDED * whole) & (information > COLLINEAR_ROUNDED * whole_product)
        tested &= information**2 >= FEWEST_INFORMATIVE * _dot(squared, squared)  # Kish's effective size
        g, product = g[tested], product[tested]
        rows = start + np.flatnonzero(tested)

        rest = y - g * (g @ y)[:, None]  # with the variant's main effect removed
        terms = product * rest / np.sqrt(np.maximum(kept - g * g, 0.05))  # as in HC2
        length = np.sqrt(np.maximum(_dot(terms, terms), 1e-30))
        z[rows] = _dot(product, rest) / length
        # A sum of random signs with unit weights stays far below 13, where float32's exp would overflow.
        halves = np.square((terms / (length[:, None] * np.float32(np.sqrt(2)))) @ flips)
        flipped += weights[rows].astype(np.float32) @ np.exp(halves, out=halves)
    tested = ~np.isnan(z)
    if not tested.any():
        return z, np.empty(0)
    observed = np.logaddexp.reduce(z[tested] ** 2 / 2 + np.log(weights[tested]))
    return z, np.append(observed, np.log(flipped)) - np.log(weights[tested].sum())

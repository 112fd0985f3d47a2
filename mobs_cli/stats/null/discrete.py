"""This module fits what each sample's covariates lead one to expect of count, binary and label columns.

The columns form a chain. Each is regressed on the covariates and on the columns before it, so a dependence
that everyone shares is part of the null model, and so is one that a covariate changes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import betainc, chdtrc, expit

from mobs_cli.stats.null.adjust import unit_columns, winsorised
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.null.leftover import LeftoverTest
from mobs_cli.stats.null.model import WARNING_LEVEL
from mobs_cli.stats.null.regression import fit_counts, fit_events

MISFIT_LEVEL = 0.01
OUTLIER_LEVEL, MOST_REFITS = 0.05, 6
"""This is the chance that negative binomial counts have one that is taken for an outlier."""


def _chances(column: Column) -> np.ndarray:
    """Give each sample's chance of each level of a label, as (samples, levels)."""
    log_odds = np.asarray(column.expected)
    ones = np.ones((len(log_odds), 1))
    return np.hstack([ones, expit(-log_odds).cumprod(axis=1)]) * np.hstack([expit(log_odds), ones])


def _chances_below(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Give the (2, samples) negative binomial chances of fewer reads than each sample has, and of no more."""
    means, dispersions = expected.T
    return betainc(1 / dispersions, np.add.outer([1e-300, 1], counts), 1 / (1 + means * dispersions))


def random_quantiles(y: np.ndarray, column: Column, rng: np.random.Generator) -> np.ndarray:
    """Place each value in its sample's distribution, uniformly if that is right (Dunn and Smyth 1996)."""
    if column.levels:
        chances, seen = _chances(column), (np.arange(len(y)), y.astype(np.intp))
        return chances.cumsum(axis=1)[seen] - rng.random(len(y)) * chances[seen]
    whole = np.floor(y + rng.random(len(y)))  # a fraction is the chance of one more read
    low, high = _chances_below(whole, np.asarray(column.expected))
    return high - rng.random(len(y)) * (high - low)


def one_kernel_fits(y: np.ndarray, column: Column) -> bool:
    """Say whether counts look negative binomial: no second mode by Neyman's smooth test, and no outlier."""
    places = random_quantiles(y, column, np.random.default_rng(0))
    # The fitted mean and dispersion have used up the first two polynomials.
    degrees = np.arange(3, 7)
    sums = np.polynomial.legendre.legvander(2 * places - 1, degrees[-1])[:, degrees].sum(axis=0)
    smooth = chdtrc(len(degrees), sums**2 @ (2 * degrees + 1) / len(y))
    return bool(min(smooth, 2 * len(y) * min(places.min(), 1 - places.max())) > MISFIT_LEVEL)


def working_response(
    y: np.ndarray, column: Column, sizes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give a count or binary column values and weights, whose weighted regression is the score test.

    A slope is in counts per unit of size factor at average covariates, or in log odds of the second level.
    """
    if column.levels:
        chance = _chances(column)[:, 1].clip(1e-6, 1 - 1e-6)
        weights = chance * (1 - chance)
        return (y - chance) / weights, weights / weights.mean()
    means, dispersions = np.asarray(column.expected).T
    weights = means / (1 + means * dispersions)
    return y / means * np.mean(means / (1 if sizes is None else sizes)), weights / weights.mean()


def _as_predictors(y: np.ndarray, column: Column) -> np.ndarray:
    """Turn a column into (samples, k) predictors of the later ones."""
    if column.levels:
        return (y[:, None] == np.arange(1, len(column.levels))).astype(np.float64)
    # The posterior mean of the sample's true rate, which allows for how little a shallow sample says.
    means, dispersions = np.asarray(column.expected).T
    return np.log((1 + y * dispersions) / (1 + means * dispersions))[:, None]


def _fit_usual_counts(y: np.ndarray, *arguments: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Run `fit_counts` with outliers replaced by their means, as DESeq2 does. The mixture still sees them.

    A few of them would raise the mean and dispersion of whichever population they fell in, and the others
    there would then all look low, along with every variant that follows ancestry.
    """
    outliers = np.zeros(len(y), bool)
    expected, chosen = fit_counts(y, *arguments)
    for _ in range(MOST_REFITS):
        low, high = _chances_below(y, expected)
        more = ~outliers & (2 * len(y) * np.minimum(1 - low, high) < OUTLIER_LEVEL)
        if not more.any():
            break
        outliers |= more
        expected, chosen = fit_counts(np.where(outliers, expected[:, 0], y), *arguments)
    return expected, chosen


def fit_columns(
    y: np.ndarray,
    columns: Sequence[Column],
    basis: np.ndarray,
    confounders: np.ndarray,
    sizes: np.ndarray | None,
) -> tuple[list[Column], list[int]]:
    """Give the columns their `expected` values, and list the `confounders` that change a dispersion.

    `y` is (samples, columns), with the continuous ones already adjusted. `basis` is the null model's, and
    `confounders` is (samples, ...): whatever may also bend a mean, or change a dispersion or a dependence.
    """
    n = len(y)
    terms = winsorised(confounders) * np.sqrt(n)
    earlier = y[:, [column.continuous for column in columns]]
    fitted, spreading = list(columns), []
    for place, column in enumerate(columns):
        if column.continuous:
            continue
        values, before = y[:, place], winsorised(earlier) * np.sqrt(n)
        design = np.hstack([basis * np.sqrt(n), before])
        products = (before[:, :, None] * terms[:, None, :]).reshape(n, -1)
        candidates = unit_columns(np.hstack([terms, terms**2, terms**3, before**2, products])) * np.sqrt(n)
        if column.levels:
            steps = range(len(column.levels) - 1)
            expected = np.column_stack(
                [fit_events(values == i, values >= i, design, candidates) for i in steps]
            )
        else:
            expected, chosen = _fit_usual_counts(
                values, np.ones(n) if sizes is None else sizes, design, candidates, terms
            )
            spreading += chosen
        fitted[place] = replace(column, expected=expected)
        earlier = np.hstack([earlier, _as_predictors(values, fitted[place])])
    return fitted, spreading


def unmodelled_covariate(
    y: np.ndarray, column: Column, confounders: np.ndarray, rng: np.random.Generator
) -> int | None:
    """Find a column of `confounders` on which the values still depend, beyond what the regression expects."""
    if not confounders.shape[1]:
        return None
    test = LeftoverTest(confounders)
    worst, p = test.worst(random_quantiles(y, column, rng), rng.random(len(y)))
    return test.columns[worst][0] if p < WARNING_LEVEL else None


def count_weights(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Give one over the negative binomial variance of count / size, with the dispersion from moments."""
    rate = counts.sum() / sizes.sum()
    dispersion = max(np.mean((counts / sizes - rate) ** 2 - rate / sizes) / rate**2, 0)
    weights = 1 / (1 / (rate * sizes) + dispersion)
    return weights / weights.mean()

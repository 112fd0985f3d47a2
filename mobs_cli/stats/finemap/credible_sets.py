"""Compute each variant's Bayes factor for causing a signal, by the signal's kind, and credible sets.

With one cause, a variant's posterior probability is its prior weight times its Bayes factor, scaled to add
up to 1 over the window (Maller et al. 2012). These factors come from likelihoods. The score statistics that
find a signal would not do, as they are calibrated only for no effect.
"""

import numpy as np
from scipy.special import gammaln

COVERAGE = 0.95
EFFECT_VARIANCE = 0.2
"""One SD of genotype has an effect with this prior variance, over the residual's. It is SuSiE's default."""
DOMINANT_SHARE = 0.1
"""A mean effect has this prior probability of not being additive."""
LOG_RATIOS, RATIO_SPREAD = np.linspace(-1.2, 1.2, 49), 0.4
"""An allele's effect on ln SD is integrated over this grid, under a normal prior with this SD."""
STEPS = 64
"""For that integral a dosage is rounded to so many steps an allele, which leaves hard calls exact."""
BINS, BIN_PRIORS = 10, (2.0, 10.0)
"""A shape is a histogram over the deciles, with so many prior samples a bin: for large and small changes."""


def mean_log_factors(shares: np.ndarray, information: np.ndarray, freedom: int) -> np.ndarray:
    """Return ln BF of a linear model with normal effects and unknown variance (Servin and Stephens 2007).

    `shares` are the (2, variants) partial r² of the additive and the dominance code, and `information` their
    sums of squares, each over its own variance.
    """
    prior = EFFECT_VARIANCE * information
    explained = np.minimum(np.cumsum(shares * prior / (1 + prior), axis=0), 1 - 1e-9)
    additive, both = -0.5 * np.cumsum(np.log1p(prior), axis=0) - 0.5 * freedom * np.log1p(-explained)
    return np.logaddexp(additive + np.log1p(-DOMINANT_SHARE), both + np.log(DOMINANT_SHARE))


def _level_sums(levels: np.ndarray, count: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Count, or add up the samples' weights, at each of the (variants, samples) `levels` below `count`."""
    return np.array([np.bincount(row, weights, count) for row in levels])


def variance_log_factors(dosages: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return ln BF that each ALT allele multiplies the SD of normal `y`, whose mean is 0, by one factor.

    The (variants, samples) `dosages` may be centred, and have their variant's mean for a missing call.
    """
    levels = np.rint((dosages - dosages.min(axis=1, keepdims=True)) * STEPS).astype(np.uint8)
    copies = np.arange(2 * STEPS + 1) / STEPS
    # With centred copies the SDs' product is constant. Integrating the overall SD out then leaves a power
    # of the weighted sum of squares.
    weighted = _level_sums(levels, len(copies), y * y) @ np.exp(-2 * np.outer(copies, LOG_RATIOS))
    weighted *= np.exp(2 * np.outer(levels.mean(axis=1) / STEPS, LOG_RATIOS))
    prior = np.exp(-0.5 * (LOG_RATIOS / RATIO_SPREAD) ** 2)
    log_ratio = -0.5 * len(y) * np.log(weighted / (y @ y))
    peak = log_ratio.max(axis=1)
    return peak + np.log(np.exp(log_ratio - peak[:, None]) @ (prior / prior.sum()))


def shape_log_factors(calls: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return ln BF that each genotype has its own histogram of `y`, under Dirichlet priors.

    It is MOBS's factor for a change in the weights, with the deciles as its components. Soft calls are
    rounded, as sharing a sample among genotypes would blur the histograms more than a few wrong calls do.
    """
    bins = np.argsort(np.argsort(y, kind="stable")) * BINS // len(y)
    cells = _level_sums((calls + 1) * BINS + bins.astype(np.int8), 4 * BINS)  # missing calls come first
    counts = cells.reshape(len(calls), 4, BINS).swapaxes(0, 1)[1:]
    steps, pooled, factors = np.arange(len(y) + 1), counts.sum(axis=0), []
    for prior in BIN_PRIORS:
        cell, total = (gammaln(start + steps) - gammaln(start) for start in (prior, BINS * prior))
        apart = cell[counts].sum(axis=(0, 2)) - total[counts.sum(axis=2)].sum(axis=0)
        factors.append(apart - cell[pooled].sum(axis=1) + total[pooled.sum(axis=1)])
    return np.logaddexp.reduce(factors) - np.log(len(BIN_PRIORS))


def log_sum_exp(values: np.ndarray) -> float:
    """Return ln of the sum of exp(values). SciPy's takes several times as long on a window's variants."""
    peak = values.max()
    return float(peak + np.log(np.exp(values - peak).sum()))


def posterior(log_odds: np.ndarray) -> np.ndarray:
    odds = np.exp(log_odds - log_odds.max())
    return odds / odds.sum()


def credible_set(probabilities: np.ndarray) -> np.ndarray:
    """Return the fewest variants that hold `COVERAGE`, likeliest first, with all that tie with the last."""
    order = np.argsort(-probabilities, kind="stable")
    last = min(int(np.searchsorted(np.cumsum(probabilities[order]), COVERAGE)), len(order) - 1)
    return order[: np.count_nonzero(probabilities >= probabilities[order[last]] * (1 - 1e-9))]

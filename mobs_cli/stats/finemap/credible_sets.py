"""Each variant's Bayes factor for being the cause of a signal, by the signal's kind, and credible sets.

With one cause, a variant's posterior probability is its prior weight times its Bayes factor, scaled to add
up to 1 over the window (Maller et al. 2012). These factors come from likelihoods. The score statistics that
find a signal would not do, as they are calibrated only for no effect.
"""

import numpy as np
from scipy.special import gammaln

COVERAGE = 0.95
EFFECT_VARIANCE = 0.2
"""The prior variance of a mean effect of one SD of genotype, over the residual's. It is SuSiE's default."""
DOMINANT_SHARE = 0.1
"""The prior probability that a mean effect is not additive."""
LOG_RATIOS, RATIO_SPREAD = np.linspace(-1.2, 1.2, 49), 0.4
"""ln of the factor by which an allele multiplies the SD: the grid of its integral, and its prior SD."""
BINS, BIN_PRIORS = 10, (2.0, 10.0)
"""A shape is a histogram over the deciles, with so many prior samples a bin: for large and small changes."""


def mean_log_factors(shares: np.ndarray, information: np.ndarray, freedom: int) -> np.ndarray:
    """ln BF of a normal linear model with normal effects and an unknown variance (Servin and Stephens 2007).

    `shares` are the (2, variants) partial r² of the additive and the dominance code, and `information` their
    sums of squares, each over its own variance.
    """
    prior = EFFECT_VARIANCE * information
    explained = np.minimum(np.cumsum(shares * prior / (1 + prior), axis=0), 1 - 1e-9)
    additive, both = -0.5 * np.cumsum(np.log1p(prior), axis=0) - 0.5 * freedom * np.log1p(-explained)
    return np.logaddexp(additive + np.log1p(-DOMINANT_SHARE), both + np.log(DOMINANT_SHARE))


def _by_genotype(calls: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(4, variants, k): sums of the (samples, k) columns over 0, 1 and 2 copies, and over missing calls."""
    columns = columns.astype(np.float32)
    return np.stack([(calls == level).astype(np.float32) @ columns for level in (0, 1, 2, -1)]).astype(float)


def variance_log_factors(calls: np.ndarray, y: np.ndarray) -> np.ndarray:
    """ln BF that each ALT allele multiplies the SD of normal `y`, whose mean is 0, by one factor."""
    sums = _by_genotype(calls, np.column_stack([np.ones(len(y)), y * y]))
    counts, squares = sums[..., 0], sums[..., 1]
    mean = (counts[1] + 2 * counts[2]) / np.maximum(counts[:3].sum(axis=0), 1)
    # With centred copies the SDs' product is constant, and a missing call takes the mean genotype's SD.
    # Integrating the overall SD out leaves a power of the weighted sum of squares.
    weighted = squares[:3].T @ np.exp(-2 * np.outer(np.arange(3), LOG_RATIOS))
    weighted = weighted * np.exp(2 * np.outer(mean, LOG_RATIOS)) + squares[3, :, None]
    prior = np.exp(-0.5 * (LOG_RATIOS / RATIO_SPREAD) ** 2)
    log_ratio = -0.5 * len(y) * np.log(weighted / (y @ y))
    peak = log_ratio.max(axis=1)
    return peak + np.log(np.exp(log_ratio - peak[:, None]) @ (prior / prior.sum()))


def shape_log_factors(calls: np.ndarray, y: np.ndarray) -> np.ndarray:
    """ln BF that each genotype has its own histogram of `y`, under Dirichlet priors.

    It is MOBS's factor for a change in the weights, with the deciles as its components.
    """
    bins = np.argsort(np.argsort(y, kind="stable")) * BINS // len(y)
    counts = _by_genotype(calls, bins[:, None] == np.arange(BINS))[:3].round().astype(np.intp)
    steps, pooled, factors = np.arange(len(y) + 1), counts.sum(axis=0), []
    for prior in BIN_PRIORS:
        cell, total = (gammaln(start + steps) - gammaln(start) for start in (prior, BINS * prior))
        apart = cell[counts].sum(axis=(0, 2)) - total[counts.sum(axis=2)].sum(axis=0)
        factors.append(apart - cell[pooled].sum(axis=1) + total[pooled.sum(axis=1)])
    return np.logaddexp.reduce(factors) - np.log(len(BIN_PRIORS))


def posterior(log_odds: np.ndarray) -> np.ndarray:
    odds = np.exp(log_odds - log_odds.max())
    return odds / odds.sum()


def credible_set(probabilities: np.ndarray) -> np.ndarray:
    """The fewest variants that hold `COVERAGE`, likeliest first. Those that tie with the last are all in."""
    order = np.argsort(-probabilities, kind="stable")
    last = min(int(np.searchsorted(np.cumsum(probabilities[order]), COVERAGE)), len(order) - 1)
    return order[: np.count_nonzero(probabilities >= probabilities[order[last]] * (1 - 1e-9))]

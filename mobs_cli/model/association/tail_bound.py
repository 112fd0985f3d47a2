"""A floor under a fitted p-value, for when a few samples carry the statistic.

An outlier who alone carries a variant gives a z-score of 6, which a normal tail puts at 1e-9. Yet one shuffle
in n puts that value back on that sample, and a thousand shuffles see too few of those for a tail to be fitted
to them. The cumulants of the shuffled statistic know it, and they are those of the response's own values.
"""

import numpy as np

from mobs_cli.model.association.regressors import FeatureTest, Regressors, arranged, genotype_rows

TILTS = np.geomspace(1 / 32, 4, 43)
"""Multiples of the tilt that would be best for a normal response. A heavy tail wants a far smaller one."""
HEAVIER = np.log(2)
"""There is a floor only where the tail is at least twice a normal one."""


def log_floor(regressors: Regressors, test: FeatureTest, factors: np.ndarray, weights: np.ndarray) -> float:
    """ln of a p-value that the window's can't fall far below, or -inf where a fitted tail is safe.

    `factors` are the patterns' observed log factors, and `weights` add to 1. Along the direction in which the
    best variant differs, its statistic is a sum over samples. Dealing the responses out at random reaches
    that sum with a chance near exp(-I) / sqrt(pi I), where I is the Chernoff exponent. As many variants as
    the best one stands for could each have done so.
    """
    with np.errstate(divide="ignore"):
        terms = factors + np.log(weights)
    best = int(terms.argmax())
    log_variants = factors[best] - np.logaddexp.reduce(terms)

    a, h = genotype_rows(regressors.patterns.take(slice(best, best + 1)), np.float64)[:, 0]
    p, q, r, _ = regressors.loadings(test)[:, best].astype(np.float64)
    _, example, level, sizes = np.unique(
        a + 1j * h, return_index=True, return_inverse=True, return_counts=True
    )
    codes = np.stack([p * a + q * h, r * h])
    codes -= codes.mean(axis=1, keepdims=True)
    features = arranged(test, None, regressors.null)[:, 0].astype(np.float64)
    # (levels, samples): what each sample's response would add to the sum if it fell on each level
    scores = codes[:, example].T @ (codes @ features.T) @ features
    observed, variance = scores[level, np.arange(len(a))].sum(), sizes @ scores.var(axis=1)
    if not variance > 0:
        return -np.inf

    highest, exponent = scores.max(axis=1, keepdims=True), 0.0
    for tilts in np.array_split(TILTS * observed / variance, 1 + len(TILTS) * scores.size // 1_000_000):
        means = np.exp(tilts[:, None, None] * (scores - highest)).mean(axis=2)
        cumulants = (np.log(means) + tilts[:, None] * highest.T) @ sizes
        exponent = max(exponent, (tilts * observed - cumulants).max(initial=0))
    if observed**2 / (2 * variance) - exponent < HEAVIER:
        return -np.inf
    return float(log_variants - exponent - np.log(np.pi * max(exponent, 1)) / 2)

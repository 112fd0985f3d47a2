"""Functions of a response's ranks that tell a change of mean, of variance and of shape apart.

Rank-normal makes the pooled distribution one smooth bell, and a mixture fitted to it has no modes left to
move. The ranks still hold the change, and these features read it. They are ours, not the paper's: Neyman's
smooth test, with the normal score and its square in the place of the first two polynomials.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

HIGHEST_DEGREE = 6
"""Enough to follow three modes. Each further degree costs one more product, and some power."""
SPENT = 1e-6
"""With few distinct values, a feature that those before it explain but for this share is left at 0."""


@dataclass(frozen=True)
class Effect:
    """A kind of effect. A variant's log Bayes factor for it is half the sum of its squared z-scores."""

    features: slice
    """Its rows of `rank_features`."""
    coding: str
    """`additive` regresses each feature on the ALT count; `genotypic` adds the heterozygotes' indicator."""
    weight: float
    """Its share of a combined test, a weighted mean of 1/p. Most real effects are additive."""


EFFECTS = {
    "mean": Effect(slice(0, 1), "additive", 0.52),
    "dominance": Effect(slice(0, 1), "genotypic", 0.16),
    "variance": Effect(slice(1, 2), "additive", 0.26),
    "shape": Effect(slice(2, HIGHEST_DEGREE), "additive", 0.06),
}


def rank_features(y: np.ndarray) -> np.ndarray:
    """(6, samples) uncorrelated rows of mean 0 and variance 1. Tied samples share their mean rank.

    They are the normal score, its square, and the Legendre polynomials 3 to 6 of the rank, each less its
    regression on those before it. So a small shift shows in the first alone, and a small change of spread
    not in the last four.
    """
    _, level, sizes = np.unique(y, return_inverse=True, return_counts=True)
    share = (np.cumsum(sizes) - sizes / 2) / len(y)
    # Working on the distinct values in order makes the rows the same numbers whatever the samples' order.
    rows = np.polynomial.legendre.legvander(2 * share - 1, HIGHEST_DEGREE).T.copy()
    rows[1] = ndtri(share)
    rows[2] = rows[1] ** 2
    weights = sizes / len(y)
    for degree, row in enumerate(rows[1:], 1):
        whole = weights @ row**2
        for _ in range(2):  # Gram-Schmidt needs the second pass to stay orthogonal
            row -= (rows[:degree] @ (weights * row)) @ rows[:degree]
        left = weights @ row**2
        row *= left**-0.5 if left > SPENT * whole else 0
    return rows[1:, level]

"""Declare the association tests, and compute the features of a response's ranks that they read.

Rank-normal makes the pooled distribution one smooth bell, and a mixture fitted to it has no modes left to
move. The ranks still hold the change, and these features read it. They are ours, not the paper's: Neyman's
smooth test, with the normal score and its square in the place of the first two polynomials.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

HIGHEST_DEGREE = 6
"""Six polynomials can follow three modes. Each further degree costs one more product, and some power."""
SPENT = 1e-6
"""With few distinct values, a feature that those before it explain but for this share is left at 0."""


@dataclass(frozen=True)
class AssociationTest:
    """Regresses some features of a response on a coding of the genotype.

    A variant's log Bayes factor is half the sum of the squared z-scores, each times its feature's variance.
    """

    name: str
    features: slice
    """The test reads these rows of a (features, samples) array that starts with `rank_features`."""
    coding: Literal["additive", "genotypic", "levels"]
    """`additive` is the ALT count, `genotypic` adds the heterozygotes' indicator, and `levels` has an
    indicator for each genotype, which makes the second-order form of MOBS."""
    weight: float
    """The test has this share of a combined test, which is a weighted mean of 1/p."""
    tau_mu: float = 0.0
    """This prior precision shrinks each of the `levels`."""


MEAN = AssociationTest("mean", slice(0, 1), "additive", 0.52)
DOMINANCE = AssociationTest("dominance", slice(0, 1), "genotypic", 0.16)
VARIANCE = AssociationTest("variance", slice(1, 2), "additive", 0.26)
SHAPE = AssociationTest("shape", slice(2, HIGHEST_DEGREE), "additive", 0.06)
RANK_TESTS = {test.name: test for test in (MEAN, DOMINANCE, VARIANCE, SHAPE)}
"""These tests need nothing but ranks. The mean has most weight, as most real effects are additive."""


def rank_features(y: np.ndarray) -> np.ndarray:
    """Return (6, samples) uncorrelated rows of mean 0 and variance 1. Tied samples share their mean rank.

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

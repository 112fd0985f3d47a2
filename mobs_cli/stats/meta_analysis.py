"""Compares and pools the estimates of several cohorts."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

PI0_CUT = 0.5
"""P-values above this are taken for nulls. It is the lambda of Storey (2002)."""


class MetaAnalysis(NamedTuple):
    """Holds each pair's pooled estimate and its error, its p-value, and the p-value of Cochran's Q."""

    estimate: np.ndarray
    error: np.ndarray
    p: np.ndarray
    p_heterogeneity: np.ndarray


def fixed_effect(estimates: np.ndarray, errors: np.ndarray) -> MetaAnalysis:
    """Pool (cohorts, pairs) estimates by their inverse variances. A pair that any cohort lacks gets nan."""
    weights = np.where((errors > 0) & np.isfinite(estimates), errors, np.nan) ** -2.0
    precision = weights.sum(axis=0)
    pooled = (weights * estimates).sum(axis=0) / precision
    q = (weights * (estimates - pooled) ** 2).sum(axis=0)
    return MetaAnalysis(
        pooled, precision**-0.5, chdtrc(1, pooled**2 * precision), chdtrc(len(weights) - 1, q)
    )


def pi1(p: np.ndarray) -> float:
    """Estimate the share of true effects among some p-values, as R's `1 - pi0est(p, lambda = 0.5)` does.

    The smoother that gives q-values their pi0 rests on the p-values near 1. Pairs that replicate well have
    none there, and it then fails or says that nothing is true.
    """
    return max(0.0, 1 - float(np.mean(p >= PI0_CUT)) / (1 - PI0_CUT))

"""Judge significance over many tests, by thresholds from permuted screens and by q-values."""

import numpy as np

from mobs_cli.stats.bayes_factors.adaptive import STRENGTH_BINS
from mobs_cli.stats.bayes_factors.kappa import bin_value

CUTS = 0.05 + np.arange(19) * 0.05  # computed as R's seq does, so that a p-value on a cut falls alike
CUTS[-1] = 0.95
SPLINE_FREEDOM = 3.0003284  # R asks smooth.spline for 3, and on these cuts its search stops here


def family_wise_threshold(maxima: np.ndarray, level: float) -> float | None:
    """Return the LOG10_BF that the best variant exceeds with probability at most `level`, with no signal.

    `maxima` has each permutation's best LOG10_BF. The result is None if there are too few for the level.
    """
    rank = int(level * (len(maxima) + 1) + 1e-9)
    return float(np.sort(maxima)[-rank]) if rank else None


def discoveries(
    observed: np.ndarray, permuted: np.ndarray, permutations: int, rate: float
) -> tuple[float | None, int]:
    """Find the lowest LOG10_BF with an empirical false discovery rate up to `rate`, and how many reach it.

    The arguments are `strength_histogram`s; `permuted` adds up all permutations. One false discovery is
    added to those seen, so that a rate is never 0 for want of permutations.
    """
    found, false = np.cumsum(observed[::-1])[::-1], np.cumsum(permuted[::-1])[::-1]
    passing = np.flatnonzero(((false + 1) / permutations <= rate * found) & (observed > 0))
    if not len(passing):
        return None, 0
    return float(bin_value(max(passing[0], 0.5), STRENGTH_BINS)), int(found[passing[0]])


def q_values(p: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's adjusted p-values."""
    order = np.argsort(p)[::-1]
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate(p[order] * (len(p) / np.arange(len(p), 0, -1)))
    return q


def null_share(p: np.ndarray) -> float:
    """Estimate pi0, the share of true nulls, as Storey and Tibshirani (2003) and R's qvalue do.

    The p-values from a cut upwards are mostly nulls. Their count over the width left is smoothed across
    cuts from 0.05 to 0.95, and read at the last. With no p-value past the last cut, or an estimate that is
    not positive, R stops. The share is then 1, which makes Storey's q-values Benjamini and Hochberg's.
    """
    if not len(p) or p.max() < CUTS[-1]:
        return 1.0
    shares = (p >= CUTS[:, None]).mean(axis=1) / (1 - CUTS)
    estimate = float(_spline_smoother(len(CUTS), SPLINE_FREEDOM)[-1] @ shares)
    return min(estimate, 1.0) if estimate > 0 else 1.0


def _spline_smoother(points: int, freedom: float) -> np.ndarray:
    """Return the matrix of a cubic smoothing spline on evenly spaced points, whose trace is `freedom`.

    It is (I + lambda K)^-1 in Reinsch's form, with K = D' R^-1 D for the second differences D.
    """
    differences = np.diff(np.eye(points), 2, axis=0)
    band = (4 * np.eye(points - 2) + np.eye(points - 2, k=1) + np.eye(points - 2, k=-1)) / 6
    roughness, axes = np.linalg.eigh(differences.T @ np.linalg.solve(band, differences))
    low, high = 1e-3, 1e6
    for _ in range(60):
        penalty = (low * high) ** 0.5
        kept = 1 / (1 + penalty * roughness)
        low, high = (penalty, high) if kept.sum() > freedom else (low, penalty)
    return (axes * kept) @ axes.T

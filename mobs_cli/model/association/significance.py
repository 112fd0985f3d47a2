"""Significance over many tests: thresholds for LOG10_BF from permuted screens, and q-values."""

import numpy as np

from mobs_cli.model.bayes_factors.adaptive import STRENGTH_BINS
from mobs_cli.model.bayes_factors.kappa import bin_value


def family_wise_threshold(maxima: np.ndarray, level: float) -> float | None:
    """With no signal, the best variant exceeds this with probability at most `level`.

    `maxima` has each permutation's best LOG10_BF. None if there are too few for the level.
    """
    rank = int(level * (len(maxima) + 1) + 1e-9)
    return float(np.sort(maxima)[-rank]) if rank else None


def discoveries(
    observed: np.ndarray, permuted: np.ndarray, permutations: int, rate: float
) -> tuple[float | None, int]:
    """The lowest LOG10_BF with an empirical false discovery rate up to `rate`, and how many reach it.

    The arguments are `strength_histogram`s; `permuted` adds up all permutations. One false discovery is
    added to those seen, so that a rate is never 0 for want of permutations.
    """
    found, false = np.cumsum(observed[::-1])[::-1], np.cumsum(permuted[::-1])[::-1]
    passing = np.flatnonzero(((false + 1) / permutations <= rate * found) & (observed > 0))
    if not len(passing):
        return None, 0
    return float(bin_value(max(passing[0], 0.5), STRENGTH_BINS)), int(found[passing[0]])


def q_values(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values."""
    from scipy.stats import false_discovery_control  # slow to import

    return false_discovery_control(p) if len(p) else p

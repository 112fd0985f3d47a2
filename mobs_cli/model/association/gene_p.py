"""From permuted statistics to p-values, with a fitted tail for the smallest."""

import numpy as np

COUNTED = 10
"""A p-value is a plain count while at least this many statistics reach the observed one."""
TAIL_SHARE = 0.1
FEWEST_IN_TAIL = 30
TIED = 1e-4
LINEAR_WEIGHT = 0.7
"""The linear test's share of the combined test. Most real effects are additive."""


def _log_counted(statistics: np.ndarray) -> np.ndarray:
    """ln of the share of all statistics that reach each one. Those equal but for rounding count."""
    below = np.searchsorted(np.sort(statistics), statistics - TIED * (1 + np.abs(statistics)))
    return np.log1p(-below / len(statistics))


def _extended(statistics: np.ndarray, scale: np.ndarray, rate: float) -> np.ndarray:
    """Counted ln p, and past the COUNTED-th largest an exponential tail in `scale`, which rises with them."""
    log_p = _log_counted(statistics)
    last = np.argsort(statistics)[-COUNTED]
    beyond = log_p < log_p[last]
    log_p[beyond] = log_p[last] - rate * (scale[beyond] - scale[last])
    return log_p


def log_p_values(statistics: np.ndarray) -> np.ndarray:
    """ln p of each of the observed and permuted log mean Bayes factors, which are all treated alike.

    A high mean is a usual background plus one large factor, so its excess over the median has a Pareto
    tail. Hill's estimator gives the exponent, without the largest value, which may be the real signal.
    """
    median = np.median(statistics)
    above = np.maximum(statistics - median, TIED)
    excess = above + np.log(-np.expm1(-above))
    top = np.sort(excess)[::-1][1 : max(FEWEST_IN_TAIL, int(TAIL_SHARE * len(excess))) + 1]
    spread = np.mean(top[:-1] - top[-1])
    if spread < 0.1:  # a few tied values, as when one sample decides everything: there is no tail to fit
        return _log_counted(statistics)
    return _extended(statistics, excess, 1 / spread)


def gene_log_p(statistics: np.ndarray) -> np.ndarray:
    """(3, 1 + permutations): ln p of the linear, MOBS and combined tests, from `WindowTest.permute`.

    The combined statistic is a weighted mean of 1/p, ranked among the same permutations. Whatever the
    dependence, its tail falls as 1/x.
    """
    linear, mobs = (log_p_values(row) for row in statistics)
    both = np.logaddexp(np.log(LINEAR_WEIGHT) - linear, np.log(1 - LINEAR_WEIGHT) - mobs)
    return np.stack([linear, mobs, _extended(both, both, 1.0)])

"""From permuted statistics to p-values, with a fitted tail for the smallest."""

import numpy as np

COUNTED = 10
"""A p-value is a plain count while at least this many statistics reach the observed one."""
TAIL_SHARE = 0.1
FEWEST_IN_TAIL = 30
TIED = 1e-4
BELOW_COUNT = np.log(4)
"""A fitted p-value is at least a quarter of the share of the other statistics that reach it."""


def _log_counted(statistics: np.ndarray) -> np.ndarray:
    """ln of the share of all statistics that reach each one. Those equal but for rounding count."""
    below = np.searchsorted(np.sort(statistics), statistics - TIED * (1 + np.abs(statistics)))
    return np.log1p(-below / len(statistics))


def _extended(statistics: np.ndarray, scale: np.ndarray, rate: float) -> np.ndarray:
    """Counted ln p, and past the COUNTED-th largest an exponential tail in `scale`, which rises with them."""
    log_p = _log_counted(statistics)
    last = np.argsort(statistics)[-COUNTED]
    beyond = log_p < log_p[last]
    others = np.maximum(np.exp(log_p[beyond]) - 1 / len(log_p), 0).round(12)
    with np.errstate(divide="ignore"):
        lowest = np.log(others) - BELOW_COUNT
    log_p[beyond] = np.maximum(log_p[last] - rate * (scale[beyond] - scale[last]), lowest)
    return log_p


def log_p_values(statistics: np.ndarray, floor: float = -np.inf) -> np.ndarray:
    """ln p of each of the observed and permuted log mean Bayes factors, which are all treated alike.

    A high mean is a usual background plus one large factor, so its excess over the median has a Pareto
    tail. Hill's estimator gives the exponent, without the largest value, which may be the real signal.
    The first statistic's ln p is raised to `floor` (see `tail_bound`), but never past its plain count.
    """
    median = np.median(statistics)
    above = np.maximum(statistics - median, TIED)
    excess = above + np.log(-np.expm1(-above))
    top = np.sort(excess)[::-1][1 : max(FEWEST_IN_TAIL, int(TAIL_SHARE * len(excess))) + 1]
    spread = np.mean(top[:-1] - top[-1])
    if spread < 0.1:  # a few tied values, as when one sample decides everything: there is no tail to fit
        return _log_counted(statistics)
    log_p = _extended(statistics, excess, 1 / spread)
    if floor > log_p[0]:
        log_p[0] = max(log_p[0], min(floor, _log_counted(statistics)[0]))
    return log_p


def combined_log_p(log_p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From several tests' (tests, 1 + permutations) `log_p_values`, those of the tests together.

    The combined statistic is a weighted mean of 1/p, ranked among the same permutations. Whatever the
    dependence, its tail falls as 1/x.
    """
    if len(log_p) == 1:
        return log_p[0]
    together = np.logaddexp.reduce(np.log(weights / weights.sum())[:, None] - log_p, axis=0)
    return _extended(together, together, 1.0)


def in_tail(statistics: np.ndarray) -> bool:
    """Whether the first statistic's p-value will be fitted, and not counted."""
    return bool(np.count_nonzero(statistics >= statistics[0]) < COUNTED)

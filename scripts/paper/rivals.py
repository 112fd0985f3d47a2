"""The five screeners that Chen and Dunson compare with MOBS. A larger score means a stronger dependence.

Each takes (predictors, samples) levels and the response. The first four are for 0/1 predictors, where
their definitions come down to matrix products, and `over_levels` extends them as the paper does.
"""

import math
from collections.abc import Callable

import numpy as np

Rival = Callable[[np.ndarray, np.ndarray], np.ndarray]
CELLS_IN_CACHE = 40_000


def _standardised(x: np.ndarray) -> np.ndarray:
    """Rows of mean 0 and variance 1. A constant row becomes zeros."""
    centred = x - x.mean(axis=-1, keepdims=True)
    spread = np.sqrt(np.mean(centred**2, axis=-1, keepdims=True))
    return centred / np.where(spread > 0, spread, 1)


def sis(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Sure independence screening (Fan and Lv 2008): the absolute correlation."""
    return np.abs(_standardised(x) @ _standardised(y)) / len(y)


def sirs(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Sure independent ranking and screening (Zhu et al. 2011): mean_j (mean_i x_i [y_i < y_j])^2."""
    order = np.argsort(y)
    ordered = _standardised(x[:, order])
    sums_before = np.cumsum(ordered, axis=1) - ordered
    return np.mean((sums_before[:, np.searchsorted(y[order], y[order])] / len(y)) ** 2, axis=1)


def distance_correlation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Distance correlation screening (Li, Zhong and Zhu 2012).

    For 0/1 values |x_i - x_j| is x_i + x_j - 2 x_i x_j. With B the doubly centred distances of y, the
    squared distance covariance is then -2 x'Bx / n^2, and the distance SD of x is twice its variance.
    """
    distances = np.abs(y[:, None] - y)
    centred = distances - distances.mean(axis=0) - distances.mean(axis=1, keepdims=True) + distances.mean()
    scores = _standardised(x)
    squared = -np.einsum("ij,ij->i", scores @ centred, scores) / len(y) ** 2 / np.sqrt(np.mean(centred**2))
    return np.sqrt(np.maximum(squared, 0))


def fused_kolmogorov(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fused Kolmogorov filter (Mai and Zou 2015), over 3 to ceil(ln n) slices at the quantiles of y.

    Each slicing adds the largest Kolmogorov distance between the distributions of x in two slices, which
    for 0/1 values is the range of the slices' means.
    """
    values, total = x.astype(np.float64), np.zeros(len(x))
    for count in range(3, max(3, math.ceil(math.log(len(y)))) + 1):
        slices = np.searchsorted(np.quantile(y, np.arange(1, count) / count), y)
        members = slices[:, None] == np.unique(slices)
        total += np.ptp(values @ members / members.sum(axis=0), axis=1)
    return total


def over_levels(screener: Rival) -> Rival:
    """For genotypes, the greater of the scores of the indicators of 0 and of 1 (the paper's section 5.2)."""

    def score(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return screener(x, y) if x.max() < 2 else np.maximum(screener(x == 0, y), screener(x == 1, y))

    return score


def sliced_bayes_factor(x: np.ndarray, y: np.ndarray, penalty: float = 1.0, alpha: float = 1.0) -> np.ndarray:
    """ln of Jiang, Ye and Liu's (2017) Bayes factor, summed over every way to slice the sorted response.

    Each gap between different values of y is a cut with probability 1 / (1 + n^penalty). In a slice, x has
    its own Dirichlet(alpha / levels) frequencies. The null hypothesis has one slice.
    """
    order = np.argsort(y, kind="stable")
    cuts = (np.diff(y[order], prepend=y.min()) > 0) / (1 + len(y) ** penalty)
    step = max(16, CELLS_IN_CACHE // len(y))
    blocks = [x[start : start + step, order] for start in range(0, len(x), step)]
    return np.concatenate([_sum_over_slicings(block, cuts, alpha) for block in blocks])


def _sum_over_slicings(x: np.ndarray, cuts: np.ndarray, alpha: float) -> np.ndarray:
    """Predict x one sample at a time, keeping the posterior of where the current slice began: O(n^2)."""
    (count, n), rows = x.shape, np.arange(len(x))
    members = x[:, None] == np.arange(x.max() + 1)[:, None]
    before = np.cumsum(members, axis=2, dtype=np.float64) - members
    pseudocount = alpha / members.any(axis=2).sum(axis=1, keepdims=True)
    inverse_lengths = 1 / (alpha + np.arange(n)[::-1])
    began = np.zeros((count, n))
    began[:, 0] = total = np.ones(count)
    log_factor = np.zeros(count)
    for i in range(n):
        seen = before[rows, x[:, i], : i + 1]
        predicted = np.subtract(seen[:, i:] + pseudocount, seen, out=seen)
        predicted *= inverse_lengths[n - 1 - i :]
        current = began[:, : i + 1]
        current *= ((1 - cuts[i]) / total)[:, None]
        current[:, i] += cuts[i]
        current *= predicted
        total = current.sum(axis=1)
        log_factor += np.log(total / predicted[:, 0])
    return log_factor


RIVALS: dict[str, Rival] = {
    "SIS": over_levels(sis),
    "SIRS": over_levels(sirs),
    "DCS": over_levels(distance_correlation),
    "FUSEDK": over_levels(fused_kolmogorov),
    "JYL": sliced_bayes_factor,
}

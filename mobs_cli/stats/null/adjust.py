"""The small steps of adjusting a response: ranks, regression, and measures of skew and ties."""

import numpy as np
from scipy.special import ndtri

COLLINEAR = 1e-7


def rank_normal(values: np.ndarray, offset: float = 0.5) -> np.ndarray:
    """Normal scores, with ties sharing their mean rank. The offset 0.5 is QTLtools', and 3/8 is Blom's."""
    # scipy.stats has rankdata, but takes a second to import.
    _, level, sizes = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(sizes) - (sizes - 1) / 2)[level]
    return ndtri((ranks - offset) / (len(values) + 1 - 2 * offset))


def rearrange(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The numbers `ascending`, in the order of `values`."""
    result = np.empty(len(values))
    result[np.argsort(values, kind="stable")] = ascending
    return result


def quantiles(values: np.ndarray, groups: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
    """Each value's place within its group, from 0 to 1. Ties are ordered by `tiebreak`.

    A rank stands for an interval. Its point is random, so that small groups reach the tails too, but
    depends on the groups alone, so that all genes give a group the same set of places.
    """
    # Values that tie but for rounding in a regression must still tie.
    rounded, sizes = np.round(values / values.std(), 11), np.bincount(groups)
    order = np.argsort(rounded)  # several times quicker, and enough for one group without ties
    if len(sizes) > 1 or not np.diff(rounded[order]).all():
        order = np.lexsort((tiebreak, rounded, groups))
    ranks = np.arange(len(values)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    points = np.random.default_rng(0).random(len(values)) if len(sizes) > 1 else 0.5
    result = np.empty(len(values))
    result[order] = (ranks + points) / np.repeat(sizes, sizes)
    return result


def covariate_basis(covariates: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """An orthonormal basis of the intercept and the (n, c) covariates, and the columns that added to it."""
    n, count = covariates.shape
    basis = np.empty((min(count + 1, n), n))
    basis[0] = n**-0.5
    kept: list[int] = []
    for index, column in enumerate(covariates.T):
        known = basis[: len(kept) + 1]
        rest = centred = column - column.mean()
        for _ in range(2):  # Gram-Schmidt needs the second pass to stay orthogonal
            rest = rest - (known @ rest) @ known
        length = np.linalg.norm(rest)
        if length > max(COLLINEAR * np.linalg.norm(centred), 1e-13 * np.linalg.norm(column)):
            kept.append(index)
            basis[len(kept)] = rest / length
    return basis[: len(kept) + 1].T, kept


def residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - basis @ (basis.T @ values)


def skewness(y: np.ndarray) -> float:
    z = (y - y.mean()) / y.std()
    return float(np.mean(z**3))


def tied_share(values: np.ndarray) -> float:
    """The share of samples that hold the commonest value, or 0 without ties."""
    largest = int(np.unique(values, return_counts=True)[1].max())
    return largest / len(values) if largest > 1 else 0.0

"""This module holds the small steps of adjusting a response: ranks, scaling, and measures of skew."""

import numpy as np
from scipy.special import ndtri


def rank_normal(values: np.ndarray, offset: float = 0.5) -> np.ndarray:
    """Give normal scores, with ties at their mean rank. The offset is 0.5 in QTLtools and 0 in GTEx."""
    # scipy.stats has rankdata, but takes a second to import.
    _, level, sizes = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(sizes) - (sizes - 1) / 2)[level]
    return ndtri((ranks - offset) / (len(values) + 1 - 2 * offset))


def rearrange(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Put the numbers `ascending` in the order of `values`."""
    result = np.empty(len(values))
    result[np.argsort(values, kind="stable")] = ascending
    return result


def quantiles(values: np.ndarray, groups: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
    """Give each value's place within its group, from 0 to 1. Ties are ordered by `tiebreak`.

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


def unit_columns(columns: np.ndarray) -> np.ndarray:
    """Centre the (samples, k) columns and give each length 1. A constant column becomes 0."""
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-9 * np.abs(columns).max(axis=0, initial=0), lengths, np.inf)


def winsorised(columns: np.ndarray) -> np.ndarray:
    """Give `unit_columns` with outliers drawn in to three SDs, so that nothing is extrapolated to them."""
    limit = 3 / np.sqrt(len(columns))
    return unit_columns(np.clip(unit_columns(columns), -limit, limit))


def skewness(y: np.ndarray) -> float:
    z = (y - y.mean()) / y.std()
    return float(np.mean(z**3))


def tied_share(values: np.ndarray) -> float:
    """Give the share of samples that hold the commonest value, or 0 without ties."""
    largest = int(np.unique(values, return_counts=True)[1].max())
    return largest / len(values) if largest > 1 else 0.0

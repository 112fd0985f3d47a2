"""Multiplies matrices by packed calls, which are never unpacked as a whole."""

from functools import cache

import numpy as np
from scipy.sparse import bsr_array

from mobs_cli.stats.bayes_factors.patterns import BYTES_IN_CACHE, Patterns, unpack

SPARSE_SHARE = 0.025  # of the samples: with fewer carriers, a sparse product is the faster
FEW_COLUMNS = 3  # BLAS copies both matrices before it multiplies them, which so few don't repay

Values = tuple[int, int, int]
"""These are what one copy, two copies and a missing call count for, none below 0. No copy counts for 0."""


@cache
def _values_of_bytes(values: Values, dtype: np.dtype) -> np.ndarray:
    """Tabulate the (256, 4) values of each byte's four calls."""
    return np.array([0, *values], dtype)[unpack(np.arange(256, dtype="<u8")[:, None], 4)]


def _pieces(chosen: np.ndarray, step: int) -> list[np.ndarray]:
    rows = np.flatnonzero(chosen)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def packed_product(patterns: Patterns, values: Values, columns: np.ndarray) -> np.ndarray:
    """Multiply the calls, read as these `values`, by (samples, columns), to give (patterns, columns).

    Its routes all give the same bits if `columns` have been through `snap_to_grid`.
    """
    n, (none, one, two) = patterns.samples, patterns.counts.T
    table, width = _values_of_bytes(values, columns.dtype), -(-n // 4)
    padded = np.zeros((4 * width, columns.shape[1]), columns.dtype)
    padded[:n] = columns
    result = np.zeros((len(patterns), columns.shape[1]), columns.dtype)
    needed = one * values[0] + two * values[1] + (n - none - one - two) * values[2] > 0
    rare = n - none <= SPARSE_SHARE * n

    vectors = list(np.ascontiguousarray(padded.T)) if columns.shape[1] <= FEW_COLUMNS else []
    for rows in _pieces(needed & ~rare, max(1 if vectors else 32, 2 * BYTES_IN_CACHE // padded[:, 0].nbytes)):
        quads = patterns.stored.take(rows, axis=0).view(np.uint8)[:, :width]
        floats = table.take(quads, axis=0).reshape(len(rows), -1)
        result[rows] = np.transpose([floats @ vector for vector in vectors]) if vectors else floats @ padded

    for rows in _pieces(needed & rare, max(8, 4 * BYTES_IN_CACHE // width)):
        quads = patterns.stored.take(rows, axis=0).view(np.uint8)
        occupied = np.flatnonzero(quads.ravel() != 0)
        starts = np.searchsorted(occupied, np.arange(0, quads.size + 1, quads.shape[1]))
        blocks = table.take(quads.take(occupied), axis=0)[:, None]
        result[rows] = (
            bsr_array((blocks, occupied % quads.shape[1], starts), (len(rows), len(padded))) @ padded
        )
    return result

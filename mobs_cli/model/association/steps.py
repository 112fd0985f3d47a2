"""Dosages and measurements for the linear tests: whole numbers of small steps, with -1 for missing."""

from functools import cached_property

import numpy as np

from mobs_cli.model.special import snap_to_grid

BITS = 15


class StepProducts:
    """Products of steps with fixed columns that are exact, so that no chunk size or BLAS changes a bit."""

    def __init__(self, columns: np.ndarray) -> None:
        self._given = columns

    @cached_property
    def _columns(self) -> np.ndarray:
        return snap_to_grid(self._given, np.float64, spare_bits=BITS)

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """For (rows, samples) integers from 0 to 2^30. Those wider than int16 go in two halves."""
        if steps.itemsize <= 2:
            return steps.astype(np.float64) @ self._columns
        high, low = (half.astype(np.float64) @ self._columns for half in np.divmod(steps, 1 << BITS))
        return high * (1 << BITS) + low


def step_moments(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's number of missing samples, and the others' sum and sum of squares."""
    absent = (
        np.count_nonzero(steps < 0, axis=1) if steps.min(initial=0) < 0 else np.zeros(len(steps), np.intp)
    )
    squares = np.einsum("vn,vn->v", steps, steps, dtype=np.int64) - absent
    return absent, (steps.sum(axis=1, dtype=np.int64) + absent).astype(np.float64), squares.astype(np.float64)

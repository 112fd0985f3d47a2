"""The additive test among relatives: generalised least squares at the null model's heritability (EMMAX)."""

import numpy as np

from mobs_cli.model.association.linear import slopes
from mobs_cli.model.association.steps import StepProducts, step_moments
from mobs_cli.model.bayes_factors.patterns import Patterns
from mobs_cli.model.null.adjust import residuals
from mobs_cli.model.special import snap_to_grid

VALUES_AT_ONCE = 2_000_000


class MixedModelTest:
    """A missing call takes its variant's mean, as in GEMMA."""

    def __init__(self, y: np.ndarray, basis: np.ndarray, whitener: np.ndarray) -> None:
        self._unit = np.abs(y).max() or 1.0
        basis = np.linalg.qr(whitener.T @ basis)[0]
        y = residuals(y / self._unit @ whitener, basis)
        self._squares, self._freedom = y @ y, len(y) - basis.shape[1] - 1.0
        # One product gives g'y and the whitened g less the covariates. Spare bits keep it exact to level 127.
        columns = np.column_stack([whitener @ y, whitener - whitener @ basis @ basis.T])
        self._columns = snap_to_grid(columns, np.float64, spare_bits=7)
        self._step_products = StepProducts(self._columns)

    def test(self, calls: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """As `LinearTest.test`."""
        absent, sums, squares = step_moments(calls)
        means = sums / np.maximum(calls.shape[1] - absent, 1)
        gy, gg = np.empty((2, len(calls)))
        step = max(32, VALUES_AT_ONCE // calls.shape[1])
        for start in range(0, len(calls), step):
            part = slice(start, start + step)
            filled = np.maximum(calls[part], 0)
            products = (
                self._step_products(filled) if counts is None else filled.astype(np.float64) @ self._columns
            )
            gaps = np.flatnonzero((calls[part] < 0).any(axis=1))
            products[gaps] += means[part][gaps, None] * ((calls[part][gaps] < 0) @ self._columns)
            gy[part], gg[part] = products[:, 0], np.einsum("vn,vn->v", products[:, 1:], products[:, 1:])
        return slopes(gy, gg, self._squares, squares, self._freedom, self._unit)

    def test_patterns(self, patterns: Patterns) -> np.ndarray:
        return self.test(patterns.calls(), patterns.counts)

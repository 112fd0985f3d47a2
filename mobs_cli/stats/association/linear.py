"""The ordinary additive regression of the response on ALT copies and covariates."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.products import packed_product
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.residualiser import COLLINEAR, Residualiser
from mobs_cli.stats.special import snap_to_grid

VALUES_AT_ONCE = 60_000


def slopes(
    gy: np.ndarray,
    gg: np.ndarray,
    yy: np.ndarray | float,
    squares: np.ndarray,
    freedom: np.ndarray | float,
    unit: float,
) -> np.ndarray:
    """(3, variants) results, from the residual cross-products and the genotypes' own `squares`."""
    gg[(gg <= COLLINEAR * squares) | (freedom < 1)] = np.nan
    beta = gy / gg
    error = np.sqrt(np.maximum(yy - beta * gy, 0) / (gg * freedom))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([beta * unit, error * unit, 2 * stdtr(freedom, -np.abs(beta) / error)])


class LinearTest:
    """Least squares for each variant on the samples that have a call, with the covariates refitted."""

    def __init__(self, y: np.ndarray, null: NullModel, weights: np.ndarray | None = None) -> None:
        """`weights` are the inverse variances of the samples, up to a factor."""
        self._unit = np.abs(y).max() or 1.0
        self._weights = None if weights is None else snap_to_grid(weights, np.float64, spare_bits=14)
        root = np.ones(len(y)) if self._weights is None else np.sqrt(self._weights)
        self._residualiser = null.residualiser if weights is None else null.residualiser.weighted(root)
        self._basis = self._residualiser.basis
        self._y = self._residualiser.residuals(y * root / self._unit)
        # Spare bits keep the products exact for levels up to 127.
        columns = np.column_stack([self._y, self._basis]) * root[:, None]
        self._columns = snap_to_grid(columns, np.float64, spare_bits=7)
        self._step_products = StepProducts(self._columns)

    def test(self, calls: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """(3, variants): slope, standard error and two-sided p-value; nan where there is none.

        Without `counts`, the rows are the `steps` of dosages or measurements.
        """
        n, rank = self._basis.shape
        if counts is None:
            absent, _, squares = step_moments(calls)
        else:
            absent, squares = (
                n - counts.sum(axis=1),
                counts @ np.arange(counts.shape[1], dtype=np.float64) ** 2,
            )
        filled = calls * (calls >= 0) if absent.any() else calls
        products = np.empty((len(calls), rank + 1))
        step = max(32, VALUES_AT_ONCE // n)
        for start in range(0, len(calls), step):
            part = slice(start, start + step)
            if counts is None:
                products[part] = self._step_products(filled[part])
            else:
                np.matmul(filled[part].astype(np.float64), self._columns, out=products[part])
        if self._weights is not None:
            squares = np.einsum("vn,vn,n->v", filled, filled, self._weights)
        return self._from_products(products, squares, absent, lambda rows: calls[rows])

    def test_patterns(self, patterns: Patterns) -> np.ndarray:
        """`test`, to the same bits, without unpacking the calls."""
        if patterns.stored.dtype == np.int8:
            return self.test(patterns.stored, patterns.counts)
        none, one, two = patterns.counts.T
        if self._weights is None:
            squares = one + 4.0 * two
        else:
            squares = packed_product(patterns, (1, 4, 0), self._weights[:, None])[:, 0]
        products = packed_product(patterns, (1, 2, 0), self._columns)
        absent = patterns.samples - none - one - two
        return self._from_products(products, squares, absent, lambda rows: patterns.take(rows).calls())

    def _from_products(
        self,
        products: np.ndarray,
        squares: np.ndarray,
        absent: np.ndarray,
        calls_of: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """From the rows' products with the columns, their sums of squares, and their missing calls' count."""
        (n, rank), fitted = self._basis.shape, products[:, 1:]
        gy, gg = products[:, 0].copy(), squares - np.einsum("ij,ij->i", fitted, fitted)
        yy = np.full(len(products), self._y @ self._y)
        freedom = (n - rank - 1.0) - absent
        for count in np.unique(absent[absent > 0]):
            alike = np.flatnonzero(absent == count)
            step = max(1, 10 * VALUES_AT_ONCE // (n + count * rank))
            for rows in np.split(alike, range(step, len(alike), step)):
                samples = (np.flatnonzero(calls_of(rows) < 0) % n).reshape(len(rows), count)
                missed = [-self._basis[samples] @ fitted[rows][..., None], self._y[samples][..., None]]
                lost, unseen = self._residualiser.left_out(samples, np.concatenate(missed, axis=2))
                gg[rows] -= lost[:, 0, 0]
                gy[rows] -= lost[:, 0, 1]
                yy[rows] -= lost[:, 1, 1]
                freedom[rows] += unseen
        return slopes(gy, gg, yy, squares, freedom, self._unit)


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


WHITENED_AT_ONCE = 2_000_000


class MixedModelTest:
    """A missing call takes its variant's mean, as in GEMMA."""

    def __init__(self, y: np.ndarray, basis: np.ndarray, whitener: np.ndarray) -> None:
        self._unit = np.abs(y).max() or 1.0
        residualiser = Residualiser(basis).whitened(whitener)
        y = residualiser.residuals(y / self._unit @ whitener)
        self._squares, self._freedom = y @ y, residualiser.freedom - 1.0
        # One product gives g'y and the whitened g less the covariates. Spare bits keep it exact to level 127.
        columns = np.column_stack([whitener @ y, residualiser.residuals(whitener)])
        self._columns = snap_to_grid(columns, np.float64, spare_bits=7)
        self._step_products = StepProducts(self._columns)

    def test(self, calls: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """As `LinearTest.test`."""
        absent, sums, squares = step_moments(calls)
        means = sums / np.maximum(calls.shape[1] - absent, 1)
        gy, gg = np.empty((2, len(calls)))
        step = max(32, WHITENED_AT_ONCE // calls.shape[1])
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

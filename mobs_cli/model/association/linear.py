"""The ordinary additive regression of the response on ALT copies and covariates."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtr

from mobs_cli.model.association.steps import StepProducts, step_moments
from mobs_cli.model.bayes_factors.patterns import Patterns
from mobs_cli.model.bayes_factors.products import packed_product
from mobs_cli.model.null.adjust import residuals
from mobs_cli.model.null.model import NullModel
from mobs_cli.model.special import snap_to_grid

VALUES_AT_ONCE = 60_000
COLLINEAR = 1e-8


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
        self._basis = null.basis if weights is None else np.linalg.qr(null.basis * root[:, None])[0]
        self._y = residuals(y * root / self._unit, self._basis)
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
                lost, unseen = self._left_out(samples, fitted[rows])
                gg[rows] -= lost[:, 0, 0]
                gy[rows] -= lost[:, 0, 1]
                yy[rows] -= lost[:, 1, 1]
                freedom[rows] += unseen
        return slopes(gy, gg, yy, squares, freedom, self._unit)

    def _left_out(self, samples: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What leaving out (variants, m) samples takes from the residual cross-products of (g, y).

        With e their residuals and B their rows of the basis, that is e'(I - BB')^-1 e, solved in whichever
        of B's dimensions is smaller. Also counts the covariates that only those samples held.
        """
        basis = self._basis[samples]
        across = basis.transpose(0, 2, 1)
        e = np.concatenate([-basis @ fitted[..., None], self._y[samples][..., None]], axis=2)
        lost: np.ndarray | float = 0.0
        if samples.shape[1] <= basis.shape[2]:
            overlap = basis @ across
        else:
            lost, overlap, e = e.transpose(0, 2, 1) @ e, across @ basis, across @ e
        ridge = 1e-11
        inverse = np.linalg.inv((1 + ridge) * np.eye(overlap.shape[1]) - overlap)
        unseen = np.rint(ridge * np.trace(inverse, axis1=1, axis2=2))
        return lost + e.transpose(0, 2, 1) @ (inverse @ e), unseen

"""This module regresses responses and genotypes on the covariates, with weights and missing calls.

It also says how little of a column may be left before it counts as explained. There are three bounds,
because the three kinds of arithmetic lose different numbers of digits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

REDUNDANT = 1e-7
"""A covariate is dropped if less than this share of its length is left. The remainder is worked out sample
by sample, so it is good to nearly all of float64's digits."""
COLLINEAR = 1e-8
"""A genotype is not tested if less than this share of its sum of squares is left. That is the difference
of two float64 sums of squares, which loses half of the digits."""
COLLINEAR_ROUNDED = 1e-3
"""This takes the place of COLLINEAR where the products are in float32, or of rows rounded to a grid."""


def covariate_basis(covariates: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return an orthonormal basis of the intercept and the (samples, c) covariates, and the columns kept."""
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
        if length > max(REDUNDANT * np.linalg.norm(centred), 1e-13 * np.linalg.norm(column)):
            kept.append(index)
            basis[len(kept)] = rest / length
    return basis[: len(kept) + 1].T, kept


def row_products(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply (rows, samples) by (samples, k) a row at a time, so that no row's bits depend on another."""
    return (np.ascontiguousarray(rows)[:, None] @ columns)[:, 0]


@dataclass(frozen=True, eq=False)
class Residualiser:
    """A residualiser removes the span of some covariates from rows whose last axis is the samples."""

    basis: np.ndarray
    """These (samples, rank) columns are orthonormal."""

    @classmethod
    def of(cls, covariates: np.ndarray) -> "Residualiser":
        """Span the intercept and the (samples, c) covariates, which may be redundant."""
        return cls(covariate_basis(covariates)[0])

    @classmethod
    def spanning(cls, columns: np.ndarray) -> "Residualiser":
        """Span just these (samples, rank) columns, which must be independent."""
        return cls(np.linalg.qr(columns)[0])

    @property
    def freedom(self) -> int:
        """Count the dimensions that the residuals have."""
        return len(self.basis) - self.basis.shape[1]

    @cached_property
    def leverage(self) -> np.ndarray:
        """Give the share of each sample's variance that its residual lacks."""
        return np.einsum("nr,nr->n", self.basis, self.basis)

    def weighted(self, roots: np.ndarray) -> "Residualiser":
        """Serve weighted least squares, for rows that have been multiplied by the same (samples,) 1 / SD."""
        return self.spanning(self.basis * roots[:, None])

    def extended(self, columns: np.ndarray) -> "Residualiser":
        """Span these (samples, k) columns too, less whatever in them is redundant."""
        vectors, lengths, _ = np.linalg.svd(self.residuals(columns.T).T, full_matrices=False)
        new = lengths**2 > COLLINEAR * np.square(columns).sum(axis=0).max(initial=0)
        return Residualiser(np.hstack([self.basis, vectors[:, new]]))

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """Subtract from (..., samples) float rows their regression on the covariates, in their own type."""
        basis = self.basis.astype(rows.dtype, copy=False)
        return rows - rows @ basis @ basis.T

    def row_residuals(self, rows: np.ndarray) -> np.ndarray:
        """Give `residuals` of (rows, samples) more slowly, but with bits that depend on no other row."""
        return rows - row_products(row_products(rows, self.basis), self.basis.T)

    def left_out(self, samples: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Say what refitting without some samples takes from the residuals' sums of squares and products.

        `samples` is (variants, m), and `residuals` holds those samples' (variants, m, k) residuals e. With B
        their rows of the basis, the (variants, k, k) loss is e'(I - BB')^-1 e, solved in whichever of B's
        dimensions is smaller. The second result counts the covariates that only those samples held.
        """
        basis, e = self.basis[samples], residuals
        across = basis.transpose(0, 2, 1)
        lost: np.ndarray | float = 0.0
        if samples.shape[1] <= basis.shape[2]:
            overlap = basis @ across
        else:
            lost, overlap, e = e.transpose(0, 2, 1) @ e, across @ basis, across @ e
        ridge = 1e-11
        inverse = np.linalg.inv((1 + ridge) * np.eye(overlap.shape[1]) - overlap)
        unseen = np.rint(ridge * np.trace(inverse, axis1=1, axis2=2))
        return lost + e.transpose(0, 2, 1) @ (inverse @ e), unseen

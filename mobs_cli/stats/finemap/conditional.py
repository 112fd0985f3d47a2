"""Regression on each variant of a window, given the covariates and a few other variants.

A variant has two codes: its ALT count, and whether it is heterozygous. The window's codes are multiplied
once by each response and by each variant that is conditioned on. Any set of those variants then costs only
an update of the products (the Frisch-Waugh-Lovell theorem), and never another pass over the genotypes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.stats.null.kinship import Kinship

COLLINEAR = 1e-3
"""A code with less than this share of its variance left is not tested. Float32 products limit it."""


def genotype_codes(calls: np.ndarray) -> np.ndarray:
    """(2, variants, samples) float32: ALT counts and heterozygosity, centred, with 0 for a missing call."""
    codes = np.empty((2, *calls.shape), np.float32)
    codes[0], codes[1] = calls, calls == 1
    if calls.min(initial=0) >= 0:
        codes -= codes.mean(axis=2, keepdims=True)
        return codes
    called = calls >= 0
    codes *= called
    codes -= codes.sum(axis=2, keepdims=True) / np.maximum(called.sum(axis=1, keepdims=True), 1)
    codes *= called
    return codes


class Whitening:
    """Makes relatives independent, for generalised least squares. Without kinship it changes nothing.

    It takes the symmetric root, as the null model does, so each column still stands for its own sample.
    """

    def __init__(self, kinship: Kinship | None = None, heritability: float | None = None) -> None:
        self._root = None
        if kinship and heritability:
            self._root = kinship.whitener(heritability).astype(np.float32) @ kinship.spectrum.vectors.T

    def __bool__(self) -> bool:
        return self._root is not None

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """(..., samples)."""
        return rows if self._root is None else rows @ self._root

    def basis(self, basis: np.ndarray) -> np.ndarray:
        """Orthonormal (samples, rank) columns stay so."""
        return basis if self._root is None else np.linalg.qr(self._root @ basis)[0]


def _cross(codes: np.ndarray) -> np.ndarray:
    """(3, variants) from (2, variants, k): the first code's squares, cross-products, the second's."""
    return np.stack([np.einsum("vk,vk->v", codes[i], codes[j]) for i, j in ((0, 0), (0, 1), (1, 1))])


@dataclass(frozen=True)
class Projected:
    """(k, samples) responses less their regression on the covariates, with their products with every code."""

    rows: np.ndarray
    products: np.ndarray
    """(2, variants, k)."""


class WindowDesign:
    def __init__(self, codes: np.ndarray, basis: np.ndarray) -> None:
        """`basis` is (samples, rank) and orthonormal, and spans the covariates."""
        self.codes, self.basis = codes, basis
        self._flat = codes.reshape(-1, codes.shape[2])
        self.whole = _cross(codes).astype(np.float64)
        self.fitted = (self._flat @ basis.astype(np.float32)).reshape(2, codes.shape[1], -1)
        self.left = self.whole - _cross(self.fitted)
        self._variants: dict[int, Projected] = {}

    def project(self, rows: np.ndarray) -> Projected:
        rows = rows - rows @ self.basis @ self.basis.T
        products = self._flat @ rows.T.astype(np.float32)
        return Projected(rows, products.reshape(2, -1, len(rows)).astype(np.float64))

    def variant(self, index: int) -> Projected:
        if index not in self._variants:
            self._variants[index] = self.project(self.codes[:, index].astype(np.float64))
        return self._variants[index]

    def weighted(self, weights: np.ndarray) -> "WindowDesign":
        """For weighted least squares, whose responses must be multiplied by the same 1 / SD."""
        basis = np.linalg.qr(self.basis * weights[:, None])[0]
        return WindowDesign(self.codes * weights.astype(np.float32), basis)

    def whitened(self, whitening: Whitening) -> "WindowDesign":
        return WindowDesign(whitening.rows(self.codes), whitening.basis(self.basis)) if whitening else self

    def linkage(self, index: int, others: np.ndarray) -> np.ndarray:
        """r² between one variant's ALT count and those of `others`."""
        products = self.codes[0, others] @ self.codes[0, index]
        return np.minimum(products**2 / np.maximum(self.whole[0, others] * self.whole[0, index], 1e-30), 1)


class Conditioned:
    """A window with both codes of some variants among the covariates."""

    def __init__(self, design: WindowDesign, variants: Sequence[int] = ()) -> None:
        self.design = design
        samples, count = len(design.basis), design.codes.shape[1]
        self.columns, self.products = np.empty((0, samples)), np.empty((2, count, 0))
        if variants:
            parts = [design.variant(index) for index in variants]
            rows = np.vstack([part.rows for part in parts])
            # A variant with two genotypes has one code twice, so the orthonormal columns may be fewer.
            values, vectors = np.linalg.eigh(rows @ rows.T)
            kept = values > 1e-6 * max(values[-1], 1.0)
            rotation = vectors[:, kept] / np.sqrt(values[kept])
            self.columns = rotation.T @ rows
            self.products = np.concatenate([part.products for part in parts], axis=2) @ rotation
        self.freedom = samples - design.basis.shape[1] - len(self.columns)

        additive, cross, second = design.left - _cross(self.products)
        # An infinite sum of squares gives a code that is not tested a correlation of 0.
        self.tested = additive > COLLINEAR * design.whole[0]
        self.additive = np.where(self.tested, additive, np.inf)
        self._slope = cross / self.additive
        second = second - self._slope * cross
        self.dominant = np.where(self.tested & (second > COLLINEAR * design.whole[2]), second, np.inf)

    def remainder(self, response: Projected) -> tuple[np.ndarray, np.ndarray]:
        """The (2, variants, k) products and (k,) sums of squares that are left of the responses."""
        explained = self.columns @ response.rows.T
        squares = np.einsum("kn,kn->k", response.rows, response.rows)
        left = np.maximum(squares - (explained**2).sum(axis=0), 1e-9 * squares + 1e-300)
        return response.products - self.products @ explained, left

    def shares(self, response: Projected) -> np.ndarray:
        """(2, variants, k) partial r²: of the ALT count, and of the dominance that is left after that."""
        products, squares = self.remainder(response)
        products[1] -= self._slope[:, None] * products[0]
        return products**2 / (np.stack([self.additive, self.dominant])[..., None] * squares)

    def additive_shares(self, rows: np.ndarray) -> np.ndarray:
        """(variants, k): the first half of `shares`, for (k, samples) responses that are used only once."""
        whole, basis = np.einsum("kn,kn->k", rows, rows), np.vstack([self.design.basis.T, self.columns])
        rows = rows - rows @ basis.T @ basis
        squares = np.maximum(np.einsum("kn,kn->k", rows, rows), 1e-9 * whole + 1e-300)
        products = (self.design.codes[0] @ rows.T.astype(np.float32)).astype(np.float64)
        return products**2 / (self.additive[:, None] * squares)

    def pair_shares(
        self, response: Projected, anchors: np.ndarray, others: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """(anchors, others): one response's partial r² on each pair's ALT counts, and their own r²."""
        design = self.design
        products, squares = self.remainder(response)
        lengths = np.sqrt(self.additive).astype(np.float32)
        alone = (products[0, :, 0] / (lengths * np.sqrt(squares[0]))).astype(np.float32)
        rows = design.codes[0, anchors] - design.fitted[0, anchors] @ design.basis.T
        rows -= self.products[0, anchors] @ self.columns
        between = (rows / lengths[anchors, None]).astype(np.float32) @ design.codes[0, others].T
        between /= lengths[others]
        added = np.square(alone[others] - between * alone[anchors, None])
        linkage = np.square(between, out=between)
        added /= np.maximum(1 - linkage, COLLINEAR)
        added += np.square(alone[anchors, None])
        return added, linkage


def joint_slopes(rows: np.ndarray, y: np.ndarray, basis: np.ndarray, whitening: Whitening) -> np.ndarray:
    """(3, k): slopes, their standard errors, and their HC3 errors, of `y` on (k, samples) `rows` and `basis`.

    HC3 (MacKinnon and White 1985) stays right where the samples' variances differ.
    """
    rows, y, basis = whitening.rows(rows), whitening.rows(y), whitening.basis(basis)
    x, y = rows.T - basis @ (rows @ basis).T, y - basis @ (y @ basis)
    lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    solve = np.linalg.pinv(x / lengths, rcond=1e-9) / lengths[:, None]
    slopes = solve @ y
    rest = y - x @ slopes
    variance = rest @ rest / max(len(y) - basis.shape[1] - len(rows), 1)
    kept = 1 - np.einsum("nr,nr->n", basis, basis) - np.einsum("nk,kn->n", x, solve)
    robust = solve * (rest / np.maximum(kept, 1e-6))
    return np.stack([slopes, np.sqrt(variance * (solve**2).sum(axis=1)), np.linalg.norm(robust, axis=1)])

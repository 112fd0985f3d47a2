"""Regress a response on each variant of a window, given the covariates and a few other variants.

A variant has two codes: its ALT count, and whether it is heterozygous. The window's codes are multiplied
once by each response and by each variant that is conditioned on. Any set of those variants then costs only
an update of the products (the Frisch-Waugh-Lovell theorem), and never another pass over the genotypes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import expected_genotypes
from mobs_cli.stats.null.kinship import Kinship
from mobs_cli.stats.null.residualiser import COLLINEAR_ROUNDED, Residualiser


def genotype_codes(patterns: Patterns) -> np.ndarray:
    """Return (2, variants, samples) float32 ALT counts and heterozygosity, centred, with 0 for no call.

    A soft call gives its expected count and its probability of being heterozygous.
    """
    return centred(expected_genotypes(patterns))


def centred(codes: np.ndarray) -> np.ndarray:
    """Turn `expected_genotypes` into `genotype_codes`, in place."""
    if not (missing := np.isnan(codes[0])).any():
        codes -= codes.mean(axis=2, keepdims=True)
        return codes
    codes[:, missing] = 0
    codes -= codes.sum(axis=2, keepdims=True) / np.maximum((~missing).sum(axis=1, keepdims=True), 1)
    codes[:, missing] = 0
    return codes


class Whitening:
    """Makes relatives independent, for generalised least squares. Without kinship it changes nothing.

    It takes the symmetric root, as the null model does, so each column still stands for its own sample.
    """

    def __init__(self, kinship: Kinship | None = None, heritability: float | None = None) -> None:
        self._kinship = kinship if heritability else None
        self._scales = kinship.variances(heritability) ** -0.5 if kinship and heritability else np.ones(0)

    def __bool__(self) -> bool:
        return self._kinship is not None

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """Whiten (..., samples) rows. The root is not formed, as each gene's would take samples³ steps."""
        if (kinship := self._kinship) is None:
            return rows
        if rows.dtype == np.float32:
            vectors = kinship.spectrum.vectors
            return (rows @ vectors * self._scales.astype(np.float32)) @ vectors.T
        rotated = kinship.rotate(rows.reshape(-1, rows.shape[-1]).T)
        return kinship.rotate_back(rotated * self._scales[:, None]).T.reshape(rows.shape)

    def covariates(self, covariates: Residualiser) -> Residualiser:
        return Residualiser.spanning(self.rows(covariates.basis.T).T) if self else covariates


def _cross(codes: np.ndarray) -> np.ndarray:
    """Sum (2, variants, k) codes to (3, variants): the first's squares, the products, the second's."""
    return np.stack([np.einsum("vk,vk->v", codes[i], codes[j]) for i, j in ((0, 0), (0, 1), (1, 1))])


@dataclass(frozen=True)
class Projected:
    """Holds (k, samples) responses less their regression on the covariates."""

    rows: np.ndarray
    products: np.ndarray
    """These are their (2, variants, k) products with every code."""


class WindowDesign:
    """Holds a window's codes, with their sums of squares before and after the covariates."""

    def __init__(self, codes: np.ndarray, covariates: Residualiser) -> None:
        """Take the (2, variants, samples) `genotype_codes`."""
        self.codes, self.covariates, self.samples = codes, covariates, codes.shape[2]
        self._flat = codes.reshape(-1, codes.shape[2])
        self.whole = _cross(codes).astype(np.float64)
        self.fitted = (self._flat @ covariates.basis.astype(np.float32)).reshape(2, codes.shape[1], -1)
        self.left = self.whole - _cross(self.fitted)
        self._variants: dict[int, Projected] = {}

    def project(self, rows: np.ndarray) -> Projected:
        rows = self.covariates.residuals(rows)
        products = self._flat @ rows.T.astype(np.float32)
        return Projected(rows, products.reshape(2, -1, len(rows)).astype(np.float64))

    def variant(self, index: int) -> Projected:
        if index not in self._variants:
            self._variants[index] = self.project(self.codes[:, index].astype(np.float64))
        return self._variants[index]

    def weighted(self, weights: np.ndarray) -> "WindowDesign":
        """Return the design of weighted least squares, whose responses must have the same weights, 1 / SD."""
        return WindowDesign(self.codes * weights.astype(np.float32), self.covariates.weighted(weights))

    def whitened(self, whitening: Whitening) -> "WindowDesign":
        if not whitening:
            return self
        return WindowDesign(whitening.rows(self.codes), whitening.covariates(self.covariates))

    def linkage(self, index: int, others: np.ndarray) -> np.ndarray:
        """Return the r² between one variant's ALT count and those of `others`."""
        products = self.codes[0, others] @ self.codes[0, index]
        return np.minimum(products**2 / np.maximum(self.whole[0, others] * self.whole[0, index], 1e-30), 1)


class Conditioned:
    """Tests a window with both codes of some variants among the covariates."""

    def __init__(self, design: WindowDesign, variants: Sequence[int] = ()) -> None:
        self.design = design
        _, count, samples = design.codes.shape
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
        self.freedom = design.covariates.freedom - len(self.columns)

        additive, cross, second = design.left - _cross(self.products)
        # An infinite sum of squares gives a code that is not tested a correlation of 0.
        self.tested = additive > COLLINEAR_ROUNDED * design.whole[0]
        self.additive = np.where(self.tested, additive, np.inf)
        self._slope = cross / self.additive
        second = second - self._slope * cross
        self.dominant = np.where(self.tested & (second > COLLINEAR_ROUNDED * design.whole[2]), second, np.inf)

    def remainder(self, response: Projected) -> tuple[np.ndarray, np.ndarray]:
        """Return the (2, variants, k) products and (k,) sums of squares that are left of the responses."""
        explained = self.columns @ response.rows.T
        squares = np.einsum("kn,kn->k", response.rows, response.rows)
        left = np.maximum(squares - (explained**2).sum(axis=0), 1e-9 * squares + 1e-300)
        return response.products - self.products @ explained, left

    def shares(self, response: Projected) -> np.ndarray:
        """Return the (2, variants, k) partial r² of the ALT count, and of the dominance left after it."""
        products, squares = self.remainder(response)
        products[1] -= self._slope[:, None] * products[0]
        return products**2 / (np.stack([self.additive, self.dominant])[..., None] * squares)

    def additive_shares(self, rows: np.ndarray) -> np.ndarray:
        """Return the first half of `shares`, for (k, samples) responses that are used only once."""
        whole = np.einsum("kn,kn->k", rows, rows)
        rows = Residualiser(np.hstack([self.design.covariates.basis, self.columns.T])).residuals(rows)
        squares = np.maximum(np.einsum("kn,kn->k", rows, rows), 1e-9 * whole + 1e-300)
        products = (self.design.codes[0] @ rows.T.astype(np.float32)).astype(np.float64)
        return products**2 / (self.additive[:, None] * squares)

    def pair_shares(
        self, response: Projected, anchors: np.ndarray, others: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return two (anchors, others) arrays: a response's partial r² on each pair, and the pair's r²."""
        design = self.design
        products, squares = self.remainder(response)
        lengths = np.sqrt(self.additive).astype(np.float32)
        alone = (products[0, :, 0] / (lengths * np.sqrt(squares[0]))).astype(np.float32)
        rows = design.codes[0, anchors] - design.fitted[0, anchors] @ design.covariates.basis.T
        rows -= self.products[0, anchors] @ self.columns
        between = (rows / lengths[anchors, None]).astype(np.float32) @ design.codes[0, others].T
        between /= lengths[others]
        added = np.square(alone[others] - between * alone[anchors, None])
        linkage = np.square(between, out=between)
        added /= np.maximum(1 - linkage, COLLINEAR_ROUNDED)
        added += np.square(alone[anchors, None])
        return added, linkage


def joint_slopes(
    rows: np.ndarray, y: np.ndarray, covariates: Residualiser, whitening: Whitening
) -> np.ndarray:
    """Regress `y` on (k, samples) `rows` and covariates. Return (3, k) slopes, errors and HC3 errors.

    HC3 (MacKinnon and White 1985) stays right where the samples' variances differ.
    """
    covariates = whitening.covariates(covariates)
    x, y = covariates.residuals(whitening.rows(rows)).T, covariates.residuals(whitening.rows(y))
    lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    solve = np.linalg.pinv(x / lengths, rcond=1e-9) / lengths[:, None]
    slopes = solve @ y
    rest = y - x @ slopes
    variance = rest @ rest / max(covariates.freedom - len(rows), 1)
    kept = 1 - covariates.leverage - np.einsum("nk,kn->n", x, solve)
    robust = solve * (rest / np.maximum(kept, 1e-6))
    return np.stack([slopes, np.sqrt(variance * (solve**2).sum(axis=1)), np.linalg.norm(robust, axis=1)])

"""From measured expression to the response that is modelled."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

COLLINEAR = 1e-7
CONSTANT = 1e-10


def rank_normal(values: np.ndarray, offset: float = 0.5) -> np.ndarray:
    """Normal scores, with ties sharing their mean rank. The offset 0.5 is QTLtools', and 3/8 is Blom's."""
    from scipy.stats import rankdata  # slow to import

    return ndtri((rankdata(values) - offset) / (len(values) + 1 - 2 * offset))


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


@dataclass(frozen=True)
class Adjusted:
    y: np.ndarray
    """Mean 0 and SD 1."""
    centre: float
    scale: float
    """centre + scale * y is the adjusted expression in its own units, after any transform."""


def adjust(values: np.ndarray, basis: np.ndarray, transform: str) -> Adjusted | None:
    """log1p if asked, regress out `basis`, rank-normal if asked, standardise. None if nothing varies."""
    if transform.startswith("log1p"):
        values = np.log1p(values)
    centre = float(values.mean())
    y = values - centre
    if basis.shape[1] > 1:
        y = residuals(y, basis)
    spread = y.std()
    if spread <= CONSTANT * np.abs(values).max():
        return None
    if transform.endswith("rank-normal"):
        # Values that tie but for rounding in the regression must still tie.
        y, centre = rank_normal(np.round(y / spread, 11)), 0.0
    scale = float(y.std(ddof=1))
    return Adjusted((y - y.mean()) / scale, centre, scale)


def skewness(y: np.ndarray) -> float:
    z = (y - y.mean()) / y.std()
    return float(np.mean(z**3))


def tied_share(values: np.ndarray) -> float:
    """The share of samples that hold the commonest value, or 0 without ties."""
    largest = int(np.unique(values, return_counts=True)[1].max())
    return largest / len(values) if largest > 1 else 0.0

"""This module fits relatives by the mixed model with variance h2 K + (1 - h2) I, for a kinship matrix K."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mobs_cli.errors import MobsError

# In units of the mean diagonal. Missing calls and rounding give real matrices eigenvalues of about -0.1.
LOWEST_EIGENVALUE = -0.25
LOGITS = np.linspace(-9, 9, 19)
"""The search for the heritability starts from these. The ends keep the variance invertible."""


class Spectrum(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    """These (samples, samples) columns are float32, which is how a baseline stores them."""


class Kinship:
    """This holds a kinship matrix, as it is or already decomposed. All genes of a cohort share one."""

    def __init__(self, matrix: np.ndarray | Spectrum) -> None:
        self._given = matrix

    @property
    def matrix(self) -> np.ndarray:
        if isinstance(self._given, Spectrum):
            return (self._given.vectors * self._given.values) @ self._given.vectors.T
        return self._given

    @cached_property
    def spectrum(self) -> Spectrum:
        """Decompose the matrix, centred and scaled to a mean diagonal of 1, which makes h2 GEMMA's PVE."""
        from scipy.linalg import eigh

        if isinstance(self._given, Spectrum):
            return self._given
        centred = self._given - self._given.mean(axis=0, dtype=np.float64)
        centred -= centred.mean(axis=1, keepdims=True)
        centred /= abs(centred.diagonal().mean()) or 1.0
        values, vectors = eigh(centred.T, overwrite_a=True, check_finite=False, driver="evd")
        return Spectrum(values, vectors.astype(np.float32))

    def check(self, name: str) -> None:
        """Refuse a symmetric matrix that can't be a covariance. `name` is where it came from."""
        values = self.spectrum.values
        if values[0] < LOWEST_EIGENVALUE or values[-1] <= 0:
            raise MobsError(
                f"{name}: not positive semi-definite (its eigenvalues run from {values[0]:.3g} to "
                f"{values[-1]:.3g}): give a relationship matrix, as from `plink2 --make-rel`, not distances"
            )

    def take(self, rows: np.ndarray) -> "Kinship":
        """Keep these samples. Only a real subset is decomposed again."""
        given = self._given.values if isinstance(self._given, Spectrum) else self._given
        if np.array_equal(rows, np.arange(len(given))):
            return self
        return Kinship(self.matrix[np.ix_(rows, rows)])

    @cached_property
    def _vectors(self) -> np.ndarray:
        return self.spectrum.vectors.astype(np.float64)

    def rotate(self, columns: np.ndarray) -> np.ndarray:
        """Turn (samples, ...) columns to the eigenvectors' coordinates, where the samples are independent."""
        return self._vectors.T @ columns

    def rotate_back(self, columns: np.ndarray) -> np.ndarray:
        return self._vectors @ columns

    def variances(self, heritability: float) -> np.ndarray:
        """Give the variance of each rotated coordinate."""
        return heritability * np.maximum(self.spectrum.values, 0) + (1 - heritability)

    def regress(self, y: np.ndarray, basis: np.ndarray, heritability: float) -> tuple[np.ndarray, float]:
        """Give rotated `y`'s standardised residuals on `basis`, and -2 ln of the restricted likelihood."""
        root = np.sqrt(self.variances(heritability))
        x, y = basis / root[:, None], y / root
        gram = x.T @ x
        rest = y - x @ np.linalg.solve(gram, y @ x)
        freedom = len(y) - len(gram)
        return rest, freedom * np.log(rest @ rest) + 2 * np.log(root).sum() + np.linalg.slogdet(gram)[1]

    def heritability(self, y: np.ndarray, basis: np.ndarray) -> float:
        """Estimate it by REML from rotated `y` and `basis` (Kang et al. 2008), starting from a grid."""
        from scipy.optimize import minimize_scalar

        def deviance(logit: float) -> float:
            return self.regress(y, basis, expit(logit))[1]

        best = int(np.argmin([deviance(logit) for logit in LOGITS]))
        if best == 0:
            return 0.0
        bounds = LOGITS[best - 1], LOGITS[min(best + 1, len(LOGITS) - 1)]
        return float(expit(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-3}).x))

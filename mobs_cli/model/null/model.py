"""The null model: what the response looks like with no genetic effect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mobs_cli.model.null.adjust import Adjusted, adjust, covariate_basis


@dataclass(frozen=True)
class NullModel:
    """`screen`, `cis` and the plots all ask it for the adjusted response, genotypes and permutations."""

    covariates: np.ndarray
    """(samples, covariates)."""
    transform: str = "none"

    @cached_property
    def basis(self) -> np.ndarray:
        """(samples, rank): orthonormal columns that span the intercept and the covariates."""
        return covariate_basis(self.covariates)[0]

    def adjust(self, values: np.ndarray) -> Adjusted | None:
        """The response to model, from one gene's measured values. None if nothing is left that varies."""
        return adjust(values, self.basis, self.transform)

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """(..., samples) genotypes or features of the response, less their regression on the covariates."""
        basis = self.basis.astype(rows.dtype, copy=False)
        return rows - rows @ basis @ basis.T

    def permutations(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, samples) orders in which the adjusted response was as likely as in its own."""
        return rng.permuted(np.tile(np.arange(len(self.covariates)), (count, 1)), axis=1)

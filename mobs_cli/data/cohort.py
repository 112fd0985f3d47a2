"""The samples that are analysed, and what is known of them besides expression and genotypes."""

from dataclasses import dataclass

import numpy as np

from mobs_cli.model.null.adjust import covariate_basis
from mobs_cli.model.null.model import NullModel


@dataclass(frozen=True)
class Cohort:
    """The samples to analyse, under their names in the genotypes, and what is known of them."""

    samples: list[str]
    covariates: np.ndarray
    """(samples, covariates), without missing values."""
    covariate_names: list[str]
    size_factors: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Cohort":
        sizes = None if self.size_factors is None else self.size_factors[rows]
        return Cohort([self.samples[row] for row in rows], self.covariates[rows], self.covariate_names, sizes)

    def without_redundant_covariates(self) -> "Cohort":
        _, kept = covariate_basis(self.covariates)
        names = [self.covariate_names[column] for column in kept]
        return Cohort(self.samples, self.covariates[:, kept], names, self.size_factors)

    def null_model(self, transform: str = "none") -> NullModel:
        return NullModel(self.covariates, transform)

"""Describes the samples that are analysed, apart from their expression and genotypes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mobs_cli.stats.null.kinship import Kinship
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.residualiser import covariate_basis


@dataclass(frozen=True)
class Cohort:
    """Holds the samples under their names in the genotypes, which the samples of one donor share."""

    samples: list[str]
    covariates: np.ndarray
    """Holds (samples, covariates), without missing values."""
    covariate_names: list[str]
    size_factors: np.ndarray | None = None
    strata: np.ndarray | None = None
    """Holds whole numbers that label the groups of `--strata`."""
    strata_name: str | None = None
    kinship: Kinship | None = None
    conditioned: tuple[str, ...] = ()
    """Names the covariates that are a variant's genotypes, and adjust the mean alone."""
    reference_levels: tuple[str, ...] = ()
    """Names, as NAME=LEVEL, each categorical covariate's first level, which has no indicator."""

    def take(self, rows: np.ndarray) -> "Cohort":
        if np.array_equal(rows, np.arange(len(self.samples))):
            return self  # so that genes with all their values share one null model
        return replace(
            self,
            samples=[self.samples[row] for row in rows],
            covariates=self.covariates[rows],
            size_factors=None if self.size_factors is None else self.size_factors[rows],
            strata=None if self.strata is None else self.strata[rows],
            kinship=self.kinship and self.kinship.take(rows),
        )

    def without_redundant_covariates(self) -> "Cohort":
        return self._independent or self

    @cached_property
    def _independent(self) -> "Cohort | None":
        _, kept = covariate_basis(self.covariates)
        if len(kept) == len(self.covariate_names):
            return None
        names = [self.covariate_names[column] for column in kept]
        return replace(self, covariates=self.covariates[:, kept], covariate_names=names)

    @cached_property
    def _null_models(self) -> dict[str, NullModel]:
        return {}

    def null_model(self, transform: str = "none") -> NullModel:
        """Return the null model, which is made once, as it holds the work that all genes share."""
        if transform not in self._null_models:
            names = self.covariate_names
            conditioned = [column for column, name in enumerate(names) if name in self.conditioned]
            self._null_models[transform] = NullModel(
                self.covariates, transform, self.strata, self.kinship, names, conditioned
            )
        return self._null_models[transform]

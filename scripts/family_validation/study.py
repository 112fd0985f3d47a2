"""The checks share the size of a run, a cohort of two populations, and short fits."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from null_validation.cohorts import COHORTS

from mobs_cli import Baseline, fit_baseline

SAMPLES, VARIANTS = 400, 1000
SCHEDULE = {"chains": 4, "draws": 32, "burn_in": 120, "thin": 3}
Row = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """A trial is one run of a scenario, on a new cohort."""

    rng: np.random.Generator
    calls: np.ndarray
    """Half of these (variants, samples) calls are rare, and their frequencies differ between populations."""
    covariates: pd.DataFrame
    genes: np.ndarray
    """This is real expression, as (genes, any samples)."""
    schedule: dict[str, int]

    @property
    def n(self) -> int:
        return len(self.covariates)

    @property
    def population(self) -> np.ndarray:
        return self.covariates.population.to_numpy()

    @property
    def sizes(self) -> np.ndarray:
        """Give size factors whose logarithm has SD 0.7, and is 0.85 lower in the smaller population."""
        return np.exp(-0.57 * self.covariates.depth.to_numpy())

    def fit(self, y: Any, **arguments: Any) -> Baseline:
        """Fit a baseline with the population as the covariate, unless `covariates` is given."""
        arguments.setdefault("covariates", self.covariates[["population"]])
        return fit_baseline(y, **self.schedule, **arguments)


@dataclass(frozen=True)
class Study:
    genes: np.ndarray
    runs: int
    variants: int = VARIANTS
    schedule: dict[str, int] = field(default_factory=lambda: SCHEDULE)
    seed: int = 0

    def trials(self, name: str, samples: int = SAMPLES, runs: int | None = None) -> Iterator[Trial]:
        """Draw trials by the scenario's name, so that a row is the same whichever others are run."""
        rng = np.random.default_rng(zlib.crc32(name.encode(), self.seed))
        for _ in range(runs or self.runs):
            cohort = COHORTS["spread"](samples, self.variants, rng)
            yield Trial(rng, cohort.calls, cohort.arguments["covariates"], self.genes, self.schedule)

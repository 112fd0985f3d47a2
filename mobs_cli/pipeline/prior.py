"""What a first look at all variants yields: kappa, and the LOG10_BF above which variants get all draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mobs_cli.model.adaptive import STRENGTH_BINS, rank_cutoff
from mobs_cli.model.kappa import BINS, fit_kappa


@dataclass(frozen=True)
class Prior:
    kappa: np.ndarray
    cutoff: float | None = None
    """None where no first look was taken."""

    def __str__(self) -> str:
        """As --kappa takes it."""
        return ",".join(f"{value:.6g}" for value in self.kappa)


@dataclass
class Evidence:
    """A summary of any number of variants, of fixed size. Counts are whole, so pooling is exact."""

    variants: int = 0
    factors: np.ndarray = field(default_factory=lambda: np.zeros(BINS * BINS, np.int64))
    strengths: np.ndarray = field(default_factory=lambda: np.zeros(STRENGTH_BINS, np.int64))

    def add(self, other: "Evidence") -> None:
        self.variants += other.variants
        self.factors += other.factors
        self.strengths += other.strengths

    def __getstate__(self) -> tuple[Any, ...]:
        """A chunk fills few bins, and only those travel from a worker."""
        occupied = np.flatnonzero(self.factors)
        return self.variants, occupied, self.factors[occupied], self.strengths

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.variants, occupied, counts, self.strengths = state
        self.factors = np.zeros(BINS * BINS, np.int64)
        self.factors[occupied] = counts

    def prior(self) -> Prior:
        return Prior(fit_kappa(self.factors, self.variants), rank_cutoff(self.strengths))

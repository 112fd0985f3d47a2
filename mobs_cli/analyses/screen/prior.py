"""What a first look at all variants yields: kappa, and the LOG10_BF above which variants get all draws."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from mobs_cli.stats.bayes_factors.adaptive import STRENGTH_BINS, rank_cutoff
from mobs_cli.stats.bayes_factors.control import Classes, PermutedControl
from mobs_cli.stats.bayes_factors.kappa import BINS, fit_kappa
from mobs_cli.stats.bayes_factors.patterns import Patterns

MANY_VARIANTS = 64_000
"""In a smaller input, draws for every variant take too little time to be worth sparing."""


@dataclass(frozen=True)
class Prior:
    kappa: np.ndarray
    cutoff: float | None = None
    """None where no first look was taken."""
    discounts: tuple[float, ...] = (1.0, 1.0, 1.0)
    """What the permuted control divided K11, K12 and K13 by. All are 1 where kappa is the paper's."""
    estimating: bool = True
    """Whether variants that plainly have no effect may go without draws."""

    def __str__(self) -> str:
        """As --kappa takes it."""
        return ",".join(f"{value:.6g}" for value in self.kappa)


@dataclass
class FactorHistograms:
    """A summary of any number of variants, of bounded size. Counts are whole, so pooling is exact."""

    variants: int = 0
    factors: np.ndarray = field(default_factory=lambda: np.zeros(BINS * BINS, np.int64))
    strengths: np.ndarray = field(default_factory=lambda: np.zeros(STRENGTH_BINS, np.int64))
    closer: dict[int, np.ndarray] = field(default_factory=dict)
    """`factors` on more draws, each for when all the variants pooled are fewer than its key."""
    few: list[tuple[Patterns, np.ndarray]] = field(default_factory=list)
    """The patterns and their repeats, kept for a closer look until they are too many."""
    thinned: list[tuple[Patterns, np.ndarray]] = field(default_factory=list)
    """Likewise those that `factors` left out or let stand for others, with the counts that undo it."""
    classes: Classes = field(default_factory=Counter)
    bins: np.ndarray | None = None
    """Where `factors` belong, if it is `sparse`."""

    def add(self, other: "FactorHistograms") -> None:
        if not self.variants:
            self.closer = other.closer
        elif other.variants:
            self.closer = {
                key: self.closer[key] + other.closer[key] for key in self.closer.keys() & other.closer
            }
        self.variants += other.variants
        self.factors[slice(None) if other.bins is None else other.bins] += other.factors
        self.strengths += other.strengths
        self.few += other.few
        self.thinned += other.thinned
        self.classes = self.classes + other.classes

    def sparse(self) -> "FactorHistograms":
        """For sending to another process, which can only `add` it: a chunk fills few bins."""
        occupied = np.flatnonzero(self.factors).astype(np.int32)
        return replace(self, factors=self.factors[occupied], bins=occupied)

    def prior(self, kappa: np.ndarray | None = None, control: PermutedControl | None = None) -> Prior:
        """With a given `kappa`, only the cutoff comes from the variants."""
        cutoff, many = rank_cutoff(self.strengths), self.variants >= MANY_VARIANTS
        if kappa is not None:
            return Prior(kappa, cutoff, estimating=many)
        key = min((key for key in self.closer if self.variants < key), default=None)
        factors = self.factors if key is None else self.closer[key]
        discounts = control.discounts(self.classes) if control else np.zeros(3)
        kappa = fit_kappa(factors, self.variants, discounts)
        return Prior(kappa, cutoff, tuple(np.exp(discounts).round(3).tolist()), many)

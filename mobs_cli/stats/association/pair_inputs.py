"""A pair statistic works on `Traits` and `PreparedVariants`, and subclasses `PairStatistic`.

The traits are either one response, which meets every variant, or one response for each variant. A pair has
the same bits either way, and whichever pairs come with it: the sums are of numbers on grids that make them
exact, or are taken a row at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.special import exact_grid

DOSAGE_BITS = 20
"""Dosages are multiples of 2^-20, so that their products with a row from `on_grid` are exact."""


@dataclass(frozen=True)
class Traits:
    """These are the forms of one or more responses that the statistics need, each (responses, samples).

    A sample without a value is NaN, and must have no call either. What needs a form that is None is nan.
    """

    adjusted: np.ndarray | None
    """The null model has adjusted these values. Variance and shape are measured on them."""
    null: NullModel | None = None
    measured: np.ndarray | None = None
    """SLOPE is measured on these values, which have been transformed but not ranked a second time."""
    weights: np.ndarray | None = None
    """These are the inverse variances of `measured`, up to a factor, if those differ."""
    expected_counts: np.ndarray | None = None
    """If `measured` holds counts, these are their (responses, samples, 2) means and dispersions."""
    heritability: np.ndarray | None = None
    """With kinship, each response has one."""
    ranks: np.ndarray | None = None
    """A single response may have these (tie-breaks, samples) ranks of `adjusted`, which P_PAIR needs."""

    @cached_property
    def standardised(self) -> np.ndarray:
        """Give `adjusted` mean 0 and variance 1, with 0 for a sample that has no value."""
        return standardised(np.asarray(self.adjusted))

    @cached_property
    def versions(self) -> np.ndarray:
        """Give the (tie-breaks, responses, samples) standardised values, for features to be averaged over."""
        y = self.standardised
        return y[None] if self.ranks is None or len(self.ranks) == 1 else np.sort(y[0])[self.ranks][:, None]


def on_grid(rows: np.ndarray, spare_bits: int = 0) -> np.ndarray:
    """Round each of (..., samples) rows, so that its product with whole numbers to 2^spare_bits is exact."""
    grid = exact_grid(np.abs(rows).sum(axis=-1, keepdims=True), np.float64, spare_bits)
    return np.rint(rows / grid) * grid


def standardised(rows: np.ndarray) -> np.ndarray:
    """Give (rows, samples) values mean 0 and variance 1, and put 0 for NaN."""
    present = ~np.isnan(rows)
    count, rows = present.sum(axis=1, keepdims=True), np.where(present, rows, 0)
    rows = (rows - rows.sum(axis=1, keepdims=True) / count) * present
    return rows / np.sqrt(np.maximum(np.square(rows).sum(axis=1, keepdims=True) / count, 1e-300))


class PreparedVariants:
    """This holds what all responses with the same samples share of some variants, made on first use.

    It takes up to 32 bytes for each call, so give it a few hundred variants at a time.
    """

    def __init__(self, patterns: Patterns) -> None:
        self.patterns = patterns
        self._shared: dict[tuple[str, NullModel], np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.patterns)

    @cached_property
    def calls(self) -> np.ndarray:
        """Give the (variants, samples) calls, with -1 for none. A soft call is its nearest genotype."""
        return self.patterns.calls()

    @cached_property
    def _incomplete(self) -> np.ndarray:
        return np.flatnonzero(self.patterns.counts.sum(axis=1) < self.patterns.samples)

    @cached_property
    def mean_dosages(self) -> np.ndarray:
        """Give each variant's mean ALT count, over the samples that have a call."""
        patterns = self.patterns
        totals = patterns.counts @ np.arange(patterns.counts.shape[1], dtype=np.float64)
        if isinstance(patterns, WeightedPatterns):
            steps = np.maximum(patterns.memberships.steps, 0).sum(axis=1)
            totals[patterns.weighted] = steps * patterns.memberships.units
        return totals / np.maximum(patterns.counts.sum(axis=1), 1)

    @cached_property
    def dosages(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (variants, samples) ALT counts, with the mean for no call, and each row's unit.

        The unit is 1 for genotypes. For other predictors it is the power of two that keeps them within 2.
        """
        patterns, gaps = self.patterns, self._incomplete
        dosages, units = self.calls.astype(np.float64), np.ones(len(self))
        soft = isinstance(patterns, WeightedPatterns)
        if isinstance(patterns, WeightedPatterns):
            dosages[patterns.weighted] = patterns.memberships.steps * patterns.memberships.units[:, None]
        dosages[gaps] = np.where(self.calls[gaps] < 0, self.mean_dosages[gaps, None], dosages[gaps])
        if soft or patterns.counts.shape[1] > 3:
            units = np.ldexp(1.0, np.frexp(dosages.max(axis=1))[1] - 1)
            dosages /= units[:, None]
        rows = slice(None) if soft else gaps
        dosages[rows] = np.rint(dosages[rows] * 2.0**DOSAGE_BITS) * 2.0**-DOSAGE_BITS
        return dosages, units

    @cached_property
    def _indicators(self) -> np.ndarray:
        """Mark the samples with one copy, with two, and with no call: (2 or 3, variants, samples)."""
        levels = np.array([1, 2, -1][: 3 if len(self._incomplete) else 2], np.int8)
        return (self.calls == levels[:, None, None]).astype(np.float64)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Count the (3, variants) samples with each genotype."""
        if isinstance(self.patterns, WeightedPatterns):
            return np.array([(self.calls == level).sum(axis=1) for level in range(3)], np.float64)
        return self.patterns.counts.T[:3].astype(np.float64, order="C")

    def sums(self, features: np.ndarray) -> np.ndarray:
        """Add up (k, responses, samples) features from `on_grid` by genotype, as (k, 3, variants)."""
        indicators = self._indicators
        if features.shape[1] == 1:
            flat = indicators.reshape(-1, indicators.shape[2]) @ features[:, 0].T
            sums = flat.T.reshape(len(features), len(indicators), -1)
        else:
            sums = np.vecdot(features[:, None], indicators)
        result = np.empty((len(features), 3, len(self)))
        result[:, 1:] = sums[:, :2]
        result[:, 0] = features.sum(axis=2) - result[:, 1] - result[:, 2]
        if len(indicators) > 2:
            result[:, 0] -= sums[:, 2]
        return result

    def shared(self, name: str, null: NullModel, make: Callable[[], np.ndarray]) -> np.ndarray:
        """Make an array that depends on the variants and the null model once, for all responses."""
        if (name, null) not in self._shared:
            self._shared[name, null] = make()
        return self._shared[name, null]


OtherColumn = Callable[[str], np.ndarray]
"""This gives any other column of the same pairs by its name."""


class PairStatistic(ABC):
    """A statistic fills some columns of a pair's row. Work that needs no variant is a cached property."""

    columns: ClassVar[tuple[str, ...]]
    text: ClassVar[tuple[str, ...]] = ()
    """These columns hold words, and "." where the others hold nan."""
    needs: ClassVar[tuple[str, ...]] = ("adjusted",)
    """It is computed only for traits that have these forms."""

    def __init__(self, traits: Traits) -> None:
        self.traits = traits

    @abstractmethod
    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        """Return a (variants,) array for each of `columns`."""

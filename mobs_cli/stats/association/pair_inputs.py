"""A pair statistic works on `Traits` and `PreparedVariants`, and subclasses `PairStatistic`.

The traits are either one response, which meets every variant, or one response for each variant. A pair has
the same bits either way, and whichever pairs come with it: the sums are of numbers on grids that make them
exact, or are taken a row at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from mobs_cli.stats.bayes_factors.patterns import Patterns, across_levels
from mobs_cli.stats.bayes_factors.products import Values, packed_product
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.special import exact_grid, snap_to_grid

LEVEL_BITS, STEP_BITS = 7, 15
"""A call is a level under 2^7. A dosage or a measurement is one or two digits of 15 bits."""
VALUES_IN_CACHE = 60_000
Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Traits:
    """These are the forms of one or more responses that the statistics need, each (responses, samples).

    A sample without a value is NaN, and must have no call either. What needs a form that is None is nan.
    """

    adjusted: np.ndarray | None
    """The null model has adjusted these values. Variance and shape are measured on them."""
    null: NullModel | None = None
    linear: np.ndarray | None = None
    """BETA is measured on these values."""
    measured: np.ndarray | None = None
    """SLOPE is measured on these values, which have been transformed but not ranked a second time."""
    weights: np.ndarray | None = None
    """A single response may have these (samples,) inverse variances of `linear`, up to a factor."""
    expected_counts: np.ndarray | None = None
    """If `measured` is a single response's counts, these are their (samples, 2) means and dispersions."""
    heritability: np.ndarray | None = None
    """With kinship, each response has one."""
    ranks: np.ndarray | None = None
    """A single response may have these (tie-breaks, samples) ranks of `adjusted`, which P_PAIR needs."""
    tie_powers: Sequence[np.ndarray | None] = ()
    """A response whose ties were broken has its (4, samples) `first_powers`, averaged over the tie-breaks."""

    @cached_property
    def standardised(self) -> np.ndarray:
        """Give `adjusted` mean 0 and variance 1, with 0 for a sample that has no value."""
        return standardised(np.asarray(self.adjusted))

    @cached_property
    def powers(self) -> np.ndarray:
        """Give the first four powers of `standardised`, or their `tie_powers`, as (4, responses, samples)."""
        powers = first_powers(self.standardised)
        for response, averaged in enumerate(self.tie_powers):
            powers[:, response] = powers[:, response] if averaged is None else averaged
        return on_grid(powers)


def first_powers(values: np.ndarray) -> np.ndarray:
    """Stack the first four powers of the values."""
    squares = values * values
    return np.stack([values, squares, squares * values, squares * squares])


def once_for_each(make: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """Keep what a function makes of an object, such as a null model, for as long as that lives."""
    made: WeakKeyDictionary[Key, Value] = WeakKeyDictionary()

    def cached(key: Key) -> Value:
        if key not in made:
            made[key] = make(key)
        return made[key]

    return cached


def on_grid(rows: np.ndarray) -> np.ndarray:
    """Round each of (..., samples) rows, so that the sum of any of its values is exact."""
    grid = exact_grid(np.abs(rows).sum(axis=-1, keepdims=True), np.float64)
    return np.rint(rows / grid) * grid


def standardised(rows: np.ndarray) -> np.ndarray:
    """Give (rows, samples) values mean 0 and variance 1, and put 0 for NaN."""
    present = ~np.isnan(rows)
    count, rows = present.sum(axis=1, keepdims=True), np.where(present, rows, 0)
    rows = (rows - rows.sum(axis=1, keepdims=True) / count) * present
    return rows / np.sqrt(np.maximum(np.square(rows).sum(axis=1, keepdims=True) / count, 1e-300))


class ExactColumns:
    """These (samples, k) columns are rounded so that their products with whole numbers are exact."""

    def __init__(self, columns: np.ndarray, paired: bool = False) -> None:
        """If they are `paired`, each variant meets only the column with its own number."""
        self.for_calls, self.paired = snap_to_grid(columns, np.float64, LEVEL_BITS), paired

    @cached_property
    def _for_steps(self) -> np.ndarray:
        return snap_to_grid(self.for_calls, np.float64, STEP_BITS)

    def times_calls(self, calls: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Multiply float (variants, samples) levels, which are these `rows` of the variants."""
        return self._product(calls, rows, self.for_calls)

    def times_steps(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Multiply integers from 0 to 2^30. Those wider than int16 go in two halves."""
        if steps.itemsize <= 2:
            return self._product(steps.astype(np.float64), rows, self._for_steps)
        high, low = (
            self.times_steps(half.astype(np.int16), rows) for half in np.divmod(steps, 1 << STEP_BITS)
        )
        return high * (1 << STEP_BITS) + low

    def _product(self, values: np.ndarray, rows: np.ndarray | slice, columns: np.ndarray) -> np.ndarray:
        return np.vecdot(values, columns.T[rows])[:, None] if self.paired else values @ columns


class PreparedVariants:
    """This holds what all responses with the same samples share of some variants, made on first use.

    Unpacked, they take up to 32 bytes for each call, so give it no more than a thousand or so. If they stay
    `packed`, their products take little memory, and are the quicker for a single response.

    A variant's values are whole numbers: its calls, or the steps of its dosages, each of which is a unit.
    """

    def __init__(self, patterns: Patterns, packed: bool = False) -> None:
        self.patterns, self._packed = patterns, packed and patterns.stored.dtype != np.int8
        self.shared: dict[Hashable, np.ndarray] = {}
        """A statistic may keep here what depends on the variants and the cohort alone."""
        self._summed: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._soft, self._steps = np.empty(0, np.intp), np.empty((0, patterns.samples), np.int16)
        self.units = np.ones(len(patterns))
        if isinstance(patterns, WeightedPatterns):
            self._soft, self._steps = np.flatnonzero(patterns.weighted), patterns.memberships.steps
            self.units[self._soft] = patterns.memberships.units
        self.absent = patterns.samples - across_levels(np.add, patterns.counts)
        """This counts each variant's samples with no call."""
        if self.absent[self._soft].any():
            self._steps = np.maximum(self._steps, 0)

    def __len__(self) -> int:
        return len(self.patterns)

    @cached_property
    def calls(self) -> np.ndarray:
        """Give the (variants, samples) calls, with -1 for none. A soft call is its nearest genotype."""
        return self.patterns.calls()

    @cached_property
    def _float_calls(self) -> np.ndarray:
        return np.maximum(self.calls, 0).astype(np.float64)

    @cached_property
    def means(self) -> np.ndarray:
        """Give each variant's mean value, over the samples that have a call."""
        totals = self.patterns.counts @ np.arange(self.patterns.counts.shape[1], dtype=np.float64)
        totals[self._soft] = self._steps.sum(axis=1, dtype=np.int64)
        return totals / np.maximum(self.patterns.samples - self.absent, 1)

    @property
    def mean_dosages(self) -> np.ndarray:
        return self.means * self.units

    @cached_property
    def squares(self) -> np.ndarray:
        """Give each variant's sum of squared values."""
        squares = self.patterns.counts @ np.arange(self.patterns.counts.shape[1], dtype=np.float64) ** 2
        squares[self._soft] = np.einsum("vn,vn->v", self._steps, self._steps, dtype=np.int64)
        return squares

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        """Give `squares` with (samples,) weights, which must have 14 spare bits."""
        if self._packed:
            squares = packed_product(self.patterns, (1, 4, 0), weights[:, None])[:, 0]
        else:
            squares = np.square(self._float_calls) @ weights
        squares[self._soft] = np.einsum("vn,vn,n->v", self._steps, self._steps, weights)
        return squares

    @cached_property
    def dosages(self) -> np.ndarray:
        """Give the (variants, samples) values, with the mean for no call."""
        dosages = self.calls.astype(np.float64)
        dosages[self._soft] = self._steps
        return np.where(self.calls < 0, self.means[:, None], dosages)

    def products(self, *columns: ExactColumns) -> list[np.ndarray]:
        """Multiply the values, with 0 for no call, by each of `columns`, as (variants, k) arrays."""
        if len(self._soft) == len(self):
            results = [np.empty((len(self), 1 if one.paired else one.for_calls.shape[1])) for one in columns]
        elif self._packed:
            results = self._packed_products((1, 2, 0), columns)
        else:
            results = [one.times_calls(self._float_calls, slice(None)) for one in columns]
        step = max(32, VALUES_IN_CACHE // self.patterns.samples)
        for start in range(0, len(self._soft), step):
            rows, steps = self._soft[start : start + step], self._steps[start : start + step]
            for result, one in zip(results, columns, strict=True):
                result[rows] = one.times_steps(steps, rows)
        return results

    def imputed_products(self, *columns: ExactColumns) -> list[np.ndarray]:
        """Give what `products` would gain if each missing call took its variant's mean."""
        if self._packed:
            return [sums * self.means[:, None] for sums in self._packed_products((0, 0, 1), columns)]
        rows = np.flatnonzero(self.absent)
        missing = (self.calls[rows] < 0).astype(np.float64)
        results = [np.zeros((len(self), 1 if one.paired else one.for_calls.shape[1])) for one in columns]
        for result, one in zip(results, columns, strict=True):
            result[rows] = one.times_calls(missing, rows) * self.means[rows, None]
        return results

    def _packed_products(self, values: Values, columns: Sequence[ExactColumns]) -> list[np.ndarray]:
        matrices = [one.for_calls for one in columns]
        products = packed_product(self.patterns, values, np.hstack(matrices))
        return np.hsplit(products, np.cumsum([matrix.shape[1] for matrix in matrices[:-1]], dtype=int))

    @cached_property
    def _indicators(self) -> np.ndarray:
        """Mark the samples with one copy, with two, and with no call: (2 or 3, variants, samples)."""
        levels = np.array([1, 2, -1][: 3 if self.absent.any() else 2], np.int8)
        return (self.calls == levels[:, None, None]).astype(np.float64)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Count the (3, variants) samples with each genotype."""
        if isinstance(self.patterns, WeightedPatterns):
            return np.array([(self.calls == level).sum(axis=1) for level in range(3)], np.float64)
        return self.patterns.counts.T[:3].astype(np.float64, order="C")

    def sum_together(self, features: Sequence[np.ndarray]) -> None:
        """Make the `sums` of several responses' (k, 1, samples) features in one product, which is quicker."""
        sums = np.split(self.sums(np.concatenate(features)), len(features))
        self._summed = {id(one): (one, found) for one, found in zip(features, sums, strict=True)}

    def sums(self, features: np.ndarray) -> np.ndarray:
        """Add up (k, responses, samples) features from `on_grid` by genotype, as (k, 3, variants)."""
        if id(features) in self._summed:
            return self._summed[id(features)][1]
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

    @property
    def null(self) -> NullModel:
        """Give the null model, to a statistic that `needs` it."""
        assert self.traits.null
        return self.traits.null

    @property
    def packed(self) -> bool:
        """Say whether it works on packed variants, and so is quick enough for every row of a screen."""
        return False

    @abstractmethod
    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        """Return a (variants,) array for each of `columns`."""

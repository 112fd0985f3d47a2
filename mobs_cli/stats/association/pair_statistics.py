"""This module lists the statistics of a pair's row, and computes any of their columns by name.

To add one, write a `PairStatistic`, list it in STATISTICS, and name its columns in io/results/columns.py.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln

from mobs_cli.stats.association.kind import Kind, MeanChange, ShapeChange
from mobs_cli.stats.association.linear import Regression, Slope
from mobs_cli.stats.association.pair_inputs import (
    OtherColumn,
    PairStatistic,
    PreparedVariants,
    Traits,
    once_for_each,
)
from mobs_cli.stats.association.pair_tests import TESTS, PairTests
from mobs_cli.stats.association.variance import VarianceChange
from mobs_cli.stats.bayes_factors.patterns import Patterns, count_levels
from mobs_cli.stats.null.model import NullModel

VALUES_AT_ONCE = 1 << 18
FEWEST_VARIANTS_AT_ONCE, FEWEST_WITH_KINSHIP = 8, 128
"""Each batch reads all of the kinship's eigenvectors, so it should be large."""
FEWEST_FREE = 10
"""The tests of P_PAIR need so many samples beyond the covariates."""


class AlleleFrequency(PairStatistic):
    """AF is the frequency of ALT in the samples that have a call."""

    columns, needs = ("AF",), ()

    @property
    def packed(self) -> bool:
        return True

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        return [variants.mean_dosages / 2]


class HardyWeinberg(PairStatistic):
    """P_HWE is the exact test of Hardy-Weinberg proportions (Wigginton and others 2005), once a donor."""

    columns, needs = ("P_HWE",), ()

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        donors = self.traits.null and self.traits.null.donors
        calls = variants.calls[:, donors.first_samples] if donors else variants.calls
        return [np.array([self._p_value(*sizes) for sizes in count_levels(calls)[:, :3].tolist()])]

    @staticmethod
    def _p_value(none: int, one: int, two: int) -> float:
        """Add up the chances of all numbers of heterozygotes that are no likelier than the one seen."""
        rare = one + 2 * min(none, two)
        heterozygotes = np.arange(rare % 2, rare + 1, 2)
        minor = (rare - heterozygotes) // 2
        counts = np.stack([heterozygotes, minor, none + one + two - heterozygotes - minor])
        logs = heterozygotes * np.log(2) - gammaln(counts + 1).sum(axis=0)
        chances = np.exp(logs - logs.max())
        return float(chances[logs <= logs[one // 2] + 1e-7].sum() / chances.sum())


@once_for_each
def _pair_tests(null: NullModel) -> PairTests:
    """Set the tests up once for all responses of a null model, as their tails are slow to tabulate."""
    order = np.arange(len(null.scores), dtype=np.float64)
    return PairTests(null.scores[null.ranks(order, order)], null)


class StrongestTest(PairStatistic):
    """P_PAIR combines the tests of mean, dominance, variance and shape on ranks, and TEST names the best."""

    columns, text, needs = ("P_PAIR", "TEST"), ("TEST",), ("ranks", "null")

    @cached_property
    def _tests(self) -> PairTests:
        return _pair_tests(self.null)

    @cached_property
    def _features(self) -> tuple[np.ndarray, np.ndarray]:
        return self._tests.averaged_features(np.asarray(self.traits.ranks))

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        if self.null.residualiser.freedom < FEWEST_FREE:
            return [blank(name, len(variants)) for name in self.columns]
        codings, rows = self._tests.codings(variants.patterns), np.arange(len(variants))
        features, ties = self._features
        best = self._tests.strongest(features[:, None], codings, np.zeros_like(rows), rows, ties[None])
        return list(self.of_search(best.neg_log_p, best.test).values())

    @staticmethod
    def of_search(neg_log_p: np.ndarray, tests: np.ndarray) -> dict[str, np.ndarray]:
        """Give the columns for pairs that `PairTests` has already tested."""
        return {"P_PAIR": np.minimum(np.exp(-neg_log_p), 1), "TEST": np.array(TESTS, object)[tests]}


STATISTICS: tuple[type[PairStatistic], ...] = (
    Regression,
    Kind,
    StrongestTest,
    AlleleFrequency,
    Slope,
    VarianceChange,
    MeanChange,
    ShapeChange,
    HardyWeinberg,
)
STATISTIC_OF = {name: statistic for statistic in STATISTICS for name in statistic.columns}


def blank(name: str, count: int) -> np.ndarray:
    """Give a column that was not computed."""
    return np.full(count, ".", object) if name in STATISTIC_OF[name].text else np.full(count, np.nan)


class PairStatistics:
    """This computes columns for some traits, and keeps the work that their variants share."""

    def __init__(self, traits: Traits) -> None:
        self.traits = traits
        usable = (
            kind for kind in STATISTICS if all(getattr(traits, form) is not None for form in kind.needs)
        )
        self._statistics = {kind: kind(traits) for kind in usable}

    def is_quick(self, name: str) -> bool:
        """Say whether a column is blank, or needs no more than a product with the packed calls."""
        statistic = self._statistics.get(STATISTIC_OF[name])
        return statistic is None or statistic.packed

    def of_prepared(self, variants: PreparedVariants, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Compute these columns, and only what they need. Many responses can share the `variants`."""
        column = partial(self._column, variants, {})
        return {name: column(name) if len(variants) else blank(name, 0) for name in names}

    def _column(self, variants: PreparedVariants, known: dict[str, np.ndarray], name: str) -> np.ndarray:
        """Compute a column once. A closure that called itself would hold the arrays until a collection."""
        if name not in known and (statistic := self._statistics.get(STATISTIC_OF[name])):
            values = statistic.compute(variants, partial(self._column, variants, known))
            known.update(zip(statistic.columns, values, strict=True))
        return known[name] if name in known else blank(name, len(variants))

    def of(self, patterns: Patterns, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Compute these columns of one response for any number of variants, in bounded memory."""
        if patterns.stored.dtype != np.int8 and all(map(self.is_quick, names)):
            return self.of_prepared(PreparedVariants(patterns, packed=True), names)
        related = self.traits.null and self.traits.null.kinship
        step = max(
            FEWEST_WITH_KINSHIP if related else FEWEST_VARIANTS_AT_ONCE, VALUES_AT_ONCE // patterns.samples
        )
        parts = [
            self.of_prepared(PreparedVariants(patterns.take(slice(start, start + step))), names)
            for start in range(0, max(len(patterns), 1), step)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in names}

    def linear(self, patterns: Patterns) -> np.ndarray:
        """Give BETA, SE and P_LINEAR as (3, variants)."""
        return np.array(list(self.of(patterns, Regression.columns).values()))


def describe_pair(y: np.ndarray, calls: np.ndarray, *names: str) -> list:
    """Give columns, such as KIND or BETA_VAR, for (samples,) adjusted values and int8 calls alone."""
    columns = PairStatistics(Traits(y[None])).of(Patterns.of(calls.astype(np.int8)[None]), names)
    return [column.item() for column in columns.values()]

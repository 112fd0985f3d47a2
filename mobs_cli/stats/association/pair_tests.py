"""The tests of a gene and a variant, for many of each at once: one matrix product, then thresholds.

A gene is a few features of its ranks, and a variant is its ALT count and its heterozygotes. All are
regressed on the covariates and given length 1, so a product is a correlation. There are four tests:

    mean       the normal score on the ALT count, which is ordinary regression
    dominance  the normal score on the genotype as a factor
    variance   the square of the normal score on the ALT count
    shape      four polynomials of the rank on the ALT count

A pair's p-value is the least of the four, each divided by its weight, and its "neg_log_p" is -ln of that.
The weights sum to 1, so by Bonferroni's inequality it is valid however the tests depend on each other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv

from mobs_cli.stats.association.features import EFFECTS, rank_features
from mobs_cli.stats.association.prefilter import Prefilter, Thresholds, saves_time
from mobs_cli.stats.association.saddlepoint import (
    PermutationTails,
    least_scores,
    look_up,
    regression_neg_log_p,
)
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import expected_genotypes
from mobs_cli.stats.null.adjust import covariate_basis
from mobs_cli.stats.null.model import NullModel

TESTS = ("mean", "dominance", "variance", "shape")
FEATURES = (slice(0, 1), slice(1, 2), slice(2, 6))
"""The rows of `rank_features` for the mean, variance and shape. Degrees 7 and 8 would add a quarter to the
time, and next to nothing to the power for two modes or for skew."""
LENGTH = 4000
"""Rows are scaled to this length and rounded. By Cauchy and Schwarz, every partial sum of a product is then
a whole number under 2^24, which float32 holds exactly. So the order in which BLAS adds, and with it threads,
chunks and shards, changes no bit. The rounding moves a z-score by about 0.002."""
COLLINEAR = 1e-4
SLACK = 1e-3
"""Thresholds that are compared in float32 are this much lower than they need be."""
GATHERED = 1 << 17
"""Values of features, for the pairs that are worked out one by one."""


@dataclass(frozen=True)
class Codings:
    """Variants as the products take them."""

    additive: np.ndarray
    """(variants, samples) whole numbers in float32. `scale` turns a product with them into a correlation."""
    scale: np.ndarray
    dominant: np.ndarray
    """What the heterozygotes' indicator adds to `additive`. It and the rest are empty for the mean alone."""
    dominant_scale: np.ndarray
    tables: np.ndarray
    kinds: np.ndarray
    """See `PermutationTails.tables`. Its signs are in `additive`."""

    @cached_property
    def prefilter(self) -> Prefilter:
        codings = (self.additive, self.scale), (self.dominant, self.dominant_scale)
        return Prefilter([(rows, scale * LENGTH) for rows, scale in codings if len(rows)])


class TestedPairs(NamedTuple):
    """Pairs, each with its best test, as an index into TESTS."""

    gene: np.ndarray
    variant: np.ndarray
    neg_log_p: np.ndarray
    test: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "TestedPairs":
        return TestedPairs(*(column[rows] for column in self))

    @classmethod
    def join(cls, parts: "list[TestedPairs]") -> "TestedPairs":
        nothing = cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0, np.int8))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def best(self, groups: np.ndarray) -> "TestedPairs":
        """For each of `groups`, in their order, the pair with most neg_log_p, and of equals the first."""
        order = np.lexsort((self.test, self.variant, -self.neg_log_p, groups))
        return self.take(order[np.diff(groups[order], prepend=-1) > 0])


def _whitened(rows: np.ndarray, least: float) -> np.ndarray:
    """(..., rows, samples) made orthonormal. No direction is taken as shorter than the root of `least`."""
    values, vectors = np.linalg.eigh(rows @ rows.swapaxes(-1, -2))
    return (vectors / np.sqrt(np.maximum(values, least))[..., None, :]) @ vectors.swapaxes(-1, -2) @ rows


def _on_grid(values: np.ndarray, bits: int) -> np.ndarray:
    return np.rint(values * 2.0**bits) * 2.0**-bits


def _rounded(rows: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of about LENGTH, and their scales. A row that has lost nearly all its `squares` becomes 0."""
    left = np.square(rows).sum(axis=1)
    whole = np.rint(rows * (LENGTH / np.sqrt(np.where(left > COLLINEAR * squares, left, np.inf)))[:, None])
    lengths = np.sqrt(np.einsum("vn,vn->v", whole, whole))
    return whole, (1 / (LENGTH * np.where(lengths > 0, lengths, np.inf))).astype(np.float32)


def genotype_rows(patterns: Patterns, dominance: bool) -> np.ndarray:
    """(1 or 2, variants, samples): the ALT count and the heterozygotes. A missing call takes the mean."""
    rows = expected_genotypes(patterns)[: 1 + dominance].astype(np.float64)
    if len(gaps := np.flatnonzero(np.isnan(rows[0]).any(axis=1))):
        some = rows[:, gaps]
        rows[:, gaps] = np.where(np.isnan(some), np.nanmean(some, axis=2, keepdims=True), some)
    return rows


class PairTests:
    """For genes whose adjusted values are `y`, in some order that keeps each in its stratum."""

    def __init__(self, y: np.ndarray, null: NullModel, tests: str = "all") -> None:
        self.names = TESTS if tests == "all" else TESTS[:1]
        weights = np.array([EFFECTS[name].weight for name in self.names])
        self._log_weights = np.log(weights / weights.sum())
        self.freedom = len(y) - null.basis.shape[1]
        self._basis = null.basis
        self._grid_basis = _on_grid(null.basis, 22)
        # A residual's variance is 1 - leverage, which would be a variance effect common to all genes.
        leverage = np.square(null.basis).sum(axis=1).round(12)
        self._wider_basis = covariate_basis(np.column_stack([null.basis[:, 1:], leverage]))[0]
        self._groups = FEATURES[: len(self.names)]
        self.feature_count = self._groups[-1].stop
        table = rank_features(y)[: self.feature_count]
        # A small stratum holds few of the scores, and its features can vary more or less than the whole's.
        for label in () if null.strata is None else np.unique(null.strata):
            own = null.strata == label
            for group in self._groups:
                centred = table[group, own] - table[group, own].mean(axis=1, keepdims=True)
                table[group, own] = np.sqrt(own.sum() - 1) * _whitened(centred, 0.1 * own.sum())
        self._table = table[:, np.argsort(y)]
        self._tails = PermutationTails(self._table[1], self._table[2:]) if tests == "all" else None
        self._root = np.sqrt(len(y) - self._wider_basis.shape[1], dtype=np.float32)

    def features(self, ranks: np.ndarray) -> np.ndarray:
        """(features, genes, samples) int16, from the (genes, samples) ranks, counted from 0."""
        features = np.empty((self.feature_count, *ranks.shape), np.int16)
        for group in self._groups if len(ranks) else ():
            basis = self._wider_basis if group.start else self._basis
            rows = self._table[group].take(ranks, axis=1).reshape(-1, ranks.shape[1])
            rows = (rows - rows @ basis @ basis.T).reshape(-1, *ranks.shape).swapaxes(0, 1)
            features[group] = np.rint(LENGTH * _whitened(rows, 1e-6)).swapaxes(0, 1)
        return features

    def codings(self, patterns: Patterns) -> Codings:
        # On these grids both products are exact in float64, whichever variants share them.
        rows = _on_grid(genotype_rows(patterns, self._tails is not None), 10)
        squares = rows.shape[2] * rows.var(axis=2) + 1e-3
        rows -= _on_grid(rows @ self._grid_basis, 16) @ self._grid_basis.T
        additive, scale = _rounded(rows[0], squares[0])
        if self._tails is None:
            return Codings(additive.astype(np.float32), scale, *[np.empty(0)] * 4)
        slopes = (rows[1] * rows[0]).sum(axis=1) / np.maximum(np.square(rows[0]).sum(axis=1), 1e-12)
        dominant, dominant_scale = _rounded(rows[1] - slopes[:, None] * rows[0], squares[1])
        tables, kinds, signs = self._tails.tables(additive)
        additive *= signs[:, None]
        return Codings(
            additive.astype(np.float32), scale, dominant.astype(np.float32), dominant_scale, tables, kinds
        )

    def applies(self, codings: Codings) -> list[np.ndarray]:
        """For each test, the variants that it can tell anything of."""
        if self._tails is None:
            return [codings.scale > 0]
        _, variance, shape = codings.tables[codings.kinds, :, -1].T > 0
        return [codings.scale > 0, codings.dominant_scale > 0, variance, shape]

    def _statistics(
        self, features: np.ndarray, codings: Codings, pairs: tuple[np.ndarray, np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Each test's: two shares of variance, a z-score, and a sum of squared z-scores.

        They are (genes, variants), or to the same bits for just the `pairs` of a gene and a variant.
        """
        genes, variants = pairs or (slice(None), slice(None))
        rows, scale = features[:, genes].astype(np.float32), codings.scale[variants]

        def product(rows: np.ndarray, coding: np.ndarray) -> np.ndarray:
            if pairs:
                return np.einsum("fpn,pn->fp", rows, coding[variants])
            return (rows.reshape(-1, rows.shape[2]) @ coding.T).reshape(*rows.shape[:2], -1)

        products = product(rows, codings.additive)
        mean = np.square(np.multiply(products[0], scale, out=products[0]), out=products[0])
        if self._tails is None:
            return [mean]
        dominance = product(rows[:1], codings.dominant)[0]
        dominance *= codings.dominant_scale[variants]
        np.add(np.square(dominance, out=dominance), mean, out=dominance)
        products[1] *= scale * self._root
        shape, *others = np.square(products[2:], out=products[2:])
        for other in others:
            shape += other
        shape *= np.square(scale * self._root)
        return [mean, dominance, products[1], shape]

    def _neg_log_p(self, test: int, values: np.ndarray, variants: np.ndarray, codings: Codings) -> np.ndarray:
        """-ln of one test's own p-value, for its statistics `values` at `variants`."""
        if test == 0:
            return regression_neg_log_p(values, self.freedom)
        if test == 1:  # the F test on two degrees of freedom has a closed form
            return (1 - self.freedom / 2) * np.log(np.maximum(1 - values.astype(np.float64), 1e-7))
        tables, first = codings.tables.reshape(-1, codings.tables.shape[2]), 3 * codings.kinds[variants]
        if test == 2:
            return look_up(tables, first + (values < 0), np.abs(values))
        return look_up(tables, first + 2, np.sqrt(values))

    def _statistics_of(
        self, features: np.ndarray, codings: Codings, genes: np.ndarray, variants: np.ndarray
    ) -> np.ndarray:
        """(tests, pairs)."""
        step = max(1, GATHERED // features[:, 0].size)
        parts = (
            self._statistics(features, codings, (genes[at : at + step], variants[at : at + step]))
            for at in range(0, len(genes), step)
        )
        return np.hstack([np.empty((len(self.names), 0), np.float32), *parts])

    def p_values(
        self, features: np.ndarray, codings: Codings, genes: np.ndarray, variants: np.ndarray
    ) -> np.ndarray:
        """(tests, pairs): each test's own p-value, which is slow."""
        statistics = enumerate(self._statistics_of(features, codings, genes, variants))
        return np.exp([-self._neg_log_p(test, values, variants, codings) for test, values in statistics])

    def strongest(
        self, features: np.ndarray, codings: Codings, genes: np.ndarray, variants: np.ndarray
    ) -> TestedPairs:
        """Give these pairs their strongest tests, to the same bits as `search` would."""
        statistics = enumerate(self._statistics_of(features, codings, genes, variants))
        each = np.array([self._neg_log_p(test, values, variants, codings) for test, values in statistics])
        each += self._log_weights[:, None]
        return TestedPairs(genes, variants, each.max(axis=0), each.argmax(axis=0).astype(np.int8))

    def _least_share(self, neg_log_p: np.ndarray | float, test: int) -> np.ndarray:
        """Of variance, that the mean or dominance test needs to give a pair a little under this neg_log_p."""
        needed = np.maximum(neg_log_p - SLACK - self._log_weights[test], 0)
        if test:
            return -np.expm1(needed / (1 - self.freedom / 2)).astype(np.float32)
        return ((1 - SLACK) * betainccinv(0.5, (self.freedom - 1) / 2, np.exp(-needed))).astype(np.float32)

    def _least_scores(self, neg_log_p: np.ndarray, tables: np.ndarray) -> list[np.ndarray]:
        """The same for the variance score's two sides and the shape scores' length, for each of `tables`."""
        return [
            least_scores(tables[:, side], neg_log_p - SLACK - self._log_weights[test])
            for side, test in enumerate((2, 2, 3))
        ]

    def _candidates(
        self,
        features: np.ndarray,
        codings: Codings,
        threshold: float,
        runs: np.ndarray,
        left_out: np.ndarray | None,
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Tests, genes, variants and statistics that could reach `threshold` or be their run's best."""
        statistics = self._statistics(features, codings)
        mean, starts = statistics[0], np.flatnonzero(np.diff(runs, prepend=-1))
        if left_out is not None:
            mean[left_out] = -1
        peaks = np.maximum.reduceat(mean, starts, axis=1)
        thresholds = np.clip(peaks, 0, self._least_share(threshold, 0))
        masks = [mean >= (thresholds if len(starts) == 1 else thresholds[:, runs])]
        if self._tails is not None:
            # No gene's best in a run is weaker than the weakest gene's best for the mean.
            weakest = regression_neg_log_p(np.where(peaks < 0, 1, peaks).min(axis=0), self.freedom)
            floor = np.minimum(weakest + self._log_weights[0], threshold)
            cells, cell = np.unique(runs * len(codings.tables) + codings.kinds, return_inverse=True)
            run, kind = np.divmod(cells, len(codings.tables))
            above, below, length = (own[cell] for own in self._least_scores(floor[run], codings.tables[kind]))
            masks.append(statistics[1] >= self._least_share(floor, 1)[runs])
            masks.append((statistics[2] >= above) | (statistics[2] <= -below))
            masks.append(statistics[3] >= np.square(np.maximum(length, 0)))
        for test, (values, mask) in enumerate(zip(statistics, masks, strict=True)):
            places = np.flatnonzero(mask if left_out is None else mask & ~left_out)
            yield test, *np.divmod(places, len(runs)), values.take(places)

    def _thresholds(self, floors: np.ndarray, codings: Codings) -> Thresholds:
        # Few distinct floors make few inverse beta functions.
        levels, level = np.unique(np.floor(floors * 8) / 8, return_inverse=True)
        mean = np.sqrt(self._least_share(levels, 0))[level]
        if self._tails is None:
            return Thresholds(mean, *[np.empty(0)] * 4)
        scores = self._least_scores(np.full(len(codings.tables), floors.min()), codings.tables)
        dominance = np.sqrt(self._least_share(floors, 1))
        return Thresholds(mean, dominance, *(own[codings.kinds] / self._root for own in scores))

    def _prefiltered(
        self, features: np.ndarray, codings: Codings, thresholds: Thresholds, left_out: np.ndarray | None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """As `_candidates`, those that reach `thresholds`."""
        genes, variants = codings.prefilter.passing(features, LENGTH, thresholds)
        if left_out is not None:
            genes, variants = (own[~left_out[genes, variants]] for own in (genes, variants))
        for test, values in enumerate(self._statistics_of(features, codings, genes, variants)):
            if test < 2:
                kept = np.sqrt(values) >= thresholds[test][genes]
            elif test == 2:
                kept = (values / self._root >= thresholds.above[variants]) | (
                    values / self._root <= -thresholds.below[variants]
                )
            else:
                kept = np.sqrt(values) / self._root >= thresholds.shape[variants]
            yield test, genes[kept], variants[kept], values[kept]

    def search(
        self,
        features: np.ndarray,
        codings: Codings,
        threshold: float,
        runs: np.ndarray,
        floors: np.ndarray,
        left_out: np.ndarray | None = None,
    ) -> tuple[TestedPairs, TestedPairs]:
        """The pairs whose neg_log_p reaches `threshold`, and each gene's best in each run of variants.

        `runs` numbers each variant's run, from 0 upward. A best that is under its gene's entry in `floors`
        may be left out, or be another that is. `left_out` is a (genes, variants) mask of pairs that don't
        count. A p-value is worked out only for the few pairs whose statistic could put them in an answer.
        """
        thresholds = self._thresholds(np.minimum(floors, threshold), codings)
        if saves_time(thresholds, codings.additive.shape[1]):
            candidates = self._prefiltered(features, codings, thresholds, left_out)
        else:
            candidates = self._candidates(features, codings, threshold, runs, left_out)
        parts = []
        for test, genes, variants, values in candidates:
            neg_log_p = self._neg_log_p(test, values, variants, codings) + self._log_weights[test]
            parts.append(TestedPairs(genes, variants, neg_log_p, np.full(len(genes), test, np.int8)))
        found = TestedPairs.join(parts)
        passing = found.take(found.neg_log_p >= threshold)
        return (
            passing.best(passing.gene * len(runs) + passing.variant),
            found.best(found.gene * len(runs) + runs[found.variant]),
        )

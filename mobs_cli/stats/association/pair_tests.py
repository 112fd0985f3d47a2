"""Test many genes against many variants at once, by one matrix product and then thresholds.

A gene is a few features of its ranks, and a variant is its ALT count and its heterozygotes. All are
regressed on the covariates and given length 1, so a product is a correlation. The tests are `RANK_TESTS`:

    mean       the normal score on the ALT count, which is ordinary regression
    dominance  the normal score on the genotype as a factor
    variance   the square of the normal score on the ALT count
    shape      four polynomials of the rank on the ALT count

A pair's p-value is the least of the four, each divided by its weight. The weights sum to 1, so by
Bonferroni's inequality it is valid however the tests depend on each other. `neg_log_p` is -ln p.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv

from mobs_cli.stats.association.features import (
    DOMINANCE,
    MEAN,
    RANK_TESTS,
    SHAPE,
    VARIANCE,
    AssociationTest,
    rank_features,
)
from mobs_cli.stats.association.prefilter import Prefilter, Thresholds, saves_time
from mobs_cli.stats.association.saddlepoint import PermutationTails, VariantTails, regression_neg_log_p
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import expected_genotypes
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.residualiser import Residualiser, covariate_basis

TESTS = tuple(RANK_TESTS)
"""These are the names in the TEST column. `TestedPairs.test` is an index into them."""
OF_SPREAD = np.array([test.features != MEAN.features for test in RANK_TESTS.values()], np.intp)
"""This sorts the TESTS into two families: 0 for those of the mean, and 1 for variance and shape."""
LENGTH = 4000
"""Rows are scaled to this length and rounded. By Cauchy and Schwarz, every partial sum of a product is then
a whole number under 2^24, which float32 holds exactly. So the order in which BLAS adds, and with it threads,
chunks and shards, changes no bit. The rounding moves a z-score by about 0.002."""
COLLINEAR_ON_GRID = 1e-4
"""A coding is dropped if less than this share of it is left. Its grid is finer than float32's products."""
NO_TIES = np.array([0, 0, 1], np.float32)
"""See `PairTests.averaged_features`."""
SLACK = 1e-3
"""Thresholds that are compared in float32 are this much lower than they need be."""
FAR_TAIL = 5.5
"""A tied gene's test of the mean is made right at this z-score, and is cautious at smaller ones."""
GATHERED_VALUES = 1 << 17
"""Pairs that are worked out one by one gather this many values of features at a time."""


@dataclass(frozen=True)
class Codings:
    """Holds variants in the form that the products take."""

    additive: np.ndarray
    """These (variants, samples) ALT counts are whole numbers in float32, with the signs of `tails`."""
    scale: np.ndarray
    """This turns a product with each of them into a correlation."""
    dominant: np.ndarray
    """This is what the heterozygotes' indicator adds to `additive`. It is empty for the mean test alone."""
    dominant_scale: np.ndarray
    tails: VariantTails

    @cached_property
    def prefilter(self) -> Prefilter:
        codings = (self.additive, self.scale), (self.dominant, self.dominant_scale)
        return Prefilter([(rows, scale * LENGTH) for rows, scale in codings if len(rows)])

    @cached_property
    def skewness(self) -> np.ndarray:
        """Give the size of each ALT count's skewness, over the root of the number of samples."""
        cubes = np.einsum("vn,vn,vn->v", self.additive, self.additive, self.additive, dtype=np.float64)
        return (np.abs(cubes) * (self.scale.astype(np.float64) * LENGTH) ** 3).astype(np.float32)


class TestedPairs(NamedTuple):
    """Lists pairs of a gene and a variant, each with one test and its weighted p-value."""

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
        """Keep the strongest pair of each of `groups`, in their order. Of equal pairs the first stays."""
        order = np.lexsort((self.test, self.variant, -self.neg_log_p, groups))
        return self.take(order[np.diff(groups[order], prepend=-1) > 0])

    def best_of_families(self) -> "TestedPairs":
        """Keep each gene's strongest pair by the tests of the mean, and its strongest by the others."""
        return self.best(2 * self.gene + OF_SPREAD[self.test])


Candidates = Iterator[tuple[AssociationTest, np.ndarray, np.ndarray, np.ndarray]]
"""This yields each test with the genes, variants and statistics that are worth a p-value."""


def _orthonormal(rows: np.ndarray, least: float) -> np.ndarray:
    """Make (..., rows, samples) orthonormal. No direction is taken as shorter than the root of `least`."""
    values, vectors = np.linalg.eigh(rows @ rows.swapaxes(-1, -2))
    return (vectors / np.sqrt(np.maximum(values, least))[..., None, :]) @ vectors.swapaxes(-1, -2) @ rows


def _on_grid(values: np.ndarray, bits: int) -> np.ndarray:
    return np.rint(values * 2.0**bits) * 2.0**-bits


def _rounded(rows: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Round rows to about LENGTH, and give their scales. One that has lost its `squares` becomes 0."""
    left = np.square(rows).sum(axis=1)
    left[left <= COLLINEAR_ON_GRID * squares] = np.inf
    whole = np.rint(rows * (LENGTH / np.sqrt(left))[:, None])
    lengths = np.sqrt(np.einsum("vn,vn->v", whole, whole))
    return whole, (1 / (LENGTH * np.where(lengths > 0, lengths, np.inf))).astype(np.float32)


def _allow_for_ties(
    statistics: list[np.ndarray],
    codings: Codings,
    ties: np.ndarray | None,
    pairs: tuple[np.ndarray, np.ndarray] | None,
) -> list[np.ndarray]:
    """Lower the mean's and the dominance's shares of variance, for genes with (genes, 3) `ties`.

    A skewed gene and a skewed variant give the mean's z-score a long tail, which Cornish and Fisher's
    expansion takes back. It never needs more than to undo the lengthening, as is done for dominance.
    """
    if ties is None or not (ties[:, 2] < 1).any():
        return statistics
    genes, variants = pairs or ((slice(None), None), slice(None))
    (skewness, kurtosis, kept), lopsided = (column[genes] for column in ties.T), codings.skewness[variants]
    stretch = 1 + lopsided * (skewness * (FAR_TAIL / 6) + lopsided * kurtosis * (FAR_TAIL**2 / 24))
    statistics[0] *= np.maximum(1 / np.square(stretch), kept)
    for dominance in statistics[1:2]:
        dominance *= kept
    return statistics


def genotype_rows(patterns: Patterns, dominance: bool) -> np.ndarray:
    """Return (1 or 2, variants, samples) ALT counts and heterozygotes. A missing call takes the mean."""
    rows = expected_genotypes(patterns)[: 1 + dominance].astype(np.float64)
    if len(gaps := np.flatnonzero(np.isnan(rows[0]).any(axis=1))):
        some = rows[:, gaps]
        rows[:, gaps] = np.where(np.isnan(some), np.nanmean(some, axis=2, keepdims=True), some)
    return rows


def spread_residualiser(covariates: Residualiser) -> Residualiser:
    """Add the leverage, since a residual's variance of 1 - leverage would be an effect on every gene."""
    leverage = np.square(covariates.basis).sum(axis=1).round(12)
    return Residualiser(covariate_basis(np.column_stack([covariates.basis[:, 1:], leverage]))[0])


class PairTests:
    """Tests genes whose adjusted values are `y`, each in some order that keeps them in their strata."""

    def __init__(self, y: np.ndarray, null: NullModel, tests: str = "all") -> None:
        self._tests = tuple(RANK_TESTS.values()) if tests == "all" else (MEAN,)
        self.names = tuple(test.name for test in self._tests)
        weights = np.array([test.weight for test in self._tests])
        self.log_weights = dict(zip(self.names, np.log(weights / weights.sum()), strict=True))
        self.freedom = null.residualiser.freedom
        self._grid_basis = _on_grid(null.basis, 22)
        wider = spread_residualiser(null.residualiser)
        self._root = np.sqrt(wider.freedom, dtype=np.float32)
        self._groups = [
            (test.features, null.residualiser if test is MEAN else wider)
            for test in self._tests
            if test.coding == "additive"
        ]
        self.feature_count = self._tests[-1].features.stop
        table = rank_features(y)[: self.feature_count]
        # A small stratum holds few of the scores, and its features can vary more or less than the whole's.
        for label in () if null.strata is None else np.unique(null.strata):
            inside = null.strata == label
            for group, _ in self._groups:
                centred = table[group, inside] - table[group, inside].mean(axis=1, keepdims=True)
                table[group, inside] = np.sqrt(inside.sum() - 1) * _orthonormal(centred, 0.1 * inside.sum())
        self._table = table[:, np.argsort(y)]
        self._all = tests == "all"

    @cached_property
    def tails(self) -> PermutationTails:
        """Give the null distributions of the variance and shape tests."""
        return PermutationTails(self._table[VARIANCE.features][0], self._table[SHAPE.features])

    def features(self, ranks: np.ndarray) -> np.ndarray:
        """Turn (genes, samples) ranks, counted from 0, into (features, genes, samples) int16."""
        features = np.empty((self.feature_count, *ranks.shape), np.int16)
        for group, covariates in self._groups if len(ranks) else ():
            rows = self._table[group].take(ranks, axis=1).reshape(-1, ranks.shape[1])
            rows = covariates.residuals(rows).reshape(-1, *ranks.shape).swapaxes(0, 1)
            features[group] = np.rint(LENGTH * _orthonormal(rows, 1e-6)).swapaxes(0, 1)
        return features

    def averaged_features(self, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Average one gene's `features` over its (tie-breaks, samples) ranks, and describe its ties.

        An average has lighter tails than what it averages, so the tests stay valid. The normal score alone
        is brought back to its length. The three `ties` are its skewness, its excess kurtosis, and the share
        of its variance that the average kept. A gene with one tie-break has 0, 0 and 1.
        """
        features = self.features(ranks).mean(axis=1)
        if len(ranks) == 1:
            return features.astype(np.int16), NO_TIES
        kept = np.square(features[0]).sum() / LENGTH**2
        features[0] /= np.sqrt(kept)
        z = features[0] * np.sqrt(ranks.shape[1]) / LENGTH
        ties = np.round([abs(np.mean(z**3)), max(np.mean(z**4) - 3, 0), min(kept, 1)], 3)
        return np.rint(features).astype(np.int16), ties.astype(np.float32)

    def codings(self, patterns: Patterns) -> Codings:
        """Regress the variants on the covariates, and round them."""
        # On these grids both products are exact in float64, whichever variants share them.
        rows = _on_grid(genotype_rows(patterns, self._all), 10)
        squares = rows.shape[2] * rows.var(axis=2) + 1e-3
        rows -= _on_grid(rows @ self._grid_basis, 16) @ self._grid_basis.T
        additive, scale = _rounded(rows[0], squares[0])
        if not self._all:
            nothing = np.empty(0)
            return Codings(
                additive.astype(np.float32), scale, nothing, nothing, VariantTails(nothing, nothing)
            )
        slopes = (rows[1] * rows[0]).sum(axis=1) / np.maximum(np.square(rows[0]).sum(axis=1), 1e-12)
        dominant, dominant_scale = _rounded(rows[1] - slopes[:, None] * rows[0], squares[1])
        tails, signs = self.tails.of(additive)
        additive *= signs[:, None]
        return Codings(additive.astype(np.float32), scale, dominant.astype(np.float32), dominant_scale, tails)

    def applies(self, codings: Codings) -> list[np.ndarray]:
        """Mark, for each test, the variants that it can tell anything of."""
        if not self._all:
            return [codings.scale > 0]
        return [codings.scale > 0, codings.dominant_scale > 0, *codings.tails.applies()]

    def _statistics(
        self,
        features: np.ndarray,
        codings: Codings,
        ties: np.ndarray | None,
        pairs: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> list[np.ndarray]:
        """Compute each test's statistic: two shares of variance, a z-score, and a sum of squared z-scores.

        They are (genes, variants), or to the same bits for just the `pairs` of a gene and a variant.
        """
        genes, variants = pairs or (slice(None), slice(None))
        rows, scale = features[:, genes].astype(np.float32), codings.scale[variants]

        def product(rows: np.ndarray, coding: np.ndarray) -> np.ndarray:
            if pairs:
                return np.einsum("fpn,pn->fp", rows, coding[variants])
            return (rows.reshape(-1, rows.shape[2]) @ coding.T).reshape(*rows.shape[:2], -1)

        products = product(rows, codings.additive)
        (mean,) = products[MEAN.features]
        np.square(np.multiply(mean, scale, out=mean), out=mean)
        if not self._all:
            return _allow_for_ties([mean], codings, ties, pairs)
        (dominance,) = product(rows[DOMINANCE.features], codings.dominant)
        dominance *= codings.dominant_scale[variants]
        np.add(np.square(dominance, out=dominance), mean, out=dominance)
        (variance,) = products[VARIANCE.features]
        variance *= scale * self._root
        shape, *others = np.square(products[SHAPE.features], out=products[SHAPE.features])
        for other in others:
            shape += other
        shape *= np.square(scale * self._root)
        return _allow_for_ties([mean, dominance, variance, shape], codings, ties, pairs)

    def _statistics_of(
        self,
        features: np.ndarray,
        codings: Codings,
        genes: np.ndarray,
        variants: np.ndarray,
        ties: np.ndarray | None = None,
    ) -> Iterator[tuple[AssociationTest, np.ndarray]]:
        """Yield each test with its (pairs,) statistics."""
        step = max(1, GATHERED_VALUES // features[:, 0].size)
        parts = (
            self._statistics(features, codings, ties, (genes[at : at + step], variants[at : at + step]))
            for at in range(0, len(genes), step)
        )
        return zip(self._tests, np.hstack([np.empty((len(self._tests), 0), np.float32), *parts]), strict=True)

    def _neg_log_p(
        self, test: AssociationTest, values: np.ndarray, variants: np.ndarray, codings: Codings
    ) -> np.ndarray:
        """Return -ln of one test's unweighted p-values, for its statistics `values` at `variants`."""
        if test is VARIANCE:
            return codings.tails.variance(values, variants)
        if test is SHAPE:
            return codings.tails.shape(values, variants)
        return regression_neg_log_p(values, self.freedom, genotypic=test is DOMINANCE)

    def p_values(
        self,
        features: np.ndarray,
        codings: Codings,
        genes: np.ndarray,
        variants: np.ndarray,
        ties: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return each test's unweighted p-values as (tests, pairs), which is slow."""
        statistics = self._statistics_of(features, codings, genes, variants, ties)
        return np.exp([-self._neg_log_p(test, values, variants, codings) for test, values in statistics])

    def strongest(
        self,
        features: np.ndarray,
        codings: Codings,
        genes: np.ndarray,
        variants: np.ndarray,
        ties: np.ndarray | None = None,
    ) -> TestedPairs:
        """Give these pairs their strongest tests, to the same bits as `search` would."""
        each = np.array(
            [
                self._neg_log_p(test, values, variants, codings) + self.log_weights[test.name]
                for test, values in self._statistics_of(features, codings, genes, variants, ties)
            ]
        )
        return TestedPairs(genes, variants, each.max(axis=0), each.argmax(axis=0).astype(np.int8))

    def _least_share(self, neg_log_p: np.ndarray | float, test: AssociationTest) -> np.ndarray:
        """Return the share of variance that a test of the mean needs to come just under `neg_log_p`."""
        needed = np.maximum(neg_log_p - SLACK - self.log_weights[test.name], 0)
        if test is DOMINANCE:
            return -np.expm1(needed / (1 - self.freedom / 2)).astype(np.float32)
        return ((1 - SLACK) * betainccinv(0.5, (self.freedom - 1) / 2, np.exp(-needed))).astype(np.float32)

    def _least_scores(self, neg_log_p: np.ndarray, codings: Codings) -> list[np.ndarray]:
        """Return the same for the two sides of each variant's variance score, and for its shape scores."""
        variance, shape = (neg_log_p - SLACK - self.log_weights[test.name] for test in (VARIANCE, SHAPE))
        return codings.tails.least_scores(variance, shape)

    def _weakest_spread(
        self, variance: np.ndarray, codings: Codings, floors: np.ndarray, left_out: np.ndarray | None
    ) -> float:
        """Return a -ln p that no gene's best change of spread is under, from (genes, variants) scores."""
        sizes = np.abs(variance) if left_out is None else np.where(left_out, 0, np.abs(variance))
        genes, variants = np.arange(len(sizes)), sizes.argmax(axis=1)
        reached = (
            codings.tails.variance(variance[genes, variants], variants) + self.log_weights[VARIANCE.name]
        )
        return float(np.maximum(np.where(sizes.any(axis=1), reached, -np.inf), floors).min())

    def _among_all(
        self,
        features: np.ndarray,
        codings: Codings,
        threshold: float,
        runs: np.ndarray,
        left_out: np.ndarray | None,
        spread_floors: np.ndarray | None,
        ties: np.ndarray | None,
    ) -> Candidates:
        """Compute every statistic, and yield those that could reach `threshold` or be a lead."""
        statistics = self._statistics(features, codings, ties)
        mean, starts = statistics[0], np.flatnonzero(np.diff(runs, prepend=-1))
        if left_out is not None:
            mean[left_out] = -1
        peaks = np.maximum.reduceat(mean, starts, axis=1)
        least = np.clip(peaks, 0, self._least_share(threshold, MEAN))
        masks = [mean >= (least if len(starts) == 1 else least[:, runs])]
        if self._all:
            _, dominance, variance, shape = statistics
            # No gene's best in a run is weaker than the weakest gene's best for the mean.
            weakest = regression_neg_log_p(np.where(peaks < 0, 1, peaks).min(axis=0), self.freedom)
            floor = np.minimum(weakest + self.log_weights[MEAN.name], threshold)
            masks.append(dominance >= self._least_share(floor, DOMINANCE)[runs])
            if spread_floors is not None:
                floor = np.minimum(floor, self._weakest_spread(variance, codings, spread_floors, left_out))
            above, below, length = self._least_scores(floor[runs], codings)
            masks += [(variance >= above) | (variance <= -below), shape >= np.square(np.maximum(length, 0))]
        for test, values, mask in zip(self._tests, statistics, masks, strict=True):
            places = np.flatnonzero(mask if left_out is None else mask & ~left_out)
            yield test, *np.divmod(places, len(runs)), values.take(places)

    def _thresholds(self, floors: np.ndarray, codings: Codings) -> Thresholds:
        """Turn the two families' (2, genes) floors into the correlations that reach them."""
        means, spreads = floors
        # Few distinct floors make few inverse beta functions.
        levels, level = np.unique(np.floor(means * 8) / 8, return_inverse=True)
        mean = np.sqrt(self._least_share(levels, MEAN))[level]
        if not self._all:
            return Thresholds(mean, *[np.empty(0)] * 4)
        scores = self._least_scores(np.full(len(codings.scale), spreads.min()), codings)
        dominance = np.sqrt(self._least_share(means, DOMINANCE))
        return Thresholds(mean, dominance, *(score / self._root for score in scores))

    def _after_prefilter(
        self,
        features: np.ndarray,
        codings: Codings,
        least: Thresholds,
        left_out: np.ndarray | None,
        ties: np.ndarray | None,
    ) -> Candidates:
        """Compute the statistics of the pairs that pass the prefilter, and yield those that reach `least`."""
        genes, variants = codings.prefilter.passing(features, LENGTH, least)
        if left_out is not None:
            counted = ~left_out[genes, variants]
            genes, variants = genes[counted], variants[counted]
        for test, values in self._statistics_of(features, codings, genes, variants, ties):
            if test is VARIANCE:
                kept = values / self._root >= least.above[variants]
                kept |= values / self._root <= -least.below[variants]
            elif test is SHAPE:
                kept = np.sqrt(values) / self._root >= least.shape[variants]
            else:
                kept = np.sqrt(values) >= (least.mean if test is MEAN else least.dominance)[genes]
            yield test, genes[kept], variants[kept], values[kept]

    def search(
        self,
        features: np.ndarray,
        codings: Codings,
        threshold: float,
        runs: np.ndarray,
        floors: np.ndarray,
        left_out: np.ndarray | None = None,
        family_floors: np.ndarray | None = None,
        ties: np.ndarray | None = None,
    ) -> tuple[TestedPairs, TestedPairs]:
        """Find the pairs whose -ln p reaches `threshold`, and each gene's lead in each run of variants.

        `runs` numbers each variant's run, from 0 upward. A lead that is under its gene's entry in `floors`
        may be left out, or be another that is. With (2, genes) `family_floors`, a run has a lead for each
        family of tests, and `best_of_families` of them is right in the same sense. `left_out` is a
        (genes, variants) mask of pairs that don't count. `ties` are those of `averaged_features`.

        A p-value is worked out only for the few pairs whose statistic could put them in an answer.
        """
        lowest = np.tile(np.minimum(floors, threshold), (2, 1))
        least = self._thresholds(
            lowest if family_floors is None else np.minimum(lowest, family_floors), codings
        )
        if saves_time(least, codings.additive.shape[1]):
            candidates = self._after_prefilter(features, codings, least, left_out, ties)
        else:
            spread_floors = None if family_floors is None else family_floors[1]
            candidates = self._among_all(features, codings, threshold, runs, left_out, spread_floors, ties)
        parts = []
        for test, genes, variants, values in candidates:
            neg_log_p = self._neg_log_p(test, values, variants, codings) + self.log_weights[test.name]
            number = np.full(len(genes), TESTS.index(test.name), np.int8)
            parts.append(TestedPairs(genes, variants, neg_log_p, number))
        found = TestedPairs.join(parts)
        passing = found.take(found.neg_log_p >= threshold)
        groups = found.gene * len(runs) + runs[found.variant]
        if family_floors is not None:
            groups = 2 * groups + OF_SPREAD[found.test]
        return passing.best(passing.gene * len(runs) + passing.variant), found.best(groups)

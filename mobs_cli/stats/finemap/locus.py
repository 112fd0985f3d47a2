"""Find one gene's mean signals, and then the changes of variance or shape that outlast them.

A variant that is partly linked to a mean effect has two means inside one genotype, which looks like a change
of variance: a phantom. So the mean signals come first, and shape is tested in what they leave.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mobs_cli.stats.association.features import rank_features
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import expected_genotypes
from mobs_cli.stats.finemap.conditional import Whitening, WindowDesign
from mobs_cli.stats.finemap.mean_signals import MeanSignals
from mobs_cli.stats.finemap.scale import MeanEffects, log_sd_slope, shift_noise, stabilised
from mobs_cli.stats.finemap.spread_signals import SpreadSignals
from mobs_cli.stats.finemap.stepwise import (
    Model,
    ResidualNull,
    Signal,
    leads,
    select,
    settle,
    smaller_models,
    worst_p,
)
from mobs_cli.stats.null.model import Adjusted, NullModel

REMOVAL_LEVEL = 0.1
"""Mean signals only this sure are removed before the test of shape, as removing a false one is harmless."""
CLEAR = 0.01
"""A change of spread with this p-value is taken as there, in labelling it and in weighting the samples."""
LINKED_TO_MEAN = 0.1
"""From this r² with the mean signals' fitted values, a variant's spread can follow the mean."""
FOLLOWS_MEAN = "follows-mean"


@dataclass(frozen=True)
class LocusData:
    """Holds one phenotype and its window."""

    patterns: Patterns
    calls: np.ndarray
    """These are the patterns' (patterns, samples) calls, rounded if they are soft."""
    values: np.ndarray
    """They are as measured, after log1p if the run takes it."""
    adjusted: Adjusted
    model: NullModel
    """This rank-normal model gave `adjusted`, whatever the run's transform, as all tests here read ranks."""
    raw: bool
    """This says whether the run asks about the measured scale, and not about ranks."""
    null: ResidualNull
    lead_prior: np.ndarray
    """In the choice of a lead, each pattern has this ln weight, which is that of its likeliest variant."""
    seed: int


class Remainder:
    """Tests a gene with some effects on its mean removed, on two scales.

    Which scale effects add up on is not known, and on the wrong one they leave a change of spread. So they
    are removed both from the measured values and from the `stabilised` ones.
    """

    def __init__(
        self, data: LocusData, design: WindowDesign, variants: Sequence[int], *more: np.ndarray
    ) -> None:
        """Remove both codes of these variants, and any `more` regressors."""
        self._data, self._design, rows = data, design, np.array(variants, np.intp)
        genotypes = expected_genotypes(data.patterns.take(rows))
        self._effects = MeanEffects(design.covariates, genotypes, *more)

    def _spreads(self, values: np.ndarray) -> SpreadSignals:
        data = self._data
        if not len(self._effects):
            return SpreadSignals(self._design, data.calls, data.adjusted.y, data.null, data.lead_prior)
        rest, residuals, _ = self._effects.remove(values)
        # The covariates are adjusted for afterwards, so that a strong effect is not divided by their spread.
        adjusted = data.model.adjust(rest, np.random.default_rng([data.seed, 1]))
        y = adjusted.y if adjusted else np.zeros(len(values))
        fitted = (self._effects.span, shift_noise(residuals))
        return SpreadSignals(self._design, data.calls, y, data.null, data.lead_prior, fitted)

    @cached_property
    def _stable_values(self) -> np.ndarray:
        return stabilised(
            self._data.values, self._effects.regressors, np.random.default_rng([self._data.seed, 0])
        )

    @cached_property
    def stable(self) -> SpreadSignals:
        return self._spreads(self._stable_values if len(self._effects) else self._data.values)

    @cached_property
    def measured(self) -> SpreadSignals:
        return self._spreads(self._data.values) if len(self._effects) else self.stable

    @cached_property
    def p_shape(self) -> float:
        if self._data.raw:
            return self.measured.p_shape()
        # Ranks have no scale, so a change must show on both. A p-value that is large already is left alone.
        p = self.stable.p_shape()
        return max(p, self.measured.p_shape()) if p < 2 * REMOVAL_LEVEL else p

    @property
    def reported(self) -> SpreadSignals:
        """Choose the scale whose lead goes with `p_shape`. Spread that follows the mean must hide none."""
        return self.measured if self._data.raw and self.stable.p_shape() > CLEAR else self.stable

    def shape_lead(self) -> Signal:
        spreads = self.reported
        # The Bayes factors give a clear change the lead that it has as a signal. The test's own is cheaper.
        clear = spreads.test(()) if spreads.p_shape() <= REMOVAL_LEVEL else None
        lead, kind = clear.variant if clear else spreads.best_score(), spreads.kind()
        if spreads is not self.stable and self.p_shape < self.stable.p_shape():
            fitted, count = self._effects.fitted(self._stable_values), self._design.codes[0, lead]
            if (fitted @ count) ** 2 > LINKED_TO_MEAN * (fitted @ fitted) * (count @ count):
                kind = FOLLOWS_MEAN
        return Signal(lead, kind, self.p_shape)

    def log_sd_slope(self, variant: int) -> float:
        """Return the change in the residuals' ln SD for each ALT allele, on the stabilised scale."""
        return log_sd_slope(
            self._design.codes[0, variant], self._effects.regressors.residuals(self._stable_values)
        )


class Locus:
    """Finds the signals of one phenotype. The members of a group share their `design`."""

    def __init__(self, data: LocusData, design: WindowDesign, level: float) -> None:
        """Search at `level`, the loosest threshold that a signal may be held to."""
        self.data, self.design, self._level = data, design, level
        # Among relatives a variant's effect is whitened with the response, so its codes must be too.
        adjusted = data.adjusted
        whitening = Whitening(data.model.kinship, adjusted.heritability)
        y = adjusted.y if adjusted.linear is None else adjusted.linear
        self._scores = whitening.rows(rank_features(y)[0])
        self.means = MeanSignals(design.whitened(whitening), self._scores, data.null, data.lead_prior)
        self.removed = self.means.search(max(level, REMOVAL_LEVEL))
        self.remainder = self.without()

    @cached_property
    def whole(self) -> Remainder:
        """Return the gene with nothing removed, as a plain test of variance sees it."""
        return Remainder(self.data, self.design, ()) if self.removed else self.remainder

    def without(self, *more: np.ndarray) -> Remainder:
        """Return the gene less its mean signals, with their dominance, and less any `more` regressors."""
        return Remainder(self.data, self.design, leads(self.removed), *more)

    def phantoms(self) -> np.ndarray:
        """Mark the patterns at which no change of spread outlasts the mean signals, if there are any."""
        spreads = self.remainder.stable
        if not self.removed or max(self.remainder.p_shape, spreads.p_shape()) > self._level:
            return np.full(len(self.data.calls), bool(self.removed))
        return spreads.nominal_p() > CLEAR

    def found(self) -> "tuple[FoundSignals, FoundSignals]":
        """Return its signals of the mean and those of the spread, at the loosest threshold."""
        remainder, means, model = self.remainder, self.means, self.removed
        spreads = remainder.stable.search(self._level)
        # A change of spread must show on both scales, so the measured one sets a floor to its p-value.
        floor = remainder.measured.p_signal() if spreads else 0.0
        widening = [s.variant for s in spreads if s.kind == "variance" and max(s.p, floor) <= CLEAR]
        if widening and model:
            # Least squares finds false mean signals among the samples that vary most. Weights cure that.
            # They are fitted to these normal scores, whose spread may differ less than the stabilised one.
            counts, rest = self.design.codes[0, widening], means.residuals(model)
            slopes = np.array([log_sd_slope(count, rest) for count in counts])
            weights = np.exp(-slopes @ counts)
            scores = means.design.covariates.residuals(self._scores) * weights
            means = MeanSignals(means.design.weighted(weights), scores, self.data.null, self.data.lead_prior)
            model = means.search(self._level)
        return FoundSignals(means, model), FoundSignals(remainder.stable, spreads, floor)


@dataclass(frozen=True)
class FoundSignals:
    """Holds one phenotype's signals, all of the mean or all of the spread."""

    search: MeanSignals | SpreadSignals
    model: Model
    floor: float = 0.0
    """No p-value of the search counts as lower than this."""


@dataclass(frozen=True)
class Choice:
    """Holds the signals that some threshold would keep."""

    signals: Model
    log_factors: list[np.ndarray]
    """For each signal, these are the patterns' ln Bayes factors for being its cause."""


class _GroupSearch:
    """Searches a gene, or a group of phenotypes, for signals.

    A group's next signal is the best that any member has, given the group's signals so far, as in QTLtools
    and tensorQTL. Its p-value is multiplied by the number of members, which is cautious if they correlate.
    """

    def __init__(self, members: Sequence[FoundSignals]) -> None:
        self._members = members

    def test(self, given: tuple[int, ...]) -> Signal | None:
        p = [max(member.search.p_signal(given), member.floor) for member in self._members]
        best = int(np.argmin(p))
        signal = self._members[best].search.test(given)
        return signal and replace(signal, p=min(p[best] * len(p), 1.0), member=best)

    def search(self, level: float) -> Model:
        """Start from the best member's signals, which hold any pair that masks itself."""
        if not (found := [member for member in self._members if member.model]):
            return ()
        best = min(found, key=lambda member: min(signal.p for signal in member.model))
        return select(self.test, level, best.search.most, settle(self.test, best.model, level))

    def choices(self, model: Model) -> list[Choice]:
        return [
            Choice(
                smaller,
                [
                    self._members[s.member].search.signal_log_factors(smaller, at)
                    for at, s in enumerate(smaller)
                ],
            )
            for smaller in smaller_models(self.test, model)
        ]


def choices(
    members: Sequence[tuple[FoundSignals, FoundSignals]], level: float
) -> tuple[list[Choice], list[Choice]]:
    """Return the mean signals and those of the spread, each from the threshold `level` to the strictest.

    One of the two has a choice even if nothing passes, as an eGene must have a signal.
    """
    searches = [_GroupSearch(kind) for kind in zip(*members, strict=True)]
    models = [search.search(level) for search in searches]
    if not any(models):
        best = {kind: (signal,) for kind, search in enumerate(searches) if (signal := search.test(()))}
        for kind in sorted(best, key=lambda kind: worst_p(best[kind]))[:1]:
            models[kind] = best[kind]
    return searches[0].choices(models[0]), searches[1].choices(models[1])

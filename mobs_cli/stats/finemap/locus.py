"""What one gene's window holds: its mean signals, and the changes of variance or shape that outlast them.

A variant that is partly linked to a mean effect has two means inside one genotype, which looks like a change
of variance: a phantom. So the mean signals come first, and shape is tested in what they leave.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mobs_cli.stats.association.features import rank_features
from mobs_cli.stats.finemap.conditional import Whitening, WindowDesign
from mobs_cli.stats.finemap.mean_signals import MeanSignals
from mobs_cli.stats.finemap.residual_null import ResidualNull
from mobs_cli.stats.finemap.spread_signals import (
    SpreadSignals,
    log_sd_slope,
    rank_slopes,
    shift_noise,
    stabilised,
)
from mobs_cli.stats.finemap.stepwise import Model, Signal, leads, select, settle, smaller_models, worst_p
from mobs_cli.stats.null.model import Adjusted, NullModel

REMOVAL_LEVEL = 0.1
"""Mean signals only this sure are removed before the test of shape, as removing a false one is harmless."""
CLEAR = 0.01
"""A change of spread with this p-value is taken as there, in labelling it and in weighting the samples."""
LINKED_TO_MEAN = 0.1
"""The r² with the mean signals' fitted values from which a variant's spread can follow the mean."""
FOLLOWS_MEAN = "follows-mean"


@dataclass(frozen=True)
class LocusData:
    calls: np.ndarray
    """(patterns, samples)."""
    values: np.ndarray
    """As measured, after log1p if the run takes it."""
    adjusted: Adjusted
    """By `model`."""
    model: NullModel
    """The rank-normal one, whatever the run's transform: every test here reads ranks."""
    raw: bool
    """Whether the run asks about the measured scale, and not about ranks."""
    null: ResidualNull
    lead_prior: np.ndarray
    """Each pattern's ln weight in the choice of a lead: that of its likeliest variant."""
    seed: int


class Remainder:
    """A gene with some effects on its mean removed, on two scales.

    Which scale effects add up on is not known, and on the wrong one they leave a change of spread. So they
    are removed both from the measured values and from the `stabilised` ones.
    """

    def __init__(self, data: LocusData, design: WindowDesign, effects: np.ndarray) -> None:
        """`effects` are (k, samples) regressors."""
        self._data, self._design, self._effects = data, design, effects
        basis = design.basis
        self._adjusted = effects - effects @ basis @ basis.T
        vectors, lengths, rotation = np.linalg.svd(self._adjusted.T, full_matrices=False)
        kept = lengths > 1e-3 * lengths.max(initial=1)
        self._span = vectors[:, kept]
        self._basis = np.hstack([basis, self._span])
        self._solve = (self._span / lengths[kept]) @ rotation[kept]  # values @ this are their slopes

    def _spreads(self, values: np.ndarray) -> SpreadSignals:
        data = self._data
        if not len(self._effects):
            return SpreadSignals(self._design, data.calls, data.adjusted.y, data.null, data.lead_prior)
        # One wild value would throw least squares too far off for the rank steps to come back.
        low, high = np.quantile(values, [0.02, 0.98])
        tamed = np.clip(values, 2 * low - high, 2 * high - low) if high > low else values
        residuals = tamed - self._basis @ (tamed @ self._basis)
        slopes = tamed @ self._solve + rank_slopes(residuals, self._adjusted)
        # The covariates are adjusted for afterwards, so that a strong effect is not divided by their spread.
        adjusted = data.model.adjust(values - slopes @ self._effects, np.random.default_rng([data.seed, 1]))
        y = adjusted.y if adjusted else np.zeros(len(values))
        fitted = (self._span, shift_noise(residuals))
        return SpreadSignals(self._design, data.calls, y, data.null, data.lead_prior, fitted)

    @cached_property
    def _stable_values(self) -> np.ndarray:
        return stabilised(self._data.values, self._basis, np.random.default_rng([self._data.seed, 0]))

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
        """The scale whose lead goes with `p_shape`. Spread that follows the mean must not hide another."""
        return self.measured if self._data.raw and self.stable.p_shape() > CLEAR else self.stable

    def shape_lead(self) -> Signal:
        spreads = self.reported
        # The Bayes factors give a clear change the lead that it has as a signal. The test's own is cheaper.
        clear = spreads.test(()) if spreads.p_shape() <= REMOVAL_LEVEL else None
        lead, kind = clear.variant if clear else spreads.best_score(), spreads.kind()
        if spreads is not self.stable and self.p_shape < self.stable.p_shape():
            fitted, count = self._stable_values @ self._solve @ self._effects, self._design.codes[0, lead]
            if (fitted @ count) ** 2 > LINKED_TO_MEAN * (fitted @ fitted) * (count @ count):
                kind = FOLLOWS_MEAN
        return Signal(lead, kind, self.p_shape)

    def log_sd_slope(self, variant: int) -> float:
        """ln of the factor by which an ALT allele multiplies the residuals' SD, on the stabilised scale."""
        values = self._stable_values
        return log_sd_slope(self._design.codes[0, variant], values - self._basis @ (values @ self._basis))


class Locus:
    """Of one phenotype. The members of a group share their `design`."""

    def __init__(self, data: LocusData, design: WindowDesign, level: float) -> None:
        """`level` is the loosest threshold that a signal may be held to."""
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
        """The gene with nothing removed, as a plain test of variance sees it."""
        if not self.removed:
            return self.remainder
        return Remainder(self.data, self.design, np.empty((0, len(self._scores))))

    def without(self, *more: np.ndarray) -> Remainder:
        """The gene less its mean signals, with their dominance, and less any `more` regressors."""
        codes = self.design.codes[:, list(leads(self.removed))].reshape(-1, len(self._scores))
        return Remainder(self.data, self.design, np.vstack([codes.astype(np.float64), *more]))

    def found(self) -> "tuple[FoundSignals, FoundSignals]":
        """Its signals of the mean and those of the spread, at the loosest threshold."""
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
            weights, basis = np.exp(-slopes @ counts), means.design.basis
            scores = (self._scores - basis @ (self._scores @ basis)) * weights
            means = MeanSignals(means.design.weighted(weights), scores, self.data.null, self.data.lead_prior)
            model = means.search(self._level)
        return FoundSignals(means, model), FoundSignals(remainder.stable, spreads, floor)


# The signals that each threshold would keep, for a gene or for a group of phenotypes.
#
# A group's next signal is the best that any member has, given the group's signals so far, as in QTLtools and
# tensorQTL. Its p-value is multiplied by the number of members, which is cautious where they are correlated.


@dataclass(frozen=True)
class FoundSignals:
    """One phenotype's own signals, all of the mean or all of the spread."""

    search: MeanSignals | SpreadSignals
    model: Model
    floor: float = 0.0
    """No p-value of the search counts as lower than this."""


@dataclass(frozen=True)
class Choice:
    signals: Model
    probabilities: list[np.ndarray]
    """For each signal, each pattern's probability of being its cause."""


class _Members:
    def __init__(self, members: Sequence[FoundSignals]) -> None:
        self._members = members

    def test(self, given: tuple[int, ...]) -> Signal | None:
        p = [max(member.search.p_signal(given), member.floor) for member in self._members]
        best = int(np.argmin(p))
        signal = self._members[best].search.test(given)
        return signal and replace(signal, p=min(p[best] * len(p), 1.0), member=best)

    def search(self, level: float) -> Model:
        """It starts from the best member's own signals, which hold any pair that masks itself."""
        if not (found := [member for member in self._members if member.model]):
            return ()
        best = min(found, key=lambda member: min(signal.p for signal in member.model))
        return select(self.test, level, best.search.most, settle(self.test, best.model, level))

    def choices(self, model: Model) -> list[Choice]:
        return [
            Choice(
                smaller,
                [self._members[s.member].search.probabilities(smaller, at) for at, s in enumerate(smaller)],
            )
            for smaller in smaller_models(self.test, model)
        ]


def choices(
    members: Sequence[tuple[FoundSignals, FoundSignals]], level: float
) -> tuple[list[Choice], list[Choice]]:
    """The mean signals and those of the spread, each from the threshold `level` to the strictest.

    One of the two has a choice even if nothing passes, as an eGene must have a signal.
    """
    searches = [_Members(kind) for kind in zip(*members, strict=True)]
    models = [search.search(level) for search in searches]
    if not any(models):
        best = {kind: (signal,) for kind, search in enumerate(searches) if (signal := search.test(()))}
        for kind in sorted(best, key=lambda kind: worst_p(best[kind]))[:1]:
            models[kind] = best[kind]
    return searches[0].choices(models[0]), searches[1].choices(models[1])

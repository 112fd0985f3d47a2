"""The signals that each threshold would keep, for a gene or for a group of phenotypes.

A group's next signal is the best that any member has, given the group's signals so far, as in QTLtools and
tensorQTL. Its p-value is multiplied by the number of members, which is cautious where they are correlated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.model.association.mean_signals import MeanSignals
from mobs_cli.model.association.spread_signals import SpreadSignals
from mobs_cli.model.association.stepwise import Model, Signal, select, settle, smaller_models, worst_p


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

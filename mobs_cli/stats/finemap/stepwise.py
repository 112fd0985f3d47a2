"""Forward and backward selection of a window's signals, whatever their kind and their test.

The threshold that a study's false discovery rate sets is known only once all its genes are done. So the
search runs at the loosest threshold possible, and `smaller_models` lists what stricter ones would keep.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

S = TypeVar("S")
R = TypeVar("R")

MOST_ROUNDS = 4
"""Of choosing each lead anew. Two nearly always settle it; the limit ends a cycle."""


@dataclass(frozen=True)
class Signal:
    variant: int
    """The lead, as a row of the window's codes."""
    kind: str
    p: float
    """For the whole window, given the model's other signals."""
    member: int = 0
    """Of a group of phenotypes, the one that shows it best."""


Model = tuple[Signal, ...]
Test = Callable[[tuple[int, ...]], Signal | None]
"""The best signal that is left given these leads, in ascending order, or None if no variant can be tested."""


def once(method: Callable[[S, tuple[int, ...]], R]) -> Callable[[S, tuple[int, ...]], R]:
    """Keep a method's result for each set of leads, on its object.

    `functools.cache` of a bound method makes a cycle, which would hold a window's arrays long after its gene.
    """

    def remembering(self: S, given: tuple[int, ...]) -> R:
        known = vars(self).setdefault(f"{method.__name__}_results", {})
        if given not in known:
            known[given] = method(self, given)
        return known[given]

    return remembering


def leads(model: Sequence[Signal], without: int | None = None) -> tuple[int, ...]:
    return tuple(sorted(signal.variant for place, signal in enumerate(model) if place != without))


def worst_p(model: Model) -> float:
    return max(signal.p for signal in model)


def _without_worst(model: Model) -> Model:
    worst = max(range(len(model)), key=lambda place: model[place].p)
    return model[:worst] + model[worst + 1 :]


def settle(test: Test, model: Model, level: float = 1.0) -> Model:
    """The backward step: choose each lead anew given the others, and drop signals that fail `level`."""
    while model:
        signals = list(model)
        for _ in range(MOST_ROUNDS):
            before = leads(signals)
            for place, signal in enumerate(signals):
                signals[place] = test(leads(signals, place)) or Signal(signal.variant, signal.kind, 2.0)
            if leads(signals) == before:
                break
        model = tuple(signals)
        if worst_p(model) <= level:
            break
        model = _without_worst(model)
    return model


def select(test: Test, level: float, most: int, model: Model = ()) -> Model:
    """Add the best signal while it passes `level`, with a backward step after each."""
    seen = {leads(model)}
    while len(model) < most and (best := test(leads(model))) and best.p <= level:
        model = settle(test, (*model, best), level)
        if leads(model) in seen:
            break
        seen.add(leads(model))
    return model


def smaller_models(test: Test, model: Model) -> list[Model]:
    """`model`, then those that ever stricter thresholds leave of it. A threshold takes the first to pass."""
    models: list[Model] = []
    while model:
        if not models or worst_p(model) < worst_p(models[-1]):
            models.append(model)
        model = settle(test, _without_worst(model))
    return models

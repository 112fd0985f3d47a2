"""Select a window's signals forwards and backwards, whatever their kind and their test.

The threshold that a study's false discovery rate sets is known only once all its genes are done. So the
search runs at the loosest threshold possible, and `smaller_models` lists what stricter ones would keep.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mobs_cli.stats.association.gene_p import PermutationNull
from mobs_cli.stats.finemap.credible_sets import log_sum_exp

S = TypeVar("S")
R = TypeVar("R")

SPREADS = ("variance", "shape")
"""These kinds of signal change the spread of the values, and the others their mean."""
MOST_ROUNDS = 4
"""Each lead is chosen anew up to so many times. Two nearly always settle it, and the limit ends a cycle."""


@dataclass(frozen=True)
class Signal:
    """Holds an effect that a search has found."""

    variant: int
    """The search conditions on this row of the window's codes."""
    kind: str
    p: float
    """This p-value is for the whole window, given the model's other signals."""
    member: int = 0
    """This member of a group of phenotypes shows it best."""


Model = tuple[Signal, ...]
Test = Callable[[tuple[int, ...]], Signal | None]
"""A test returns the best signal given these sorted leads, or None if no variant is left to test."""


class ResidualNull:
    """Gives p-values for what is left of a gene, from the permutations that tested the gene itself.

    Those permuted rank scores, which are the same numbers for every response. A residual's rank scores so
    have the same null, but for the few dimensions that its signals took, and need no more permutations.
    """

    def __init__(self, null: PermutationNull, prior: np.ndarray, gene_weights: Mapping[str, float]) -> None:
        """Take the rank tests' null, the variants' prior probabilities, and the tests' weights in P_GENE.

        P_SIGNAL shares P_GENE's threshold, so a test has the same weight in both. MOBS can't be conditioned
        on other signals, and its weight goes to the rank tests that P_GENE leaves to it.
        """
        self._null, self.log_weights = null, np.log(prior)
        spare = sum(weight for name, weight in gene_weights.items() if name not in null.tests)
        lacking = sum(test.weight for name, test in null.tests.items() if name not in gene_weights)
        tests = [
            replace(test, weight=gene_weights.get(name) or test.weight * spare / lacking)
            for name, test in null.tests.items()
        ]
        self._signal_null = PermutationNull(tests, null.statistics)

    def log_p(self, name: str, log_factors: np.ndarray) -> float:
        """Return one test's ln p over the window, from its variants' ln Bayes factors."""
        statistic = log_sum_exp(log_factors + self.log_weights)
        return float(np.log(self._null.tests[name].weight)) - self._null.term(name, statistic)

    @staticmethod
    def _terms(null: PermutationNull, log_p: Mapping[str, float]) -> list[float]:
        return [float(np.log(null.tests[name].weight)) - value for name, value in log_p.items()]

    def p_signal(self, log_p: Mapping[str, float]) -> float:
        """Return the P_GENE that these tests alone would earn."""
        return self._signal_null.p_value(self._terms(self._signal_null, log_p))

    def p_shape(self, log_p: Mapping[str, float]) -> float:
        """Return the p-value of these tests' combination, in which no other test takes part."""
        return self._null.p_value(self._terms(self._null, log_p), list(log_p))

    def strongest(self, log_p: Mapping[str, float]) -> str:
        """Name the test that adds most to `p_shape`."""
        return list(log_p)[int(np.argmax(self._terms(self._null, log_p)))]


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
    """Choose each lead anew given the others, and drop the signals that fail `level`."""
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
    """List `model`, then what ever stricter thresholds leave of it. A threshold takes the first to pass."""
    models: list[Model] = []
    while model:
        if not models or worst_p(model) < worst_p(models[-1]):
            models.append(model)
        model = settle(test, _without_worst(model))
    return models

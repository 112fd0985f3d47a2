"""Test one window against a gene or a group: its observed statistics, its permutations and its p-values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mobs_cli.stats.association.features import AssociationTest
from mobs_cli.stats.association.gene_p import PermutationNull, log_floor
from mobs_cli.stats.association.permutations import Permutations, window_sums
from mobs_cli.stats.association.regressors import Regressors
from mobs_cli.stats.null.model import NullModel

ENOUGH_HITS, ALWAYS_FINISHED = 25, 0.025
"""A clear null stops once this many permutations reach its statistic (Besag and Clifford, 1991), which gives
P_GENE to about a fifth of itself. No gene with a P_GENE under ALWAYS_FINISHED stops for that reason."""
FAR_BEYOND, LEAST_SHARE = 0.01, 0.25
"""A clear hit has a P_GENE under FAR_BEYOND / permutations, far below what they could count. It stops
after LEAST_SHARE of them, but for the first test's peaks, on which its nominal threshold rests."""


class _PermutedTests:
    """Permutes some tests that weigh the patterns alike. All members move by the same orders."""

    def __init__(self, regressors: Regressors, weights: np.ndarray, members: Sequence[Permutations]) -> None:
        used = weights > 0
        self._regressors = regressors if used.all() else regressors.take(used)
        self._weights, self._members = weights[None, used], members

    def __call__(self, batch: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the (tests, batch) statistics, and the first test's peaks."""
        sums = [window_sums(self._regressors, self._weights, member, [batch]) for member in self._members]
        statistics = np.log(np.mean([member.factors[0] for member in sums], axis=0))
        return statistics, np.max([member.peaks[0] for member in sums], axis=0)


class WindowTest:
    """Averages each test's Bayes factors over a window's patterns and a group's members."""

    def __init__(
        self,
        tests: Sequence[AssociationTest],
        members: Sequence[np.ndarray],
        regressors: Regressors,
        weights: np.ndarray,
        tag_weights: np.ndarray | None = None,
    ) -> None:
        """Take each member's (features, samples), and the patterns' prior weights, which add to 1.

        All tests but the first use `tag_weights` instead, if given, which leaves fewer patterns to permute.
        """
        self.tests, self._members, self._regressors = tests, members, regressors
        self._weights = np.array(
            [weights, *[weights if tag_weights is None else tag_weights] * (len(tests) - 1)]
        )
        self.floors: dict[str, float] = {}
        """Each test that has needed a fitted tail has its `log_floor` here."""

    @cached_property
    def factors(self) -> np.ndarray:
        """Give the observed (tests, members, patterns) log factors."""
        return np.stack([self._regressors.log_factors(self.tests, rows) for rows in self._members], axis=1)

    @cached_property
    def mean_factors(self) -> np.ndarray:
        """Give the (tests, members) mean Bayes factors over the window."""
        return np.einsum("tmv,tv->tm", np.exp(self.factors), self._weights)

    def log_p(self, null: PermutationNull) -> dict[str, np.ndarray]:
        """Return `null.log_p` of the observed statistics, with a floor under each fitted tail."""
        observed = np.log(self.mean_factors.mean(axis=1))  # any one member may be affected
        for place in np.flatnonzero(null.in_tail(observed)).tolist():
            if (test := self.tests[place]).name not in self.floors:
                best, weights = self.mean_factors[place].argmax(), self._weights[place] / len(self._members)
                features, factors = self._members[best], self.factors[place, best]
                self.floors[test.name] = log_floor(self._regressors, test, features, factors, weights)
        return null.log_p(observed, self.floors)

    def permute(
        self, model: NullModel, count: int, seed: int, stop_early: bool = True
    ) -> tuple[PermutationNull, np.ndarray]:
        """Run up to `count` permutations. Return their null, and the first test's best log factor in each."""
        first, others = (
            [Permutations(tests, features, model, count, seed) for features in self._members]
            for tests in (self.tests[:1], self.tests[1:])
        )
        permute_first = _PermutedTests(self._regressors, self._weights[0], first)
        permute_others = _PermutedTests(self._regressors, self._weights[1], others)
        statistics, peaks, look_at, batches = [], [], 0.0, iter(first[0].batches)
        for batch in batches:
            more, more_peaks = permute_first(batch)
            statistics.append(np.vstack([more, permute_others(batch)[0]]))
            peaks.append(more_peaks)
            if not stop_early or batch.stop < look_at:
                continue
            null = PermutationNull(self.tests, np.hstack(statistics))
            p, look_at = np.exp(null.combine(self.log_p(null))), 1.4 * batch.stop  # a million: few rankings
            if p * batch.stop > max(ENOUGH_HITS, ALWAYS_FINISHED * count):
                break
            if p * count < FAR_BEYOND and batch.stop >= LEAST_SHARE * count:
                peaks += [permute_first(rest)[1] for rest in batches]
        return PermutationNull(self.tests, np.hstack(statistics)), np.concatenate(peaks)

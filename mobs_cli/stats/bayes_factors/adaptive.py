"""Spends draws where they matter: a few on every variant, more as its rank or Monte Carlo error asks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from mobs_cli.stats.bayes_factors.kappa import bin_value, hypothesis_probabilities, squash_bins
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.null_variants import LN10, NullVariants, carriers_of
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.triage import Triage
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns
from mobs_cli.stats.bayes_factors.weighted_kernel import WeightedKernel
from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import SMALLEST_WEIGHT, Draws
from mobs_cli.stats.special import fixed_mean, fixed_sd, log_rising

STAGES = (8, 32, 128)
STRENGTH_BINS = 4096
TOP_SHARE = 0.0015
RANK_ERRORS = 3.0
P_ERROR = 0.018
PAIRS_AT_ONCE = 1 << 19

BALANCING_ROUNDS = 60


@dataclass
class Scores:
    """Holds means over the draws that each variant used."""

    probabilities: np.ndarray
    """These are the (4, variants) probabilities of H0, H11, H12 and H13."""
    log10_bf: np.ndarray
    draws: np.ndarray


@dataclass(frozen=True)
class FirstLook:
    """Holds what the first pass learnt of some patterns."""

    estimates: np.ndarray | None = None
    """These are (2, patterns) mean log factors, from the scorer's `triage`."""
    factors: np.ndarray | None = None
    """These are the first stage's (2, draws, patterns) factors, for the patterns that have no estimate."""


def strength(factors: np.ndarray) -> np.ndarray:
    """Compute LOG10_BF from (2, draws, variants) log factors."""
    return fixed_mean(np.add(factors[0], factors[1], dtype=np.float64)) / LN10


def strength_histogram(log10_bf: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    return np.bincount(squash_bins(log10_bf, STRENGTH_BINS), repeats, STRENGTH_BINS).astype(np.int64)


def rank_cutoff(histogram: np.ndarray) -> float:
    """Find a LOG10_BF safely below the top 0.1%, from a `strength_histogram` of `cautious_strength`."""
    above = np.cumsum(histogram[::-1])
    top_bins = np.searchsorted(above, TOP_SHARE * above[-1] + 10) + 1
    return float(bin_value(max(STRENGTH_BINS - top_bins, 0.5), STRENGTH_BINS))


class AdaptiveScorer:
    """Scores patterns of calls. A pattern's score never depends on the patterns scored with it.

    Each stage cuts the draws into groups, and a pattern's key picks its group. Different patterns so
    use different draws, and kappa, which averages over patterns, rests on all of them.
    """

    def __init__(self, family: Family, draws: Draws, exact: bool = False) -> None:
        early = () if exact else tuple(size for size in STAGES if 2 * size <= len(draws))
        self.stages = (*early, len(draws))
        shared = shared_factors(family, draws)
        order = balanced_order(shared, STAGES[0])  # in exact mode too, so that sums have the same order
        self._draws = draws.take(order)
        self.kernel = Kernel(family, self._draws)
        self._weighted: WeightedKernel | None = None
        self._shared = shared[:, order]
        self._null = NullVariants(self.kernel, self._shared, early[:2][-1]) if early else None

    @cached_property
    def triage(self) -> Triage | None:
        return Triage.of(self.kernel, self._draws, self._null) if self._null else None

    def prepare(self, weighted: bool) -> None:
        """Build what is otherwise built at its first use, so that workers forked later share it."""
        _ = self.triage, weighted and self.weighted_kernel()

    @property
    def null_top(self) -> float:
        """Give a LOG10_BF that the best of many unrelated variants will pass."""
        return self._null.top if self._null else -np.inf

    def weighted_kernel(self) -> WeightedKernel:
        """Return the kernel for soft calls and knots, which is built at its first use."""
        self._weighted = self._weighted or WeightedKernel(self.kernel.family, self._draws)
        return self._weighted

    def _groups(self, patterns: Patterns, size: int) -> np.ndarray:
        return (patterns.keys % np.uint64(self.kernel.draws // size)).astype(np.intp)

    def factors(self, patterns: Patterns, size: int) -> np.ndarray:
        """Compute (2, size, patterns) log factors, each pattern on its own group of `size` draws."""
        shifts = self._groups(patterns, size) * size
        if isinstance(patterns, WeightedPatterns):
            soft = self.weighted_kernel().log_factors(
                patterns.memberships, range(size), shifts[patterns.weighted]
            )
            return patterns.merged(lambda certain: self.factors(certain, size), soft)
        return self.kernel.factors(patterns, range(size), shifts)

    def batches(self, count: int, size: int) -> list[slice]:
        """Cut `count` patterns into pieces whose factors on `size` draws are small enough to hold."""
        step = max(1, PAIRS_AT_ONCE // size)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _error(
        self, values: np.ndarray, shared: np.ndarray, patterns: Patterns
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the known bias of the means of (size, patterns) `values`, and the SD that is left.

        `shared` is the same quantity in every draw for a variant with one level.
        """
        size = len(values)
        groups = self._groups(patterns, size)
        by_group = shared[: len(shared) // size * size].reshape(-1, size).T.astype(values.dtype)
        bias = by_group.mean(axis=0) - shared.mean()
        return bias[groups], fixed_sd(values - by_group.take(groups, axis=1))

    def _shrink(self, size: int) -> float:
        return float(np.sqrt((1 - size / self.kernel.draws) / size))

    def _strength_range(self, factors: np.ndarray, patterns: Patterns) -> tuple[np.ndarray, np.ndarray]:
        """Give the expected all-draw LOG10_BF, and its standard error.

        A few draws can understate their SD.
        """
        if self._null is None or factors.shape[1] == self.kernel.draws:
            return strength(factors), np.zeros(len(patterns))
        bias, spread = self._error(factors[0] + factors[1], self._shared.sum(axis=0), patterns)
        spread = np.maximum(spread / LN10, self._null.at(self._null.spread, carriers_of(patterns.counts)))
        return strength(factors) - bias / LN10, spread * self._shrink(factors.shape[1])

    def cautious_strength(self, factors: np.ndarray, patterns: Patterns, estimated: np.ndarray) -> np.ndarray:
        """Give a LOG10_BF whose noise can't raise the `rank_cutoff`: the draws', less a standard error.

        An `estimated` one, where it is not NaN, has less noise, and stands as far as the draws bear it out.
        """
        expected, error = self._strength_range(factors, patterns)
        return np.where(np.isnan(estimated), expected - error, np.minimum(estimated, expected + error))

    def _needs_more(
        self,
        factors: np.ndarray,
        p_null: np.ndarray,
        patterns: Patterns,
        kappa: np.ndarray,
        threshold: np.ndarray,
    ) -> np.ndarray:
        expected, error = self._strength_range(factors, patterns)
        assert self._null
        carriers = carriers_of(patterns.counts)
        bias, spread = self._error(p_null, hypothesis_probabilities(self._shared, kappa)[0], patterns)
        mean = fixed_mean(p_null)
        # A few draws miss the rare ones that move P_NULL most. So allow for the SD that unrelated variants
        # have, and for one in step with 1 - P_NULL.
        spread = np.maximum(spread, self._null.at(self._null.probabilities(kappa).spread, carriers))
        p_error = np.hypot(bias, np.maximum(spread * self._shrink(len(p_null)), (1 - mean) * error))
        return (
            (expected + RANK_ERRORS * error >= threshold) | (mean - 5 * p_error < 0.6) | (p_error > P_ERROR)
        )

    def score(
        self, patterns: Patterns, kappa: np.ndarray, cutoff: float | None, first: FirstLook | None = None
    ) -> Scores:
        """Score the patterns. Those that may reach `cutoff` in LOG10_BF, or P_NULL <= 0.5, get all draws.

        Without a cutoff, the threshold is a high LOG10_BF for unrelated variants with as many carriers.
        If `first` has estimates, the patterns that they settle get no draws.
        """
        count, first = len(patterns), first or FirstLook()
        scores = Scores(np.empty((4, count)), np.empty(count), np.zeros(count, np.int32))
        unsure, may_lead = np.ones(count, bool), np.zeros(count, bool)
        threshold = np.full(count, cutoff, np.float64)
        if cutoff is None and self._null:
            high = self.triage.high if first.estimates is not None and self.triage else self._null.high
            threshold = self._null.at(high, carriers_of(patterns.counts))
        if first.estimates is not None and self.triage:
            settled, may_lead, scores.probabilities, scores.log10_bf = self.triage.settle(
                first.estimates, patterns, kappa, threshold
            )
            unsure = ~settled

        def take_in(rows: np.ndarray, size: int, known: np.ndarray | None = None) -> None:
            for batch in self.batches(len(rows), size):
                some = rows[batch]
                part = patterns.take(batch if len(rows) == count else some)
                factors = self.factors(part, size) if known is None else known[:, :, batch]
                probabilities = hypothesis_probabilities(factors, kappa)
                scores.probabilities[:, some] = fixed_mean(probabilities, 1)
                scores.log10_bf[some] = strength(factors)
                scores.draws[some] = size
                if size < self.kernel.draws:
                    unsure[some] = self._needs_more(factors, probabilities[0], part, kappa, threshold[some])

        if first.factors is not None:
            drawn = np.ones(count, bool) if first.estimates is None else np.isnan(first.estimates[0])
            take_in(np.flatnonzero(drawn), self.stages[0], first.factors)
        # The first few draws know less of a pattern's rank than its estimate does.
        take_in(np.flatnonzero(unsure & ~may_lead & (scores.draws == 0)), self.stages[0])
        for size in self.stages[1:]:
            take_in(np.flatnonzero(unsure), size)
        return scores


def shared_factors(family: Family, draws: Draws) -> np.ndarray:
    """Compute the (2, draws) ln BF11 and ln BF12 of a variant with one level.

    They measure how far a draw lies from the posterior's centre. They are part of every variant's factors,
    and most of the factors' variance over draws: for a rare variant, nearly all.
    """
    tau, n = family.hyper.weight_precision, draws.allocations.shape[1]
    result = np.empty((2, len(draws)))
    step = max(1, 10_000 // n)
    for start in range(0, len(draws), step):
        part = draws.take(slice(start, start + step))
        members, constants = part.members(), family.cell_constants(part.parameters)
        count = members.sum(axis=2, dtype=np.float64)
        sums = np.einsum("cfkn,ckn->cfk", family.statistics(part.parameters), members)[..., None]
        data = family.data_term(count[..., None], sums, {name: v[..., None] for name, v in constants.items()})
        weights = log_rising(tau * np.maximum(part.weights, SMALLEST_WEIGHT), count)
        result[0, start : start + step] = weights.sum(axis=1) - log_rising(tau, n)
        result[1, start : start + step] = (family.count_term(count, constants) + data[..., 0]).sum(axis=1)
    return result


def balanced_order(shared: np.ndarray, size: int) -> np.ndarray:
    """Order the draws so that each run of `size` has about the mean `shared_factors` of all.

    Groups swap members for as long as that evens out the factors and their upper tails.
    """
    rng = np.random.default_rng(0)
    order = rng.permutation(shared.shape[1])  # neighbours in one chain are alike
    logs = np.vstack([shared, shared.sum(axis=0)]).astype(np.float64)
    features = np.vstack([logs, expit(logs - 2)]).T
    features = np.round((features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 1e-6), 3)
    features[:, 2] *= 3  # LOG10_BF itself
    groups = order[: len(order) // size * size].reshape(-1, size)
    half = len(groups) // 2
    for _ in range(BALANCING_ROUNDS if half else 0):
        one, other = rng.permutation(len(groups))[: 2 * half].reshape(2, half)
        ours, theirs = features[groups[one]], features[groups[other]]
        gap = ours.sum(axis=1) - theirs.sum(axis=1)
        moved = theirs[:, None] - ours[:, :, None]
        change = (moved * (moved + gap[:, None, None])).sum(axis=3).reshape(half, -1)
        better = change.min(axis=1) < 0
        i, j = np.divmod(change.argmin(axis=1)[better], size)
        one, other = one[better], other[better]
        groups[one, i], groups[other, j] = groups[other, j], groups[one, i]
    return order

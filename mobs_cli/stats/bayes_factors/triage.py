"""Tells the variants that plainly have no effect, which are most of a genome, without spending draws."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mobs_cli.stats.bayes_factors.estimate import FactorEstimate, find_directions
from mobs_cli.stats.bayes_factors.kernel import GROUP, Kernel
from mobs_cli.stats.bayes_factors.null_variants import CALLS_PER_CLASS, LN10, NullVariants, carriers_of
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.mixture.sampler import Draws

FEWEST_DRAWS = 256
SAMPLES = range(50, 5001)
"""With fewer samples a factor is far from quadratic. With more, fitting the estimate takes seconds."""
ERRORS, SLACK = 2.5, 0.25
"""A LOG10_BF may exceed its estimate by so many errors, and this share of its lead over its class."""
SMALLEST_ERROR = 0.05  # rare variants mostly have far less, but not those that an outlier carries
LARGEST_EFFECT = 0.06
"""1 - P_NULL must stay below this even if LOG10_BF is that much higher."""
P_ERROR = 0.008
NOTABLE_SHARE = 0.03
HIGH_SHARE, TAIL_SHARE = 0.0075, 0.03
THINNING = 16
FEW_CARRIERS = 2


def estimated_strength(estimates: np.ndarray) -> np.ndarray:
    """Compute LOG10_BF from (2, ...) mean log factors."""
    return np.add(estimates[0], estimates[1], dtype=np.float64) / LN10


class Verdict(NamedTuple):
    """Holds what the estimates say of some patterns."""

    settled: np.ndarray
    """This is true for the patterns that need no draws."""
    may_lead: np.ndarray
    """This is True for those that may reach their threshold."""
    probabilities: np.ndarray
    log10_bf: np.ndarray


class Triage:
    """Holds a `FactorEstimate`, and what the baseline's `NullVariants` show of how far it can be trusted."""

    def __init__(self, estimate: FactorEstimate, null: NullVariants) -> None:
        self.estimate, self._null = estimate, null
        self._of_null = estimate(null.patterns).reshape(2, *null.strengths.shape)
        strengths = estimated_strength(self._of_null)
        # The null variants' own few draws add to this, which errs on the safe side.
        self._errors = np.maximum(np.sqrt(np.square(strengths - null.strengths).mean(axis=1)), SMALLEST_ERROR)
        self._middle, self._notable = np.quantile(strengths, [0.5, 1 - NOTABLE_SHARE], axis=1)
        self._ordinary = strengths <= self._notable[:, None]
        self._calibrations: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def of(cls, kernel: Kernel, draws: Draws, null: NullVariants) -> "Triage | None":
        """Give None if the estimate can't be had, or is worse for common variants than a first few draws."""
        if kernel.draws < FEWEST_DRAWS or kernel.samples not in SAMPLES:
            return None
        if (directions := find_directions(kernel, draws)) is None:
            return None
        triage = cls(FactorEstimate(kernel, draws, directions), null)
        return triage if triage._errors[-1] <= max(null.spread[-1] / np.sqrt(GROUP), SMALLEST_ERROR) else None

    def kappa_weights(self, estimates: np.ndarray, patterns: Patterns) -> np.ndarray:
        """Say how many patterns each one's draws count for in the fit of kappa. Most get 0, and no draws.

        Of the ordinary patterns, a key picks one in THINNING. Notable ones all count, as kappa rests on them.
        So do those with very few carriers, each of which stands for many variants.
        """
        carriers = carriers_of(patterns.counts)
        ordinary = estimated_strength(estimates) <= self._null.at(self._notable, carriers)
        picked = (patterns.keys >> np.uint64(32)) % np.uint64(THINNING) == 0  # the low bits pick the draws
        return np.where(ordinary & (carriers > FEW_CARRIERS), THINNING * picked, 1)

    @cached_property
    def high(self) -> np.ndarray:
        """Estimate for each class the LOG10_BF that HIGH_SHARE of unrelated variants exceed.

        Estimates are cheap enough for thousands, and the tail beyond the top TAIL_SHARE is about exponential.
        """
        null, rng, high = self._null, np.random.default_rng(1), []
        n, count = null.patterns.samples, np.clip(CALLS_PER_CLASS // null.patterns.samples, 500, 2500)
        for carriers in null.carriers:
            alleles = rng.integers(1 << 16, size=(2, count, n), dtype=np.uint16)
            first, second = (alleles < int((1 - np.sqrt(1 - carriers / n)) * (1 << 16))).view(np.int8)
            patterns = Patterns.of(first + second)
            tail = np.sort(estimated_strength(self.estimate(patterns)))[-int(TAIL_SHARE * count) :]
            high.append(tail[0] + (tail.mean() - tail[0]) * np.log(TAIL_SHARE / HIGH_SHARE))
        return np.minimum(high, max(high[-2:]))  # an outlier's carriers must not raise it for rare ones

    def settle(
        self, estimates: np.ndarray, patterns: Patterns, kappa: np.ndarray, threshold: np.ndarray
    ) -> Verdict:
        """Settle the plainly null patterns, but none that may reach its `threshold` in LOG10_BF."""
        null, carriers = self._null, carriers_of(patterns.counts)
        strengths = estimated_strength(estimates)
        lead = np.maximum(strengths - null.at(self._middle, carriers), 0)
        margin = null.at(ERRORS * self._errors, carriers) + SLACK * lead
        offsets, p_errors = self._calibration(kappa)
        probabilities = _probabilities(estimates, np.stack([null.at(curve, carriers) for curve in offsets]))
        may_lead = strengths + margin >= threshold
        weak = 1 - probabilities[0] < LARGEST_EFFECT * np.exp(-LN10 * margin)  # never where NaN
        weak &= null.at(p_errors, carriers) <= P_ERROR
        return Verdict(weak & ~may_lead, may_lead, probabilities, strengths)

    def _calibration(self, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find (3, classes) offsets from mean log factors to the log odds of mean probabilities.

        Also give each class's SD of the error that this leaves in P_NULL.

        The offsets are about ln(K / K0), and more because the draws with high factors carry a mean. Scaling
        finds those that give each class of null variants the mean probabilities of its draws.
        """
        if (key := kappa.tobytes()) not in self._calibrations:
            drawn, spread = self._null.probabilities(kappa)
            wanted = np.maximum((drawn * self._ordinary).sum(axis=2), 1e-300)
            offsets = np.log(wanted[1:] / wanted[0])
            for _ in range(8):
                found = (_probabilities(self._of_null, offsets[..., None]) * self._ordinary).sum(axis=2)
                gaps = np.log(wanted / np.maximum(found, 1e-300))
                offsets += gaps[1:] - gaps[0]
            misses = np.square(_probabilities(self._of_null, offsets[..., None])[0] - drawn[0])
            noise = spread**2 / self._null.draws
            self._calibrations[key] = offsets, np.sqrt(np.maximum(misses.mean(axis=1) - noise, 0))
        return self._calibrations[key]


def _probabilities(estimates: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    odds = np.zeros((4, *estimates.shape[1:]))
    odds[1:3], odds[3] = estimates, estimates[0] + estimates[1]
    odds[1:] += offsets
    np.exp(np.minimum(odds, 100, out=odds), out=odds)
    odds /= odds[0] + odds[1] + odds[2] + odds[3]
    return odds

"""Defines kernels for counts and yes-or-no events, set around what a regression expects of each sample.

A component shifts every sample's log mean or log odds by one amount, so covariates and sequencing depth
stay accounted for inside each component. No prior is conjugate to that, so the sampler takes Metropolis
steps. Arguments named `shift` and `spread` broadcast against a last axis of samples.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, expit, gammaln

# Shifts have Student's prior, whose tails leave room for a component of outliers or of zeros.
PRIOR_FREEDOM = 4
LARGEST_SHIFT = 40.0
# A count component multiplies the dispersion by exp(spread). On a grid, the log-gammas are one table.
GRID, NARROWEST, WIDEST = 0.1, -50, 25
SPREAD_PRIOR_MEAN = -0.7  # a component is about half as dispersed as the whole, give or take a factor of e
STEP = 1.7  # posterior SDs: 2.4 / sqrt(2), the best random-walk step in two dimensions


class Score(NamedTuple):
    """Holds each sample's derivative of the log likelihood in one direction, and its variance."""

    value: np.ndarray
    information: np.ndarray


class DiscreteKernel(ABC):
    """Gives one column's likelihood in a component, which shifts it from the regression's expectation."""

    prior_scale: float
    dispersed = False
    """If true, `spread` plays a part."""

    def __init__(self, y: np.ndarray) -> None:
        self.y = y

    @abstractmethod
    def log_mass(self, shift: np.ndarray, spread: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def scores(self, shift: np.ndarray, spread: np.ndarray) -> list[Score]:
        """Compute the scores for the shift, and then for the spread if there is one."""

    @abstractmethod
    def start(self, members: np.ndarray) -> np.ndarray:
        """Choose (C, k) shifts that roughly fit the members."""

    @abstractmethod
    def above(self, most: np.ndarray, shift: np.ndarray, spread: np.ndarray, sample: int) -> np.ndarray:
        """Give this kernel's factor in a sample's chance of a value above `most` in the kernel's column."""

    @cached_property
    def _information(self) -> list[np.ndarray]:
        return [score.information for score in self.scores(np.zeros(1), np.zeros(1))]

    def log_prior(self, shift: np.ndarray, spread: np.ndarray) -> np.ndarray:
        log = -(PRIOR_FREEDOM + 1) / 2 * np.log1p((shift / self.prior_scale) ** 2 / PRIOR_FREEDOM)
        return log - (spread - SPREAD_PRIOR_MEAN) ** 2 / 2

    def update(
        self, members: np.ndarray, shift: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take a random-walk Metropolis step for all (C, k) components, whose size only the members set."""
        # A narrow component needs shorter steps than the whole response's information suggests.
        moves = STEP * rng.choice([0.3, 1.0], shift.shape) * rng.standard_normal((2, *shift.shape))
        new_shift = shift + moves[0] / np.sqrt(members @ self._information[0] + self.prior_scale**-2)
        places = np.rint(spread / GRID)
        if self.dispersed:
            places += np.rint(moves[1] * np.maximum((members @ self._information[1] + 1) ** -0.5 / GRID, 0.5))
        inside = (np.abs(new_shift) < LARGEST_SHIFT) & (places >= NARROWEST) & (places <= WIDEST)
        new_shift, new_spread = np.where(inside, new_shift, shift), np.where(inside, places * GRID, spread)
        by_sample = np.stack([new_shift, new_spread, shift, spread], axis=1) @ members
        gain = self.log_mass(by_sample[:, 0], by_sample[:, 1]) - self.log_mass(
            by_sample[:, 2], by_sample[:, 3]
        )
        gain = (members @ gain[..., None])[..., 0]
        gain += self.log_prior(new_shift, new_spread) - self.log_prior(shift, spread)
        accepted = gain > -rng.standard_exponential(shift.shape)
        return np.where(accepted, new_shift, shift), np.where(accepted, new_spread, spread)


class CountKernel(DiscreteKernel):
    """Models a count as negative binomial, with variance mean + dispersion x mean^2. Fractions may occur."""

    dispersed = True

    def __init__(self, y: np.ndarray, means: np.ndarray, dispersions: np.ndarray) -> None:
        super().__init__(y)
        self.means, self.dispersions = means, dispersions
        # Components differ by about as much as the samples' true rates do.
        self.prior_scale = min(float(np.sqrt(np.median(dispersions))) + 0.1, 2.0)

    @cached_property
    def _table(self) -> np.ndarray:
        """Tabulate the (spreads, n) part of the log mass that the shift leaves alone."""
        size = np.exp(-GRID * np.arange(NARROWEST, WIDEST + 1))[:, None] / self.dispersions
        y = self.y
        return gammaln(y + size) - gammaln(size) - gammaln(y + 1) + y * np.log(self.means / size)

    def log_mass(self, shift: np.ndarray, spread: np.ndarray) -> np.ndarray:
        place = np.rint(spread / GRID).astype(np.intp) - NARROWEST
        shared = place.shape[-1] == 1
        result = self._table.take(place[..., 0], 0) if shared else np.take_along_axis(self._table, place, 0)
        log = np.exp(shift + spread) * (self.means * self.dispersions)
        log += 1
        np.log(log, out=log)  # faster than log1p, and the lowest dispersion leaves it ten digits
        log *= np.exp(-spread) / self.dispersions + self.y
        result -= log
        result += self.y * shift
        return result

    def scores(self, shift: np.ndarray, spread: np.ndarray) -> list[Score]:
        mean, dispersion = self.means * np.exp(shift), self.dispersions * np.exp(spread)
        excess, gap = 1 + mean * dispersion, self.y - mean
        # Meixner's second polynomial: the part of the squared gap that the gap itself doesn't explain.
        # Unlike the exact score of the dispersion, it has a variance in closed form.
        square = (gap * gap - (2 * excess - 1) * gap) / (mean * excess) - 1
        share = 1 - 1 / excess  # of the variance that is not Poisson noise
        weight = share / (2 + 2 * dispersion)
        return [Score(gap / excess, mean / excess), Score(weight * square, weight * share)]

    def start(self, members: np.ndarray) -> np.ndarray:
        return np.log((members @ self.y + 0.5) / (members @ self.means + 0.5)).clip(-10, 10)

    def above(self, most: np.ndarray, shift: np.ndarray, spread: np.ndarray, sample: int) -> np.ndarray:
        dispersion = self.dispersions[sample] * np.exp(spread)
        odds = dispersion * self.means[sample] * np.exp(shift)
        return betainc(most + 1, 1 / dispersion, odds / (1 + odds))


class EventKernel(DiscreteKernel):
    """Models whether a sample has one level of a label, given that it has none of the earlier levels."""

    # Wide shifts would flatten the covariates' effect, as a mean of logistic curves is less steep than each.
    prior_scale = 0.5

    def __init__(self, codes: np.ndarray, level: int, log_odds: np.ndarray) -> None:
        """Take the regression's (levels - 1, n) `log_odds`."""
        super().__init__((codes == level).astype(np.float64))
        self.reached, self.log_odds = (codes >= level).astype(np.float64), log_odds[level]
        self._level, self._last = level, len(log_odds)
        # Of each sample's own outcome. Nothing speaks against one that had an earlier level.
        self._signs = (self.reached - 2 * self.y).astype(np.float32)
        self._log_odds_against = np.where(self.reached, self._signs * self.log_odds, -60).astype(np.float32)

    def log_mass(self, shift: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Compute the log mass in float32, as the Gaussian kernel does, which is several times faster."""
        against = self._signs * shift.astype(np.float32)
        against += self._log_odds_against
        np.exp(against, out=against)
        against += 1
        return np.negative(np.log(against, out=against), out=against)

    def scores(self, shift: np.ndarray, spread: np.ndarray) -> list[Score]:
        yes, no = expit(self.log_odds + shift), expit(-self.log_odds - shift)
        return [Score(self.reached * np.where(self.y, no, -yes), self.reached * yes * no)]

    def start(self, members: np.ndarray) -> np.ndarray:
        return np.zeros(members.shape[:2])

    def above(self, most: np.ndarray, shift: np.ndarray, spread: np.ndarray, sample: int) -> np.ndarray:
        return np.where(most >= self._level, expit(-self.log_odds[sample] - shift), 1) * (most < self._last)

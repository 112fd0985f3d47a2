"""This module fits a mean and a spread that follow the covariates, by a double GLM (Smyth 1989).

A spread fitted on 53 covariates and 358 samples would be mostly noise, so a term enters only if a test on
ranks asks for it. Ranks keep an outlier from asking.
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mobs_cli.stats.null.adjust import rearrange, unit_columns, winsorised
from mobs_cli.stats.null.residualiser import Residualiser

SPREAD_LEVEL, CURVE_LEVEL = 0.05, 0.001
"""These are the chances that a response with no such term gets one."""
SAMPLES_PER_TERM = 10
MOST_TERMS = 12
ROUNDS = 4
WIDEST = np.log(30)
"""No sample's spread is taken as more than this far from the usual one, on the log scale."""


def _select(y: np.ndarray, candidates: np.ndarray, level: float) -> list[int]:
    """Select among columns of length up to 1, one by one, by a score test with Bonferroni's correction."""
    n, chosen = len(y), list[int]()
    bar = ndtri(level / 2 / max(candidates.shape[1], 1)) ** 2
    while len(chosen) < min(MOST_TERMS, n // SAMPLES_PER_TERM, candidates.shape[1]):
        squares = np.einsum("nc,nc->c", candidates, candidates)
        scores = (y @ candidates) ** 2 / np.where(squares > 1e-3, squares, np.inf)
        best = int(scores.argmax())
        if scores[best] * (n - 1 - len(chosen)) <= bar * (y @ y):
            break
        chosen.append(best)
        direction = candidates[:, best] / np.sqrt(squares[best])
        y = y - direction * (direction @ y)
        candidates = candidates - np.outer(direction, direction @ candidates)
    return chosen


def _mean_scores(scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give each sample the mean of the ascending `scores` that its ranks in the rows earn."""
    return np.mean([rearrange(scores, row) for row in rows], axis=0)


def _log_spread(sizes: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Fit the gamma GLM of absolute residuals, which skew sways less than their squares."""
    span = Residualiser.spanning(np.column_stack([np.ones(len(sizes)), terms])).basis
    sizes, fitted = sizes / sizes.mean(), np.zeros(len(sizes))
    for _ in range(6):
        step = span @ ((sizes * np.exp(-fitted) - 1) @ span)
        fitted += step / max(1, np.abs(step).max())
    return np.clip(fitted - np.median(fitted), -WIDEST, WIDEST)


class LocationScale:
    """This holds what all responses with one design share."""

    def __init__(self, mean: Residualiser, covariates: np.ndarray, scores: np.ndarray) -> None:
        """Take the `mean`'s design, the `covariates` that may change more, and ascending normal `scores`."""
        self._mean, self._scores = mean, scores
        self.terms = winsorised(covariates)
        # A residual's variance is this share of its sample's. A sample alone in its batch has none left.
        self._kept = np.maximum(1 - mean.leverage, 0.05)
        self._continuous = [len(np.unique(column)) > 2 for column in covariates.T]

    @cached_property
    def _curves(self) -> np.ndarray:
        """Give what the squares and cubes of the continuous covariates would add to the mean."""
        terms = self.terms[:, self._continuous]
        return self._mean.residuals(unit_columns(np.hstack([terms * terms, terms * terms * terms])).T).T

    def standardise(self, y: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Give (y - mean) / spread, in the units of a sample of usual spread, and the spread's covariates.

        `y` is (tie-breaks, samples). Its rows share one choice of terms, and one spread.
        """
        mean, count = self._mean, self.terms.shape[1]
        rest = mean.residuals(y)
        if not count:
            return rest, []
        terms, curves = self.terms, self._curves
        if count > 2:  # many small effects add up in the fitted mean, taken without the sample's own value
            terms = np.column_stack([terms, winsorised((y - rest / self._kept).mean(axis=0)[:, None])])
        if bent := _select(_mean_scores(self._scores, rest), curves, CURVE_LEVEL):
            mean = mean.extended(curves[:, bent])
            rest = mean.residuals(y)
        roots = np.sqrt(self._kept)
        # The largest residuals say most about the spread, so their ranks count most.
        chosen = _select(_mean_scores(self._size_scores, np.abs(rest) / roots), terms, SPREAD_LEVEL)
        if not chosen:
            return rest, []
        for _ in range(ROUNDS):
            spread = np.exp(_log_spread(np.abs(rest).mean(axis=0) / roots, terms[:, chosen]))
            weighted = mean.basis / (spread * spread)[:, None]
            rest = y - (mean.basis @ np.linalg.solve(weighted.T @ mean.basis, (y @ weighted).T)).T
        return mean.residuals(rest / spread), [term for term in chosen if term < count]

    @cached_property
    def _size_scores(self) -> np.ndarray:
        """Give the ascending scores of Fligner and Killeen's test."""
        n = len(self._scores)
        scores = ndtri(0.5 + (np.arange(n) + 0.5) / (2 * n))
        return scores - scores.mean()

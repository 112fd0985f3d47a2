"""This module tests what a covariate still says of the response once the mean and spread are adjusted."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtri

from mobs_cli.stats.null.adjust import unit_columns
from mobs_cli.stats.null.residualiser import covariate_basis

DEGREE = 8
SAMPLES_PER_DEGREE = 8
SLICE_SAMPLES, MOST_SLICES = 40, 25


def factors(covariates: np.ndarray) -> list[list[int]]:
    """List the columns of each covariate. Neighbouring indicators that never overlap are one's levels."""
    found: list[list[int]] = []
    taken = None
    indicators = ((covariates == 0) | (covariates == 1)).all(axis=0)
    for index, (column, indicator) in enumerate(zip(covariates.T, indicators, strict=True)):
        if indicator and taken is not None and not (taken * column).any():
            found[-1].append(index)
            taken = taken + column
        else:
            found.append([index])
            taken = column if indicator else None
    return found


def _mid_ranks(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ranks within (rows, samples), from 0 to 1 and shared by ties, and their number."""
    order, n = np.argsort(rows, axis=1), rows.shape[1]
    starts = np.flatnonzero(np.diff(np.take_along_axis(rows, order, axis=1), prepend=-np.inf) != 0)
    sizes, ranks = np.diff(starts, append=rows.size), np.empty(rows.shape)
    np.put_along_axis(ranks, order, np.repeat((starts % n + sizes / 2) / n, sizes).reshape(-1, n), axis=1)
    return ranks, np.bincount(starts // n)


class LeftoverTest:
    """This tests polynomials of the response's ranks against each covariate, by Neyman's smooth test.

    A continuous covariate is tested by its ranks' trend and bend, and a categorical one by its levels.
    """

    def __init__(self, covariates: np.ndarray) -> None:
        n = len(covariates)
        places = (np.arange(n) + 0.5) / n
        degree = int(np.clip(n // SAMPLES_PER_DEGREE, 2, DEGREE))
        polynomials = np.polynomial.legendre.legvander(2 * places - 1, degree)[:, 1:]
        self._features = covariate_basis(np.column_stack([ndtri(places) ** 2, polynomials]))[0][:, 1:]
        self.columns = factors(covariates)
        # A gene with missing values has a test of its own, so all the covariates are worked on at once.
        codes = [covariates[:, columns] @ np.arange(1, len(columns) + 1) for columns in self.columns]
        self._ranks, self._distinct = _mid_ranks(np.array(codes))
        self.categorical = (self._distinct <= 2) | [len(columns) > 1 for columns in self.columns]
        trends, bends = unit_columns(self._ranks.T), np.square(self._ranks.T - 0.5)
        curves = np.stack([trends, unit_columns(bends - trends * (trends * bends).sum(axis=0))], axis=2)
        contrasts = [
            covariate_basis(unit_columns(covariates[:, columns]))[0][:, 1:]
            if categorical
            else curves[:, place]
            for place, (columns, categorical) in enumerate(zip(self.columns, self.categorical, strict=True))
        ]
        self._contrasts = np.hstack(contrasts)
        self._owners = np.repeat(np.arange(len(contrasts)), [columns.shape[1] for columns in contrasts])
        self._freedom = np.maximum(np.bincount(self._owners, minlength=len(contrasts)), 1)

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """Give for each covariate its samples' levels, or their slices along it."""
        slices = int(np.clip(self._ranks.shape[1] // SLICE_SAMPLES, 2, MOST_SLICES))
        sliced = ~self.categorical & (self._distinct > slices)
        labels = np.where(sliced[:, None], np.floor(self._ranks * slices), self._ranks)
        return [np.unique(row, return_inverse=True)[1] for row in labels]

    def worst(self, y: np.ndarray, tiebreak: np.ndarray) -> tuple[int, float]:
        """Find the covariate that says most of `y`, and its p-value, corrected for their number."""
        features = np.empty_like(self._features)
        features[np.lexsort((tiebreak, y))] = self._features
        squares = np.square(features.T @ self._contrasts).sum(axis=0) * (len(y) - 1)
        statistics = np.bincount(self._owners, squares, len(self.columns))
        p = chdtrc(self._freedom * features.shape[1], statistics)
        worst = int(np.lexsort((-statistics, p))[0])
        return worst, float(p[worst]) * len(p)

    def smoothed(self, y: np.ndarray, tiebreak: np.ndarray, covariate: int) -> np.ndarray:
        """Give each sample's quantile in the distribution that the polynomials fit at its covariate.

        This moves a sample less than half as far by chance as ranking it within a slice does.
        """
        ranks = np.empty(len(y), np.intp)
        ranks[np.lexsort((tiebreak, y))] = np.arange(len(y))
        contrasts = self._contrasts[:, self._owners == covariate]
        fitted = contrasts @ (contrasts.T @ self._features[ranks])
        below = np.cumsum(self._features, axis=0) - self._features / 2
        return (ranks + 0.5) / len(y) + (below[ranks] * fitted).sum(axis=1)

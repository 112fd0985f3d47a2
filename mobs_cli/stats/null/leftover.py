"""What a covariate still says of the response once the mean and the spread are adjusted."""

import numpy as np
from scipy.special import chdtrc, ndtri

from mobs_cli.stats.null.adjust import unit_columns
from mobs_cli.stats.null.residualiser import covariate_basis

DEGREE = 8
SAMPLES_PER_DEGREE = 8
SLICE_SAMPLES, MOST_SLICES = 40, 25


def factors(covariates: np.ndarray) -> list[list[int]]:
    """The columns of each covariate. Neighbouring indicators that never overlap are one's levels."""
    found: list[list[int]] = []
    taken = None
    for index, column in enumerate(covariates.T):
        indicator = bool(np.isin(column, (0, 1)).all())
        if indicator and taken is not None and not (taken * column).any():
            found[-1].append(index)
            taken = taken + column
        else:
            found.append([index])
            taken = column if indicator else None
    return found


class LeftoverTest:
    """Neyman's smooth test: polynomials of the response's ranks, against each covariate.

    A continuous covariate is tested by its ranks' trend and bend, and a categorical one by its levels.
    """

    def __init__(self, covariates: np.ndarray) -> None:
        n = len(covariates)
        places = (np.arange(n) + 0.5) / n
        degree = int(np.clip(n // SAMPLES_PER_DEGREE, 2, DEGREE))
        polynomials = np.polynomial.legendre.legvander(2 * places - 1, degree)[:, 1:]
        self._features = covariate_basis(np.column_stack([ndtri(places) ** 2, polynomials]))[0][:, 1:]
        self.columns = factors(covariates)
        self.groups: list[np.ndarray] = []
        """For each covariate, its samples' levels, or their slices along it."""
        self.categorical: list[bool] = []
        contrasts = []
        slices = int(np.clip(n // SLICE_SAMPLES, 2, MOST_SLICES))
        for columns in self.columns:
            own = covariates[:, columns]
            _, levels, sizes = np.unique(own @ np.arange(1, len(columns) + 1), False, True, True)
            self.categorical.append(len(columns) > 1 or len(sizes) <= 2)
            if not self.categorical[-1]:
                ranks = (np.cumsum(sizes) - sizes / 2)[levels] / n
                own = np.column_stack([ranks, (ranks - 0.5) ** 2])
                if len(sizes) > slices:
                    levels = np.unique((ranks * slices).astype(int), return_inverse=True)[1]
            self.groups.append(levels)
            contrasts.append(covariate_basis(unit_columns(own))[0][:, 1:])
        self._contrasts = np.hstack(contrasts)
        self._owners = np.repeat(np.arange(len(contrasts)), [own.shape[1] for own in contrasts])
        self._freedom = np.maximum(np.bincount(self._owners, minlength=len(contrasts)), 1)

    def worst(self, y: np.ndarray, tiebreak: np.ndarray) -> tuple[int, float]:
        """The covariate that says most of `y`, and its p-value, corrected for their number."""
        features = np.empty_like(self._features)
        features[np.lexsort((tiebreak, y))] = self._features
        squares = np.square(features.T @ self._contrasts).sum(axis=0) * (len(y) - 1)
        statistics = np.bincount(self._owners, squares, len(self.columns))
        p = chdtrc(self._freedom * features.shape[1], statistics)
        worst = int(np.lexsort((-statistics, p))[0])
        return worst, float(p[worst]) * len(p)

    def smoothed(self, y: np.ndarray, tiebreak: np.ndarray, covariate: int) -> np.ndarray:
        """Each sample's quantile in the distribution that the polynomials fit at its value of the covariate.

        This moves a sample less than half as far by chance as ranking it within a slice does.
        """
        ranks = np.empty(len(y), np.intp)
        ranks[np.lexsort((tiebreak, y))] = np.arange(len(y))
        contrasts = self._contrasts[:, self._owners == covariate]
        fitted = contrasts @ (contrasts.T @ self._features[ranks])
        below = np.cumsum(self._features, axis=0) - self._features / 2
        return (ranks + 0.5) / len(y) + (below[ranks] * fitted).sum(axis=1)

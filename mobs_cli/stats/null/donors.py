"""Makes several samples of one donor as good as independent, in their spread and shape as in their mean.

Whitening removes only the correlation of a donor's samples. If some donors are noisier than others, their
samples are still all large together, and every variant that those donors share looks like a variance QTL.
"""

import numpy as np
from scipy.special import chdtri, ndtri

from mobs_cli.stats.null.adjust import rearrange
from mobs_cli.stats.null.kinship import Kinship

SAME_DONOR = 1e-4
"""Bounds the squared distance between two samples of one donor, as a share of the kinship's diagonal."""
FEWEST_REPEATS = 0.05
"""Gives the share of repeated samples below which they change no test, and are left as they are."""
JITTER = 1e-4  # breaks ties at random
FEWEST_RANKED = 20  # donors with about as many samples are ranked together, in groups of at least this size


def same_donor(kinship: np.ndarray, one: int, others: int | np.ndarray) -> np.ndarray:
    """Tell whether the kinship gives a sample the same genotypes as the `others`."""
    own = kinship[one, one]
    return np.abs(own + kinship[others, others] - 2 * kinship[one, others]) <= SAME_DONOR * abs(own)


def _quantiles(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Rank each donor's value, between 0 and 1, among the donors that have about as many samples."""
    found, start, ordered = np.empty(len(values)), 0, np.argsort(sizes, kind="stable")
    for stop in np.cumsum(np.unique(sizes, return_counts=True)[1]).tolist():
        if stop == len(values) or min(stop - start, len(values) - stop) >= FEWEST_RANKED:
            group, start = ordered[start:stop], stop
            found[group] = (np.argsort(np.argsort(values[group])) + 0.5) / len(group)
    return found


def _means_and_squares(y: np.ndarray, donors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each donor's mean, and the sum of squares about it."""
    means = np.bincount(donors, y) / np.bincount(donors)
    return means, np.bincount(donors, np.square(y - means[donors]))


class RepeatedDonors:
    """Holds each sample's donor, numbered from 0, and the kinship of the donors alone."""

    def __init__(self, donors: np.ndarray, kinship: Kinship) -> None:
        self._donors, self._sizes, self._kinship = donors, np.bincount(donors), kinship
        self.first_samples = np.unique(donors, return_index=True)[1]
        self._rotated_intercept = kinship.rotate(np.ones((len(self._sizes), 1)))

    @classmethod
    def of(cls, kinship: Kinship) -> "RepeatedDonors | None":
        """Find the donors from the samples' kinship, unless hardly any sample repeats another."""
        matrix = kinship.matrix
        same = [same_donor(matrix, sample, np.arange(sample + 1)).argmax() for sample in range(len(matrix))]
        first, donors = np.unique(same, return_inverse=True)
        return cls(donors, kinship.take(first)) if len(first) <= (1 - FEWEST_REPEATS) * len(donors) else None

    def _mean_scores(self, means: np.ndarray) -> np.ndarray:
        """Give the donors' means as independent normal scores.

        They have a heritability of their own. That of the samples also holds what a donor's samples share
        and its relatives don't, and would whiten the relatives too much.
        """
        kinship, basis = self._kinship, self._rotated_intercept
        rotated = kinship.rotate(ndtri(_quantiles(means, self._sizes)))
        whitened = kinship.rotate_back(
            kinship.regress(rotated, basis, kinship.heritability(rotated, basis))[0]
        )
        return ndtri(_quantiles(whitened, self._sizes))

    def independent(self, y: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
        """Reorder the (samples,) values `y`, so that they vary between donors as independent ones would.

        Of k independent normal values, the mean is normal, and the squares about it are chi-squared on k - 1
        degrees of freedom, whatever the mean. Each donor's two are given those distributions by rank. Donors
        keep their order in both, which is all that a genotype can change. Within a donor the pattern is
        random, as the real one can follow a covariate and inflate the tests. `tiebreak` is uniform on (0, 1).
        """
        donors, sizes, noise = self._donors, self._sizes, ndtri(tiebreak)
        means, squares = _means_and_squares(y / y.std() + JITTER * noise, donors)
        scores = self._mean_scores(means)

        repeated, freedom = sizes > 1, sizes[sizes > 1] - 1
        spreads = ndtri(_quantiles(squares[repeated] / freedom, freedom))
        if len(spreads) >= FEWEST_RANKED:
            design = np.vander(scores[repeated], 3)
            spreads -= design @ np.linalg.lstsq(design, spreads)[0]

        centres, drawn = _means_and_squares(noise, donors)
        stretch = np.zeros(len(sizes))
        stretch[repeated] = np.sqrt(chdtri(freedom, 1 - _quantiles(spreads, freedom)) / drawn[repeated])
        rebuilt = (scores / np.sqrt(sizes))[donors] + stretch[donors] * (noise - centres[donors])
        return rearrange(np.sort(y), rebuilt)

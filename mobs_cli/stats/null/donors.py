"""Makes several samples of one donor as good as independent, in their spread and shape as in their mean.

Whitening removes only the correlation of a donor's samples. If some donors are noisier than others, their
samples are still all large together, and every variant that those donors share looks like a variance QTL.
"""

import numpy as np
from scipy.special import chdtri, ndtri

SAME_DONOR = 1e-4
"""Bounds the squared distance between two samples of one donor, as a share of the kinship's diagonal."""
FEWEST_REPEATS = 0.05
"""Gives the share of repeated samples below which they change no test, and are left as they are."""
JITTER = 1e-4  # breaks ties at random, and outweighs the rounding of the whitening
FEWEST_RANKED = 20  # donors with about as many samples are ranked together, in groups of at least this size


def same_donor(kinship: np.ndarray, one: int, others: int | np.ndarray) -> np.ndarray:
    """Tell whether the kinship gives a sample the same genotypes as the `others`."""
    own = kinship[one, one]
    return np.abs(own + kinship[others, others] - 2 * kinship[one, others]) <= SAME_DONOR * abs(own)


def find_donors(kinship: np.ndarray) -> np.ndarray | None:
    """Number the samples' donors from 0, or return None if hardly any sample repeats another's genotypes."""
    first = [same_donor(kinship, sample, np.arange(sample + 1)).argmax() for sample in range(len(kinship))]
    donors = np.unique(first, return_inverse=True)[1]
    return donors if donors.max() + 1 <= (1 - FEWEST_REPEATS) * len(donors) else None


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


def independent_within_donors(y: np.ndarray, donors: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
    """Return (samples,) values that vary between donors as independent normal ones would.

    Of k independent normal values, the mean is normal, and the squares about it are chi-squared on k - 1
    degrees of freedom, whatever the mean. Each donor's two are given those distributions by rank. Donors
    keep their order in both, which is all that a genotype can change. A donor's samples keep their order
    too, but are spaced as normal values are. `tiebreak` is uniform between 0 and 1.
    """
    sizes = np.bincount(donors)
    y = (y - y.mean()) / y.std() + JITTER * ndtri(tiebreak)
    means, squares = _means_and_squares(y, donors)
    scores = ndtri(_quantiles(means * np.sqrt(sizes), sizes))

    repeated, freedom = sizes > 1, sizes[sizes > 1] - 1
    spreads = ndtri(_quantiles(squares[repeated] / freedom, freedom))
    if len(spreads) >= FEWEST_RANKED:
        design = np.vander(scores[repeated], 3)
        spreads -= design @ np.linalg.lstsq(design, spreads)[0]

    noise = np.empty(len(y))
    noise[np.lexsort((y, donors))] = ndtri(tiebreak)[np.lexsort((tiebreak, donors))]
    centres, drawn = _means_and_squares(noise, donors)
    stretch = np.zeros(len(sizes))
    stretch[repeated] = np.sqrt(chdtri(freedom, 1 - _quantiles(spreads, freedom)) / drawn[repeated])
    return (scores / np.sqrt(sizes))[donors] + stretch[donors] * (noise - centres[donors])

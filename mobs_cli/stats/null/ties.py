"""Ranks break ties at random, and averaging over several tie-breaks takes that noise out again.

Tied samples can't simply share their mean rank. If a covariate changes the share of zeros, the spike would
then differ between its groups in a way that no regression removes. Broken ties stand for the values that a
floor hid, so the null model can adjust them like any others. Each tie-break is adjusted in the same way, and
a test takes the mean of its features over them.
"""

import numpy as np

NEGLIGIBLE_NOISE = 0.004
"""One tie-break is enough if it makes up less of the variance than this, as with 3% of zeros."""
PAIRS_FOR_ALL_NOISE = 16
"""The pairs of tie-breaks grow with the noise's SD, up to this many for a response that is all noise."""


def further_tiebreaks(values: np.ndarray, scores: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Give (tie-breaks, samples) keys to average over, besides the one that ranked `values` as `scores`.

    They rotate each set of ties in even steps, and mirror it. A sample so visits all parts of its set's
    ranks, which leaves far less noise than as many random tie-breaks would.
    """
    n = len(values)
    rounded = np.round(values / values.std(), 11)
    if np.diff(np.sort(rounded)).all():
        return np.empty((0, n))
    _, sets, sizes = np.unique(rounded + 1j * strata, return_inverse=True, return_counts=True)
    noise = np.square(scores - (np.bincount(sets, scores) / sizes)[sets]).mean()
    if noise < NEGLIGIBLE_NOISE:
        return np.empty((0, n))
    places = np.empty(n)
    places[np.lexsort((scores, sets))] = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    pairs = int(np.ceil(PAIRS_FOR_ALL_NOISE * np.sqrt(noise)))
    rotated = ((places + 0.5) / sizes[sets] + np.arange(pairs)[:, None] / pairs) % 1
    return np.vstack([rotated[1:], 1 - rotated])

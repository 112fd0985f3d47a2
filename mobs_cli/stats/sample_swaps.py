"""Find mislabelled samples, by how well each sample's genotypes at the leads predict each expression profile.

This is the idea of MixupMapper (Westra and others, 2011), as a likelihood ratio.
"""

from dataclasses import dataclass

import numpy as np

OUTLIER_SHARE = 0.01
"""Allows for a wrong call or a stray value, so that no single gene can count much against a sample."""
FALSE_ALARMS = 0.001
"""Bounds the chance of naming a rightly labelled sample, if the genes' residuals are independent."""
MOST_SEARCHED = 2000
"""Limits the search to the samples that fit their labels worst, so that the cost is linear in the samples."""
ROWS_AT_ONCE = 250
TRIAL_SWAPS = 10


@dataclass(frozen=True)
class Suspect:
    """Describe an expression sample that fits another sample's genotypes much better than its label's."""

    sample: int
    match: int
    """Gives the sample whose genotypes fit it best."""
    clear: bool
    """Says whether that fit is better than the best of so many unrelated samples would be."""
    log_ratio: float
    """Gives the natural log of the likelihood ratio of the best candidate to the label."""


def genotype_log_ratios(scores: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """Return (samples, genes, 3) log ratios of each value's density given 0, 1 or 2 copies to its density.

    `scores` are normal scores and `calls` are the leads' genotypes, both (genes, samples). A call is negative
    where either is missing. Each genotype has its own mean, and they share one variance.
    """
    ratios = np.zeros((scores.shape[1], len(scores), 3), np.float32)
    for gene, (y, g) in enumerate(zip(scores, calls, strict=True)):
        known = g >= 0
        y, g = y[known], g[known]
        counts = np.bincount(g, minlength=3)
        means = np.bincount(g, y, 3) / np.maximum(counts, 1)
        variance = max(np.mean((y - means[g]) ** 2), 0.01)
        log_density = -((y[:, None] - means) ** 2) / (2 * variance)
        density = np.exp(log_density - log_density[:, counts > 0].max(axis=1, keepdims=True)) * (counts > 0)
        ratio = density / (density @ counts / len(g))[:, None]
        ratios[known, gene] = np.log(OUTLIER_SHARE + (1 - OUTLIER_SHARE) * ratio)
    return ratios


def find_swaps(scores: np.ndarray, calls: np.ndarray) -> tuple[list[Suspect], float]:
    """Return the suspects, surest first, and the share of swapped labels that these genes would expose.

    A wrong sample fits t times better than the right one with a chance of at most 1/t, so the threshold
    grows with the number of samples that are tried. The arguments are those of `genotype_log_ratios`.
    """
    samples = scores.shape[1]
    ratios = genotype_log_ratios(scores, calls).reshape(samples, -1)
    genotypes = (calls.T[..., None] == np.arange(3)).reshape(samples, -1).astype(np.float32)
    threshold = np.log(samples / FALSE_ALARMS)

    def fit(shift: int) -> np.ndarray:
        return np.einsum("ij,ij->i", ratios, np.roll(genotypes, shift, axis=0), dtype=np.float64)

    labelled = fit(0)
    shifts = np.unique(np.linspace(1, samples - 1, TRIAL_SWAPS).astype(int))
    power = float(np.mean([labelled - fit(shift) > threshold for shift in shifts]))
    suspects, searched = [], np.argsort(labelled, kind="stable")[:MOST_SEARCHED]
    for start in range(0, len(searched), ROWS_AT_ONCE):
        rows = searched[start : start + ROWS_AT_ONCE]
        for row, best in zip(
            rows.tolist(), (ratios[rows] @ genotypes.T).argmax(axis=1).tolist(), strict=True
        ):
            # BLAS only finds the best match, as its last digits may depend on the threads.
            best_fit = float(np.sum(ratios[row] * genotypes[best], dtype=np.float64))
            # A stranger, whose genotypes are not in the study, is a candidate too, with a log ratio of 0.
            if (gain := max(best_fit, 0) - float(labelled[row])) > threshold:
                suspects.append(Suspect(row, best, bool(best_fit > np.log(samples)), gain))
    return sorted(suspects, key=lambda suspect: -suspect.log_ratio), power

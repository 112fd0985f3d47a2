"""Find mislabelled samples, by how well each sample's genotypes at the leads predict each expression profile.

This is the idea of MixupMapper (Westra and others, 2011), as a likelihood ratio.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.stats.bayes_factors.memberships import normal_scores

OUTLIER_SHARE = 0.01
"""Allows for a wrong call or a stray value, so that no single gene can count much against a sample."""
FALSE_ALARMS = 0.001
"""Bounds the chance of naming a rightly labelled sample, if the genes' residuals are independent."""
MOST_SEARCHED = 2000
"""Limits the search to the samples that fit their labels worst, so that the cost is linear in the samples."""
ROWS_AT_ONCE = 250
TRIAL_SWAPS = 10
MOST_FACTORS, GENES_PER_FACTOR = 10, 16
WRONG_MATCHES = 0.1
"""Bounds the chance that a stranger gets a clear match."""


@dataclass(frozen=True)
class Suspect:
    """Describe an expression sample that fits another sample's genotypes much better than its label's."""

    sample: int
    match: int
    """Gives the sample whose genotypes fit it best. For a stranger that may be its label's, by chance."""
    clear: bool
    """Says whether that fit is better than the best of so many unrelated samples would be."""
    log_ratio: float
    """Gives the natural log of the likelihood ratio of the best candidate to the label."""


def genotype_log_ratios(scores: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """Return (samples, 3 * genes) log ratios of each value's density given 0, 1 or 2 copies to that overall.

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
    return ratios.reshape(len(ratios), -1)


def _without_factors(scores: np.ndarray) -> np.ndarray:
    """Remove the first principal components of (genes, samples) scores, which no label can have upset."""
    count = min(MOST_FACTORS, len(scores) // GENES_PER_FACTOR)
    loadings = np.linalg.eigh(scores @ scores.T)[1][:, ::-1][:, :count]
    return normal_scores(scores - loadings @ (loadings.T @ scores))


def find_swaps(scores: np.ndarray, measured: np.ndarray, calls: np.ndarray) -> tuple[list[Suspect], float]:
    """Return the suspects, surest first, and the share of swapped labels that these genes would expose.

    A wrong sample fits t times better than the right one with a chance of at most 1/t, so the threshold
    grows with the number of samples that are tried. The arguments are those of `genotype_log_ratios`.
    `scores` are adjusted for the covariates. Those may belong to the label and not to the sample, and then
    drown its genotypes, so a suspect without a clear match is searched again with its `measured` scores.
    """
    samples = scores.shape[1]
    ratios = genotype_log_ratios(scores, calls)
    genotypes = (calls.T[..., None] == np.arange(3)).reshape(samples, -1).astype(np.float32)
    threshold = np.log(samples / FALSE_ALARMS)

    def fit(shift: int) -> np.ndarray:
        return np.einsum("ij,ij->i", ratios, np.roll(genotypes, shift, axis=0), dtype=np.float64)

    labelled = fit(0)
    shifts = np.unique(np.linspace(1, samples - 1, TRIAL_SWAPS).astype(int))
    power = float(np.mean([labelled - fit(shift) > threshold for shift in shifts]))

    def best_matches(ratios: np.ndarray, rows: list[int]) -> Iterator[tuple[int, int, float]]:
        for start in range(0, len(rows), ROWS_AT_ONCE):
            some = rows[start : start + ROWS_AT_ONCE]
            for row, best in zip(some, (ratios[some] @ genotypes.T).argmax(axis=1).tolist(), strict=True):
                # BLAS only finds the best match, as its last digits may depend on the threads.
                yield row, best, float(np.sum(ratios[row] * genotypes[best], dtype=np.float64))

    suspects, by_chance = {}, math.log(samples / WRONG_MATCHES)
    for row, best, best_fit in best_matches(
        ratios, np.argsort(labelled, kind="stable")[:MOST_SEARCHED].tolist()
    ):
        # A stranger, whose genotypes are not in the study, is a candidate too, with a log ratio of 0.
        if (gain := max(best_fit, 0) - float(labelled[row])) > threshold:
            suspects[row] = Suspect(row, best, best_fit > by_chance, gain)
    if unclear := [row for row, suspect in suspects.items() if not suspect.clear]:
        for row, best, best_fit in best_matches(
            genotype_log_ratios(_without_factors(measured), calls), unclear
        ):
            suspects[row] = replace(suspects[row], match=best, clear=best_fit > by_chance)
    # One whose own genotypes now fit it clearly has only odd covariates.
    wrong = (one for one in suspects.values() if not (one.clear and one.match == one.sample))
    return sorted(wrong, key=lambda suspect: -suspect.log_ratio), power

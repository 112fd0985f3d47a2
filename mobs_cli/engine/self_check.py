"""A run's checks on itself: inflated p-values, hits all over the genome, and samples that are related."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri, stdtr

from mobs_cli.io.tables.cells import some
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.relatives import DUPLICATE, Relatedness, linkage_blocks, relatedness

COMMON = 0.18
"""The share of carriers at an allele frequency of about 0.1."""
MOST_VARIANTS, FEWEST_VARIANTS, MOST_CALLS = 2048, 256, 4_000_000
BINS = 256
MANY_CONTIGS = 5
FEWEST_INDEPENDENT = 200
"""In fewer blocks of linked variants, one real eQTL can raise the median. A cis window has up to 150."""
TOLERATED = 1.2
CURE = "give --kinship for relatives, and genotype principal components as --covariates for ancestry"


@dataclass
class GenotypeSample:
    """The common variants with the lowest keys. Keys are hashes, so chunks and threads don't change it."""

    parts: list[Patterns] = field(default_factory=list)

    @classmethod
    def of(cls, patterns: Patterns) -> "GenotypeSample":
        counts = np.ascontiguousarray(patterns.counts.T)
        common = counts.max(axis=0) <= (1 - COMMON) * counts[:3].sum(axis=0)
        rows = np.flatnonzero(common & ~counts[3:].any(axis=0))
        rows = rows[np.argsort(patterns.keys[rows])[: cls._size(patterns)]]
        # Only the nearest calls are judged. A soft row's weights would keep their whole chunk alive.
        calls = Patterns(patterns.stored, patterns.samples, patterns.counts, patterns.keys)
        return cls([calls.take(rows)] if len(rows) else [])

    @staticmethod
    def _size(patterns: Patterns) -> int:
        return int(np.clip(MOST_CALLS // patterns.samples, FEWEST_VARIANTS, MOST_VARIANTS))

    def add(self, other: "GenotypeSample") -> None:
        self.parts += other.parts
        if self.parts and sum(map(len, self.parts)) > 4 * self._size(self.parts[0]):
            self._thin()

    def _thin(self) -> None:
        keys = np.concatenate([part.keys for part in self.parts])
        kept = np.zeros(len(keys), bool)
        kept[np.unique(keys, return_index=True)[1][: self._size(self.parts[0])]] = True
        masks = np.split(kept, np.cumsum([len(part) for part in self.parts])[:-1])
        self.parts = [part.take(mask) for part, mask in zip(self.parts, masks, strict=True) if mask.any()]

    def calls(self) -> np.ndarray:
        """(variants, samples), in the order of their keys."""
        if not self.parts:
            return np.empty((0, 0), np.int8)
        self._thin()
        order = np.argsort(np.concatenate([part.keys for part in self.parts]))
        return np.concatenate([part.calls() for part in self.parts])[order]


def p_histogram(p: np.ndarray, repeats: np.ndarray | None = None) -> np.ndarray:
    """Counts of p-values, without nan, for `inflation`. They add. The bins are even in sqrt(-ln p)."""
    known = ~np.isnan(p)
    bins = np.minimum(np.sqrt(-np.log(np.maximum(p[known], 1e-300))) * (BINS / 8), BINS - 1).astype(np.intp)
    return np.bincount(bins, None if repeats is None else repeats[known], BINS).astype(np.int64)


def inflation(histogram: np.ndarray) -> float | None:
    """The genomic inflation factor: the median chi-square over its null value (Devlin and Roeder 1999)."""
    if not histogram.any():
        return None
    below = np.cumsum(histogram)
    middle = int(np.searchsorted(below, below[-1] / 2))
    place = middle + 1 - (below[middle] - below[-1] / 2) / histogram[middle]
    return round(float(chdtri(1, np.exp(-((place * 8 / BINS) ** 2))) / chdtri(1, 0.5)), 3)


def sample_p_histogram(calls: np.ndarray, null: NullModel, responses: np.ndarray) -> np.ndarray:
    """The `p_histogram` of (genes, samples) adjusted responses against a `GenotypeSample`'s calls.

    A whole study's own tests are rich in real effects. Few of these pairs are in cis.
    """
    if not calls.size or not responses.size:
        return np.zeros(BINS, np.int64)
    means = np.maximum(calls, 0).sum(axis=1) / (calls >= 0).sum(axis=1)
    g, y = null.residuals(np.where(calls < 0, means[:, None], calls)), null.residuals(responses)
    g = g[np.linalg.norm(g, axis=1) > 1e-4]
    r2 = np.square(g @ y.T) / np.outer(np.square(g).sum(axis=1), np.square(y).sum(axis=1))
    freedom = calls.shape[1] - null.basis.shape[1] - 1
    # The bins' edges as squared correlations, to spare a p-value for each pair.
    grid = np.linspace(0, 1, 2049)[:-1] ** 2
    scale = np.sqrt(-np.log(np.maximum(2 * stdtr(freedom, -np.sqrt(freedom * grid / (1 - grid))), 1e-300)))
    edges = np.interp(np.arange(1, BINS) * 8 / BINS, scale, grid)
    return np.bincount(np.searchsorted(edges, r2.ravel()), minlength=BINS)


class SelfCheck:
    """The warnings that a run's genotypes call for."""

    def __init__(self, calls: np.ndarray, samples: Sequence[str], has_kinship: bool) -> None:
        """`calls` are a `GenotypeSample`'s."""
        self._samples, self._has_kinship = samples, has_kinship
        self._found: Relatedness = relatedness(calls)
        self._blocks = linkage_blocks(calls) if calls.size else 0.0

    def relatives(self) -> list[str]:
        if self._blocks < min(FEWEST_INDEPENDENT / 2, len(self._samples) / 2):
            return []  # at one locus, strangers share haplotypes
        found, warnings = self._found, []
        names = [f"{self._samples[one]} and {self._samples[other]}" for one, other in found.pairs[:1000]]
        twins = int(np.sum(found.distances < DUPLICATE))
        if twins and not self._has_kinship:
            warnings.append(
                f"{twins:,} pairs of samples are duplicates or identical twins ({some(names[:twins])}), "
                "which makes false hits: keep one of each with --samples, or give --kinship"
            )
        if len(found.pairs) > twins and not self._has_kinship:
            example = f" ({some(names[twins:])})" if names[twins:] else ""
            warnings.append(
                f"{len(found.pairs) - twins:,} pairs of samples are closely related{example}, which can make "
                "false hits: give --kinship, or keep one of each with --samples"
            )
        return warnings

    def signals(self, factor: float | None, contigs: int, contigs_with_hits: int = 0) -> list[str]:
        """For an `inflation` factor, and the number of contigs that it rests on."""
        independent = max(self._blocks, 100 * (contigs - 1))
        warnings = []
        # The median of m chi-squares has an SD of 2.33 / sqrt(m) times its null value.
        if (
            factor
            and independent >= FEWEST_INDEPENDENT
            and factor > TOLERATED + 3 * 2.33 / np.sqrt(independent)
        ):
            warnings.append(
                f"the p-values are inflated (inflation factor {factor:.2f}), so hits may be false: {CURE}"
            )
        if contigs_with_hits >= MANY_CONTIGS:
            warnings.append(
                f"there are hits on {contigs_with_hits} contigs, which more often means structure "
                f"among the samples than so many effects: {CURE}"
            )
        return warnings

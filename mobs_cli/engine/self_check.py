"""A run counts its variants, and checks itself for inflation, hits all over the genome, and relatives."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtri, stdtr
from threadpoolctl import threadpool_limits

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.variants import Variants
from mobs_cli.io.tables.cells import some
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.relatives import DUPLICATE, is_one_cross, linkage_blocks, relatedness

COMMON = 0.18
"""This is the share of carriers at an allele frequency of about 0.1."""
MOST_VARIANTS, FEWEST_VARIANTS, MOST_CALLS = 2048, 256, 4_000_000
BINS = 256
MANY_CONTIGS = 5
FEWEST_INDEPENDENT = 200
"""In fewer blocks of linked variants, one real eQTL can raise the median. A cis window has up to 150."""
TOLERATED = 1.2
PAIRS_NAMED = 100
CURE = "give --kinship for relatives, and genotype principal components as --covariates for ancestry"


@dataclass
class GenotypeSample:
    """It keeps the common variants with the lowest keys, which are hashes, so chunks don't change it."""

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
        """Give the (variants, samples) calls, in the order of their keys."""
        if not self.parts:
            return np.empty((0, 0), np.int8)
        self._thin()
        order = np.argsort(np.concatenate([part.keys for part in self.parts]))
        return np.concatenate([part.calls() for part in self.parts])[order]


def p_histogram(p: np.ndarray, repeats: np.ndarray | None = None) -> np.ndarray:
    """Count the p-values that are not nan, for `inflation`. The bins are even in sqrt(-ln p)."""
    known = ~np.isnan(p)
    bins = np.minimum(np.sqrt(-np.log(np.maximum(p[known], 1e-300))) * (BINS / 8), BINS - 1).astype(np.intp)
    return np.bincount(bins, None if repeats is None else repeats[known], BINS).astype(np.int64)


def inflation(histogram: np.ndarray) -> float | None:
    """Give the genomic inflation factor: the median chi-square over its null (Devlin and Roeder 1999)."""
    if not histogram.any():
        return None
    below = np.cumsum(histogram)
    middle = int(np.searchsorted(below, below[-1] / 2))
    place = middle + 1 - (below[middle] - below[-1] / 2) / histogram[middle]
    return round(float(chdtri(1, np.exp(-((place * 8 / BINS) ** 2))) / chdtri(1, 0.5)), 3)


def sample_p_histogram(calls: np.ndarray, null: NullModel, responses: np.ndarray) -> np.ndarray:
    """Make the `p_histogram` of (genes, samples) adjusted responses against a `GenotypeSample`'s calls.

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


@dataclass
class Tally:
    """It holds what any analysis notes of the variants that it reads.

    Those of chunks and of shards add up.
    """

    used: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    p_histogram: np.ndarray = field(default_factory=lambda: np.zeros(BINS, np.int64))
    """It is (bins,), or (tests, bins) where several tests are checked."""
    contigs: dict[str, bool] = field(default_factory=dict)
    """It says whether each has a hit, which only `screen` notes."""
    sample: GenotypeSample = field(default_factory=GenotypeSample)
    linkage_blocks: float = 0.0
    one_cross: bool | None = None
    """It says whether the genotypes look like one cross, and is None until some have been checked."""
    relatives: dict[str, Any] = field(default_factory=lambda: {"duplicates": 0, "related": 0, "pairs": []})
    """`check_genotypes` fills this and `linkage_blocks`. The closest pairs are named, duplicates first."""

    @classmethod
    def of(cls, variants: Variants, **more: Any) -> "Tally":
        sample = GenotypeSample.of(variants.patterns)
        return cls(int(variants.repeats.sum()), variants.skipped, sample=sample, **more)

    def add(self, other: "Tally") -> None:
        self.used += other.used
        self.skipped = self.skipped + other.skipped
        self.p_histogram = self.p_histogram + other.p_histogram
        self.contigs |= {name: hit or self.contigs.get(name, False) for name, hit in other.contigs.items()}
        self.sample.add(other.sample)
        self.linkage_blocks = max(self.linkage_blocks, other.linkage_blocks)
        if other.one_cross is not None:
            self.one_cross = other.one_cross and self.one_cross is not False
        self.relatives = max(
            self.relatives,
            other.relatives,
            key=lambda one: (one["duplicates"] + one["related"], "checked" in one),
        )

    def entry(self) -> dict[str, Any]:
        """Give a summary's `variants`."""
        return {"used": self.used, "skipped": dict(sorted(self.skipped.items()))}

    def check_genotypes(self, cohort: Cohort) -> None:
        """Look for relatives in the sample of variants, once all have been read."""
        calls, names = self.sample.calls(), cohort.samples
        with threadpool_limits(1):
            self.linkage_blocks = float(linkage_blocks(calls)) if calls.size else 0.0
            self.one_cross = is_one_cross(calls, len(self.contigs)) if len(calls) > 1 else None
            # At one locus, strangers share haplotypes.
            if cohort.kinship or self.linkage_blocks < min(FEWEST_INDEPENDENT, len(names)) / 2:
                return
            found = relatedness(calls)
        twins = int(np.sum(found.distances < DUPLICATE))
        pairs = [[names[one], names[other]] for one, other in found.pairs[:PAIRS_NAMED]]
        self.relatives = {"duplicates": twins, "related": len(found.pairs) - twins, "pairs": pairs}
        self.relatives["checked"] = True

    def warnings(self, tests: Sequence[str] = ()) -> list[str]:
        """Word what the checks found. `tests` name the rows of `p_histogram`, if it has several."""
        twins, related = self.relatives["duplicates"], self.relatives["related"]
        names, warnings = [" and ".join(pair) for pair in self.relatives["pairs"]], []
        if twins:
            warnings.append(
                f"{twins:,} pairs of samples are duplicates or identical twins ({some(names[:twins])}), "
                "which makes false hits: keep one of each with --samples, or give --kinship"
            )
        if related:
            example = f" ({some(names[twins:])})" if names[twins:] else ""
            warnings.append(
                f"{related:,} pairs of samples are closely related{example}, which can make "
                "false hits: give --kinship, or keep one of each with --samples"
            )
        if self.one_cross:  # there, a few QTLs are linked to most of the genome
            return warnings
        factors = [inflation(histogram) or 0.0 for histogram in np.atleast_2d(self.p_histogram)]
        independent = max(self.linkage_blocks, 100 * (len(self.contigs) - 1))
        # The median of m chi-squares has an SD of 2.33 / sqrt(m) times its null value.
        if independent >= FEWEST_INDEPENDENT and max(factors) > TOLERATED + 3 * 2.33 / np.sqrt(independent):
            where = f"in the {tests[int(np.argmax(factors))]} test " if tests else ""
            warnings.append(
                f"{where}the p-values are inflated (inflation factor {max(factors):.2f}), so hits may be "
                f"false: {CURE}"
            )
        if (with_hits := sum(self.contigs.values())) >= MANY_CONTIGS:
            warnings.append(
                f"there are hits on {with_hits} contigs, which more often means structure "
                f"among the samples than so many effects: {CURE}"
            )
        return warnings

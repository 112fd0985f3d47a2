"""Give a gene's lead its genome-wide p-value, from permutations that all genes share.

After rank-normal every gene is the same numbers in another order, so a permuted gene is a null for all.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

BINS_PER_DISTANCE = 4
KEPT_BINS = 2 * BINS_PER_DISTANCE + 3
"""A permutation keeps more bins than lie within the distance of a gene of usual length."""
COUNTED_SHARE, FEWEST_COUNTED = 0.05, 20
STORED_NAMES = ("permutation", "bin", "evidence")


@dataclass(frozen=True)
class GenomeWideNull:
    """Holds the distribution of a genome's strongest -ln p when a trait has no QTL."""

    maxima: np.ndarray
    """Each permutation has one, and they ascend."""
    variants: int | np.ndarray

    def p_values(self, neg_log_p: np.ndarray | float) -> np.ndarray:
        """Return the chance that the genome's best pair is as strong as each of `neg_log_p`.

        A p-value is a count down to COUNTED_SHARE. Below, it falls in step with the lead's own p-value,
        as that is calibrated. Linked variants pass a higher threshold in smaller clumps, and so act as more
        tests: their number grows with z^2, or with -ln p (Lander and Kruglyak 1995). Unlinked variants
        don't, and for them Bonferroni's bound is the closer.
        """
        count = len(self.maxima)
        counted = (1 + count - np.searchsorted(self.maxima, neg_log_p)) / (1 + count)
        rank = max(FEWEST_COUNTED, int(COUNTED_SHARE * count))
        anchor = self.maxima[-rank]
        beyond = np.maximum(neg_log_p, anchor)
        clumps = np.maximum(beyond, 1) / max(anchor, 1)
        tail = -np.log1p(-rank / (1 + count)) * np.exp(anchor - beyond) * clumps
        fitted = np.minimum(-np.expm1(-tail), self.variants * np.exp(-beyond))
        return np.where(neg_log_p > anchor, fitted, counted)

    def threshold(self, level: float) -> float:
        """Return the least -ln p, to within 0.01, that has a genome-wide p-value of at most `level`."""
        grid = np.arange(0, self.maxima[-1] + 2 * abs(np.log(level)) + 1, 0.01)
        return float(grid[np.argmax(self.p_values(grid) <= level)])


@dataclass(frozen=True)
class PermutedLeads:
    """Keeps each permutation's best -ln p in each of its KEPT_BINS best bins, by permutation and descending.

    That is enough to know its best outside any gene's stretch, and it does not grow with the variants.
    """

    permutation: np.ndarray
    bin: np.ndarray
    neg_log_p: np.ndarray

    @classmethod
    def of(cls, *parts: "PermutedLeads") -> "PermutedLeads":
        """Join some parts, which may repeat a bin, and be in any order."""
        permutation, bins, neg_log_p = (
            np.concatenate([np.empty(0, kind), *(np.asarray(getattr(part, name), kind) for part in parts)])
            for name, kind in (("permutation", np.int64), ("bin", np.int64), ("neg_log_p", np.float64))
        )
        order = np.lexsort((-neg_log_p, bins, permutation))
        repeated = (np.diff(permutation[order]) == 0) & (np.diff(bins[order]) == 0)
        order = np.delete(order, np.flatnonzero(repeated) + 1)
        order = order[np.lexsort((-neg_log_p[order], permutation[order]))]
        order = order[_places(permutation[order]) < KEPT_BINS]
        return cls(permutation[order], bins[order], neg_log_p[order])

    def to_json(self) -> dict[str, list[float]]:
        """Give the entry of a shard's summary, whose released name for -ln p is `evidence`."""
        return {name: values.tolist() for name, values in zip(STORED_NAMES, astuple(self), strict=True)}

    @classmethod
    def from_json(cls, entry: Mapping[str, list[float]]) -> "PermutedLeads":
        """Read what `to_json` gave."""
        return cls.of(cls(*(np.array(entry[name]) for name in STORED_NAMES)))

    def _least_kept(self, permutations: int) -> np.ndarray:
        last, least = _places(self.permutation) == KEPT_BINS - 1, np.full(permutations, -np.inf)
        least[self.permutation[last]] = self.neg_log_p[last]
        return least

    def floors(self, bins: np.ndarray, permutations: int) -> np.ndarray:
        """Give each permutation the -ln p under which nothing in these distinct `bins` could matter."""
        chosen, lowest = np.isin(self.bin, bins), np.full(permutations, np.inf)
        np.minimum.at(lowest, self.permutation[chosen], self.neg_log_p[chosen])
        all_kept = np.bincount(self.permutation[chosen], minlength=permutations) == len(bins)
        return np.where(all_kept, lowest, self._least_kept(permutations))

    def improvements(self, other: "PermutedLeads", permutations: int) -> "PermutedLeads":
        """Return the part of `other` that could change this."""
        kept = other.neg_log_p >= self._least_kept(permutations)[other.permutation]
        return PermutedLeads(other.permutation[kept], other.bin[kept], other.neg_log_p[kept])

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.flatnonzero(_places(self.permutation) == 0)

    def outside(self, first: int, last: int, variants: int | np.ndarray) -> GenomeWideNull:
        """Return the null of a gene that is tested against so many variants, outside these bins."""
        sizes = np.diff(self._starts, append=len(self.bin))
        # Should all its kept bins be left out, a permutation's best is at most that of the last.
        most = np.where(sizes == KEPT_BINS, self.neg_log_p[self._starts + sizes - 1], -np.inf)
        outside = np.where((self.bin < first) | (self.bin > last), self.neg_log_p, -np.inf)
        return GenomeWideNull(np.sort(np.maximum(np.maximum.reduceat(outside, self._starts), most)), variants)

    def p_values(self, neg_log_p: np.ndarray, left_out: np.ndarray, variants: np.ndarray) -> np.ndarray:
        """Return P_GENE for leads of this -ln p, each among so many `variants` outside (genes, 2) bins."""
        p = np.empty(len(neg_log_p))
        stretches, which = np.unique(left_out, axis=0, return_inverse=True)
        order = np.argsort(which.ravel(), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(which.ravel()[order])) + 1)
        for (first, last), genes in zip(stretches, groups, strict=False):
            p[genes] = self.outside(first, last, variants[genes]).p_values(neg_log_p[genes])
        return p


def _places(ascending: np.ndarray) -> np.ndarray:
    """Number each entry among its equals, from 0."""
    return np.arange(len(ascending)) - np.searchsorted(ascending, ascending)

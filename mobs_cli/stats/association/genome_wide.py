"""A gene's genome-wide p-value, from permutations that all genes share.

After rank-normal every gene is the same numbers in another order, so a permuted gene is a null for all.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np

BINS_PER_DISTANCE = 4
KEPT_BINS = 2 * BINS_PER_DISTANCE + 3
"""More than lie within the distance of a gene of usual length."""
COUNTED_SHARE, FEWEST_COUNTED = 0.05, 20
STORED_NAMES = ("permutation", "bin", "evidence")


@dataclass(frozen=True)
class PermutedLeads:
    """Each permutation's best neg_log_p in each of its KEPT_BINS best bins, by permutation and descending.

    That is enough to know its best outside any gene's stretch, and it does not grow with the variants.
    """

    permutation: np.ndarray
    bin: np.ndarray
    neg_log_p: np.ndarray

    @classmethod
    def of(cls, *parts: "PermutedLeads") -> "PermutedLeads":
        """The parts may repeat a bin, and be in any order."""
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
        """For each permutation, neg_log_p under which nothing in these distinct `bins` could change this."""
        own, lowest = np.isin(self.bin, bins), np.full(permutations, np.inf)
        np.minimum.at(lowest, self.permutation[own], self.neg_log_p[own])
        all_kept = np.bincount(self.permutation[own], minlength=permutations) == len(bins)
        return np.where(all_kept, lowest, self._least_kept(permutations))

    def improvements(self, other: "PermutedLeads", permutations: int) -> "PermutedLeads":
        """The part of `other` that could change this."""
        kept = other.neg_log_p >= self._least_kept(permutations)[other.permutation]
        return PermutedLeads(other.permutation[kept], other.bin[kept], other.neg_log_p[kept])

    def p_values(self, neg_log_p: np.ndarray, left_out: np.ndarray, variants: np.ndarray) -> np.ndarray:
        """For genes with leads of this `neg_log_p` among so many `variants`, outside (genes, 2) bins.

        A p-value is a count down to COUNTED_SHARE. Below, it falls in step with the lead's own p-value,
        as that is calibrated. Linked variants pass a higher bar in smaller clumps, and so act as more
        tests: their number grows with z^2, or the neg_log_p (Lander and Kruglyak 1995). Unlinked variants
        don't, and for them Bonferroni's bound is the closer.
        """
        p = np.empty(len(neg_log_p))
        starts = np.flatnonzero(_places(self.permutation) == 0)
        sizes = np.diff(starts, append=len(self.bin))
        # Should all its kept bins be left out, a permutation's best is at most that of the last.
        most = np.where(sizes == KEPT_BINS, self.neg_log_p[starts + sizes - 1], -np.inf)
        stretches, which = np.unique(left_out, axis=0, return_inverse=True)
        order = np.argsort(which.ravel(), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(which.ravel()[order])) + 1)
        for (first, last), genes in zip(stretches, groups, strict=False):
            outside = np.where((self.bin < first) | (self.bin > last), self.neg_log_p, -np.inf)
            null, own = np.sort(np.maximum(np.maximum.reduceat(outside, starts), most)), neg_log_p[genes]
            counted = (1 + len(null) - np.searchsorted(null, own)) / (1 + len(null))
            rank = max(FEWEST_COUNTED, int(COUNTED_SHARE * len(null)))
            anchor, beyond = null[-rank], np.maximum(own, null[-rank])
            clumps = np.maximum(beyond, 1) / max(anchor, 1)
            tail = -np.log1p(-rank / (1 + len(null))) * np.exp(anchor - beyond) * clumps
            fitted = np.minimum(-np.expm1(-tail), variants[genes] * np.exp(-own))
            p[genes] = np.where(own > anchor, fitted, counted)
        return p


def _places(ascending: np.ndarray) -> np.ndarray:
    """Each entry's place among its equals, from 0."""
    return np.arange(len(ascending)) - np.searchsorted(ascending, ascending)

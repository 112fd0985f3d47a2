"""A block holds consecutive variants' sites and calls."""

from dataclasses import dataclass

import numpy as np

from mobs_cli.engine.variants import Variants, select_variants
from mobs_cli.stats.settings import Filters

SITE_BYTES = 100  # of a site's line as a Python object, with its position


@dataclass(frozen=True)
class GenotypeBlock:
    """Consecutive variants of one contig."""

    sites: list[bytes]
    positions: np.ndarray
    calls: np.ndarray
    probabilities: np.ndarray | None = None
    """As in a `Chunk`, with --soft-calls."""

    def take(self, rows: slice) -> "GenotypeBlock":
        probabilities = None if self.probabilities is None else self.probabilities[rows]
        return GenotypeBlock(self.sites[rows], self.positions[rows], self.calls[rows], probabilities)

    def between(self, first: int, last: int) -> "GenotypeBlock":
        return self.take(slice(*np.searchsorted(self.positions, [first, last + 1])))

    def of_samples(self, present: np.ndarray) -> "GenotypeBlock":
        if present.all():
            return self
        probabilities = None if self.probabilities is None else self.probabilities.compress(present, axis=1)
        return GenotypeBlock(self.sites, self.positions, self.calls.compress(present, axis=1), probabilities)

    def variants(self, filters: Filters) -> Variants:
        return select_variants(self.calls, filters, probabilities=self.probabilities)

    @property
    def contig(self) -> str:
        return self.sites[0].partition(b"\t")[0].decode(errors="replace")

    @property
    def nbytes(self) -> int:
        soft = 0 if self.probabilities is None else self.probabilities.nbytes
        return self.calls.nbytes + soft + SITE_BYTES * len(self.sites)

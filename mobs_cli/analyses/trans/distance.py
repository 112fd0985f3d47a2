"""Which pairs are too close to be in trans. All contigs lie on one line, so far apart that none meet."""

from collections.abc import Sequence

import numpy as np

from mobs_cli.io.genotypes.contigs import ContigKey
from mobs_cli.io.tables.expression import Gene
from mobs_cli.stats.association.genome_wide import BINS_PER_DISTANCE

CONTIG_SPACING = 1 << 44
LAST_POSITION = 1 << 42
NOWHERE = -CONTIG_SPACING
"""The place of every variant on a contig without genes."""
NARROWEST_BIN = 50_000


class Neighbourhoods:
    """The stretch around each gene whose variants it is not tested against.

    The line is also cut into bins, by which the permutations' results are kept, so that each gene can be
    compared with permutations that leave out the same stretch.
    """

    def __init__(self, genes: Sequence[Gene], distance: int, key: ContigKey) -> None:
        self._key = key
        contigs = sorted({key(gene.chrom) for gene in genes if gene.chrom}) if distance else []
        self._origins = {contig: number * CONTIG_SPACING for number, contig in enumerate(contigs)}
        self._bin_width = max(distance // BINS_PER_DISTANCE, NARROWEST_BIN)
        self.first, self.last = np.ones(len(genes), np.int64), np.zeros(len(genes), np.int64)
        """Both ends are left out. Without a distance the stretch is empty."""
        for row, gene in enumerate(genes):
            if distance and gene.chrom and gene.start is not None and gene.end is not None:
                origin = self._origins[key(gene.chrom)]
                self.first[row] = origin + min(gene.start, LAST_POSITION) - distance
                self.last[row] = origin + min(gene.end, LAST_POSITION) + distance
        self._edges = np.unique([self.first, self.last + 1])

    def places(self, sites: Sequence[bytes]) -> np.ndarray:
        """Of lines that start with CHROM and POS."""
        if not self._origins:
            return np.full(len(sites), NOWHERE)
        cells = [site.split(b"\t", 2) for site in sites]
        names = {row[0] for row in cells}
        origins = {name: self._origins.get(self._key(name.decode(errors="replace"))) for name in names}
        places = [
            NOWHERE if (origin := origins[row[0]]) is None else origin + min(int(row[1]), LAST_POSITION)
            for row in cells
        ]
        return np.array(places, np.int64)

    def bins(self, places: np.ndarray) -> np.ndarray:
        return places // self._bin_width

    def zones(self, places: np.ndarray) -> np.ndarray:
        """Places in one zone are near the same genes."""
        return np.searchsorted(self._edges, places, side="right")

    def near(self, genes: slice, places: np.ndarray) -> np.ndarray | None:
        """A (genes, places) mask, or None where it would surely be all False."""
        first, last = self.first[genes, None], self.last[genes, None]
        if not ((first <= places.max()) & (last >= places.min())).any():
            return None
        return (first <= places) & (places <= last)

    def distant(self, places: np.ndarray) -> np.ndarray:
        """How many of `places` each gene is tested against."""
        places = np.sort(places)
        return len(places) - (
            np.searchsorted(places, self.last, "right") - np.searchsorted(places, self.first)
        )

    def whole_bins(self) -> np.ndarray:
        """(genes, 2): the first and last bin that lie wholly in each gene's stretch."""
        return np.column_stack([-(-self.first // self._bin_width), (self.last + 1) // self._bin_width - 1])

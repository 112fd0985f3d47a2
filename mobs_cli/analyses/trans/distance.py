"""Tell which pairs are too close to be in trans. All contigs lie on one line, far apart."""

from collections.abc import Collection, Sequence

import numpy as np

from mobs_cli.io.genotypes.contigs import ContigKey, contig_matcher
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.expression import Gene
from mobs_cli.stats.association.genome_wide import BINS_PER_DISTANCE
from mobs_cli.stats.loci.genome import CONTIG_SPACING, LAST_POSITION, SAMPLED_VARIANTS, linkage_reach
from mobs_cli.stats.null.residualiser import Residualiser

NOWHERE = -CONTIG_SPACING
"""Every variant on a contig without genes has this place."""
NARROWEST_BIN = 50_000


class Neighbourhoods:
    """Holds the stretch around each gene whose variants it is not tested against.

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
        """Give the places of sites, which start with CHROM and POS."""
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
        """Number the places, so that those with one number are near the same genes."""
        return np.searchsorted(self._edges, places, side="right")

    def near(self, genes: slice, places: np.ndarray) -> np.ndarray | None:
        """Return a (genes, places) mask of the cis pairs, or None where it would surely be all False."""
        first, last = self.first[genes, None], self.last[genes, None]
        if not ((first <= places.max()) & (last >= places.min())).any():
            return None
        return (first <= places) & (places <= last)

    def distant(self, places: np.ndarray) -> np.ndarray:
        """Count the `places` that each gene is tested against."""
        places = np.sort(places)
        return len(places) - (
            np.searchsorted(places, self.last, "right") - np.searchsorted(places, self.first)
        )

    def whole_bins(self) -> np.ndarray:
        """Return the (genes, 2) first and last bin that lie wholly in each gene's stretch."""
        return np.column_stack([-(-self.first // self._bin_width), (self.last + 1) // self._bin_width - 1])


class LinkageSample:
    """Keeps evenly spaced variants as they stream by, to check that --min-distance outreaches linkage."""

    def __init__(self, samples: int) -> None:
        self._numbers, self._places = np.empty((2, 0), np.int64)
        self._calls, self._seen, self._step = np.empty((0, samples), np.int8), 0, 1

    def add(self, calls: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
        """Take a chunk's calls, and the rows and places of the variants that were used."""
        rows, places = rows[places != NOWHERE], places[places != NOWHERE]
        numbers, self._seen = self._seen + np.arange(len(rows)), self._seen + len(rows)
        while self._seen > self._step * SAMPLED_VARIANTS:
            self._step *= 2
        old, new = self._numbers % self._step == 0, numbers % self._step == 0
        self._numbers = np.append(self._numbers[old], numbers[new])
        self._places = np.append(self._places[old], places[new])
        self._calls = np.vstack([self._calls[old], calls[rows[new]]])

    def reach(self, distance: int, covariates: Residualiser) -> int:
        """Return the first doubling of `distance` beyond which variants are unlinked."""
        called = self._calls >= 0
        means = np.maximum(self._calls, 0).sum(axis=1) / np.maximum(called.sum(axis=1), 1)
        dosages = ((self._calls - means[:, None]) * called).astype(np.float32)
        return linkage_reach(self._places, dosages, covariates, distance)


def unmatched_contigs(of_genes: Collection[str], of_variants: Collection[str]) -> list[str]:
    """Warn if genes and variants each have a contig that the other lacks, as those may be one contig."""
    key = contig_matcher(of_variants, of_genes)
    genes, variants = (
        sorted(name for name in names if key(name) not in known)
        for names, known in ((of_genes, set(map(key, of_variants))), (of_variants, set(map(key, of_genes))))
    )
    if not genes or not variants:
        return []
    return [
        f"no variant is on the genes' contigs {some(genes)}, and no gene is on the variants' contigs "
        f"{some(variants)}: if any are the same, their cis pairs were not left out, so give them one name"
    ]

"""A result of any length, reduced to the points that a figure can show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.io.genotypes.regions import contig_key
from mobs_cli.io.genotypes.source import Region
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.reader import Batch
from mobs_cli.io.tables.genes import unversioned

POINT = np.dtype([("contig", "i4"), ("position", "f8"), ("height", "f8"), ("hit", "?")])
GRID = (1500, 500)  # cells across and up, each well inside one marker
KEPT_ON_TOP = 2000
THIN_AFTER = 400_000
HISTOGRAM_BINS = 50
HIT = 0.05
NO_CONTIG = "."


@dataclass(frozen=True)
class Lead:
    height: float
    name: str
    gene: str


class ScanPoints:
    """Holds one point for each occupied cell of `GRID`, and the highest points, whatever their cells.

    The grid spans the rows seen so far, so it is never coarser than the final figure's.
    """

    def __init__(self, column: str, regions: Sequence[Region] = (), gene: str | None = None) -> None:
        self._column, self._regions, self._gene = column, regions, gene
        self._parts = [np.empty(0, POINT)]
        self._waiting = 0
        self.contigs: dict[str, int] = {}
        self.genes: dict[str, bool] = {}
        """Each gene seen, and whether it has a selected row."""
        self.read = self.hits = 0
        self.histogram = np.zeros(HISTOGRAM_BINS, np.int64)
        self.lead: Lead | None = None

    def _in_regions(self, contigs: list[str], index: np.ndarray, position: np.ndarray) -> np.ndarray:
        inside = np.full(len(index), not self._regions)
        for region in self._regions:
            here = np.array([contig_key(name) == contig_key(region.chrom) for name in contigs])[index]
            inside |= here & (position >= region.start) & (position <= (region.end or np.inf))
        return inside

    def _of_gene(self, batch: Batch, wanted: np.ndarray) -> np.ndarray:
        genes, index = batch.labels("GENE")
        wanted = wanted & np.array([self._gene in (None, gene, unversioned(gene)) for gene in genes])[index]
        for gene, rows in zip(genes, np.bincount(index[wanted], minlength=len(genes)), strict=True):
            self.genes[gene] = self.genes.get(gene, False) or bool(rows)
        return wanted

    def _heights(self, batch: Batch, p_null: np.ndarray) -> np.ndarray:
        if self._column == "LOG10_BF":
            return batch.numbers(self._column)
        p = p_null if self._column == "P_NULL" else batch.numbers(self._column, 0, 1)
        return -np.log10(np.maximum(p, SMALLEST))

    def add(self, batch: Batch) -> None:
        self.read += len(batch)
        contigs, index = batch.labels("CHROM")
        position = batch.numbers("POS", 0, 1e15)
        if NO_CONTIG in contigs:  # a table's predictors stand in the order of their rows
            numbers = batch.before + 1 + np.arange(len(batch))
            position = np.where(index == contigs.index(NO_CONTIG), numbers, position)
        codes = np.array([self.contigs.setdefault(name, len(self.contigs)) for name in contigs])
        wanted = self._of_gene(batch, self._in_regions(contigs, index, position))
        if not wanted.any():
            return
        p_null = batch.numbers("P_NULL", 0, 1)
        height = self._heights(batch, p_null)
        self.histogram += np.histogram(p_null[wanted], HISTOGRAM_BINS, (0, 1))[0]
        self.hits += int((p_null[wanted] < HIT).sum())
        rows = np.flatnonzero(wanted & ~np.isnan(height + position))
        points = np.empty(len(rows), POINT)
        for name, values in zip(
            POINT.names or (), (codes[index], position, height, p_null < HIT), strict=True
        ):
            points[name] = values[rows]
        if len(rows) and (self.lead is None or height[rows].max() > self.lead.height):
            row = rows[height[rows].argmax()]
            chrom = contigs[index[row]]
            name = batch.text("ID", row) if chrom == NO_CONTIG else f"{chrom}:{position[row]:.0f}"
            self.lead = Lead(height[row], name, batch.text("GENE", row))
        self._parts.append(points)
        self._waiting += len(points)
        if self._waiting > THIN_AFTER:
            self._parts, self._waiting = [_thinned(self.points())], 0

    def points(self) -> np.ndarray:
        """In the order of their rows."""
        return np.concatenate(self._parts)


def lay_out(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Contigs end to end: each point's x, and the edges between contigs. One without points has no width."""
    contig, position = points["contig"], np.ascontiguousarray(points["position"])
    first, last = np.full(contig.max() + 1, np.inf), np.full(contig.max() + 1, -np.inf)
    np.minimum.at(first, contig, position)
    np.maximum.at(last, contig, position)
    spans = np.maximum(last - first + 1, 0)
    margins = np.where(spans > 0, 0.04 * spans.sum() / np.count_nonzero(spans), 0)
    edges = np.append(0, np.cumsum(spans + 2 * margins))
    return position + (edges[:-1] + margins - first)[contig], edges


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    return ((values - values.min()) * ((count - 1) / (np.ptp(values) or 1))).astype(np.intp)


def _thinned(points: np.ndarray) -> np.ndarray:
    height = np.ascontiguousarray(points["height"])
    cell = (_cells(lay_out(points)[0], GRID[0]) * GRID[1] + _cells(height, GRID[1])) * 2 + points["hit"]
    oldest = np.full(2 * GRID[0] * GRID[1], len(points))
    np.minimum.at(oldest, cell, np.arange(len(points)))
    keep = np.zeros(len(points) + 1, bool)
    keep[oldest] = keep[height.argmax()] = True
    keep[np.argpartition(height, -KEPT_ON_TOP)[-KEPT_ON_TOP:]] = True
    return points[keep[:-1]]

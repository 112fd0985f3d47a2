"""Draw `plot scan`: a Manhattan plot and the histogram of P_NULL, from a result of any length."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from mobs_cli.analyses.screen.findings import gene_entries
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.regions import contig_key, parse_regions
from mobs_cli.io.genotypes.source import Region
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.pairs import escape
from mobs_cli.io.results.reader import Batch, read_result
from mobs_cli.io.results.summary import LARGEST_SUMMARY_BYTES, summary_path
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.genes import unversioned
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREY,
    RED,
    SKY,
    FilePath,
    name_contigs,
    new_figure,
    plain,
    styled,
)
from mobs_cli.runtime.output import input_name
from mobs_cli.runtime.progress import Progress

if TYPE_CHECKING:
    import pandas as pd

POINT = np.dtype([("contig", "i4"), ("position", "f8"), ("height", "f8"), ("hit", "?")])
GRID = (1500, 500)  # cells across and up, each well inside one marker
KEPT_ON_TOP = 2000
THIN_AFTER = 400_000
HISTOGRAM_BINS = 50
HIT = 0.05
NO_CONTIG = "."
AXIS_NAMES = {"LOG10_BF": "log10 Bayes factor", "P_NULL": "-log10 P_NULL", "P_LINEAR": "-log10 P_LINEAR"}
LETTERS_ACROSS = 85


@dataclass(frozen=True)
class Lead:
    """Describe the highest point."""

    height: float
    name: str
    gene: str


class ScanPoints:
    """Keep one point for each occupied cell of `GRID`, and the highest points, whatever their cells.

    The grid spans the rows seen so far, so it is never coarser than the final figure's.
    """

    def __init__(self, column: str, regions: Sequence[Region] = (), gene: str | None = None) -> None:
        self._column, self._regions, self._gene = column, regions, gene
        self._parts = [np.empty(0, POINT)]
        self._waiting = 0
        self.contigs: dict[str, int] = {}
        self.genes: dict[str, bool] = {}
        """Says for each gene seen whether it has a selected row."""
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
        """Count a batch's selected rows, and keep their points."""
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
        """Return the points that are kept, in the order of their rows."""
        return np.concatenate(self._parts)


def lay_out(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay contigs end to end, and return each point's x and their edges. One without points has no width."""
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
    """Keep the first point of each cell of the grid, and the highest points."""
    height = np.ascontiguousarray(points["height"])
    cell = (_cells(lay_out(points)[0], GRID[0]) * GRID[1] + _cells(height, GRID[1])) * 2 + points["hit"]
    oldest = np.full(2 * GRID[0] * GRID[1], len(points))
    np.minimum.at(oldest, cell, np.arange(len(points)))
    keep = np.zeros(len(points) + 1, bool)
    keep[oldest] = keep[height.argmax()] = True
    keep[np.argpartition(height, -KEPT_ON_TOP)[-KEPT_ON_TOP:]] = True
    return points[keep[:-1]]


def _x_axis(axes: Axes, points: np.ndarray, names: list[str]) -> np.ndarray:
    """Label the axis by chromosomes, positions or rows, and return each point's x."""
    if np.ptp(points["contig"]):
        x, edges = lay_out(points)
        name_contigs(axes.xaxis, names, edges, LETTERS_ACROSS)
        axes.set(xlim=(0, edges[-1]), xlabel="Chromosome")
        return x
    name = names[points["contig"][0]]
    axes.margins(x=0.02)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=name == NO_CONTIG, steps=[1, 2, 5, 10]))
    axes.set_xlabel("Row of the result" if name == NO_CONTIG else f"Position on {plain(name)} (Mb)")
    return points["position"] / (1 if name == NO_CONTIG else 1e6)


def _manhattan(axes: Axes, found: ScanPoints, label: str) -> None:
    points = found.points()
    x, height, hit = _x_axis(axes, points, list(found.contigs)), points["height"], points["hit"]
    odd = np.unique(points["contig"], return_inverse=True)[1] % 2 == 1
    size = 2.0 if len(points) > 2000 else 3.2
    for rows, colour in ((~hit & ~odd, BLUE), (~hit & odd, SKY)):
        axes.plot(x[rows], height[rows], "o", color=colour, markersize=size, rasterized=len(x) > 2000)
    style = {"color": RED, "markersize": 1.3 * size, "rasterized": hit.sum() > 2000}
    axes.plot(x[hit], height[hit], "^", label=f"P_NULL < {HIT}: {found.hits:,}", **style)
    lead = height.argmax()
    axes.plot(x[lead], height[lead], "D", color="none", mec=DARK, mew=0.8, markersize=5.5, label=label)


def _histogram(axes: Axes, counts: np.ndarray) -> None:
    edges = np.linspace(0, 1, len(counts) + 1)
    axes.set(yscale="log", ylim=(0.5, max(2 * counts.max(), 12)), xlabel="P_NULL", ylabel="Variants")
    axes.stairs(np.maximum(counts, 0.1), edges, baseline=0.1, fill=True, color=GREY, linewidth=0)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.yaxis.set_minor_locator(NullLocator())


@contextlib.contextmanager
def screen_summary(path: str) -> Iterator[dict[str, Any]]:
    """Read the JSON beside a result. A key that the block misses in it is reported as a damaged file."""
    try:
        with open(path, "rb") as file:
            yield json.loads(file.read(LARGEST_SUMMARY_BYTES))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise MobsError(f"{path}: not a whole summary of `mobs screen`: screen again, with -o") from error


def _read_file(path: str, found: ScanPoints) -> None:
    """Add every row of a result. Only its summary can show that plain text was cut between two rows."""
    with Progress("reading") as progress:
        for batch in read_result(path):
            found.add(batch)
            progress.advance(len(batch), None)
    if os.path.isfile(path) and os.path.isfile(summary_path(path)):
        with screen_summary(summary_path(path)) as summary:
            written = sum(entry["variants"]["written"] for entry in gene_entries(summary))
        if found.read < written:
            raise MobsError(
                f"{path}: cut short ({found.read:,} of the {written:,} rows in {summary_path(path)}): "
                "screen again, or remove that summary if you filtered the result"
            )


def _read_frame(frame: "pd.DataFrame", found: ScanPoints) -> None:
    """Add the rows of a DataFrame. Without CHROM and POS they stand in order, named by the index."""
    frame = frame.rename(columns={"#CHROM": "CHROM"})
    defaults = {"CHROM": NO_CONTIG, "POS": 0, "ID": frame.index, "GENE": "response"}
    frame = frame.assign(**{name: value for name, value in defaults.items() if name not in frame})
    columns = tuple(name for name in (*defaults, *AXIS_NAMES) if name in frame)
    for start in range(0, len(frame), THIN_AFTER):
        rows = frame.iloc[start : start + THIN_AFTER][list(columns)].itertuples(index=False)
        text = "".join("\t".join(escape(str(cell)) for cell in row) + "\n" for row in rows)
        found.add(Batch(text.encode(errors="replace"), columns, "the table", start))


def _why_empty(found: ScanPoints, column: str, selection: str) -> str:
    if not found.read:
        return "it has no rows: check the screen's regions, filters and --max-p-null"
    if found.histogram.any():
        return f"no row has a value for {column}: choose another --column"
    return (
        f"no row is of {selection} (it has {some(list(found.genes))} on {some(list(found.contigs))}): "
        "check --gene and --region"
    )


@styled()
def draw_scan(
    result: "pd.DataFrame | FilePath",
    *,
    column: str = "LOG10_BF",
    region: str | Sequence[str] = (),
    gene: str | None = None,
    threshold: float | None = None,
) -> Figure:
    """Draw a Manhattan plot of a screen's file or DataFrame, beside the histogram of P_NULL.

    `column` goes up the y axis, `region` and `gene` select rows, and `threshold` draws a line.
    """
    if column not in AXIS_NAMES:
        raise MobsError(f"column is {column!r}: give one of {', '.join(AXIS_NAMES)}")
    regions = [region] if isinstance(region, str) else region
    found = ScanPoints(column, [part for text in regions for part in parse_regions(text)], gene)
    if isinstance(result, str | os.PathLike):
        source = input_name(os.fspath(result))
        _read_file(os.fspath(result), found)
    else:
        source = "the table"
        _read_frame(result, found)
    if not (lead := found.lead):
        selection = " and ".join(filter(None, [gene, ", ".join(regions)]))
        raise MobsError(f"{source}: {_why_empty(found, column, selection)}")
    genes = [name for name, shown in found.genes.items() if shown]
    figure = new_figure(2.9)
    left, right = figure.subplots(1, 2, width_ratios=[3.4, 1])
    _manhattan(left, found, f"top: {plain(lead.name, 28)}" + f", {plain(lead.gene, 20)}" * (len(genes) > 1))
    if threshold is not None:
        left.axhline(threshold, color=DARK, linestyle="--", linewidth=0.7)
    left.set_ylabel(AXIS_NAMES[column])
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, handletextpad=0.1)
    _histogram(right, found.histogram)
    total = found.histogram.sum()
    if len(genes) == 1:
        figure.suptitle(f"{plain(genes[0], 60)}: {total:,} variant{'s' * int(total != 1)}")
    else:
        figure.suptitle(f"{len(genes):,} genes: {total:,} gene-variant pairs")
    return figure

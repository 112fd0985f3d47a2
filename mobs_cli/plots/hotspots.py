"""Draw `plot hotspots`: where the leads of a `trans` run lie, and the places that many genes share."""

import logging
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import pdtrc

from mobs_cli.engine.targets import contig_order
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_matcher
from mobs_cli.io.tables.cells import is_missing
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    FilePath,
    name_contigs,
    new_figure,
    plain,
    styled,
)
from mobs_cli.plots.genes import read_genes

log = logging.getLogger(__name__)

STYLES = {"mean": (BLUE, "o"), "dominance": (GREEN, "s"), "variance": (ORANGE, "^"), "shape": (PURPLE, "D")}
NEEDED = ("CHROM", "GENE_CHROM", "TEST", "POS", "GENE_POS", "Q_VALUE")
WINDOWS = 250  # by default, the genome is about this many windows long
LEVEL = 0.05
LETTERS_ACROSS = 110


@dataclass(frozen=True)
class GenomeMap:
    """Place every gene and its lead on one axis, where the contigs lie end to end. NaN is nowhere."""

    contigs: list[str]
    edges: np.ndarray
    leads: np.ndarray
    genes: np.ndarray
    tests: np.ndarray
    q: np.ndarray

    def position(self, place: float) -> tuple[str, float]:
        """Turn a place on the axis back into a contig and a position."""
        contig = np.searchsorted(self.edges, place, side="right") - 1
        return self.contigs[contig], place - self.edges[contig]


@dataclass(frozen=True)
class Hotspot:
    """Describe a window that holds more leads than chance gives."""

    place: float
    """Gives the median of its leads, on the map's axis."""
    genes: int


def genome_map(genes: pd.DataFrame) -> GenomeMap:
    """Lay out a table that has the `NEEDED` columns."""
    values = genes[["POS", "GENE_POS", "Q_VALUE"]].to_numpy(float).T
    sides = [["" if is_missing(name) else name for name in genes[side]] for side in ("CHROM", "GENE_CHROM")]
    same, lengths = contig_matcher(*sides), defaultdict[str, float](float)
    for names, positions in zip(sides, values[:2], strict=True):
        names[:] = [same(name) if name and at >= 0 else "" for name, at in zip(names, positions, strict=True)]
        for name, at in zip(names, positions, strict=True):
            lengths[name] = max(lengths[name], at + 1)
    contigs = sorted(filter(None, lengths), key=contig_order)
    edges = np.cumsum([0, *(lengths[name] for name in contigs)])
    starts = dict(zip(contigs, edges, strict=False)) | {"": np.nan}
    leads, places = (values[side] + [starts[name] for name in sides[side]] for side in (0, 1))
    return GenomeMap(contigs, edges, leads, places, genes.TEST.str.lower().to_numpy(), values[2])


def read_genome_map(study: pd.DataFrame | FilePath) -> GenomeMap:
    """Lay out the gene table of a whole `trans` study, and fail if there is nothing to draw."""
    genes, name = read_genes(study, "trans", NEEDED)
    if len(wrong := genes.TEST[genes.Q_VALUE.notna() & ~genes.TEST.str.lower().isin(STYLES)]):
        raise MobsError(f"{name}: TEST is {wrong.iloc[0]!r}: give the table of `mobs trans`")
    if genes.Q_VALUE.isna().all():
        raise MobsError(f"{name}: no gene has a Q_VALUE: join the shards with `mobs merge` first")
    genome = genome_map(genes)
    if np.isnan(genome.leads).all():
        raise MobsError(f"{name}: no lead has a position: run `trans` with --variant-positions")
    return genome


def find_hotspots(
    leads: np.ndarray, edges: np.ndarray, window: float, length: float
) -> tuple[np.ndarray, int, list[Hotspot]]:
    """Find the peaks among ascending `leads`, which could lie anywhere in `length` bases.

    Return how many lie in the window around each, the count that chance is unlikely to reach anywhere, and
    the peaks that reach it, highest first. That threshold is Poisson's with Bonferroni's correction, for
    windows that overlap by three quarters. It takes the genes as independent.
    """
    contig = np.searchsorted(edges, leads, side="right") - 1
    first = np.searchsorted(leads, np.maximum(leads - window / 2, edges[contig]))
    last = np.searchsorted(leads, np.minimum(leads + window / 2, edges[contig + 1] - 1), side="right")
    counts, windows = last - first, max(length / window, 1)
    chances = pdtrc(np.arange(len(leads) + 1), len(leads) / windows) * 4 * windows
    threshold = max(int(np.sum(chances > LEVEL)) + 1, 3)
    hotspots, free = [], counts >= threshold
    while free.any():
        peak = np.where(free, counts, 0).argmax()
        hotspots.append(Hotspot(float(leads[(first[peak] + last[peak] - 1) // 2]), int(counts[peak])))
        free &= (np.abs(leads - leads[peak]) > 2 * window) | (contig != contig[peak])
    return counts, threshold, hotspots


def _length(bases: float) -> str:
    return f"{bases / 1e6:.3g} Mb" if bases >= 999_500 else f"{bases / 1e3:.3g} kb"


def contig_axis(axes: Axes, genome: GenomeMap, vertical: bool) -> None:
    """Draw lines between the contigs, and as many names as fit. One contig gets positions instead."""
    axis, edges = axes.yaxis if vertical else axes.xaxis, genome.edges
    what = "Gene" if vertical else "Lead variant"
    (axes.set_ylim if vertical else axes.set_xlim)(-0.005 * edges[-1], 1.005 * edges[-1])
    if len(genome.contigs) == 1:
        axis.set_major_formatter(lambda value, _: f"{value / 1e6:g}")
        axis.set_label_text(f"{what}: position on {plain(genome.contigs[0])} (Mb)")
        return
    for start in name_contigs(axis, genome.contigs, edges, LETTERS_ACROSS):
        (axes.axhline if vertical else axes.axvline)(start, color="#E4E4E4", linewidth=0.5, zorder=0)
    axis.set_tick_params(length=0)
    axis.set_label_text(f"{what}: chromosome")


def _name_hotspots(axes: Axes, genome: GenomeMap, hotspots: list[Hotspot]) -> None:
    """Name each hotspot above its peak or to a side, if no higher peak or name is in the way."""
    line = axes.get_ylim()[1] / 12
    taken: list[tuple[float, float, float]] = []  # the left, right and foot of what is higher
    for hotspot in hotspots:
        contig, position = genome.position(hotspot.place)
        text = f"{plain(contig, 12)}: {_length(position)}"
        width = (len(text) + 1) * genome.edges[-1] / LETTERS_ACROSS
        for align, shift in (("center", 0.5), ("left", 0.0), ("right", 1.0)):
            left = hotspot.place - shift * width
            above = ((start, end) for start, end, foot in taken if foot < hotspot.genes + line)
            if not any(start < left + width and left < end for start, end in above):
                point = (hotspot.place, hotspot.genes)
                axes.annotate(text, point, (0, 2), textcoords="offset points", ha=align, fontsize=7)
                taken.append((left, left + width, hotspot.genes))
                break
        taken.append((hotspot.place - width / 20, hotspot.place + width / 20, 0))


def hotspot_figure(
    genome: GenomeMap, fdr: float, window: int | None, labels: int
) -> tuple[Figure, dict[str, int]]:
    """Draw the map, and return it with the number of genes at each hotspot, highest first."""
    found = (genome.q <= fdr) & ~np.isnan(genome.leads)
    placed = not np.isnan(genome.genes).all()
    figure = new_figure(6.6 if placed else 2.6)
    top, *below = figure.subplots(
        1 + placed, sharex=True, squeeze=False, height_ratios=[1, 2.6][: 1 + placed]
    )[:, 0]
    # Any gene's lead, significant or not, shows where there were variants to find.
    known = np.sort(genome.leads[~np.isnan(genome.leads)])
    length = max(
        sum(np.ptp(rows) for rows in np.split(known, np.searchsorted(known, genome.edges)) if len(rows)), 1
    )
    width = window or max(float(f"{length / WINDOWS:.0e}"), 1)
    leads = np.sort(genome.leads[found])
    counts, threshold, hotspots = find_hotspots(leads, genome.edges, width, length)
    top.vlines(leads, 0, counts, color=DARK, linewidth=0.8)
    top.axhline(
        threshold, color=GREY, linestyle="--", linewidth=0.7, label=f"more than chance gives: {threshold}"
    )
    top.set(ylim=(0, 1.25 * max(counts.max(initial=0), threshold)), ylabel=f"Genes in {_length(width)}")
    top.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    _name_hotspots(top, genome, hotspots[:labels])
    contig_axis(top, genome, vertical=False)
    for axes in below:
        for test, (colour, marker) in STYLES.items():
            if (rows := found & (genome.tests == test)).any():
                style = {
                    "color": colour,
                    "markersize": 2 if rows.sum() > 100 else 3.5,
                    "rasterized": rows.sum() > 2000,
                }
                axes.plot(
                    genome.leads[rows], genome.genes[rows], marker, label=f"{test}: {rows.sum():,}", **style
                )
        if found.any():
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0, handletextpad=0.1)
        top.set_xlabel("")
        contig_axis(axes, genome, vertical=False)
        contig_axis(axes, genome, vertical=True)
    tested = np.sum(~np.isnan(genome.q))
    figure.suptitle(f"{found.sum():,} of {tested:,} genes have a trans eQTL at {100 * fdr:g}% FDR")
    return figure, {"{}:{:.0f}".format(*genome.position(one.place)): one.genes for one in hotspots}


@styled()
def draw_hotspots(
    study: pd.DataFrame | FilePath, *, fdr: float = 0.05, window: int | None = None, labels: int = 10
) -> Figure:
    """Draw where the leads of a `trans` study lie, and name up to `labels` places that many genes share.

    Leads are counted together within `window` bases, which is about 1/250 of the genome by default.
    """
    figure, hotspots = hotspot_figure(read_genome_map(study), fdr, window, labels)
    for place, genes in list(hotspots.items())[:labels]:
        log.info(f"hotspot at {place}: {genes:,} genes")
    return figure

"""Draw `plot hotspots`: where the leads of a `trans` run lie, and the places that many genes share."""

import logging
import os
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import pdtrc

from mobs_cli.engine.gene_order import contig_order
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_matcher
from mobs_cli.io.results.genes import SUFFIX
from mobs_cli.io.results.parts import PAIRS_SUFFIX
from mobs_cli.io.tables.cells import clean, contig_name, is_missing, some
from mobs_cli.io.tables.headings import key
from mobs_cli.io.tables.margins import rows_without_totals
from mobs_cli.io.tables.reader import TableOptions, open_table
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    FilePath,
    Picture,
    name_contigs,
    new_figure,
    plain,
    save,
    styled,
)
from mobs_cli.runtime.output import input_name

log = logging.getLogger(__name__)

STYLES = {"mean": (BLUE, "o"), "dominance": (GREEN, "s"), "variance": (ORANGE, "^"), "shape": (PURPLE, "D")}
TEXTS, NUMBERS = ("CHROM", "GENE_CHROM", "TEST"), ("POS", "GENE_POS", "Q_VALUE")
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


def read_genome_map(path: str) -> GenomeMap:
    """Read the gene table, or any selection of its rows, also after R or a spreadsheet has saved it."""
    with open_table(path, TableOptions()) as table:
        headings = [key(heading) for heading in table.header]
        if absent := [name for name in (*TEXTS, *NUMBERS) if key(name) not in headings]:
            raise table.error(
                table.header_number, f"no column {some(absent)}: give `mobs trans`'s PREFIX{SUFFIX}"
            )
        columns = {name: headings.index(key(name)) for name in (*TEXTS, *NUMBERS)}
        table.learn_decimal([columns[name] for name in NUMBERS])
        texts, numbers = [], []
        for line in rows_without_totals(table):
            row = table.cells(line)
            cells = {name: clean(row[column]) for name, column in columns.items()}
            texts.append([cells[name] for name in TEXTS])
            numbers.append(table.numbers([cells[name] for name in NUMBERS], line.number, NUMBERS))
            if not np.isnan(numbers[-1][2]) and cells["TEST"].lower() not in STYLES:
                raise table.error(line.number, f"TEST is {cells['TEST']!r}: give the table of `mobs trans`")
    values = np.array(numbers).reshape(-1, 3).T
    sides = [["" if is_missing(row[side]) else contig_name(row[side]) for row in texts] for side in (0, 1)]
    same, lengths = contig_matcher(*sides), defaultdict[str, float](float)
    for names, positions in zip(sides, values[:2], strict=True):
        names[:] = [same(name) if name and at >= 0 else "" for name, at in zip(names, positions, strict=True)]
        for name, at in zip(names, positions, strict=True):
            lengths[name] = max(lengths[name], at + 1)
    contigs = sorted(filter(None, lengths), key=contig_order)
    edges = np.cumsum([0, *(lengths[name] for name in contigs)])
    starts = dict(zip(contigs, edges, strict=False)) | {"": np.nan}
    leads, genes = (values[side] + [starts[name] for name in sides[side]] for side in (0, 1))
    return GenomeMap(contigs, edges, leads, genes, np.array([row[2].lower() for row in texts]), values[2])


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


def _contig_axis(axes: Axes, genome: GenomeMap, vertical: bool) -> None:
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
    """Log each hotspot, and name it above its peak or to a side, if no higher peak or name is in the way."""
    line = axes.get_ylim()[1] / 12
    taken: list[tuple[float, float, float]] = []  # the left, right and foot of what is higher
    for hotspot in hotspots:
        contig, position = genome.position(hotspot.place)
        log.info(f"hotspot at {contig}:{position:.0f}: {hotspot.genes:,} genes")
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


def _draw(genome: GenomeMap, fdr: float, window: int | None, labels: int) -> Figure:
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
    _contig_axis(top, genome, vertical=False)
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
        _contig_axis(axes, genome, vertical=False)
        _contig_axis(axes, genome, vertical=True)
    tested = np.sum(~np.isnan(genome.q))
    figure.suptitle(f"{found.sum():,} of {tested:,} genes have a trans eQTL at {100 * fdr:g}% FDR")
    return figure


def gene_table_path(result: str) -> str:
    """Return the gene table that a run's prefix, or its file of pairs, stands for."""
    beside = result.removesuffix(PAIRS_SUFFIX) + SUFFIX
    stands_for_it = result.endswith(PAIRS_SUFFIX) or not os.path.isfile(result)
    return beside if stands_for_it and os.path.isfile(beside) else result


@styled()
def draw_hotspots(
    study: FilePath, *, fdr: float = 0.05, window: int | None = None, labels: int = 10
) -> Figure:
    """Draw where the leads of a `trans` study lie, and name up to `labels` places that many genes share.

    Leads are counted together within `window` bases, which is about 1/250 of the genome by default.
    """
    path = gene_table_path(os.fspath(study))
    genome = read_genome_map(path)
    if np.isnan(genome.q).all():
        raise MobsError(f"{input_name(path)}: no gene has a Q_VALUE: join the shards with `mobs merge` first")
    if np.isnan(genome.leads).all():
        raise MobsError(f"{input_name(path)}: no lead has a position: run `trans` with --variant-positions")
    return _draw(genome, fdr, window, labels)


def plot_hotspots(result: str, fdr: float, window: int | None, labels: int, picture: Picture) -> None:
    save(
        lambda: draw_hotspots(result, fdr=fdr, window=window, labels=labels),
        picture,
        [gene_table_path(result)],
    )

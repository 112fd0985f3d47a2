"""Draw the report's figures. Each has one panel, so that the page can lay them out for any width."""

import base64
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mobs_cli.plots.canvas import BLUE, DARK, METADATA, ORANGE, new_figure, plain
from mobs_cli.plots.hotspots import STYLES, contig_axis, genome_map, hotspot_figure

MOST_SIGNALS, HOTSPOTS_NAMED = 8, 10
SET_SIZES = {"1": 1, "2-5": 2, "6-10": 6, "11-20": 11, "21-50": 21, "51-200": 51, "more": 201}
OF_SPREAD = "variance|shape"
PURE = 0.25  # susieR keeps the sets whose variants have at least this r²


@dataclass(frozen=True)
class ReportPanel:
    """Hold a figure as the page shows it."""

    title: str
    caption: str
    address: str
    """Holds the whole image, as a data URL."""


def _embed(figure: Figure, title: str, caption: str) -> ReportPanel:
    """Turn a figure into an SVG image. Inside an img element, nothing in it can run."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a contig's name may have a letter that the font lacks
        figure.savefig(buffer, format="svg", dpi=220, metadata=METADATA["svg"])
    address = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return ReportPanel(title, caption, address)


def _panel(x: str, y: str, counts: bool = True) -> tuple[Figure, Axes]:
    figure = new_figure(2.15, 3.2)
    axes = figure.add_subplot(xlabel=x, ylabel=y)
    if counts:
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure, axes


def _histogram(axes: Axes, values: pd.Series, edges: np.ndarray) -> None:
    axes.hist(values, edges.tolist(), color=BLUE, edgecolor="white", linewidth=0.3)


def _bars(axes: Axes, labels: list[str], counts: np.ndarray) -> None:
    bars = axes.bar(labels, counts, color=BLUE)
    axes.bar_label(bars, [f"{count:,}" for count in counts], fontsize=7, padding=1)
    axes.margins(y=0.1)


def p_value_panel(p: pd.Series, pi0: float | None) -> ReportPanel:
    """Draw the histogram of P_GENE, with the height that the null genes alone would give."""
    figure, axes = _panel("P_GENE", "Genes")
    edges = np.linspace(0, 1, 21)
    _histogram(axes, p, edges)
    caption = "Real effects pile up on the left, and the rest should be flat."
    if pi0 is not None:
        axes.axhline(pi0 * len(p) / 20, color=DARK, linestyle="--", linewidth=0.9, label=f"π0 = {pi0:.2f}")
        axes.legend()
        caption += f" The line is Storey's estimate that {pi0:.0%} of the genes have no effect."
    return _embed(figure, "Gene-level p-values", caption)


def _distances(distances: pd.Series) -> ReportPanel:
    figure, axes = _panel("Distance downstream of the TSS (kb)", "eGenes")
    reach = max(distances.abs().max(), 1) / 1000
    _histogram(axes, distances / 1000, np.linspace(-reach, reach, 42))
    near = (distances.abs() <= 100_000).mean()
    caption = f"{near:.0%} of the leads lie within 100 kb. A flat spread would suggest wrong gene positions."
    return _embed(figure, "Where the leads lie", caption)


def _kinds(kinds: pd.Series) -> ReportPanel:
    figure, axes = _panel("eGenes", "", counts=False)
    counts = kinds.map(lambda kind: " + ".join(sorted(kind.split("+")))).value_counts()
    axes.bar_label(axes.barh(counts.index, counts, color=BLUE), fmt="{:,.0f}", fontsize=7, padding=2)
    axes.set(xlim=(0, 1.2 * counts.max()), ylim=(max(len(counts), 3) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return _embed(figure, "What the leads change", "This is the KIND of each eGene's best variant.")


def _effects(egenes: pd.DataFrame, slope: pd.Series) -> ReportPanel:
    frequency = (egenes.N1 + 2 * egenes.N2) / (2 * (egenes.N0 + egenes.N1 + egenes.N2))
    frequency, label = egenes.get("AF", frequency), "Minor allele frequency"
    if not egenes.N2.any():  # as in a cross that is coded 0 and 1
        frequency, label = 2 * frequency, "Frequency of the rarer of two genotypes"
    figure, axes = _panel(label, f"Absolute {slope.name}", counts=False)
    maf, size = np.minimum(frequency, 1 - frequency), 3.2 if len(slope) < 1000 else 2
    of_spread = egenes.KIND.str.contains(OF_SPREAD)
    for rows, colour, label in ((~of_spread, BLUE, "mean"), (of_spread, ORANGE, "variance or shape")):
        if rows.any():
            axes.plot(
                maf[rows],
                slope[rows].abs(),
                "o",
                label=label,
                color=colour,
                ms=size,
                alpha=0.7,
                rasterized=True,
            )
    axes.set(xlim=(0, 0.51), ylim=(0, None))
    if of_spread.any():
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=2,
            borderaxespad=0,
            handletextpad=0,
            markerscale=4 / size,
        )
    caption = "Each dot is a lead. A rare allele is found only if its effect is large."
    return _embed(figure, "Effect size and frequency", caption)


def lead_panels(egenes: pd.DataFrame) -> Iterator[ReportPanel]:
    """Draw as much of the eGenes' leads as the table's columns allow."""
    yield _kinds(egenes.KIND)
    if "DISTANCE" in egenes:
        yield _distances(egenes.DISTANCE.dropna())
    if slope := next((name for name in ("SLOPE", "BETA") if name in egenes), None):
        yield _effects(egenes, egenes[slope])


def signal_panels(signals: pd.DataFrame) -> Iterator[ReportPanel]:
    """Draw how many signals the genes have, and how well their credible sets place them."""
    each = signals.groupby("GENE").size()
    figure, axes = _panel("Signals", "Genes")
    if each.max() <= MOST_SIGNALS:
        _bars(axes, [str(count + 1) for count in range(each.max())], np.bincount(each)[1:])
    else:
        _histogram(axes, each, np.arange(each.max() + 1) + 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    caption = f"{(each > 1).sum():,} of {len(each):,} genes with a signal have more than one."
    yield _embed(figure, "Signals for each gene", caption)

    figure, axes = _panel("Variants in the 95% credible set", "Signals")
    _bars(axes, list(SET_SIZES), np.histogram(signals.SET_SIZE, [*SET_SIZES.values(), np.inf])[0])
    axes.tick_params(axis="x", labelsize=6.5)
    caption = f"The median set has {signals.SET_SIZE.median():,.0f} variants. A weak signal has a large set."
    yield _embed(figure, "Sizes of the credible sets", caption)

    figure, axes = _panel("Lowest r² between the lead and its set", "Signals")
    _histogram(axes, signals.SET_R2.dropna(), np.linspace(0, 1, 21))
    axes.axvline(PURE, color=DARK, linestyle="--", linewidth=0.9)
    caption = (
        f"{(signals.SET_R2 >= PURE).mean():.0%} reach the line at {PURE}, below which susieR drops a set."
    )
    yield _embed(figure, "Purity of the credible sets", caption)


def signal_map(signals: pd.DataFrame) -> ReportPanel:
    """Draw a row for each of a few genes or traits, with its signals along the genome."""
    genome, (rows, names) = genome_map(signals), pd.factorize(signals.GENE)
    figure = new_figure(0.9 + 0.14 * len(names))
    axes = figure.add_subplot(ylim=(len(names) - 0.5, -0.5))
    for test, (colour, marker) in STYLES.items():
        if (shown := genome.tests == test).any():
            size = 3 if test == "mean" else 6
            axes.plot(genome.leads[shown], rows[shown], marker, color=colour, markersize=size, label=test)
    axes.set_yticks(range(len(names)), [plain(name, 24) for name in names])
    axes.grid(axis="y", color="#F0F0F0", linewidth=0.5)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, handletextpad=0.1)
    contig_axis(axes, genome, vertical=False)
    caption = "A signal that changes the variance or shape may change the mean too."
    return _embed(figure, "Where the signals lie", caption)


def hotspot_panel(leads: pd.DataFrame, fdr: float) -> tuple[ReportPanel, dict[str, int]]:
    """Draw `plot hotspots` without its title, and count the genes at each hotspot."""
    figure, hotspots = hotspot_figure(genome_map(leads), fdr, None, HOTSPOTS_NAMED)
    figure.suptitle("")
    caption = (
        "A peak counts the genes that have a QTL there. Genes that are expressed together pass the dashed "
        "line more easily, and a batch that is not among the covariates can look like a hotspot."
    )
    return _embed(figure, "Hotspots", caption), hotspots

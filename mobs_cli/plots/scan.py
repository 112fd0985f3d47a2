"""`plot scan`: a Manhattan or locus plot, and the histogram of P_NULL."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.regions import parse_regions
from mobs_cli.io.results.reader import read_result
from mobs_cli.io.tables.cells import some
from mobs_cli.plots.canvas import BLUE, DARK, GREY, RED, SKY, WIDTH, Picture, canvas, plain
from mobs_cli.plots.summaries import check_whole
from mobs_cli.plots.thinning import HIT, NO_CONTIG, Lead, ScanPoints, lay_out
from mobs_cli.runtime.output import input_name
from mobs_cli.runtime.progress import Progress

AXIS_NAMES = {"LOG10_BF": "log10 Bayes factor", "P_NULL": "-log10 P_NULL", "P_LINEAR": "-log10 P_LINEAR"}
LETTERS_ACROSS = 85


@dataclass(frozen=True)
class ScanPlotJob:
    result: str
    column: str = "LOG10_BF"
    region: tuple[str, ...] = ()
    gene: str | None = None
    threshold: float | None = None


def _name_contigs(axes: Axes, names: list[str], edges: np.ndarray) -> None:
    """As many names as fit without touching."""
    ticks, free = {}, -np.inf
    for name, start, end in zip(names, edges, edges[1:], strict=False):
        label, middle = plain(name.removeprefix("chr") or name, 12), (start + end) / 2
        reach = (len(label) + 0.7) / 2 * edges[-1] / LETTERS_ACROSS
        if end > start and middle - reach >= free:
            ticks[middle], free = label, middle + reach
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set(xlim=(0, edges[-1]), xlabel="Chromosome")


def _x_axis(axes: Axes, points: np.ndarray, names: list[str]) -> np.ndarray:
    if np.ptp(points["contig"]):
        x, edges = lay_out(points)
        _name_contigs(axes, names, edges)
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


def _lead(found: ScanPoints, job: ScanPlotJob) -> Lead:
    """Where there is nothing to draw, says why."""
    if found.lead:
        return found.lead
    if not found.read:
        problem = "it has no rows: check the screen's regions, filters and --max-p-null"
    elif found.histogram.any():
        problem = f"no row has a value for {job.column}: choose another --column"
    else:
        problem = (
            f"no row is of {' and '.join(filter(None, [job.gene, ', '.join(job.region)]))} (it has "
            f"{some(list(found.genes))} on {some(list(found.contigs))}): check --gene and --region"
        )
    raise MobsError(f"{input_name(job.result)}: {problem}")


def draw_scan(figure: Figure, found: ScanPoints, job: ScanPlotJob) -> None:
    lead, genes = _lead(found, job), [gene for gene, shown in found.genes.items() if shown]
    figure.set_size_inches(WIDTH, 2.9)
    left, right = figure.subplots(1, 2, width_ratios=[3.4, 1])
    _manhattan(left, found, f"top: {plain(lead.name, 28)}" + f", {plain(lead.gene, 20)}" * (len(genes) > 1))
    if job.threshold is not None:
        left.axhline(job.threshold, color=DARK, linestyle="--", linewidth=0.7)
    left.set_ylabel(AXIS_NAMES[job.column])
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, handletextpad=0.1)
    _histogram(right, found.histogram)
    total = found.histogram.sum()
    if len(genes) == 1:
        figure.suptitle(f"{plain(genes[0], 60)}: {total:,} variant{'s' * int(total != 1)}")
    else:
        figure.suptitle(f"{len(genes):,} genes: {total:,} gene-variant pairs")


def plot_scan(job: ScanPlotJob, picture: Picture) -> None:
    with canvas(picture, [job.result]) as figure:
        found = ScanPoints(
            job.column, [region for text in job.region for region in parse_regions(text)], job.gene
        )
        with Progress("reading") as progress:
            for batch in read_result(job.result):
                found.add(batch)
                progress.advance(len(batch), None)
        check_whole(job.result, found.read)
        draw_scan(figure, found, job)

"""Draw `plot locus`: a gene's window, its signals, and the tests of shape with and without them."""

import logging
import os
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.analyses.cis.locus.view import LocusView, ShapeTrack, locus_view
from mobs_cli.analyses.reopen import study_job
from mobs_cli.engine.results import GeneTable, as_study
from mobs_cli.errors import MobsError
from mobs_cli.io.gwas import read_gwas_region
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    FilePath,
    genotype_names,
    new_figure,
    plain,
    styled,
)

log = logging.getLogger(__name__)

SIGNAL_COLOURS = (RED, BLUE, GREEN, PURPLE, ORANGE, SKY)
MARKERS = "osv^"
LINKAGE_EDGES = (0, 0.2, 0.4, 0.6, 0.8, 1)
LINKAGE_COLOURS = ListedColormap(["#C8C8C8", *colormaps["viridis_r"]([0.1, 0.4, 0.68, 0.97])])
MB = 1e6


def _name(site: str) -> str:
    chrom, position, name, _, _ = site.split("\t")
    return plain(f"{chrom}:{position}" if name == "." else name, 24)


def _colour(number: int) -> str:
    return SIGNAL_COLOURS[number % len(SIGNAL_COLOURS)]


def _by_linkage(axes: Axes, x: np.ndarray, y: np.ndarray, linkage: np.ndarray) -> PathCollection:
    """Draw variants in the colours of their r² with the lead, the most closely linked on top."""
    order = np.argsort(linkage, kind="stable")
    scale = BoundaryNorm(LINKAGE_EDGES, LINKAGE_COLOURS.N)
    return axes.scatter(
        x[order], y[order], 7, linkage[order], cmap=LINKAGE_COLOURS, norm=scale, linewidths=0, rasterized=True
    )


def _gwas(along: Axes, against: Axes, view: LocusView, path: str) -> None:
    """Draw a GWAS along the window, and against the gene's own p-values at the variants that both have."""
    sites = pd.DataFrame(
        [site.upper().split("\t")[3:] for site in view.sites], columns=["ALLELE1", "ALLELE2"]
    )
    sites = sites.assign(POS=view.positions, PLACE=range(len(sites)))
    either_order = pd.concat([sites, sites.rename(columns={"ALLELE1": "ALLELE2", "ALLELE2": "ALLELE1"})])
    gwas = read_gwas_region(path, view.sites[0].partition("\t")[0], *view.positions[[0, -1]].tolist())
    gwas = gwas.merge(either_order.drop_duplicates(["POS", "ALLELE1", "ALLELE2"]), how="left")
    shared, others = gwas[gwas.PLACE.notna()], gwas[gwas.PLACE.isna()]
    if shared.empty:
        raise MobsError(f"{path}: it has no variant of this window: check its genome build and its alleles")
    place, log_p = shared.PLACE.to_numpy(int), shared.LOG10_P.to_numpy()
    along.plot(
        others.POS / MB, others.LOG10_P, "x", color=GREY, markersize=2, mew=0.4, rasterized=True, zorder=0
    )
    for axes, x in ((along, view.positions / MB), (against, view.mean_log_p)):
        _by_linkage(axes, x[place], log_p, view.linkage[place])
        axes.set(ylabel="GWAS -log10 p", ylim=(0, 1.12 * max(gwas.LOG10_P.max(), 4)))
        _mark_leads(
            axes, view, {at: (x[at], height) for at, height in zip(place.tolist(), log_p, strict=True)}
        )
    crosses = " (\u00d7: others)" * bool(len(others))
    along.set_title(f"The GWAS, with {len(set(place)):,} of the {len(sites):,} variants{crosses}")
    against.set_title("Against the gene's -log10 p")


def _mark_leads(axes: Axes, view: LocusView, points: dict[int, tuple[float, float]]) -> None:
    """Mark the lead and number the signals, if they are among `points`, which gives x and y by variant."""
    if top := points.get(view.lead):
        axes.plot(*top, "*", color=DARK, markersize=9, markeredgecolor="white", markeredgewidth=0.4)
    for number, signal in enumerate(view.signals):
        if not (point := points.get(view.sites.index(signal.site))):
            continue
        axes.plot(
            *point, "D", color=_colour(number), markersize=5, markeredgecolor="white", markeredgewidth=0.6
        )
        side = 1 if number % 2 == 0 else -1  # neighbouring leads are common
        axes.annotate(
            str(number + 1),
            point,
            (8 * side, 3),
            textcoords="offset points",
            color=_colour(number),
            fontweight="bold",
            ha="center",
            bbox={"boxstyle": "circle,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.85},
        )


def _means(axes: Axes, view: LocusView) -> None:
    """Draw each variant's own test of the mean."""
    points = _by_linkage(axes, view.positions / MB, view.mean_log_p, view.linkage)
    _mark_leads(axes, view, dict(enumerate(zip(view.positions / MB, view.mean_log_p, strict=True))))
    axes.set(ylabel="-log10 p", ylim=(0, 1.12 * max(view.mean_log_p.max(), 4)))
    axes.set_title("Change in the mean, one variant at a time, coloured by linkage to the lead")
    inset = axes.inset_axes((1.015, 0.05, 0.022, 0.9))
    axes.figure.colorbar(points, cax=inset, format="{x:g}").outline.set_visible(False)
    inset.set_title("r²", loc="center", pad=4)
    inset.tick_params(length=0, pad=2)


def _sets(axes: Axes, view: LocusView) -> None:
    """Draw each signal's credible set."""
    for number, signal in enumerate(view.signals):
        members = [line.split("\t") for line in signal.members.split("\n")[:-1]]
        x, pip = np.array([(int(cells[1]) / MB, float(cells[-1])) for cells in members]).T
        size = f"{len(members):,} variant{'s' * (len(members) > 1)}"
        label = (
            f"{number + 1}  {signal.kind}: {_name(signal.site)}\n    P = {signal.p_signal:.2g}, set of {size}"
        )
        axes.vlines(x, 0, pip, color=_colour(number), linewidth=0.5, rasterized=len(x) > 500)
        marker = MARKERS[number % len(MARKERS)]
        axes.plot(x, pip, marker, color=_colour(number), markersize=3.5, label=label, rasterized=len(x) > 500)
    axes.set(ylabel="Probability", ylim=(0, 1.08 if not view.signals else None))
    axes.set_title(f"95% credible sets of the signals with P up to {view.threshold:.2g}")
    if not view.signals:
        axes.text(
            0.5, 0.5, "No signal: this is not an eGene", transform=axes.transAxes, ha="center", color=GREY
        )


def _shape(axes: Axes, view: LocusView, track: ShapeTrack, colour: str, title: str) -> None:
    """Draw each variant's test of variance and shape, and ring the one whose genotypes are shown."""
    x = view.positions / MB
    axes.plot(x, track.log_p, "o", color=colour, markersize=2.4, alpha=0.7, rasterized=True)
    shown = (x[view.shape_lead], track.log_p[view.shape_lead])
    axes.plot(*shown, "o", markersize=7, markerfacecolor="none", markeredgecolor=DARK, markeredgewidth=0.8)
    top = max(view.before.log_p.max(), view.after.log_p.max(), 4)
    axes.set(ylabel="-log10 p", ylim=(0, 1.12 * top), title=title)


def _genotypes(axes: Axes, view: LocusView, variant: int, y: np.ndarray, colour: str) -> None:
    """Draw each sample, with each genotype's mean and SD."""
    calls, rng = view.calls[variant], np.random.default_rng(0)
    ref, alt = view.sites[variant].split("\t")[3:]
    levels, labels = np.unique(calls[calls >= 0]).tolist(), []
    for level in levels:
        values = y[calls == level]
        x = level + rng.uniform(-0.27, 0.27, len(values))
        axes.plot(x, values, "o", color=colour, markersize=1.9, alpha=0.65, rasterized=True)
        labels.append(genotype_names(ref, alt)[min(level, 2)])
        if len(values) > 1:
            sd = values.std(ddof=1)
            axes.errorbar(level, values.mean(), sd, fmt="o", color=DARK, markersize=3, linewidth=1)
            labels[-1] += f"\nSD {sd:.2f}"
    axes.set_xticks(levels, labels)
    axes.set(xlim=(levels[0] - 0.5, levels[-1] + 0.5), ylabel="Normal score")


def _draw(view: LocusView, zoom: int | None, gwas: str | None) -> Figure:
    heights = [1.1] * bool(gwas) + [1.25, 1, 1, 1]
    figure = new_figure(7.2 * sum(heights) / 4.25)
    rows = figure.subplots(len(heights), 2, width_ratios=[2.7, 1], height_ratios=heights)
    (means, lead), (sets, legend), (before, phantom), (after, left) = rows[-4:]
    if gwas:
        _gwas(rows[0, 0], rows[0, 1], view, gwas)
    _means(means, view)
    _sets(sets, view)
    removed = f"{view.removed} mean signal{'s' * (view.removed != 1)}"
    kind = f" ({view.after.kind})" if view.after.p <= 0.05 else ""
    titles = (
        f"Change in variance or shape, as measured: P = {view.before.p:.2g} for the window",
        (
            f"The same with {removed} removed"
            if view.removed
            else "The same, as there is no mean signal to remove"
        )
        + f": P_SHAPE = {view.after.p:.2g}{kind}",
    )
    _shape(before, view, view.before, ORANGE, titles[0])
    _shape(after, view, view.after, BLUE, titles[1])
    first, last = view.positions[[0, -1]] / MB
    if zoom:
        centre = view.positions[view.lead]
        first, last = max(first, (centre - zoom) / MB), min(last, (centre + zoom) / MB)
    margin = max(0.01 * (last - first), 1 / MB)
    for axes in rows[:, 0]:
        axes.axvline(view.anchor / MB, color=GREY, linestyle=":", linewidth=0.8, zorder=0)
        axes.set_xlim(first - margin, last + margin)
        axes.ticklabel_format(axis="x", useOffset=False, style="plain")
        axes.tick_params(labelbottom=axes is after)
    chrom = plain(view.sites[0].partition("\t")[0])
    after.set_xlabel(f"Position on {chrom} (Mb). The dotted line is the gene's start")

    _genotypes(lead, view, view.lead, view.before.y, GREY)
    lead.set_title(f"Lead (star): {_name(view.sites[view.lead])}")
    for axes, track, colour in ((phantom, view.before, ORANGE), (left, view.after, BLUE)):
        _genotypes(axes, view, view.shape_lead, track.y, colour)
        axes.set_title(f"Ringed: {_name(view.sites[view.shape_lead])}")
    legend.axis("off")
    handles, labels = sets.get_legend_handles_labels()
    if handles:
        many = len(handles) > 4  # then one line each, in smaller type
        labels = [label.partition("\n")[0] if many else label for label in labels]
        box = legend.legend(
            handles,
            labels,
            loc="center left",
            bbox_to_anchor=(-0.32, 0.5),
            handletextpad=0,
            fontsize=7 - many,
        )
        box.set_in_layout(False)
    figure.suptitle(f"{plain(view.gene, 56)}: P_GENE = {view.p_gene:.2g}")
    return figure


@styled()
def draw_locus_job(job: CisJob, study: GeneTable | None, zoom: int | None, gwas: FilePath | None) -> Figure:
    """Draw the job's one gene, with the threshold of a `study` that must have the same p-values."""
    if (family := job.settings.family) != "gaussian":
        raise MobsError(
            f"a locus can't be drawn for --family {family}, which has no signals: give the counts and the "
            "genotypes with --transform rank-normal, and no --family"
        )
    job = replace(job, settings=replace(job.settings, locus=LocusSettings(independent=True)))
    view = locus_view(job, study)
    if study is None:
        log.info(
            f"signals are those with P up to {view.threshold:g}: for a study's own threshold, give --result"
        )
    return _draw(view, zoom, None if gwas is None else os.fspath(gwas))


def draw_locus(
    study: GeneTable | FilePath, gene: str, *, zoom: int | None = None, gwas: FilePath | None = None
) -> Figure:
    """Draw a gene of a `cis` study: its signals, their credible sets, and shape with and without them.

    The study's inputs are read again. `zoom` keeps so many bases each side of the lead, and `gwas` names a
    file of summary statistics to draw above the gene.
    """
    study = as_study(study)
    if study.summary["command_name"] != "cis":
        raise MobsError(f"{study.name}: a locus is a window of `mobs cis`: give a study of that command")
    return draw_locus_job(study_job(study, gene), study, zoom, gwas)

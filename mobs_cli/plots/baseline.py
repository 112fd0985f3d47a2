"""Draw `plot baseline`: the data against the fitted mixture, and the chains' traces."""

import os

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from mobs_cli.engine.baseline.stored import Baseline, load_baseline
from mobs_cli.plots.canvas import BLUE, FilePath, new_figure, plain, styled
from mobs_cli.plots.response import MODES_IN_A_ROW, ResponseView, draw_modes
from mobs_cli.stats.mixture.diagnostics import traces

TRACE_NAMES = {"log_likelihood": "Log-likelihood", "weight_entropy": "Entropy of weights"}


def _fits(part: SubFigure, view: ResponseView, rows: int, columns: int) -> None:
    """Draw a histogram and the fitted density for each column of the response."""
    everyone = np.ones(len(view.values), bool)
    for gene, name in enumerate(view.genes):
        axes = part.add_subplot(rows, columns, gene + 1)
        view.histogram(axes, gene, everyone, view.draws, BLUE)
        if len(view.genes) > 1:
            axes.set_title(plain(name, 22))
    part.legend(*part.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    part.supxlabel(view.unit)
    part.supylabel("Density")


def _traces(part: SubFigure, baseline: Baseline) -> None:
    """Draw a line for each chain, in a panel for each traced quantity."""
    diagnostics = baseline.diagnostics
    chains = min(diagnostics.get("chains", 1), len(baseline.draws))
    colours = colormaps["viridis"](np.linspace(0, 0.9, chains))
    # One component has no weights to trace.
    panels = part.subplots(min(baseline.hyper.components, 2), sharex=True, squeeze=False)[:, 0]
    for axes, (name, trace) in zip(panels, traces(baseline.family(), baseline.draws).items(), strict=False):
        for chain, colour in enumerate(colours):
            kept = trace[chain::chains]
            sweeps = diagnostics.get("burn_in", 0) + diagnostics.get("thin", 1) * np.arange(1, len(kept) + 1)
            axes.plot(sweeps, kept, "-" if len(kept) > 1 else "o", color=colour, linewidth=0.5, markersize=3)
        axes.set_ylabel(TRACE_NAMES[name])
    mixing = "too short to judge"
    if diagnostics.get("rhat") is not None:
        mixing = f"R-hat {diagnostics['rhat']:.2f}, ESS {diagnostics['ess']:.0f}"
    panels[0].set_title(f"{chains} chain{'s' * (chains > 1)}: {mixing}")
    panels[-1].set_xlabel("Sweep")
    panels[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    part.align_ylabels()


@styled()
def draw_baseline(baseline: Baseline | FilePath) -> Figure:
    """Draw the data of a baseline, or of its file, against the fitted density, beside the chains' traces."""
    if not isinstance(baseline, Baseline):
        baseline = load_baseline(os.fspath(baseline))
    view = ResponseView(baseline)
    columns = 1 if len(view.genes) < 3 else 2
    rows = -(-len(view.genes) // columns)
    height = max(3.2, 1.2 * rows + 0.9)
    figure = new_figure(height)
    top: Figure | SubFigure = figure
    if reduction := baseline.response.reduction:
        more = 1.8 * -(-len(view.genes) // MODES_IN_A_ROW) + 0.3
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, more]).flat
        draw_modes(bottom, reduction)
        figure.set_figheight(height + more)
    left, right = top.subfigures(1, 2, squeeze=False, width_ratios=[1.35, 1]).flat
    _fits(left, view, rows, columns)
    _traces(right, baseline)
    figure.suptitle(
        f"{plain(baseline.gene, 56)}: {len(view.values):,} samples, k = {baseline.hyper.components}"
    )
    return figure

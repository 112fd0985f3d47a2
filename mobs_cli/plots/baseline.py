"""`plot baseline`: the data against the fitted mixture, and the chains' traces."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from mobs_cli.engine.baseline.stored import Baseline, load_baseline
from mobs_cli.plots.canvas import BLUE, WIDTH, Picture, canvas, plain
from mobs_cli.plots.objects import MODES_IN_A_ROW, draw_modes
from mobs_cli.plots.response import ResponseView
from mobs_cli.stats.mixture.diagnostics import traces

TRACE_NAMES = {"log_likelihood": "Log-likelihood", "weight_entropy": "Entropy of weights"}


def _fits(part: SubFigure, view: ResponseView, rows: int, columns: int) -> None:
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
    found = baseline.diagnostics
    chains = min(found.get("chains", 1), len(baseline.draws))
    colours = colormaps["viridis"](np.linspace(0, 0.9, chains))
    # One component has no weights to trace.
    panels = part.subplots(min(baseline.hyper.components, 2), sharex=True, squeeze=False)[:, 0]
    for axes, (name, trace) in zip(panels, traces(baseline.family(), baseline.draws).items(), strict=False):
        for chain, colour in enumerate(colours):
            own = trace[chain::chains]
            sweeps = found.get("burn_in", 0) + found.get("thin", 1) * np.arange(1, len(own) + 1)
            axes.plot(sweeps, own, "-" if len(own) > 1 else "o", color=colour, linewidth=0.5, markersize=3)
        axes.set_ylabel(TRACE_NAMES[name])
    mixing = "too short to judge"
    if found.get("rhat") is not None:
        mixing = f"R-hat {found['rhat']:.2f}, ESS {found['ess']:.0f}"
    panels[0].set_title(f"{chains} chain{'s' * (chains > 1)}: {mixing}")
    panels[-1].set_xlabel("Sweep")
    panels[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    part.align_ylabels()


def draw_baseline(figure: Figure, baseline: Baseline) -> None:
    view = ResponseView(baseline)
    columns = 1 if len(view.genes) < 3 else 2
    rows = -(-len(view.genes) // columns)
    height = max(3.2, 1.2 * rows + 0.9)
    top: Figure | SubFigure = figure
    if reduction := baseline.response.reduction:
        more = 1.8 * -(-len(view.genes) // MODES_IN_A_ROW) + 0.3
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, more]).flat
        draw_modes(bottom, reduction)
        height += more
    figure.set_size_inches(WIDTH, height)
    left, right = top.subfigures(1, 2, squeeze=False, width_ratios=[1.35, 1]).flat
    _fits(left, view, rows, columns)
    _traces(right, baseline)
    figure.suptitle(
        f"{plain(baseline.gene, 56)}: {len(view.values):,} samples, k = {baseline.hyper.components}"
    )


def plot_baseline(path: str, picture: Picture) -> None:
    with canvas(picture, [path]) as figure:
        draw_baseline(figure, load_baseline(path))

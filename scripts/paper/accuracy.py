"""Figure 1: ROC curves and their areas under the six simulation models."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mobs_cli.runtime.progress import Progress
from mobs_cli.simulate import models
from paper.comparison import METHODS, Comparison
from paper.replicates import draw_replicate
from paper.roc import roc_area, roc_curve
from paper.run import STYLES, Run, legend_below, panels, summarise

FALSE_RATES = np.linspace(0, 1, 501)


def components(model: int) -> int:
    """The paper's choice of k."""
    return 3 if models.kind(model) == "linear" else 7


def _replicate(run: Run, model: int, number: int) -> tuple[list[float], list[np.ndarray]]:
    n, p = (100, 60) if run.tiny else (200, 2000)
    x, y, causal = draw_replicate(model, n, p, run.rng(model, number))
    scores = Comparison(components(model), run.schedule).scores(x, y, run.seed + number)
    return [roc_area(row, causal) for row in scores], [roc_curve(row, causal, FALSE_RATES) for row in scores]


def _plot(figure: Figure, curves: dict[int, np.ndarray]) -> None:
    axes = panels(figure, 2, 3, height=4.8)
    for axis, (model, rates) in zip(axes.T.flat, curves.items(), strict=True):
        for method, rate in zip(METHODS, rates, strict=True):
            axis.plot(FALSE_RATES, rate, label=method, **STYLES[method])
        block = "correlated" if models.is_correlated(model) else "uncorrelated"
        axis.set_title(f"Model {model}: {models.kind(model)}, {block}")
        axis.set(xlabel="False-positive rate", ylabel="True-positive rate", xlim=(-0.02, 1))
        axis.set_ylim(0 if models.kind(model) == "mixture" else 0.5, 1.01)
    legend_below(figure)


def reproduce(run: Run) -> None:
    replicates = 2 if run.tiny else 100
    tables, curves = {}, {}
    with Progress("accuracy", "replicates") as progress:
        for model in models.MODELS:
            results = []
            for number in range(replicates):
                results.append(_replicate(run, model, number))
                progress.advance(1, (model - 1 + len(results) / replicates) / len(models.MODELS))
            areas, rates = map(np.array, zip(*results, strict=True))
            tables[model], curves[model] = summarise(areas, METHODS), rates.mean(axis=0)
    run.save_table("roc-areas", pd.concat(tables, names=["MODEL"]).reset_index(level=0))
    points = {
        m: pd.DataFrame({"FPR": FALSE_RATES, **dict(zip(METHODS, c, strict=True))}) for m, c in curves.items()
    }
    run.save_table("roc-curves", pd.concat(points, names=["MODEL"]).reset_index(level=0), show=False)
    with run.figure("roc") as figure:
        _plot(figure, curves)

"""Figure 1: ROC curves and their areas under the six simulation models."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mobs_cli.runtime.progress import Progress
from mobs_cli.simulate import responses
from paper.comparison import METHODS, Comparison, screen_scores, without_control
from paper.replicates import Replicate, draw_replicate
from paper.rivals import RIVALS
from paper.roc import roc_area, roc_curve
from paper.run import STYLES, Run, legend_below, panels, summarise

FALSE_RATES = np.linspace(0, 1, 501)
STARTING_KAPPA = np.array([3, 1, 1, 1]) / 6  # of Algorithm 1
KAPPA_MODEL, KAPPA_REPLICATES = 3, 30


def components(model: int) -> int:
    """The paper's choice of k."""
    return 3 if responses.kind(model) == "linear" else 7


def _data(run: Run, model: int, number: int) -> Replicate:
    n, p = (100, 60) if run.tiny else (200, 2000)
    return draw_replicate(model, n, p, run.rng(model, number))


def _replicate(run: Run, model: int, number: int) -> tuple[list[float], list[np.ndarray]]:
    x, y, causal = _data(run, model, number)
    scores = Comparison(components(model), run.schedule).scores(x, y, run.seed + number)
    return [roc_area(row, causal) for row in scores], [roc_curve(row, causal, FALSE_RATES) for row in scores]


def _kappa_areas(run: Run, number: int) -> list[float]:
    x, y, causal = _data(run, KAPPA_MODEL, number)
    baseline = Comparison(components(KAPPA_MODEL), run.schedule).baseline(y, run.seed + number)
    ways = ((without_control(baseline), None), (baseline, STARTING_KAPPA), (baseline, None))
    return [roc_area(screen_scores(fitted, x, kappa)[0], causal) for fitted, kappa in ways]


def compare_kappas(run: Run) -> None:
    """P_NULL's areas where Algorithm 1 does worst, with three ways to set kappa."""
    areas = np.array([_kappa_areas(run, number) for number in range(2 if run.tiny else KAPPA_REPLICATES)])
    table = summarise(areas, ("Algorithm 1", "fixed", "with the permuted control"))
    run.save_table("kappa", table)
    run.verdict(table.MINUS_MOBS[1:] > 0.01, "in model 3, P_NULL ranks better with kappa fixed or controlled")


def _judge(run: Run, tables: dict[int, pd.DataFrame]) -> None:
    area = pd.DataFrame({model: table.set_index("METHOD").MEAN for model, table in tables.items()}).T
    best = area[list(RIVALS)].max(axis=1)
    run.verdict(area["MOBS-BF"] > best - 0.01, "LOG10_BF is within 0.01 of the best rival in every model")
    run.verdict((best - 0.02 < area.MOBS).drop([3, 4]), "P_NULL is within 0.02, but for single-index models")
    run.verdict(best - 0.06 < area.MOBS, "P_NULL is within 0.06 in every model")
    run.verdict(
        area.drop(columns="SIS").min(axis=1)[[5, 6]] > area.SIS[[5, 6]] + 0.05, "SIS loses on mixtures"
    )
    run.verdict(
        (area.FUSEDK < area.SIS)[[1, 2, 3, 4]], "FUSEDK is behind SIS on linear and single-index models"
    )
    run.verdict(area.JYL > area.SIS - 0.02, "JYL is never 0.02 behind SIS")


def _plot(figure: Figure, curves: dict[int, np.ndarray]) -> None:
    axes = panels(figure, 2, 3, height=4.8)
    for axis, (model, rates) in zip(axes.T.flat, curves.items(), strict=True):
        for method, rate in zip(METHODS, rates, strict=True):
            axis.plot(FALSE_RATES, rate, label=method, **STYLES[method])
        block = "correlated" if responses.is_correlated(model) else "uncorrelated"
        axis.set_title(f"Model {model}: {responses.kind(model)}, {block}")
        axis.set(xlabel="False-positive rate", ylabel="True-positive rate", xlim=(-0.02, 1))
        axis.set_ylim(0 if responses.kind(model) == "mixture" else 0.5, 1.01)
    legend_below(figure)


def reproduce(run: Run) -> None:
    replicates = 2 if run.tiny else 100
    tables, curves = {}, {}
    with Progress("accuracy", "replicates") as progress:
        for model in responses.MODELS:
            results = []
            for number in range(replicates):
                results.append(_replicate(run, model, number))
                progress.advance(1, (model - 1 + len(results) / replicates) / len(responses.MODELS))
            areas, rates = map(np.array, zip(*results, strict=True))
            tables[model], curves[model] = summarise(areas, METHODS), rates.mean(axis=0)
    run.save_table("roc-areas", pd.concat(tables, names=["MODEL"]).reset_index(level=0))
    _judge(run, tables)
    points = {
        m: pd.DataFrame({"FPR": FALSE_RATES, **dict(zip(METHODS, c, strict=True))}) for m, c in curves.items()
    }
    run.save_table("roc-curves", pd.concat(points, names=["MODEL"]).reset_index(level=0), show=False)
    with run.figure("roc") as figure:
        _plot(figure, curves)

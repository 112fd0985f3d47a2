"""Figure 2: CPU time against the number of samples and of predictors, on model 1."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from paper.accuracy import components
from paper.comparison import Comparison
from paper.replicates import draw_replicate
from paper.rivals import RIVALS, Rival
from paper.run import STYLES, Run, legend_below, panels

MODEL = 1
SIZES = {
    "N": [(n, 2500) for n in (100, 200, 400, 800, 1600)],
    "P": [(250, p) for p in (2500, 5000, 10_000, 20_000, 40_000)],
}
TINY_SIZES = {"N": [(40, 50), (80, 50)], "P": [(40, 50), (40, 100)]}
REPEATS, LONG_SECONDS = 3, 1.0


def _cpu_seconds(work: Callable[[], object]) -> float:
    """The least of a few runs, or one run of slow work."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < LONG_SECONDS:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _measure(run: Run, n: int, p: int) -> dict[str, float]:
    x, y, _ = draw_replicate(MODEL, n, p, run.rng(n, p))
    mobs = partial(Comparison(components(MODEL), run.schedule).mobs_scores, seed=run.seed)
    screeners: dict[str, Rival] = {"MOBS": mobs, **RIVALS}
    return {name: _cpu_seconds(partial(score, x, y)) for name, score in screeners.items()}


def _exponents(table: pd.DataFrame, varied: str) -> pd.Series:
    """The power of the size by which time grows, over the three largest sizes."""
    logs = np.log(table.tail(3))
    return logs[["MOBS", *RIVALS]].apply(lambda times: np.polyfit(logs[varied], times, 1)[0])


def _plot(figure: Figure, tables: dict[str, pd.DataFrame]) -> None:
    axes = panels(figure, 1, 2, height=2.9)
    for axis, (varied, table) in zip(axes, tables.items(), strict=True):
        for method in ("MOBS", *RIVALS):
            axis.loglog(
                table[varied], table[method], marker="o", markersize=4, label=method, **STYLES[method]
            )
        label = f"Samples (p = {table.P[0]:,})" if varied == "N" else f"Predictors (n = {table.N[0]:,})"
        axis.set(xlabel=label, ylabel="CPU seconds")
        axis.set_xticks(table[varied], [f"{size:,}" for size in table[varied]])
        axis.set_xticks([], minor=True)
        axis.yaxis.set_major_formatter("{x:g}")
        axis.set_yticks([], minor=True)
    legend_below(figure)


def reproduce(run: Run) -> None:
    tables = {
        varied: pd.DataFrame([{"N": n, "P": p, **_measure(run, n, p)} for n, p in sizes])
        for varied, sizes in (TINY_SIZES if run.tiny else SIZES).items()
    }
    run.save_table("timing", pd.concat(tables, names=["VARIED"]).reset_index(level=0))
    exponents = pd.DataFrame({varied: _exponents(table, varied) for varied, table in tables.items()})
    run.save_table("timing-exponents", exponents.T.reset_index(names="VARIED"))
    run.verdict(exponents.loc["MOBS"] < 1.3, "MOBS's time grows about linearly in n and in p, or less")
    run.verdict(exponents.N["JYL"] > 1.6, "JYL's time grows nearly as the square of n")
    run.verdict(
        tables["N"].MOBS.iloc[-1] < tables["N"].JYL.iloc[-1], "MOBS is faster than JYL at the largest n"
    )
    with run.figure("timing") as figure:
        _plot(figure, tables)

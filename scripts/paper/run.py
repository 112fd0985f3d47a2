"""What the parts share: the settings of a run, and its tables and figures."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mobs_cli.plots.canvas import BLUE, DARK, GREEN, GREY, ORANGE, PURPLE, RED, WIDTH, Picture, canvas
from mobs_cli.runtime.output import Outputs
from mobs_cli.stats.settings import Schedule

STYLES: dict[str, dict[str, Any]] = {
    "MOBS": {"color": DARK, "linewidth": 1.8},
    "MOBS-BF": {"color": GREY, "linestyle": ":"},
    "SIS": {"color": RED},
    "SIRS": {"color": ORANGE, "linestyle": "--"},
    "DCS": {"color": GREEN},
    "FUSEDK": {"color": PURPLE, "linestyle": "-."},
    "JYL": {"color": BLUE, "linestyle": "--"},
}


@dataclass(frozen=True)
class Run:
    data: Path
    out: Path
    tiny: bool
    seed: int
    failed: list[str] = field(default_factory=list)
    """The verdicts of docs/paper.md that this run does not bear out."""

    def verdict(self, holds: Any, text: str) -> None:
        """A tiny run is too short to judge by, so there it is only computed."""
        if not self.tiny:
            print(f"{'holds' if np.all(holds) else 'FAILS'}: {text}", flush=True)
            self.failed.extend([] if np.all(holds) else [text])

    @property
    def schedule(self) -> Schedule:
        """Spelled out, so that the published figures don't move with the product's defaults."""
        if self.tiny:
            return Schedule(chains=4, draws=16, burn_in=40, thin=2)
        return Schedule(chains=16, draws=512, burn_in=1000, thin=20)

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def save_table(self, name: str, table: pd.DataFrame, show: bool = True) -> None:
        text = table.to_csv(sep="\t", index=False, float_format="%.6g", na_rep="nan")
        with Outputs() as outputs:
            outputs.open(str(self.out / f"{name}.tsv")).write(text.encode())
        if show:
            print(f"\n{name}.tsv\n{table.to_string(index=False, float_format='{:.4f}'.format)}", flush=True)

    def figure(self, name: str) -> AbstractContextManager[Figure]:
        return canvas(Picture(str(self.out / f"paper-{name}.png"), dpi=40 if self.tiny else 160), [])


def panels(figure: Figure, rows: int, columns: int, height: float) -> np.ndarray:
    figure.set_size_inches(WIDTH, height)
    return figure.subplots(rows, columns)


def legend_below(figure: Figure) -> None:
    lines, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside lower center", ncols=len(labels))


def standard_error(values: np.ndarray) -> np.ndarray:
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


def summarise(values: np.ndarray, methods: tuple[str, ...]) -> pd.DataFrame:
    """Means of (replicates, methods) values, and of their paired differences from the first, MOBS."""
    differences = values - values[:, :1]
    return pd.DataFrame(
        {
            "METHOD": methods,
            "MEAN": values.mean(axis=0),
            "SE": standard_error(values),
            "MINUS_MOBS": differences.mean(axis=0),
            "MINUS_MOBS_SE": standard_error(differences),
        }
    )

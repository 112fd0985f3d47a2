"""Draw `plot genes`: a QQ plot of a study's gene-level p-values, and MOBS against regression."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from mobs_cli.engine.results import study_prefix
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import GENES
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.table import NO_TEXT
from mobs_cli.io.tables.cells import some
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    RED,
    FilePath,
    new_figure,
    plain,
    styled,
)
from mobs_cli.runtime.output import input_name
from mobs_cli.stats.association.significance import q_values

TESTS = (("P_GENE_MOBS", RED, "^"), ("P_GENE_LINEAR", BLUE, "s"), ("P_GENE", DARK, "o"))
LINEAR_UP_TO = 3.0
TICKS = (0, 1, 2, 3, 5, 10, 20, 50, 100, 300)


def gene_table_path(study: FilePath) -> str:
    """Return the gene table of a study that is named by its prefix or any of its files, or else the name."""
    beside = study_prefix(study) + GENES["cis"].suffix
    is_a_file_of_its_own = os.path.isfile(study) and study_prefix(study) == os.fspath(study)
    return beside if os.path.isfile(beside) and not is_a_file_of_its_own else os.fspath(study)


def read_genes(
    study: pd.DataFrame | FilePath, command: str, needed: Sequence[str]
) -> tuple[pd.DataFrame, str]:
    """Return a gene table of `cis` or `trans`, and its name for messages.

    It may be any selection of the rows, also after R or a spreadsheet has saved it.
    """
    table = GENES[command]
    cure = f"give `mobs {command}`'s PREFIX{table.suffix}, with its header"
    if not isinstance(study, pd.DataFrame):
        path = gene_table_path(study)
        return table.read_saved(path, needed, cure), input_name(path)
    genes = study.rename(columns={"#GENE": "GENE"})
    genes = genes if "GENE" in genes else genes.reset_index(names="GENE")
    if absent := [name for name in needed if name not in genes]:
        raise MobsError(f"the table: no column {some(absent)}: give the gene table of `{command}`")
    return table.typed(genes), "the table"


def _heights(p: np.ndarray) -> np.ndarray:
    return -np.log10(np.maximum(p, SMALLEST))


def _compress(axes: Axes, which: str, highest: float) -> None:
    """Make an axis linear near 0 and logarithmic beyond, so that strong genes leave room for the rest."""
    top = 1.1 * max(highest, 1)
    getattr(axes, f"set_{which}scale")("asinh", linear_width=LINEAR_UP_TO)
    axis, ticks = getattr(axes, f"{which}axis"), [tick for tick in TICKS if tick <= top]
    axis.set_ticks(ticks, list(map(str, ticks)))
    axis.set_ticks([], minor=True)
    axes.set(**{f"{which}lim": (-0.12, top)})


def _quantiles(axes: Axes, p: np.ndarray) -> None:
    """Draw a QQ plot of the (tests, genes) p-values, over the band that chance gives."""
    count = p.shape[1]
    rank = np.arange(1, count + 1)
    expected = _heights(rank / (count + 1))
    low, high = (_heights(betaincinv(rank, count + 1 - rank, level)) for level in (0.975, 0.025))
    for values, (name, colour, marker) in zip(p, TESTS, strict=True):
        style = {"color": colour, "markersize": 2.6, "rasterized": count > 2000}
        axes.plot(expected, _heights(np.sort(values)), marker, label=name, **style)
    axes.fill_between(expected, low, high, color="#E3E3E3", linewidth=0, label="no signal, 95%")
    diagonal = np.linspace(0, expected[0], 30)
    axes.plot(diagonal, diagonal, color=GREY, linewidth=0.7, zorder=1.5)
    _compress(axes, "y", max(_heights(p).max(), high[0]))
    axes.set(xlabel="Expected -log10 P", ylabel="Observed -log10 P")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, markerscale=1.5)


def _name_genes(axes: Axes, names: list[str], x: np.ndarray, y: np.ndarray) -> None:
    """Name genes straight above their points, in steps that fall to the right, so that nothing crosses."""
    for step, gene in enumerate(np.argsort(x, kind="stable")):
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "relpos": (0, 0.5), "patchA": None}
        where, frame = (x[gene], 0.98 - 0.037 * step), ("data", "axes fraction")
        style: dict[str, Any] = {"textcoords": frame, "arrowprops": line, "size": 6, "va": "center"}
        axes.annotate(f" {plain(names[gene], 22)}", (x[gene], y[gene]), where, **style)


def _comparison(axes: Axes, genes: np.ndarray, p: np.ndarray, fdr: float, labels: int) -> None:
    """Draw each gene's p-value from MOBS against that from regression, coloured by which finds it."""
    mobs, linear = (q_values(values) <= fdr for values in p[:2])
    y, x = _heights(p[:2])
    groups = (
        ("neither", ~mobs & ~linear, GREY, "o"),
        ("both", mobs & linear, GREEN, "o"),
        ("regression only", linear & ~mobs, BLUE, "s"),
        ("MOBS only", mobs & ~linear, RED, "^"),
    )
    for name, rows, colour, marker in groups:
        style = {"color": colour, "markersize": 4 if marker == "^" else 2.6, "rasterized": rows.sum() > 2000}
        axes.plot(x[rows], y[rows], marker, label=f"{name}: {rows.sum():,}", **style)
    top = max(x.max(), y.max(), 1)
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.7, zorder=1.5)
    for which in "xy":
        _compress(axes, which, top)
    named = [row for row in np.argsort(-y, kind="stable") if mobs[row] and not linear[row]][:labels]
    _name_genes(axes, list(genes[named]), x[named], y[named])
    axes.set(xlabel="Regression: -log10 P_GENE_LINEAR", ylabel="MOBS: -log10 P_GENE_MOBS")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, markerscale=1.5)


@styled()
def draw_genes(study: pd.DataFrame | FilePath, *, fdr: float = 0.05, labels: int = 10) -> Figure:
    """Draw a QQ plot of a `cis` study's genes, and name up to `labels` that only MOBS finds."""
    tests = [name for name, _, _ in TESTS]
    genes, path = read_genes(study, "cis", ["GENE", *tests, "Q_VALUE", "SKIPPED"])
    genes = genes[genes.SKIPPED == NO_TEXT]
    if genes.empty:
        raise MobsError(f"{path}: no gene was tested: see its SKIPPED column")
    p = genes[tests].to_numpy(copy=True).T
    if np.isnan(p).all():
        raise MobsError(f"{path}: it has no gene-level p-values: run `mobs cis` with --permutations")
    p[np.isnan(p)] = 1  # a test that was impossible found nothing
    if len(wrong := np.flatnonzero(((p < 0) | (p > 1)).any(axis=0))):
        raise MobsError(
            f"{path}: gene {genes.GENE.iloc[wrong[0]]} has an impossible p-value: run `mobs cis` again"
        )
    figure = new_figure(3.9)
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.25])
    _quantiles(left, p)
    _comparison(right, genes.GENE.to_numpy(), p, fdr, labels)
    found = (genes["Q_VALUE"] <= fdr).sum()
    figure.suptitle(f"{found:,} eGenes of {len(genes):,} tested, at a false discovery rate of {fdr:g}")
    return figure

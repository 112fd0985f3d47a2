"""Curves, graphs and shapes, drawn back from their coordinates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from mobs_cli.engine.response import Response
from mobs_cli.plots.canvas import BLUE, GREY, RED, plain
from mobs_cli.stats.objects.reduction import Reduction

MODES_IN_A_ROW = 5
EDGES_SHOWN = 8
SHAPES_MAGNIFIED = 3  # as is usual in morphometrics, where the dots would otherwise hide each other


class Shown(NamedTuple):
    coordinates: np.ndarray
    """In SDs from the average object."""
    colour: str
    label: str


def _curves(axes: Axes, reduction: Reduction, objects: np.ndarray, shown: Sequence[Shown]) -> None:
    times = reduction.parts
    for curve, (_, colour, label) in zip(objects, shown, strict=True):
        axes.plot(times, curve[:, 0], color=colour, label=label, linewidth=1)
    if times[0] > 0 and times[-1] > 8 * np.median(times):  # a series of dilutions
        axes.set_xscale("log")
    axes.set_xlabel("Time or dose")


def _graphs(axes: Axes, reduction: Reduction, objects: np.ndarray, shown: Sequence[Shown]) -> None:
    """The edges that differ most."""
    edges = np.argsort(-np.ptp(objects[..., 0], axis=0), kind="stable")[:EDGES_SHOWN]
    for graph, (_, colour, label) in zip(objects, shown, strict=True):
        axes.plot(graph[edges, 0], -np.arange(len(edges)), "o", color=colour, label=label, markersize=3.5)
    axes.set_yticks(-np.arange(len(edges)), [plain(name, 14) for name in reduction.parts[edges]], fontsize=6)
    axes.set_xlabel("Edge weight")


def _shapes(axes: Axes, reduction: Reduction, objects: np.ndarray, shown: Sequence[Shown]) -> None:
    """In three dimensions, seen along the third axis. Nothing says which landmarks are neighbours."""
    axes.plot(*objects[..., :2].transpose(2, 0, 1), color=GREY, linewidth=0.5)
    for shape, (_, colour, label) in zip(objects, shown, strict=True):
        axes.plot(*shape[:, :2].T, "o", color=colour, label=label, markersize=3)
    for name, place in zip(reduction.parts[:30], reduction.mean, strict=False):
        axes.annotate(plain(name, 8), place[:2], (3, 3), textcoords="offset points", fontsize=5)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


_DRAW: dict[str, Callable[[Axes, Reduction, np.ndarray, Sequence[Shown]], None]] = {
    "curve": _curves,
    "graph": _graphs,
    "landmarks": _shapes,
}


def draw_objects(axes: Axes, reduction: Reduction, shown: Sequence[Shown]) -> None:
    objects = reduction.mean + np.tensordot([each.coordinates for each in shown], reduction.modes, 1)
    _DRAW[reduction.kind](axes, reduction, objects, shown)


def draw_groups(axes: Axes, response: Response, groups: Sequence[tuple[np.ndarray, str, str]]) -> None:
    """Each group's mean object, as far as the coordinates keep it. A group is samples, colour and name."""
    if reduction := response.reduction:
        y = response.y.reshape(len(response.y), -1)
        times = SHAPES_MAGNIFIED if reduction.kind == "landmarks" else 1
        draw_objects(axes, reduction, [Shown(times * y[rows].mean(axis=0), *look) for rows, *look in groups])
        magnified = f",\nwith differences drawn {times} times as large" * (times > 1)
        axes.set_title(f"Each group's mean, from {reduction.shares.sum():.0%} of the variance{magnified}")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)


def draw_modes(part: SubFigure, reduction: Reduction) -> None:
    """What each coordinate means: the average object, and those two SDs either way."""
    count = len(reduction.shares)
    for number, (step, share) in enumerate(zip(2 * np.eye(count), reduction.shares, strict=True), 1):
        axes = part.add_subplot(-(-count // MODES_IN_A_ROW), min(count, MODES_IN_A_ROW), number)
        shown = [
            Shown(-step, BLUE, "2 SD below"),
            Shown(0 * step, GREY, "average"),
            Shown(step, RED, "2 SD above"),
        ]
        draw_objects(axes, reduction, shown)
        axes.set_title(f"PC{number}: {share:.0%}")
    part.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)

"""Draw a response's data against its mixture, and draw curves, graphs and shapes from their coordinates."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.response import Response
from mobs_cli.plots.canvas import BLUE, DARK, GREY, RED, plain
from mobs_cli.stats.mixture.densities import binned_density, joint_density
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.objects import Reduction

DRAWS_SHOWN = 512
DRAWS_OF_COUNTS = 64  # their densities are slow, as each sample has its parts
CONTOUR_SHARES = (0.9, 0.5)


class ResponseView:
    """Show a baseline in the units of its adjusted expression. A `gene` is any column of the response."""

    def __init__(self, baseline: Baseline) -> None:
        self.response = response = baseline.response
        self.family = baseline.family()
        self.kinds = self.family.kinds
        shown = min(len(baseline.draws), DRAWS_OF_COUNTS if "count" in self.kinds else DRAWS_SHOWN)
        self.draws = baseline.draws.take(np.random.default_rng(0).choice(len(baseline.draws), shown, False))
        self._y = response.y.reshape(len(response.y), -1)
        self._centre, self._scale = np.atleast_1d(response.centre, response.scale)
        self.values = self._centre + self._scale * self._y
        """Holds the adjusted expression, with shape (samples, genes)."""
        genes = self._y.shape[1]
        names = [column.name for column in response.columns] or response.gene.split("+")
        numbered = [response.gene] if genes == 1 else [f"gene {index + 1}" for index in range(genes)]
        self.genes = names if len(names) == genes else numbered
        self.labels = [column.levels for column in response.columns] or [()] * genes
        """Lists for each gene the levels that its values stand for, if it is binary or a label."""

    @property
    def unit(self) -> str:
        """Name what the values measure, for an axis."""
        if "continuous" not in self.kinds and len(self.kinds) == 1:
            return "Label" if self.labels[0] else "Read count"
        what = "Coordinate" if self.response.reduction else "Value" if self.response.columns else "Expression"
        steps = ["adjusted"] * bool(self.response.cohort.covariate_names and "continuous" in self.kinds)
        steps += [self.response.transform] * (self.response.transform != "none")
        return f"{what} ({', '.join(steps)})" if steps else what

    def _edges(self, gene: int, samples: int) -> np.ndarray:
        """Choose the edges of a histogram's bins."""
        values = self.values[:, gene]
        if self.labels[gene]:
            return np.arange(len(self.labels[gene]) + 1) - 0.5
        spread, quartiles = np.ptp(values), np.ptp(np.quantile(values, [0.25, 0.75]))
        # A little narrower than Freedman and Diaconis's bins, which blur two modes.
        width = np.clip(1.3 * quartiles / samples ** (1 / 3), spread / 70, spread / 12) or 1.0
        if self.kinds[gene] == "count":
            return np.arange(np.floor(values.min()) - 0.5, values.max() + np.ceil(width), np.ceil(width))
        return np.linspace(values.min(), values.min() + (spread or 1), max(round(spread / width), 1) + 1)

    def _grid(self, gene: int, points: int) -> np.ndarray:
        """Space `points` values evenly over a gene's range, on the model's scale."""
        y = self._y[:, gene]
        return np.linspace(y.min() - 0.3, y.max() + 0.3, points)

    def _curves(self, draws: Draws, gene: int, rows: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return x and the (draws, x) densities, smooth for a continuous gene and otherwise in steps."""
        if self.kinds[gene] != "continuous":
            densities = binned_density(self.family, draws, gene, edges, rows)
            return edges.repeat(2)[1:-1], densities.repeat(2, axis=1)
        grid, scale = self._grid(gene, 400), self._scale[gene]
        densities = binned_density(self.family, draws, gene, grid, rows) / scale
        return self._centre[gene] + scale * (grid[1:] + grid[:-1]) / 2, densities

    def _set_ticks(self, axis: Axis, gene: int) -> None:
        if labels := self.labels[gene]:
            axis.set_ticks(range(len(labels)), [plain(label, max(40 // len(labels), 5)) for label in labels])
        else:
            axis.set_major_locator(MaxNLocator(6, integer=self.kinds[gene] == "count", steps=[1, 2, 5, 10]))

    def histogram(self, axes: Axes, gene: int, rows: np.ndarray, draws: Draws, colour: str) -> None:
        """Draw the samples in `rows` against `draws`. Beside a level's draws, the baseline is drawn too."""
        values, edges = self.values[rows, gene], self._edges(gene, len(rows))
        heights = np.histogram(values, edges, density=True)[0]
        axes.stairs(heights, edges, fill=True, color="#D9D9D9", linewidth=0, label="data")
        x, densities = self._curves(draws, gene, rows, edges)
        low, high = np.quantile(densities, [0.025, 0.975], axis=0)
        axes.plot(x, densities.mean(axis=0), color=colour, label="posterior mean", zorder=3)
        axes.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, label="95% credible band")
        if draws is not self.draws:
            overall = self._curves(self.draws, gene, rows, edges)[1].mean(axis=0)
            axes.plot(x, overall, "--", color=DARK, linewidth=0.7, label="baseline")
        axes.margins(x=0)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter("{x:g}")
        self._set_ticks(axes.xaxis, gene)

    def scatter(self, axes: Axes, pair: list[int], rows: np.ndarray, draws: Draws, colour: str) -> None:
        """Draw two genes, with contours that hold `CONTOUR_SHARES` of the posterior and of the baseline."""
        axes.set_xlabel(plain(self.genes[pair[0]], 24))
        if any(self.kinds[gene] != "continuous" for gene in pair):
            self._dots(axes, pair, rows, colour)
            return
        points = np.stack(np.meshgrid(*(self._grid(gene, 70) for gene in pair)), axis=-1)
        x, y = np.moveaxis(self._centre[pair] + self._scale[pair] * points, -1, 0)
        axes.plot(
            *self.values[rows][:, pair].T, "o", color=colour, markersize=2.4, alpha=0.6, rasterized=True
        )
        for shown, ink, style, label in (
            (draws, colour, "-", "posterior"),
            (self.draws, DARK, "--", "baseline"),
        ):
            density = joint_density(self.family, shown, pair, points.reshape(-1, 2)).mean(axis=0)
            falling = np.sort(density)[::-1]
            levels = np.unique(falling[np.searchsorted(falling.cumsum() / falling.sum(), CONTOUR_SHARES)])
            width = 1.2 if style == "-" else 0.6
            axes.contour(
                x, y, density.reshape(x.shape), levels, colors=ink, linestyles=style, linewidths=width
            )
            axes.plot([], [], style, color=ink, linewidth=width, label=f"{label}, 50% and 90%")

    def _dots(self, axes: Axes, pair: list[int], rows: np.ndarray, colour: str) -> None:
        """Draw a pair with a count or label, which has no contours, as jittered dots and a line of means."""
        values = self.values[rows][:, pair]
        widths = [0.3 * (self.kinds[gene] != "continuous") for gene in pair]
        jitter = np.random.default_rng(0).uniform(-1, 1, values.shape) * widths
        axes.plot(*(values + jitter).T, "o", color=colour, markersize=2.4, alpha=0.6, rasterized=True)
        across = self.values[:, pair[0]]
        cuts = np.unique(across if self.labels[pair[0]] else np.quantile(across, [0.2, 0.4, 0.6, 0.8]))
        slices = np.searchsorted(cuts, across)
        for shown, ink, style, label in (
            (rows, colour, "-", "means"),
            (slices >= 0, DARK, "--", "of everyone"),
        ):
            means = [
                self.values[shown & (slices == part)][:, pair].mean(axis=0)
                for part in np.unique(slices[shown])
            ]
            axes.plot(
                *np.transpose(means), style, color=ink, linewidth=1.4 if style == "-" else 0.7, label=label
            )
        self._set_ticks(axes.xaxis, pair[0])
        self._set_ticks(axes.yaxis, pair[1])

    def shares(self, axes: Axes, places: np.ndarray, groups: Sequence[np.ndarray]) -> None:
        """Stack each group's shares of the levels at its place, for a lone binary or label column."""
        labels, codes = self.labels[0], self._y[:, 0].astype(np.intp)
        shares = np.array([np.bincount(codes[rows], minlength=len(labels)) / rows.sum() for rows in groups]).T
        greys = np.linspace(0.85, 0.2, len(labels))
        for label, share, top, grey in zip(labels, shares, shares.cumsum(axis=0), greys, strict=True):
            axes.bar(places, share, 0.7, top - share, color=str(grey), label=plain(label, 12))
        axes.set(ylabel="Share of samples", ylim=(0, 1))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, reverse=True)

    def most_different_pair(self, groups: Sequence[np.ndarray]) -> list[int]:
        """Choose two columns to show: the first two genes, or the traits in which groups differ most."""
        if not self.response.columns or len(self.genes) < 3:
            return [0, 1]
        y = self._y / np.maximum(self._y.std(axis=0), 1e-9)

        def misfit(pair: tuple[int, int]) -> float:
            """Return minus twice the log likelihood that a normal distribution for each group gains."""
            whole = np.cov(y[:, pair].T) + 1e-6 * np.eye(2)
            parts = [(rows.sum(), np.cov(y[rows][:, pair].T)) for rows in groups if rows.sum() >= 10]
            return sum(n * np.log(np.linalg.det(c + 0.05 * whole) / np.linalg.det(whole)) for n, c in parts)

        return list(min(combinations(range(len(self.genes)), 2), key=misfit))


MODES_IN_A_ROW = 5
EDGES_SHOWN = 8
SHAPES_MAGNIFIED = 3  # as is usual in morphometrics, where the dots would otherwise hide each other


class DrawnObject(NamedTuple):
    """Describe one object to draw."""

    coordinates: np.ndarray
    """Counts SDs from the average object, along each mode."""
    colour: str
    label: str


def _curves(axes: Axes, reduction: Reduction, objects: np.ndarray, shown: Sequence[DrawnObject]) -> None:
    times = reduction.parts
    for curve, (_, colour, label) in zip(objects, shown, strict=True):
        axes.plot(times, curve[:, 0], color=colour, label=label, linewidth=1)
    if times[0] > 0 and times[-1] > 8 * np.median(times):  # a series of dilutions
        axes.set_xscale("log")
    axes.set_xlabel("Time or dose")


def _graphs(axes: Axes, reduction: Reduction, objects: np.ndarray, shown: Sequence[DrawnObject]) -> None:
    """Draw the weights of the edges that differ most."""
    edges = np.argsort(-np.ptp(objects[..., 0], axis=0), kind="stable")[:EDGES_SHOWN]
    for graph, (_, colour, label) in zip(objects, shown, strict=True):
        axes.plot(graph[edges, 0], -np.arange(len(edges)), "o", color=colour, label=label, markersize=3.5)
    axes.set_yticks(-np.arange(len(edges)), [plain(name, 14) for name in reduction.parts[edges]], fontsize=6)
    axes.set_xlabel("Edge weight")


def _shapes(axes: Axes, reduction: Reduction, objects: np.ndarray, shown: Sequence[DrawnObject]) -> None:
    """Draw landmarks, seen along any third axis. They are not joined, as nothing names their neighbours."""
    axes.plot(*objects[..., :2].transpose(2, 0, 1), color=GREY, linewidth=0.5)
    for shape, (_, colour, label) in zip(objects, shown, strict=True):
        axes.plot(*shape[:, :2].T, "o", color=colour, label=label, markersize=3)
    for name, place in zip(reduction.parts[:30], reduction.mean, strict=False):
        axes.annotate(plain(name, 8), place[:2], (3, 3), textcoords="offset points", fontsize=5)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


_DRAW: dict[str, Callable[[Axes, Reduction, np.ndarray, Sequence[DrawnObject]], None]] = {
    "curve": _curves,
    "graph": _graphs,
    "landmarks": _shapes,
}


def draw_objects(axes: Axes, reduction: Reduction, shown: Sequence[DrawnObject]) -> None:
    objects = reduction.mean + np.tensordot([each.coordinates for each in shown], reduction.modes, 1)
    _DRAW[reduction.kind](axes, reduction, objects, shown)


def draw_groups(axes: Axes, response: Response, groups: Sequence[tuple[np.ndarray, str, str]]) -> None:
    """Draw each group's mean object, as far as the coordinates keep it. A group is samples, colour, name."""
    if reduction := response.reduction:
        y = response.y.reshape(len(response.y), -1)
        times = SHAPES_MAGNIFIED if reduction.kind == "landmarks" else 1
        draw_objects(
            axes, reduction, [DrawnObject(times * y[rows].mean(axis=0), *look) for rows, *look in groups]
        )
        magnified = f",\nwith differences drawn {times} times as large" * (times > 1)
        axes.set_title(f"Each group's mean, from {reduction.shares.sum():.0%} of the variance{magnified}")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)


def draw_modes(part: SubFigure, reduction: Reduction) -> None:
    """Show what each coordinate means, by the average object and those two SDs either way."""
    count = len(reduction.shares)
    for number, (step, share) in enumerate(zip(2 * np.eye(count), reduction.shares, strict=True), 1):
        axes = part.add_subplot(-(-count // MODES_IN_A_ROW), min(count, MODES_IN_A_ROW), number)
        shown = [
            DrawnObject(-step, BLUE, "2 SD below"),
            DrawnObject(0 * step, GREY, "average"),
            DrawnObject(step, RED, "2 SD above"),
        ]
        draw_objects(axes, reduction, shown)
        axes.set_title(f"PC{number}: {share:.0%}")
    part.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)

"""Panels that set a response's data against draws of its mixture."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.plots.canvas import DARK, plain
from mobs_cli.stats.mixture.densities import binned_density, joint_density
from mobs_cli.stats.mixture.sampler import Draws

DRAWS_SHOWN = 512
DRAWS_OF_COUNTS = 64  # their densities are slow, as each sample has its own
CONTOUR_SHARES = (0.9, 0.5)


class ResponseView:
    """A baseline in the units of its adjusted expression. A `gene` is any column of the response."""

    def __init__(self, baseline: Baseline) -> None:
        self.response = response = baseline.response
        self.family = baseline.family()
        self.kinds = self.family.kinds
        shown = min(len(baseline.draws), DRAWS_OF_COUNTS if "count" in self.kinds else DRAWS_SHOWN)
        self.draws = baseline.draws.take(np.random.default_rng(0).choice(len(baseline.draws), shown, False))
        self._y = response.y.reshape(len(response.y), -1)
        self._centre, self._scale = np.atleast_1d(response.centre, response.scale)
        self.values = self._centre + self._scale * self._y
        """(samples, genes)."""
        genes = self._y.shape[1]
        names = [column.name for column in response.columns] or response.gene.split("+")
        numbered = [response.gene] if genes == 1 else [f"gene {index + 1}" for index in range(genes)]
        self.genes = names if len(names) == genes else numbered
        self.labels = [column.levels for column in response.columns] or [()] * genes
        """For each gene, the levels that its values stand for, if it is binary or a label."""

    @property
    def unit(self) -> str:
        if "continuous" not in self.kinds and len(self.kinds) == 1:
            return "Label" if self.labels[0] else "Read count"
        what = "Coordinate" if self.response.reduction else "Value" if self.response.columns else "Expression"
        steps = ["adjusted"] * bool(self.response.cohort.covariate_names and "continuous" in self.kinds)
        steps += [self.response.transform] * (self.response.transform != "none")
        return f"{what} ({', '.join(steps)})" if steps else what

    def _edges(self, gene: int, samples: int) -> np.ndarray:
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
        """On the model's scale."""
        y = self._y[:, gene]
        return np.linspace(y.min() - 0.3, y.max() + 0.3, points)

    def _curves(self, draws: Draws, gene: int, rows: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
        """x, and each draw's density there: smooth for a continuous gene, and otherwise in steps."""
        if self.kinds[gene] != "continuous":
            densities = binned_density(self.family, draws, gene, edges, rows)
            return edges.repeat(2)[1:-1], densities.repeat(2, axis=1)
        grid, scale = self._grid(gene, 400), self._scale[gene]
        densities = binned_density(self.family, draws, gene, grid, rows) / scale
        return self._centre[gene] + scale * (grid[1:] + grid[:-1]) / 2, densities

    def _mark(self, axis: Axis, gene: int) -> None:
        if labels := self.labels[gene]:
            axis.set_ticks(range(len(labels)), [plain(label, max(40 // len(labels), 5)) for label in labels])
        else:
            axis.set_major_locator(MaxNLocator(6, integer=self.kinds[gene] == "count", steps=[1, 2, 5, 10]))

    def histogram(self, axes: Axes, gene: int, rows: np.ndarray, draws: Draws, colour: str) -> None:
        """The samples in `rows` against `draws`. Beside a level's draws, the baseline is drawn too."""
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
        self._mark(axes.xaxis, gene)

    def scatter(self, axes: Axes, pair: list[int], rows: np.ndarray, draws: Draws, colour: str) -> None:
        """Two genes, with the contours that hold `CONTOUR_SHARES` of the posterior and baseline densities."""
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
        """A pair with a count or label has no contours. Its dots are jittered, under a line of means."""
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
        self._mark(axes.xaxis, pair[0])
        self._mark(axes.yaxis, pair[1])

    def shares(self, axes: Axes, places: np.ndarray, groups: Sequence[np.ndarray]) -> None:
        """For a lone binary or label column: each group's shares of the levels, stacked at its place."""
        labels, codes = self.labels[0], self._y[:, 0].astype(np.intp)
        shares = np.array([np.bincount(codes[rows], minlength=len(labels)) / rows.sum() for rows in groups]).T
        greys = np.linspace(0.85, 0.2, len(labels))
        for label, share, top, grey in zip(labels, shares, shares.cumsum(axis=0), greys, strict=True):
            axes.bar(places, share, 0.7, top - share, color=str(grey), label=plain(label, 12))
        axes.set(ylabel="Share of samples", ylim=(0, 1))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, reverse=True)

    def telling_pair(self, groups: Sequence[np.ndarray]) -> list[int]:
        """The two columns to show. Of plain genes the first, and else where the groups differ most."""
        if not self.response.columns or len(self.genes) < 3:
            return [0, 1]
        y = self._y / np.maximum(self._y.std(axis=0), 1e-9)

        def misfit(pair: tuple[int, int]) -> float:
            """Minus twice the log likelihood that a normal distribution for each group gains."""
            whole = np.cov(y[:, pair].T) + 1e-6 * np.eye(2)
            own = [(rows.sum(), np.cov(y[rows][:, pair].T)) for rows in groups if rows.sum() >= 10]
            return sum(n * np.log(np.linalg.det(c + 0.05 * whole) / np.linalg.det(whole)) for n, c in own)

        return list(min(combinations(range(len(self.genes)), 2), key=misfit))

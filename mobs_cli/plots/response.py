"""Panels that set a response's data against draws of its mixture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mobs_cli.baseline.stored import Baseline
from mobs_cli.model.mixture.densities import count_density, gaussian_density, in_matrix_form
from mobs_cli.model.mixture.families.poisson import Poisson
from mobs_cli.model.mixture.sampler import Draws
from mobs_cli.plots.canvas import DARK, plain

DRAWS_SHOWN = 512
DRAWS_OF_COUNTS = 128
CONTOUR_SHARES = (0.9, 0.5)


class ResponseView:
    """A baseline in the units of its adjusted expression."""

    def __init__(self, baseline: Baseline) -> None:
        self.response = response = baseline.response
        self.counts = response.counts
        shown = min(len(baseline.draws), DRAWS_OF_COUNTS if self.counts else DRAWS_SHOWN)
        chosen = np.random.default_rng(0).choice(len(baseline.draws), shown, replace=False)
        self.family, self.draws = in_matrix_form(baseline.family(), baseline.draws.take(chosen))
        self._y = response.y.reshape(len(response.y), -1)
        self._centre, self._scale = np.atleast_1d(response.centre, response.scale)
        self.values = self._centre + self._scale * self._y
        """(samples, genes)."""
        genes, names = self._y.shape[1], response.gene.split("+")
        numbered = [response.gene] if genes == 1 else [f"gene {index + 1}" for index in range(genes)]
        self.genes = names if len(names) == genes else numbered

    @property
    def unit(self) -> str:
        if self.counts:
            return "Read count"
        steps = ["adjusted"] * bool(self.response.cohort.covariate_names)
        steps += [self.response.transform] * (self.response.transform != "none")
        return f"Expression ({', '.join(steps)})" if steps else "Expression"

    def _edges(self, gene: int, samples: int) -> np.ndarray:
        values = self.values[:, gene]
        spread, quartiles = np.ptp(values), np.ptp(np.quantile(values, [0.25, 0.75]))
        width = np.clip(1.3 * quartiles / samples ** (1 / 3), spread / 70, spread / 12) or 1.0
        if self.counts:
            return np.arange(values.min() - 0.5, values.max() + np.ceil(width), np.ceil(width))
        return np.linspace(values.min(), values.min() + (spread or 1), max(round(spread / width), 1) + 1)

    def _grid(self, gene: int, points: int) -> np.ndarray:
        """On the model's scale."""
        y = self._y[:, gene]
        return np.linspace(y.min() - 0.3, y.max() + 0.3, points)

    def _curves(self, draws: Draws, gene: int, rows: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
        """x, and each draw's density there."""
        if isinstance(self.family, Poisson):
            densities = count_density(draws, self.family.sizes[rows], edges)
            return edges.repeat(2)[1:-1], densities.repeat(2, axis=1)
        grid, scale = self._grid(gene, 400), self._scale[gene]
        return self._centre[gene] + scale * grid, gaussian_density(draws, [gene], grid[:, None]) / scale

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
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=self.counts, steps=[1, 2, 5, 10]))

    def scatter(self, axes: Axes, pair: list[int], rows: np.ndarray, draws: Draws, colour: str) -> None:
        """Two genes, with the contours that hold `CONTOUR_SHARES` of the posterior and baseline densities."""
        points = np.stack(np.meshgrid(*(self._grid(gene, 70) for gene in pair)), axis=-1)
        x, y = np.moveaxis(self._centre[pair] + self._scale[pair] * points, -1, 0)
        axes.plot(
            *self.values[rows][:, pair].T, "o", color=colour, markersize=2.4, alpha=0.6, rasterized=True
        )
        for shown, ink, style, label in (
            (draws, colour, "-", "posterior"),
            (self.draws, DARK, "--", "baseline"),
        ):
            density = gaussian_density(shown, pair, points.reshape(-1, 2)).mean(axis=0)
            falling = np.sort(density)[::-1]
            levels = np.unique(falling[np.searchsorted(falling.cumsum() / falling.sum(), CONTOUR_SHARES)])
            width = 1.2 if style == "-" else 0.6
            axes.contour(
                x, y, density.reshape(x.shape), levels, colors=ink, linestyles=style, linewidths=width
            )
            axes.plot([], [], style, color=ink, linewidth=width, label=f"{label}, 50% and 90%")
        axes.set_xlabel(plain(self.genes[pair[0]], 24))

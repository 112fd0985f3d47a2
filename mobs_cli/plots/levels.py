"""Draw a response at each level of a predictor, or along a continuous one, for `plot variant`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from mobs_cli.errors import MobsError
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.genes import unversioned
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    plain,
)
from mobs_cli.plots.response import ResponseView, draw_groups
from mobs_cli.stats.bayes_factors.memberships import knot_places, knot_scores, normal_scores
from mobs_cli.stats.mixture.densities import level_draws
from mobs_cli.stats.mixture.families.base import per_sample
from mobs_cli.stats.mixture.sampler import SMALLEST_WEIGHT, Draws

COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
SWEEPS = 6  # the prior holds a knot near the baseline, so the sampler forgets its start in two or three
BANDS = ((0.05, 0.95), (0.25, 0.75))
LOG_AXIS_RATIO = 20


class KnotFit:
    """Sample the mixture at each knot of one predictor, whose (samples,) `values` are NaN where missing."""

    def __init__(self, view: ResponseView, values: np.ndarray, knots: int, hypotheses: np.ndarray) -> None:
        self._view, self._values, self._known = view, values, ~np.isnan(values)
        scores, order = normal_scores(values[None])[0], np.argsort(values)[: self._known.sum()]
        self._order = order
        self.knots = np.interp(knot_scores(knots), scores[order], values[order])
        """Holds where the knots lie, in the predictor's units."""
        gaps = np.abs(knot_places(scores, knots) - np.arange(knots)[:, None])
        self._weights = np.maximum(1 - gaps, 0)
        self.draws = self._sample(hypotheses, np.random.default_rng(0))

    def _sample(self, hypotheses: np.ndarray, rng: np.random.Generator) -> list[Draws]:
        """Run a Gibbs sampler in which each sample comes from one knot, with its weights as the prior."""
        family, baseline = self._view.family, self._view.draws
        components = baseline.allocations[:, None].astype(np.intp)
        with np.errstate(divide="ignore"):
            prior = np.log(self._weights)[:, None]
        log_likelihood = np.zeros((len(prior), *baseline.allocations.shape))
        for _ in range(SWEEPS):
            chosen = (prior + log_likelihood + rng.gumbel(size=log_likelihood.shape)).argmax(axis=0)
            fits = [
                level_draws(family, baseline, ((chosen == knot) & self._known)[:, None], hypotheses, rng)
                for knot in range(len(prior))
            ]
            for knot, fit in enumerate(fits):
                log_weights = per_sample(np.log(np.maximum(fit.weights, SMALLEST_WEIGHT)))
                joint = family.log_density(fit.parameters) + log_weights
                log_likelihood[knot] = np.take_along_axis(joint, components, 1)[:, 0]
        return fits

    def quantiles(self, shares: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """Return places along the predictor, and the (shares, places) quantiles of a one-column response."""
        view, response = self._view, self._view.response
        y = response.y.ravel()
        if view.kinds[0] == "count":
            edges = np.unique(np.linspace(-1, 2 * y.max() + 5, 400).round()) + 0.5
        else:
            edges = np.linspace(y.min() - 2, y.max() + 2, 600)
        below = np.array(
            [
                np.einsum("sh,she->e", fit.weights, view.family.below(fit.parameters, 0, edges, self._known))
                / len(fit)
                for fit in self.draws
            ]
        )
        shown = self._order[np.unique(np.linspace(0, len(self._order) - 1, 200).astype(np.intp))]
        quantiles = np.array([np.interp(shares, mixed, edges) for mixed in self._weights[:, shown].T @ below])
        return self._values[shown], np.ravel(response.centre) + np.ravel(response.scale) * quantiles.T

    def draw(self, axes: Axes, beta: float) -> None:
        """Draw the samples, the fitted quantiles, the knots and the regression line."""
        x, y = self._values[self._known], self._view.values[self._known, 0]
        axes.plot(x, y, "o", color=DARK, markersize=2.2, alpha=0.55, rasterized=len(x) > 2000, zorder=3)
        places, (median, *ends) = self.quantiles([0.5, *np.ravel(BANDS)])
        for (low, high), lower, upper in zip(BANDS, ends[::2], ends[1::2], strict=True):
            label, alpha = f"central {high - low:.0%}", 0.6 - (high - low) / 2
            axes.fill_between(places, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=label)
        axes.plot(places, median, color=BLUE, label="fitted median", zorder=4)
        if not np.isnan(beta):
            line = y.mean() + beta * (places - x.mean())
            axes.plot(places, line, "--", color=DARK, linewidth=0.9, label="regression", zorder=4)
        for knot in self.knots:
            axes.axvline(
                knot, color=GREY, linewidth=0.6, linestyle=":", label="knots" * int(knot == self.knots[0])
            )
        if x.min() > 0 and x.max() > LOG_AXIS_RATIO * np.median(x):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.set_ylabel(self._view.unit)


@dataclass(frozen=True)
class Level:
    """Hold the samples at one level of a predictor, and that level's draws of the mixture."""

    code: int
    name: str
    rows: np.ndarray
    draws: Draws

    @property
    def colour(self) -> str:
        return COLOURS[self.code % len(COLOURS)]


def short_number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _histograms(part: SubFigure, view: ResponseView, levels: list[Level]) -> None:
    panels = part.subplots(len(levels), sharex=True, squeeze=False)[:, 0]
    for axes, level in zip(panels, levels, strict=True):
        view.histogram(axes, 0, level.rows, level.draws, level.colour)
        values = view.values[level.rows, 0]
        spread = f", SD {short_number(values.std(ddof=1))}" if len(values) > 1 else ""
        moments = "" if view.labels[0] else f", mean {short_number(values.mean())}{spread}"
        axes.set_title(f"{level.name}: n = {len(values):,}{moments}", pad=2)
    # A handful of samples makes tall bars, which must not flatten the rest.
    enough = min(20, max(level.rows.sum() for level in levels))
    top = max(a.get_ylim()[1] for a, level in zip(panels, levels, strict=True) if level.rows.sum() >= enough)
    for axes in panels:
        axes.set_ylim(0, max(top, axes.get_ylim()[1]))
    panels[-1].set_xlabel(view.unit)
    part.supylabel("Density")
    handles = panels[0].get_legend_handles_labels()
    part.legend(*handles, loc="outside lower center", ncols=4, columnspacing=1, handlelength=1.5)


def _scatters(part: SubFigure, view: ResponseView, levels: list[Level], pair: list[int]) -> None:
    panels = part.subplots(-(-len(levels) // 3), min(3, len(levels)), sharex=True, sharey=True, squeeze=False)
    for axes, level in zip(panels.flat, levels, strict=False):
        view.scatter(axes, pair, level.rows, level.draws, level.colour)
        values = view.values[level.rows][:, pair]
        varies = len(values) > 2 and np.ptp(values, axis=0).all() and "label" not in np.take(view.kinds, pair)
        correlation = f", r = {np.corrcoef(values.T)[0, 1]:.2f}" if varies else ""
        axes.set_title(f"{level.name}: n = {len(values):,}{correlation}")
    for axes in panels.flat[len(levels) :]:
        axes.set_visible(False)
    part.supylabel(plain(view.genes[pair[1]], 24))
    part.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def slope_title(linear: np.ndarray) -> str:
    beta, error, p_value = linear
    if np.isnan(beta):
        return "Regression: none is possible"
    return f"Regression: P = {max(p_value, SMALLEST):.2g}\nslope {beta:.3g}, SE {error:.2g}"


def regression_panel(
    axes: Axes, view: ResponseView, levels: list[Level], linear: np.ndarray, dosages: np.ndarray | None
) -> None:
    """Draw the samples and the regression line. Calls are jittered, and `dosages` are not."""
    codes = np.array([level.code for level in levels])
    axes.set_title(slope_title(linear))
    if view.labels[0]:
        view.shares(axes, codes, [level.rows for level in levels])
    else:
        sizes, rng = view.response.cohort.size_factors, np.random.default_rng(0)
        values, x = view.values[:, 0] / (1 if sizes is None else sizes), np.full(len(view.values), np.nan)
        for level in levels:
            rows = level.rows
            x[rows] = level.code if dosages is None else dosages[rows]
            places = x[rows] + rng.uniform(-0.25, 0.25, rows.sum()) * (dosages is None)
            many = len(places) > 2000
            axes.plot(
                places, values[rows], "o", color=level.colour, markersize=2.2, alpha=0.7, rasterized=many
            )
        ends, middle = np.array([np.nanmin(x), np.nanmax(x)]), values[~np.isnan(x)].mean()
        if not np.isnan(linear[0]):
            axes.plot(ends, middle + linear[0] * (ends - np.nanmean(x)), color=DARK, linewidth=1)
        axes.set_ylabel(view.unit.split(" (")[0] + " / size factor" * (sizes is not None))
    if dosages is None or view.labels[0]:
        axes.set_xticks(codes, [level.name.removeprefix("level ").removeprefix("near ") for level in levels])
    else:
        axes.set_xlabel("Dosage")


def _pair(view: ResponseView, wanted: Sequence[str], levels: list[Level]) -> list[int]:
    """Find the two columns that `wanted` names, or choose two."""
    found = [
        index for name in wanted for index, gene in enumerate(view.genes) if name in (gene, unversioned(gene))
    ]
    if wanted and not len(wanted) == len(found) == len(set(found)) == 2:
        raise MobsError(
            f"--gene picks two genes of a multivariate baseline, and this one has {some(view.genes, 20)}: "
            "name two of them, or none"
        )
    return found or view.most_different_pair([level.rows for level in levels])


def level_panels(
    figure: Figure, view: ResponseView, levels: list[Level], genes: Sequence[str]
) -> tuple[Axes | None, Axes]:
    """Draw a panel for each level. Return empty panels for the regression, if any, and the probabilities."""
    pair = _pair(view, genes, levels)
    if len(view.genes) == 1:
        figure.set_figheight(max(4.3, len(levels) + 1))
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[1.7, 1]).flat
        _histograms(left, view, levels)
        above, below = right.subplots(2, height_ratios=[2.3, 1])
        return above, below
    height = 2 * -(-len(levels) // 3) + 0.6
    figure.set_figheight(height + 1.7)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, 1.5]).flat
    _scatters(top, view, levels, pair)
    if view.response.reduction:
        figure.set_figheight(height + 2.4)
        objects, below = bottom.subplots(1, 2, width_ratios=[1.4, 1])
        draw_groups(objects, view.response, [(level.rows, level.colour, level.name) for level in levels])
        return None, below
    return None, bottom.add_subplot(bottom.add_gridspec(1, 3, width_ratios=[1, 2, 1])[1])

"""The fitted distribution of a response along a continuous predictor."""

import numpy as np
from matplotlib.axes import Axes

from mobs_cli.plots.canvas import BLUE, DARK, GREY
from mobs_cli.plots.response import ResponseView
from mobs_cli.stats.bayes_factors.knots import knot_places, knot_scores, normal_scores
from mobs_cli.stats.mixture.densities import level_draws
from mobs_cli.stats.mixture.families.base import per_sample
from mobs_cli.stats.mixture.sampler import SMALLEST_WEIGHT, Draws

SWEEPS = 6
"""The prior holds a knot near the baseline, so the sampler forgets its start in two or three."""
BANDS = ((0.05, 0.95), (0.25, 0.75))
LOG_AXIS_RATIO = 20


class KnotFit:
    """Draws of the mixture at each knot, for one predictor's `values`, NaN where missing."""

    def __init__(self, view: ResponseView, values: np.ndarray, knots: int, hypotheses: np.ndarray) -> None:
        self._view, self._values, self._known = view, values, ~np.isnan(values)
        scores, order = normal_scores(values[None])[0], np.argsort(values)[: self._known.sum()]
        self._order = order
        self.knots = np.interp(knot_scores(knots), scores[order], values[order])
        """In the predictor's units."""
        gaps = np.abs(knot_places(scores, knots) - np.arange(knots)[:, None])
        self._weights = np.maximum(1 - gaps, 0)
        self.draws = self._sample(hypotheses, np.random.default_rng(0))

    def _sample(self, hypotheses: np.ndarray, rng: np.random.Generator) -> list[Draws]:
        """A Gibbs sampler in which each sample comes from one knot, with its weights as the prior chances."""
        family, baseline = self._view.family, self._view.draws
        own = baseline.allocations[:, None].astype(np.intp)
        with np.errstate(divide="ignore"):
            prior = np.log(self._weights)[:, None]
        evidence = np.zeros((len(prior), *baseline.allocations.shape))
        for _ in range(SWEEPS):
            chosen = (prior + evidence + rng.gumbel(size=evidence.shape)).argmax(axis=0)
            fits = [
                level_draws(family, baseline, ((chosen == knot) & self._known)[:, None], hypotheses, rng)
                for knot in range(len(prior))
            ]
            for knot, fit in enumerate(fits):
                log_weights = per_sample(np.log(np.maximum(fit.weights, SMALLEST_WEIGHT)))
                evidence[knot] = np.take_along_axis(family.log_density(fit.parameters) + log_weights, own, 1)[
                    :, 0
                ]
        return fits

    def quantiles(self, shares: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """Places along the predictor, and the (shares, places) quantiles of a response of one column."""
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
        """The samples, the fitted quantiles, the knots and the regression line."""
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

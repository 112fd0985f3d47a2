"""A gene's baseline, the tests that follow from it, and `screen`'s rows for its window."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mobs_cli.baseline.fit import FitSettings, fit_response
from mobs_cli.baseline.shared import scores_baseline
from mobs_cli.baseline.stored import Baseline
from mobs_cli.cis.job import GeneSettings
from mobs_cli.data.response import Response
from mobs_cli.data.variants import Variants
from mobs_cli.formats.results.variants import Rows, reindex
from mobs_cli.model.association.features import EFFECTS
from mobs_cli.model.association.regressors import FeatureTest, rank_tests
from mobs_cli.model.bayes_factors.second_order import leading_directions
from mobs_cli.model.bayes_factors.weighted import permuted, slopes_of
from mobs_cli.model.seeds import gene_rng
from mobs_cli.screen.passes import FilteredChunk, _InMemory, first_pass
from mobs_cli.screen.prior import Prior
from mobs_cli.screen.scan import GeneScan

LINEAR, MOBS = "mean", "mobs"
MEASURED_WEIGHTS = {LINEAR: 0.7, MOBS: 0.3}
"""Each test's share of P_GENE. Most real effects are additive."""
RANKED_WEIGHTS = {LINEAR: EFFECTS["mean"].weight, MOBS: EFFECTS["dominance"].weight} | {
    name: EFFECTS[name].weight for name in ("variance", "shape")
}
"""Rank-normal blunts MOBS for spread and blinds it to shape, so two tests on ranks join it."""
SAMPLE_COUNTS_KEPT = 8  # each holds a kernel, of some 8 kB a sample


class _Fit:
    """A baseline, with what is derived from it once for all the genes that share it."""

    def __init__(self, baseline: Baseline, settings: FitSettings, exact: bool) -> None:
        self.baseline, self._exact = baseline, exact
        rng = gene_rng(settings.seed, baseline.gene, "directions")
        self.directions = leading_directions(baseline.family(), baseline.draws, rng)

    @cached_property
    def scan(self) -> GeneScan:
        return GeneScan(self.baseline, self._exact)


@lru_cache(SAMPLE_COUNTS_KEPT)
def _scores_fit(samples: int, family: str, settings: FitSettings, exact: bool) -> _Fit:
    return _Fit(scores_baseline(samples, family, settings), settings, exact)


class GeneModel:
    def __init__(self, response: Response, settings: GeneSettings) -> None:
        self.response, self.settings = response, settings
        self.order: np.ndarray | None = None
        """The gene's samples in the baseline's order, if that is not their own."""
        if response.null.ranked:
            self.fit = _scores_fit(len(response.y), response.family, settings.fit, settings.exact)
            self.order = np.argsort(response.y)
            directions = self.fit.directions[:, np.argsort(self.order)]
            self.weights, tests = RANKED_WEIGHTS, rank_tests(response.y)
        else:
            self.fit = _Fit(fit_response(response, settings.fit), settings.fit, settings.exact)
            directions, y = self.fit.directions, response.exchangeable()
            self.weights, tests = MEASURED_WEIGHTS, {LINEAR: FeatureTest(y[None] / y.std())}
        tests[MOBS] = FeatureTest(directions, "levels", settings.fit.hyper.tau_mu)
        self.tests = {name: tests[name] for name in self.weights}
        """The linear test comes first."""


@dataclass
class WindowScan:
    """A first look at a window, which gives kappa. Rows are then finished only for the variants asked for."""

    model: GeneModel
    variants: Variants

    def __post_init__(self) -> None:
        model, settings = self.model, self.model.settings
        self._moved = self.variants
        if model.order is not None:
            self._moved = replace(self.variants, patterns=permuted(self.variants.patterns, model.order))
        self._chunk = FilteredChunk(b"", [self._moved], [None])
        kappa = np.array(settings.kappa) if settings.kappa else None
        if kappa is not None and settings.exact:  # a first look would have nothing to decide
            self.prior = Prior(kappa)
        else:
            scan = model.fit.scan
            (histograms,), _ = first_pass([scan], _InMemory([self._chunk]), keep=lambda chunk: chunk)
            self.prior = histograms.prior(kappa, scan.control)

    @cached_property
    def linear(self) -> np.ndarray:
        """(3, patterns): BETA, SE and P_LINEAR."""
        return slopes_of(self.model.response.linear_test(), self.variants.patterns)

    def rows(self, wanted: np.ndarray) -> Rows:
        """For the patterns that are True in `wanted`. A row is the same whichever others are asked for."""
        moved, (first,) = self._moved, self._chunk.first
        some = Variants(
            moved.patterns.take(wanted), reindex(moved.index, wanted), moved.repeats[wanted], moved.skipped
        )
        rows = self.model.fit.scan.rows(some, self.prior, None if first is None else first[:, :, wanted])
        return replace(rows, gene=self.model.response.gene, linear=self.linear[:, wanted])

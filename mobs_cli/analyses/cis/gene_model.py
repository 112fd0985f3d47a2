"""A gene's baseline, and the tests that follow from it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mobs_cli.analyses.cis.job import GeneSettings
from mobs_cli.analyses.screen.scan import GeneScan
from mobs_cli.engine.baseline.fit import FitSettings, fit_response, scores_baseline
from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.response import Response
from mobs_cli.stats.association.features import RANK_TESTS, AssociationTest, rank_features
from mobs_cli.stats.bayes_factors.second_order import leading_directions
from mobs_cli.stats.seeds import gene_rng

LINEAR, MOBS = "mean", "mobs"
MEASURED_WEIGHTS = {LINEAR: 0.7, MOBS: 0.3}
"""Each test's share of P_GENE. Most real effects are additive."""
RANKED_WEIGHTS = {LINEAR: 0.47, MOBS: 0.39, "variance": 0.13, "shape": 0.01}
"""Rank-normal blunts MOBS for spread and blinds it to shape, so two tests on ranks join it. MOBS still has
the largest share of the three, as it alone sees overdominance. scripts/validate_cis.py measures the power."""
DIRECTION_DRAWS = 48
"""They only shape a statistic that is then permuted, so a few from each chain do."""
SAMPLES_KEPT = 12_000
"""In all the shared fits that are kept, one for each number of samples. A fit takes some 8 kB a sample."""


class _Fit:
    """A baseline, with what is derived from it once for all the genes that share it."""

    def __init__(self, baseline: Baseline, settings: FitSettings, exact: bool) -> None:
        self.baseline, self._exact = baseline, exact
        rng = gene_rng(settings.seed, baseline.gene, "directions")
        draws = baseline.draws.take(slice(DIRECTION_DRAWS))
        self.directions = leading_directions(baseline.family(), draws, rng)

    @cached_property
    def exact(self) -> GeneScan:
        return GeneScan(self.baseline, exact=True)

    @cached_property
    def adaptive(self) -> GeneScan:
        """It takes longer to set up than a gene's whole test, and only rows for many variants repay that."""
        return self.exact if self._exact else GeneScan(self.baseline)


_scores_fits: dict[tuple[int, str, FitSettings, bool], _Fit] = {}


def _scores_fit(samples: int, family: str, settings: FitSettings, exact: bool) -> _Fit:
    key = samples, family, settings, exact
    fit = _scores_fits.pop(key, None) or _Fit(scores_baseline(samples, family, settings), settings, exact)
    while len(_scores_fits) > 1 and sum(kept[0] for kept in _scores_fits) + samples > SAMPLES_KEPT:
        del _scores_fits[next(iter(_scores_fits))]  # the longest unused
    _scores_fits[key] = fit
    return fit


class GeneModel:
    def __init__(self, response: Response, settings: GeneSettings) -> None:
        self.response, self.settings = response, settings
        self.order: np.ndarray | None = None
        """The gene's samples in the baseline's order, if that is not their own."""
        if response.null.ranked:
            self.fit = _scores_fit(len(response.y), response.family, settings.fit, settings.exact)
            self.order = np.argsort(response.y)
            directions = self.fit.directions[:, np.argsort(self.order)]
            weights, features = RANKED_WEIGHTS, rank_features(response.y)
        else:
            baseline = fit_response(response, settings.fit, judge_mixing=False)
            self.fit = _Fit(baseline, settings.fit, settings.exact)
            directions, y = self.fit.directions, response.exchangeable()
            weights, features = MEASURED_WEIGHTS, y[None] / y.std()
        self.features = np.vstack([features, directions])
        mobs = AssociationTest(MOBS, slice(len(features), None), "levels", 0, settings.fit.hyper.tau_mu)
        self.tests = [replace(RANK_TESTS.get(name, mobs), weight=weight) for name, weight in weights.items()]
        """The linear test comes first."""

"""Fit or borrow a gene's baseline, and list the tests that follow from it."""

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
"""Each test has this share of P_GENE. Most real effects are additive."""
RANKED_WEIGHTS = {LINEAR: 0.47, MOBS: 0.39, "variance": 0.13, "shape": 0.01}
"""Rank-normal blunts MOBS for spread and blinds it to shape, so two tests on ranks join it. MOBS still has
the largest share of the three, as it alone sees overdominance. scripts/validate_cis.py measures the power."""
DIRECTION_DRAWS = 48
"""They only shape a statistic that is then permuted, so a few from each chain do."""
SAMPLES_KEPT = 12_000
"""Fits to normal scores are kept until they have this many samples in all. A fit takes 8 kB a sample."""


class _Fit:
    """Holds a baseline, and what is derived from it once for all the genes that share it."""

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
        """Set up adaptive draws. That takes longer than a gene's test, so only many rows repay it."""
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
    """Holds a gene's baseline, its tests, and the features of its response that they read."""

    def __init__(self, response: Response, settings: GeneSettings, cohort_size: int | None = None) -> None:
        """A ranked gene that lacks a few values may borrow the baseline of all `cohort_size` samples.

        Its samples then take evenly spread places among the baseline's, and the other places have no call.
        """
        self.response, self.settings = response, settings
        self.order: np.ndarray | None = None
        """If it is set, it gives the gene's sample at each of the baseline's places, or -1."""
        n, tau_mu = len(response.y), settings.fit.hyper.tau_mu
        if response.null.ranked:
            size = cohort_size or n
            self.fit = _scores_fit(size, response.family, settings.fit, settings.exact)
            ascending, places = np.argsort(response.y), (2 * np.arange(n) + 1) * size // (2 * n)
            self.order = np.full(size, -1)
            self.order[places] = ascending
            directions = self.fit.directions[:, places[np.argsort(ascending)]]
            if size > n:  # these give the MOBS test the null distribution that it has in the whole cohort
                directions *= np.linalg.norm(self.fit.directions, axis=1, keepdims=True) / np.linalg.norm(
                    directions, axis=1, keepdims=True
                )
                tau_mu *= n / size
            weights, features = RANKED_WEIGHTS, rank_features(response.y)
        else:
            baseline = fit_response(response, settings.fit, judge_mixing=False)
            self.fit = _Fit(baseline, settings.fit, settings.exact)
            directions, y = self.fit.directions, response.exchangeable()
            weights, features = MEASURED_WEIGHTS, y[None] / y.std()
        self.features = np.vstack([features, directions])
        # Averaging over tie-breaks shrinks all features but the first, which a shared null would not know.
        averaged = slice(1 if cohort_size else None)
        self.features[averaged] = response.averaged(self.features[averaged])
        mobs = AssociationTest(MOBS, slice(len(features), None), "levels", 0, tau_mu)
        self.tests = [replace(RANK_TESTS.get(name, mobs), weight=weight) for name, weight in weights.items()]
        """The linear test comes first."""

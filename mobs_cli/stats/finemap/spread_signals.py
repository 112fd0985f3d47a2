"""Find a window's independent effects on variance and shape, in a response without its mean signals."""

import numpy as np
from scipy.special import chdtrc, ndtri

from mobs_cli.stats.association.features import RANK_TESTS, rank_features
from mobs_cli.stats.finemap.conditional import Conditioned, WindowDesign
from mobs_cli.stats.finemap.credible_sets import shape_log_factors, variance_log_factors
from mobs_cli.stats.finemap.stepwise import SPREADS, Model, ResidualNull, Signal, leads, once, select
from mobs_cli.stats.null.adjust import quantiles

SMALLEST_GROUP = 10
"""Fewer homozygotes than this are ranked with the heterozygotes."""


def genotype_groups(calls: np.ndarray) -> np.ndarray:
    """Label one variant's genotypes from 0. A missing call joins the commonest."""
    groups = np.where(calls < 0, np.bincount(calls[calls >= 0]).argmax(), calls)
    groups[np.bincount(groups)[groups] < SMALLEST_GROUP] = 1
    return np.unique(groups, return_inverse=True)[1]


class SpreadSignals:
    """Searches one response for signals, and keeps each scan that it makes."""

    most = 3

    def __init__(
        self,
        design: WindowDesign,
        calls: np.ndarray,
        y: np.ndarray,
        null: ResidualNull,
        lead_prior: np.ndarray,
        fitted: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """Take in `fitted` orthonormal columns for the effects that `y` has lost, and `shift_noise`."""
        self._fitted = fitted
        self._design, self._calls, self.y, self._null, self._lead_prior = design, calls, y, null, lead_prior

    def _features(self, given: tuple[int, ...]) -> np.ndarray:
        """Rank within the genotypes of the variants `given`, which removes their effects of any kind."""
        y = self.y
        for variant in given:
            y = ndtri(quantiles(y, genotype_groups(self._calls[variant]), np.arange(len(y))))
        return rank_features(y)

    @once
    def scan(self, given: tuple[int, ...]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Return the variants' chi-squares and the window's ln p, for each of `SPREADS`."""
        window = Conditioned(self._design, given)
        features = self._features(given)
        if self._fitted:
            span, noise = self._fitted
            features = features - (1 - 1 / noise[:, None]) * (features @ span @ span.T)
        squares = window.freedom * window.additive_shares(features)
        found = {name: squares[:, RANK_TESTS[name].features].sum(axis=1) for name in SPREADS}
        return found, {name: self._null.log_p(name, found[name] / 2) for name in SPREADS}

    def nominal_p(self) -> np.ndarray:
        """Return each pattern's own p-value, from both tests with the weights that they have in `p_shape`."""
        tests, squares = [RANK_TESTS[name] for name in SPREADS], self.scan(())[0]
        p = [chdtrc(test.features.stop - test.features.start, squares[test.name]) for test in tests]
        return 1 / np.average(1 / np.maximum(p, 1e-300), axis=0, weights=[test.weight for test in tests])

    def p_shape(self) -> float:
        return self._null.p_shape(self.scan(())[1])

    def p_signal(self, given: tuple[int, ...] = ()) -> float:
        return self._null.p_signal(self.scan(given)[1])

    def kind(self, given: tuple[int, ...] = ()) -> str:
        return self._null.strongest(self.scan(given)[1])

    def best_score(self) -> int:
        """Return the variant with the largest chi-square in the test itself, allowing for its prior."""
        return int(np.argmax(np.round(self.scan(())[0][self.kind()] / 2 + self._lead_prior, 4)))

    @once
    def _factors(self, given: tuple[int, ...]) -> np.ndarray:
        y = self._features(given)[0]
        if self.kind(given) == "variance":
            factors = variance_log_factors(self._design.codes[0], y)
        else:
            factors = shape_log_factors(self._calls, y)
        return np.where(Conditioned(self._design, given).tested, factors, -np.inf)

    def test(self, given: tuple[int, ...]) -> Signal | None:
        factors = self._factors(given)
        if not np.isfinite(factors).any():
            return None
        lead = int(np.argmax(np.round(factors + self._lead_prior, 4)))
        return Signal(lead, self.kind(given), self.p_signal(given))

    def search(self, level: float) -> Model:
        # The test is far cheaper than the Bayes factors that choose a lead, and most genes fail it.
        return select(self.test, level, self.most) if self.p_signal() <= level else ()

    def signal_log_factors(self, model: Model, place: int) -> np.ndarray:
        """Return each pattern's ln Bayes factor for causing one signal of `model`, given the others."""
        return self._factors(leads(model, place))

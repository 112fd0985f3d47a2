"""A window's independent effects on variance and shape, in a response that has lost its mean signals."""

import numpy as np
from scipy.special import ndtri

from mobs_cli.model.association.conditional import Conditioned, WindowDesign
from mobs_cli.model.association.credible_sets import posterior, shape_log_factors, variance_log_factors
from mobs_cli.model.association.features import EFFECTS, rank_features
from mobs_cli.model.association.residual_null import SPREADS, ResidualNull
from mobs_cli.model.association.stepwise import Model, Signal, leads, once, select
from mobs_cli.model.null.adjust import quantiles

SMALLEST_GROUP = 10
"""Fewer homozygotes than this are ranked with the heterozygotes."""
LOG_FACTORS = {"variance": variance_log_factors, "shape": shape_log_factors}


def genotype_groups(calls: np.ndarray) -> np.ndarray:
    """Labels from 0 for one variant's genotypes. A missing call joins the commonest."""
    groups = np.where(calls < 0, np.bincount(calls[calls >= 0]).argmax(), calls)
    groups[np.bincount(groups)[groups] < SMALLEST_GROUP] = 1
    return np.unique(groups, return_inverse=True)[1]


def log_sd_slope(counts: np.ndarray, residuals: np.ndarray) -> float:
    """Of ln SD on a centred ALT count: the gamma GLM of absolute residuals, by Fisher scoring."""
    counts, sizes, slope = counts.astype(np.float64), np.abs(residuals), 0.0
    for _ in range(8):
        scaled = sizes * np.exp(-slope * counts)
        slope += float(np.clip(counts @ scaled / max(scaled.mean() * (counts @ counts), 1e-300), -0.5, 0.5))
    return slope


class SpreadSignals:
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
        """`fitted` has orthonormal columns for the effects that `y` has lost, and their `shift_noise`."""
        self._fitted = fitted
        self._design, self._calls, self.y, self._null, self._lead_prior = design, calls, y, null, lead_prior

    def _features(self, given: tuple[int, ...]) -> np.ndarray:
        """Ranking within a variant's genotypes removes its effect, of whatever kind."""
        y = self.y
        for variant in given:
            y = ndtri(quantiles(y, genotype_groups(self._calls[variant]), np.arange(len(y))))
        return rank_features(y)

    @once
    def scan(self, given: tuple[int, ...]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """For each of `SPREADS`: the variants' chi-squares, and the window's evidence."""
        window = Conditioned(self._design, given)
        features = self._features(given)
        if self._fitted:
            span, noise = self._fitted
            features = features - (1 - 1 / noise[:, None]) * (features @ span @ span.T)
        squares = window.freedom * window.additive_shares(features)
        found = {name: squares[:, EFFECTS[name].features].sum(axis=1) for name in SPREADS}
        return found, {name: self._null.evidence(name, found[name] / 2) for name in SPREADS}

    def p_shape(self) -> float:
        return self._null.p_shape(*self.scan(())[1].values())

    def p_signal(self, given: tuple[int, ...] = ()) -> float:
        return self._null.p_signal(*self.scan(given)[1].values())

    def kind(self, given: tuple[int, ...] = ()) -> str:
        evidence = self.scan(given)[1]
        return max(evidence, key=evidence.__getitem__)

    def best_score(self) -> int:
        """The variant with the most evidence in the test itself."""
        return int(np.argmax(np.round(self.scan(())[0][self.kind()] / 2 + self._lead_prior, 4)))

    @once
    def _factors(self, given: tuple[int, ...]) -> np.ndarray:
        factors = LOG_FACTORS[self.kind(given)](self._calls, self._features(given)[0])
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

    def probabilities(self, model: Model, place: int) -> np.ndarray:
        return posterior(self._factors(leads(model, place)) + self._null.log_weights)

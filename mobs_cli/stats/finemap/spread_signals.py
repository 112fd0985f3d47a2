"""A window's independent effects on variance and shape, in a response that has lost its mean signals."""

import numpy as np
from scipy.special import ndtr, ndtri

from mobs_cli.stats.association.features import EFFECTS, rank_features
from mobs_cli.stats.finemap.conditional import Conditioned, WindowDesign
from mobs_cli.stats.finemap.credible_sets import posterior, shape_log_factors, variance_log_factors
from mobs_cli.stats.finemap.residual_null import SPREADS, ResidualNull
from mobs_cli.stats.finemap.stepwise import Model, Signal, leads, once, select
from mobs_cli.stats.null.adjust import quantiles, rearrange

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


# The scale on which mean effects add up and leave one spread, estimated from the ranks alone.
#
# Ranking a mixture of genotypes squeezes some more than others, and on a raw scale the spread usually grows
# with the mean. Either makes an ordinary eQTL look like a variance QTL. In the linear transformation model
# (Cuzick 1988), some rising function of the values is a regression plus normal noise. This finds it.


ROUNDS = 8
GRID, CENTRES = 96, 64


def _mixture_quantiles(means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Of a value drawn from a normal with SD 1 about any one of `means`."""
    # Many samples are summed up by the means of equal slices, which keeps the cost from growing with them.
    edges = np.linspace(0, len(means), min(CENTRES, len(means)) + 1).astype(np.intp)
    sizes = np.diff(edges)
    centres = np.add.reduceat(np.sort(means), edges[:-1]) / sizes
    grid = np.linspace(centres[0] - 5, centres[-1] + 5, GRID)
    below = ndtr(grid[:, None] - centres) @ (sizes / len(means))
    return np.interp(ndtri(shares), ndtri(np.clip(below, 1e-12, 1 - 1e-12)), grid)  # nearly a straight line


def stabilised(values: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`values` on the scale where their residuals from the orthonormal `basis` are standard normal.

    It alternates between the regression, and giving each rank the quantile that the regression expects of it.
    Tied values, such as zeros, stand for an interval, and each is drawn from its own sample's normal within
    that (Dunn and Smyth's randomised quantile residuals, 1996).
    """
    n = len(values)
    _, level, sizes = np.unique(values, return_inverse=True, return_counts=True)
    tied, draws = np.flatnonzero(sizes[level] > 1), rng.random(n)
    upper = np.cumsum(sizes)[level]
    lower = upper - sizes[level]
    shares = np.clip(np.concatenate([(lower + upper) / 2, lower[tied], upper[tied]]) / n, 1e-9, 1 - 1e-9)
    y = rearrange(ndtri((np.arange(n) + 0.5) / n), level + draws)
    for _ in range(ROUNDS):
        means = basis @ (y @ basis)
        means /= max((y - means).std(), 1e-3 * y.std())
        y, start, end = np.split(_mixture_quantiles(means, shares), [n, n + len(tied)])
        low, high = ndtr(start - means[tied]), ndtr(end - means[tied])
        y[tied] = np.clip(means[tied] + ndtri(low + draws[tied] * (high - low)), start, end)
    return y


def rank_slopes(residuals: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """What to add to the least-squares slopes on (k, samples) `regressors` so that no shift shows in ranks.

    With skewed noise, least squares' small errors move the sharp edge of a genotype's values, and ranks see
    that as a change of spread. This is Jaeckel's estimate (1972) with normal scores, by damped Newton steps.
    """
    n = len(residuals)
    scores, solve = ndtri((np.arange(n) + 0.5) / n), np.linalg.pinv(regressors, rcond=1e-3)
    slopes, step = np.zeros(len(regressors)), float(np.ptp(np.quantile(residuals, [0.25, 0.75]))) / 1.35
    best = scores @ np.sort(residuals)  # the dispersion, which is convex in the slopes
    for _ in range(ROUNDS):
        trial = slopes + step * (rearrange(scores, residuals - slopes @ regressors) @ solve)
        if (dispersion := scores @ np.sort(residuals - trial @ regressors)) < best:
            slopes, best = trial, dispersion
        else:
            step /= 2
    return slopes


def shift_noise(residuals: np.ndarray) -> np.ndarray:
    """For each rank feature, the factor by which estimating a shift raises its SD along that regressor.

    `rank_slopes` zeroes the first feature there, and each other one inherits that noise in proportion to how
    fast it moves with a shift (Randles 1982). For normal residuals all the factors are near 1.
    """
    ascending = np.sort(residuals)
    step = 0.1 * np.ptp(np.quantile(ascending, [0.25, 0.75]))
    rates = np.array(
        [
            np.mean(np.interp(ascending + step, ascending, row) - np.interp(ascending - step, ascending, row))
            for row in rank_features(ascending)
        ]
    )
    return np.hypot(1, rates / rates[0]) if rates[0] > 0 else np.ones(len(rates))

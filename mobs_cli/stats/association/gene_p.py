"""Turn permuted statistics into p-values, with a fitted tail for the smallest."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import betainc, betaincinv, digamma, zeta

from mobs_cli.stats.association.features import AssociationTest
from mobs_cli.stats.association.regressors import Regressors, genotype_rows, rounded_features

COUNTED = 10
"""A p-value is a plain count while at least this many statistics reach the observed one."""
TAIL_SHARE = 0.1
FEWEST_IN_TAIL = 30
TIED = 1e-4
SMALLEST_LOG_P = -690.0  # about 1e-300
BELOW_COUNT = np.log(4)
"""A fitted p-value is at least a quarter of the share of the other statistics that reach it."""


def _log_counted(ascending: np.ndarray) -> np.ndarray:
    """Return ln of the share of all statistics that reach each one. Those equal but for rounding count."""
    below = np.searchsorted(ascending, ascending - TIED * (1 + np.abs(ascending)))
    return np.log1p(-below / len(ascending))


def _with_tail(log_p: np.ndarray, scale: np.ndarray, rate: float) -> np.ndarray:
    """Past the COUNTED-th largest, replace descending counted ln p by an exponential tail in `scale`."""
    beyond, fitted = log_p < log_p[-COUNTED], log_p.copy()
    others = np.maximum(np.exp(log_p[beyond]) - 1 / len(log_p), 0).round(12)
    with np.errstate(divide="ignore"):
        lowest = np.log(others) - BELOW_COUNT
    fitted[beyond] = np.maximum(log_p[-COUNTED] - rate * (scale[beyond] - scale[-COUNTED]), lowest)
    return fitted


def log_p_values(statistics: np.ndarray, floor: float = -np.inf) -> np.ndarray:
    """Return ln p for each of the observed and permuted log mean Bayes factors, which are all treated alike.

    A high mean is a usual background plus one large factor, so its excess over the median has a Pareto
    tail. Hill's estimator gives the exponent, without the largest value, which may be the real signal.
    The first statistic's ln p is raised to `floor` (see `log_floor`), but never past its plain count.
    """
    order, count = np.argsort(statistics), len(statistics)
    ascending = statistics[order]
    above = np.maximum(ascending - (ascending[(count - 1) // 2] + ascending[count // 2]) / 2, TIED)
    excess, counted = above + np.log(-np.expm1(-above)), _log_counted(ascending)
    top = excess[::-1][1 : max(FEWEST_IN_TAIL, int(TAIL_SHARE * count)) + 1]
    spread, log_p = np.mean(top[:-1] - top[-1]), np.empty(count)
    # A few tied values, as when one sample decides everything, leave no tail to fit.
    log_p[order] = counted if spread < 0.1 else _with_tail(counted, excess, 1 / spread)
    log_p[0] = max(log_p[0], min(floor, counted[order.argmin()]))
    return log_p


def combined_log_p(log_p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Turn several tests' (tests, 1 + permutations) `log_p_values` into those of the tests together.

    The combined statistic is a weighted mean of 1/p, ranked among the same permutations. Whatever the
    dependence, its tail falls as 1/x.
    """
    if len(log_p) == 1:
        return log_p[0]
    terms = np.log(weights / weights.sum())[:, None] - log_p
    largest = terms.max(axis=0)
    together = largest + np.log(np.exp(terms - largest).sum(axis=0))
    order, combined = np.argsort(together), np.empty(len(together))
    combined[order] = _with_tail(_log_counted(together[order]), together[order], 1.0)
    return combined


class PermutationNull:
    """Holds some tests' statistics under permutation, and turns observed statistics into p-values.

    `log_p` ranks the data among the permutations as one of them, so its counts are exact. `term` and
    `p_value` rank the permutations once, for a search that asks about many responses with this null.
    """

    def __init__(self, tests: Sequence[AssociationTest], statistics: np.ndarray) -> None:
        """Take the (tests, permutations) log mean Bayes factors."""
        self.tests, self.statistics = {test.name: test for test in tests}, statistics
        self._permuted = dict(zip(self.tests, statistics, strict=True))
        self._combined: dict[tuple[str, ...], np.ndarray] = {}

    def in_tail(self, observed: np.ndarray) -> np.ndarray:
        """Tell for each test whether its p-value will be fitted, and not counted."""
        return 1 + np.count_nonzero(self.statistics >= observed[:, None], axis=1) < COUNTED

    def log_p(self, observed: np.ndarray, floors: Mapping[str, float]) -> dict[str, np.ndarray]:
        """Return each test's `log_p_values`, with those of the `observed` statistics first."""
        rows = zip(self.tests, np.column_stack([observed, self.statistics]), strict=True)
        return {name: log_p_values(row, floors.get(name, -np.inf)) for name, row in rows}

    def combine(self, log_p: Mapping[str, np.ndarray]) -> float:
        """Return the data's ln p in the combination of the tests in `log_p`."""
        weights = np.array([self.tests[name].weight for name in log_p])
        return float(combined_log_p(np.array(list(log_p.values())), weights)[0])

    def term(self, name: str, statistic: float) -> float:
        """Return ln(weight / p) for one test's statistic, which is its term in a combined test."""
        permuted = self._permuted[name]
        if (reached := np.count_nonzero(permuted >= statistic)) >= COUNTED:  # most are, and need no tail
            log_p = np.log((reached + 1) / (len(permuted) + 1))
        else:
            log_p = log_p_values(np.append(statistic, permuted))[0]
        return float(np.log(self.tests[name].weight) - log_p)

    def p_value(self, terms: Sequence[float], among: Sequence[str] = ()) -> float:
        """Return the p-value that these `term`s earn in the combination of the tests `among`, or of all."""
        if (names := tuple(among or self.tests)) not in self._combined:
            each = [np.log(self.tests[name].weight) - log_p_values(self._permuted[name]) for name in names]
            self._combined[names] = np.sort(np.logaddexp.reduce(each))
        ascending, observed = self._combined[names], np.logaddexp.reduce(terms)
        if (reached := len(ascending) - int(np.searchsorted(ascending, observed))) >= COUNTED:
            return (reached + 1) / (len(ascending) + 1)
        tail = np.log((COUNTED + 1) / (len(ascending) + 1)) + ascending[-COUNTED] - observed
        return float(np.exp(max(tail, SMALLEST_LOG_P)))


# From a level for genes to a level for a gene's variants, as in FastQTL (Ongen and others, 2016).
#
# The smallest P_LINEAR of a permuted window is close to beta distributed. A quantile of that distribution is
# the nominal threshold.


SMALLEST_P, LARGEST_P = 1e-300, 1 - 1e-9


def smallest_p_shapes(peaks: np.ndarray, freedom: int) -> tuple[float, float]:
    """Fit the beta distribution's two shapes by maximum likelihood.

    `peaks` has each permutation's largest z^2 / 2, and `freedom` counts the samples beyond the intercept and
    the covariates. z^2 / freedom is then a squared partial correlation.
    """
    unexplained = np.clip(1 - 2 * peaks.astype(np.float64) / freedom, 0, 1)
    p = np.clip(betainc((freedom - 1) / 2, 0.5, unexplained), SMALLEST_P, LARGEST_P)
    logs = np.array([np.log(p).mean(), np.log1p(-p).mean()])
    if np.ptp(np.log(p)) < 1e-3:  # every permutation alike: there is no spread to fit
        return 1.0, float(max(1 / p[0] - 1, 1))
    shapes = np.array([1.0, -1 / logs[1]])  # the fit for so many independent variants
    for _ in range(200):  # Newton's method on a concave likelihood. zeta(2, x) is the trigamma function.
        gradient = logs - digamma(shapes) + digamma(shapes.sum())
        information = (np.diag(zeta(2, shapes)) - zeta(2, shapes.sum())) * np.outer(shapes, shapes)
        step = np.linalg.lstsq(information, gradient * shapes)[0]  # relative to the shapes
        shapes *= 1 + step * min(1, 0.5 / max(-step.min(), 1e-300))
        if np.abs(step).max() < 1e-8:
            break
    return float(shapes[0]), float(shapes[1])


def nominal_threshold(shapes: tuple[float, float], level: float) -> float:
    """Return the P_LINEAR that the window's best variant passes in a share `level` of null genes."""
    return float(betaincinv(*shapes, level))


# A floor under a fitted p-value, for when a few samples carry the statistic.
#
# An outlier who alone carries a variant gives a z-score of 6, which a normal tail puts at 1e-9. Yet one
# shuffle in n puts that value back on that sample, and a thousand shuffles see too few of those for a tail to
# be fitted to them. The cumulants of the shuffled statistic know it: they are those of the response's values.


TILTS = np.geomspace(1 / 32, 4, 43)
"""These multiply the tilt that is best for a normal response. A heavy tail wants a far smaller one."""
HEAVIER = np.log(2)
"""There is a floor only where the tail is at least twice a normal one."""


def log_floor(
    regressors: Regressors,
    test: AssociationTest,
    features: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Return ln of a p-value that the window's can't fall far below, or -inf where a fitted tail is safe.

    `factors` are the patterns' observed log factors, and `weights` add to 1. Along the direction in which the
    best variant differs, its statistic is a sum over samples. Dealing the responses out at random reaches
    that sum with a chance near exp(-I) / sqrt(pi I), where I is the Chernoff exponent. As many variants as
    the best one stands for could each have done so.
    """
    terms = np.exp(factors) * weights
    best = int(terms.argmax())
    log_variants = factors[best] - np.log(terms.sum())

    lead = regressors.take(slice(best, best + 1))
    a, h = genotype_rows(lead.patterns)[:, 0].astype(np.float64)
    p, q, r, _ = lead.loadings(test, features)[:, 0].astype(np.float64)
    _, example, level, sizes = np.unique(
        a + 1024 * h, return_index=True, return_inverse=True, return_counts=True
    )
    codes = np.stack([p * a + q * h, r * h])
    codes -= codes.mean(axis=1, keepdims=True)
    features = rounded_features(features[test.features], regressors.residualiser)[:, 0].astype(np.float64)
    # (levels, samples): what each sample's response would add to the sum if it fell on each level
    scores = codes[:, example].T @ (codes @ features.T) @ features
    observed, variance = scores[level, np.arange(len(a))].sum(), sizes @ scores.var(axis=1)
    if not variance > 0:
        return -np.inf

    highest, exponent = scores.max(axis=1, keepdims=True), 0.0
    for tilts in np.array_split(TILTS * observed / variance, 1 + len(TILTS) * scores.size // 1_000_000):
        means = np.exp(tilts[:, None, None] * (scores - highest)).mean(axis=2)
        cumulants = (np.log(means) + tilts[:, None] * highest.T) @ sizes
        exponent = max(exponent, (tilts * observed - cumulants).max(initial=0))
    if observed**2 / (2 * variance) - exponent < HEAVIER:
        return -np.inf
    return float(log_variants - exponent - np.log(np.pi * max(exponent, 1)) / 2)

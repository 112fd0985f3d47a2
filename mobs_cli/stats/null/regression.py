"""This module fits negative binomial and logistic regressions, with terms that enter only if needed.

A count or a label can't be replaced by its residual, so the null model gives each sample its own expected
value instead. Whatever that misses, such as a dispersion that differs between populations, would make hits
of the variants that follow the covariate. So score tests try further terms, as they do for the spread.
"""

import numpy as np
from scipy.special import digamma, expit, ndtri

from mobs_cli.stats.null.spread import MOST_TERMS, SAMPLES_PER_TERM

MEAN_LEVEL, DISPERSION_LEVEL = 0.02, 0.05
"""These are the chances that a response with no further term gets one."""
# Coefficients of unit-variance columns have a prior SD of 2.5 (Gelman et al. 2008). That leaves real effects
# alone, and keeps the fit finite when a group has no cases or no reads.
RIDGE = 2.5**-2
USUAL_LOG_DISPERSION = np.log(0.1)
LOG_DISPERSIONS = (-9.0, 4.0)
WIDEST_LOG = 30.0
MOST_ROUNDS, SETTLED = 60, 1e-3


class _Predictor:
    """This linear predictor is fitted by Fisher scoring, and can take on more columns."""

    def __init__(self, design: np.ndarray, candidates: np.ndarray, level: float) -> None:
        self.design, self.coefficients = design, np.zeros(design.shape[1])
        self._candidates = candidates
        self._bar = ndtri(level / 2 / max(candidates.shape[1], 1)) ** 2  # Bonferroni's
        self.chosen: list[int] = []

    @property
    def values(self) -> np.ndarray:
        return self.design @ self.coefficients

    def _precision(self, information: np.ndarray) -> np.ndarray:
        return (self.design.T * information) @ self.design + RIDGE * np.eye(len(self.coefficients))

    def step(self, score: np.ndarray, information: np.ndarray) -> float:
        """Take a step, capped so as not to overshoot, and return the largest change in a sample."""
        move = np.linalg.solve(self._precision(information), score @ self.design - RIDGE * self.coefficients)
        largest = float(np.abs(self.design @ move).max())
        self.coefficients = self.coefficients + move / max(largest, 1)
        return largest

    def leverages(self, information: np.ndarray) -> np.ndarray:
        solved = self.design @ np.linalg.inv(self._precision(information))
        return information * np.einsum("nr,nr->n", solved, self.design)

    def extend(self, score: np.ndarray, information: np.ndarray) -> bool:
        """Take on the candidate with the largest score statistic, if that passes the bar."""
        candidates = self._candidates
        if len(self.chosen) >= min(MOST_TERMS, len(score) // SAMPLES_PER_TERM, candidates.shape[1]):
            return False
        known = np.linalg.solve(self._precision(information), (self.design.T * information) @ candidates)
        new = candidates - self.design @ known
        # The larger of the expected and the observed variance, so that one outlier doesn't ask for a term.
        variances = np.maximum(information @ new**2, score**2 @ new**2)
        statistics = (score @ new) ** 2 / (variances + RIDGE)
        statistics[self.chosen] = 0
        if statistics.max() <= self._bar:
            return False
        self.chosen.append(best := int(statistics.argmax()))
        self.design = np.column_stack([self.design, candidates[:, best]])
        self.coefficients = np.append(self.coefficients, 0.0)
        return True


def fit_events(y: np.ndarray, reached: np.ndarray, design: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Fit every sample's log odds, from the 0/1 events `y` of the samples that `reached` marks.

    `design` has the intercept and the covariates, and `candidates` the terms to try, all of variance 1.
    """
    mean = _Predictor(design, candidates, MEAN_LEVEL)
    share = (y.sum() + 0.5) / (reached.sum() + 1)
    while True:
        for _ in range(MOST_ROUNDS):
            log_odds = np.clip(np.log(share / (1 - share)) + mean.values, -WIDEST_LOG, WIDEST_LOG)
            chance = expit(log_odds)
            scores = reached * (y - chance), reached * chance * (1 - chance)
            if mean.step(*scores) < SETTLED:
                break
        if not mean.extend(*scores):
            return log_odds


def _dispersion_scores(
    y: np.ndarray, means: np.ndarray, dispersions: np.ndarray, leverages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the log dispersion's score and information. Leverages allow for the fitted mean (Cox and Reid)."""
    size, share = 1 / dispersions, means * dispersions / (1 + means * dispersions)
    score = size * (digamma(size) - digamma(y + size) + np.log1p(means / size) + (y - means) / (size + means))
    score += leverages * share / 2
    # The expected information has no closed form. A moment estimator's is a little less, and the squared
    # scores are noisy: their mean makes steps that neither crawl nor overshoot.
    return score, (share * share / (2 + 2 * dispersions) + score * score) / 2


def fit_counts(
    y: np.ndarray, sizes: np.ndarray, design: np.ndarray, candidates: np.ndarray, spreading: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Fit (samples, 2) means and dispersions, and list the columns of `spreading` that change the latter.

    The log mean is ln `sizes` plus a regression, as in `fit_events`.
    """
    mean = _Predictor(design, candidates, MEAN_LEVEL)
    dispersion = _Predictor(np.ones((len(y), 1)), spreading, DISPERSION_LEVEL)
    offsets = sizes * y.sum() / sizes.sum()
    while True:
        for _ in range(MOST_ROUNDS):
            means = offsets * np.exp(np.clip(mean.values, -WIDEST_LOG, WIDEST_LOG))
            dispersions = np.exp(np.clip(USUAL_LOG_DISPERSION + dispersion.values, *LOG_DISPERSIONS))
            excess = 1 + means * dispersions
            of_mean = (y - means) / excess, means / excess
            of_dispersion = _dispersion_scores(y, means, dispersions, mean.leverages(of_mean[1]))
            # Counts that vary less than Poisson's would otherwise push for ever against the lower bound.
            of_dispersion[0][(dispersion.values + USUAL_LOG_DISPERSION < LOG_DISPERSIONS[0])] = 0
            if max(mean.step(*of_mean), dispersion.step(*of_dispersion) / 10) < SETTLED:
                break
        if not (mean.extend(*of_mean) or dispersion.extend(*of_dispersion)):
            return np.column_stack([means, dispersions]), dispersion.chosen

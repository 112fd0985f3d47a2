"""Compute the probability that two traits share a causal variant (Giambartolomei et al. 2014)."""

from dataclasses import dataclass

import numpy as np

LOG_ODDS_PRIOR_SD = 0.2
"""R's coloc gives a causal variant's log odds ratio this prior SD."""
TRAIT_PRIOR_SD = 0.15
"""R's coloc gives a causal variant's slope this prior SD, in SDs of the trait."""


@dataclass(frozen=True)
class ColocPriors:
    """Holds a variant's prior probability of causing the gene's signal alone, the trait alone, or both."""

    p1: float = 1e-4
    p2: float = 1e-4
    p12: float = 5e-6


def wakefield_log_factors(z: np.ndarray, se: np.ndarray, prior_sd: float) -> np.ndarray:
    """Return the ln Bayes factors of estimates with a normal prior on the effect (Wakefield 2009)."""
    ratio = np.square(prior_sd / se)
    return 0.5 * (z * z * ratio / (1 + ratio) - np.log1p(ratio))


def hypothesis_probabilities(gene: np.ndarray, trait: np.ndarray, priors: ColocPriors) -> np.ndarray:
    """Return PP0 to PP4 from the two traits' ln Bayes factors at the same variants.

    The hypotheses are: no cause, one of the gene alone, one of the trait alone, two different causes, and
    one shared cause.
    """
    log_sum = np.logaddexp.reduce
    # Each variant pairs with those before it. Taking the shared pairs from all pairs would lose every digit.
    apart = np.logaddexp(
        log_sum(gene[1:] + np.logaddexp.accumulate(trait)[:-1]),
        log_sum(trait[1:] + np.logaddexp.accumulate(gene)[:-1]),
    )
    log_odds = np.log([1, priors.p1, priors.p2, priors.p1 * priors.p2, priors.p12])
    log_odds += [0, log_sum(gene), log_sum(trait), apart, log_sum(gene + trait)]
    return np.exp(log_odds - log_sum(log_odds))

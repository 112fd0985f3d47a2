"""Short fits, and the textbook forms of a cell's Bayes factor, for the tests of families and objects."""

import numpy as np
from scipy import stats
from scipy.linalg import eigvalsh
from scipy.special import multigammaln

from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.mixture.sampler import Draws

QUICK = {"chains": 4, "draws": 64, "burn_in": 150, "thin": 5}
BRIEFEST = {"chains": 2, "draws": 4, "burn_in": 5, "thin": 1}


def one_cell(family, **parameters):
    """ln BF12 when all samples share a component and a level."""
    n = len(family.y)
    draws = Draws(
        np.zeros((1, n), np.uint8), np.ones((1, 1)), {k: np.array([[v]]) for k, v in parameters.items()}
    )
    return Kernel(family, draws).log_factors(np.zeros((1, n), np.int8))[1, 0, 0]


def genotypes(rng, variants, n):
    return rng.binomial(2, rng.uniform(0.02, 0.5, (variants, 1)), (variants, n)).astype(np.int8)


def degrees_of_freedom(everyone, covariance, hyper):
    ratios = eigvalsh(covariance, np.atleast_2d(np.cov(everyone.T)))
    return 2 * hyper.tau_sigma / stats.hmean(ratios) ** 2 + len(ratios) - 1


def textbook_cell(everyone, cell, mean, covariance, hyper):
    y = everyone[cell]
    n, d = y.shape
    freedom = degrees_of_freedom(everyone, covariance, hyper)
    gap, centred = y.mean(axis=0) - mean, y - y.mean(axis=0)
    scale = freedom * covariance
    after = scale + centred.T @ centred + hyper.tau_mu * n / (hyper.tau_mu + n) * np.outer(gap, gap)
    marginal = multigammaln((freedom + n) / 2, d) - multigammaln(freedom / 2, d) - n * d / 2 * np.log(np.pi)
    marginal += freedom / 2 * np.linalg.slogdet(scale)[1] - (freedom + n) / 2 * np.linalg.slogdet(after)[1]
    marginal -= d / 2 * np.log1p(n / hyper.tau_mu)
    return marginal - np.sum(stats.multivariate_normal(mean, covariance).logpdf(y))

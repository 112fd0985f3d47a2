"""Joint-distribution tests. The priors that follow the data in use are fixed here, as a joint law needs."""

from dataclasses import replace

import geweke
import numpy as np
import pytest
from scipy import stats

from mobs_cli.stats.mixture.families.multivariate import MultivariateGaussian
from mobs_cli.stats.mixture.families.poisson import PRIOR_SHAPE, Poisson
from mobs_cli.stats.settings import Hyperparameters

HYPER = Hyperparameters(2, mu0=0.5, q=8, a=1.5, b=0.3, alpha=3)
CORRELATION = np.array([[1, 0.6, -0.2], [0.6, 1, 0], [-0.2, 0, 1]])
SIZES = np.array([0.3, 0.8, 1.0, 2.0, 4.0])
PRIOR_RATE = 0.4


def own(state, name):
    return state.parameters[name][0, state.allocations[0]]


def multivariate_p(**slip):
    def family(y):
        made = MultivariateGaussian(y, replace(HYPER, **slip))
        made._prior_scale = 2 * HYPER.b ** (1 / 3) * CORRELATION
        return made

    def normal(means, covariances, rng):
        return means + (np.linalg.cholesky(covariances) @ rng.normal(size=(*means.shape, 1)))[..., 0]

    prior = stats.invwishart(2 * HYPER.a + 2, 2 * HYPER.b ** (1 / 3) * CORRELATION)

    def draw_prior(rng):
        covariances = prior.rvs(2, rng)[None]
        means = normal(np.full((1, 2, 3), HYPER.mu0), HYPER.q ** (1 / 3) * covariances, rng)
        return {"means": means, "covariances": covariances}

    def draw_data(state, rng):
        return normal(own(state, "means"), own(state, "covariances"), rng)

    def summarise(state, y):
        mean, covariance = own(state, "means")[0], own(state, "covariances")[0]
        distances = [gap @ np.linalg.solve(covariance, gap) for gap in (y[0] - mean, mean - HYPER.mu0)]
        return [
            *mean,
            *covariance[np.triu_indices(3)],
            np.linalg.det(covariance),
            *distances,
            state.weights.max(),
        ]

    return geweke.smallest_p_value(family, draw_prior, draw_data, summarise, 5, HYPER, steps=6)


def poisson_p(prior_rate=PRIOR_RATE):
    def family(y):
        made = Poisson(y, HYPER, SIZES)
        made.prior_rate = prior_rate
        return made

    def draw_prior(rng):
        return {"rates": rng.gamma(PRIOR_SHAPE, 1 / PRIOR_RATE, (1, 2))}

    def draw_data(state, rng):
        return rng.poisson(SIZES * own(state, "rates")).astype(float)

    def summarise(state, y):
        rates = own(state, "rates")
        return [rates[0], rates[-1], y.sum(), np.abs(y - SIZES * rates).sum(), state.weights.max()]

    return geweke.smallest_p_value(family, draw_prior, draw_data, summarise, len(SIZES), HYPER)


@pytest.mark.parametrize("smallest_p", [multivariate_p, poisson_p])
def test_sweeps_keep_the_joint_distribution(smallest_p):
    assert smallest_p() > 0.002


def test_a_wrong_prior_would_be_noticed():
    assert multivariate_p(a=2) < 1e-4
    assert poisson_p(prior_rate=1) < 1e-4

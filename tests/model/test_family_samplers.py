"""Joint-distribution tests: a state drawn with its data from the prior keeps that law under Gibbs sweeps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mobs_cli.model.families.multivariate import MultivariateGaussian
from mobs_cli.model.families.poisson import PRIOR_SHAPE, Poisson
from mobs_cli.model.sampler import Draws, sweep
from mobs_cli.model.settings import Hyperparameters

HYPER = Hyperparameters(2, mu0=0.5, q=8, a=1.5, b=0.3, alpha=3)
CORRELATION = np.array([[1, 0.6, -0.2], [0.6, 1, 0], [-0.2, 0, 1]])
SIZES = np.array([0.3, 0.8, 1.0, 2.0, 4.0])


class Multivariate:
    @staticmethod
    def draw(rng, allocations, wrong):
        d = 3
        prior = stats.invwishart(2 * HYPER.a + d - 1, 2 * HYPER.b ** (1 / d) * CORRELATION)
        covariances = prior.rvs(2, rng)
        roots = np.linalg.cholesky(covariances)
        means = HYPER.mu0 + HYPER.q ** (0.5 / d) * (roots @ rng.normal(size=(2, d, 1)))[..., 0]
        y = means[allocations] + (roots[allocations] @ rng.normal(size=(len(allocations), d, 1)))[..., 0]
        family = MultivariateGaussian(y, replace(HYPER, a=2) if wrong else HYPER)
        family.correlation = CORRELATION  # in use it follows the data, which no joint law allows
        return family, {"means": means, "covariances": covariances}

    @staticmethod
    def summary(y, means, covariances):
        """Of the first sample's component."""
        variances = np.diag(covariances)
        correlations = (covariances / np.sqrt(np.outer(variances, variances)))[np.triu_indices(3, 1)]
        distances = [gap @ np.linalg.solve(covariances, gap) for gap in (y[0] - means, means - HYPER.mu0)]
        return [*np.tanh(means), *np.log(variances), *correlations, *correlations**2, *np.log(distances)]


class Counts:
    @staticmethod
    def draw(rng, allocations, wrong):
        rates = rng.gamma(PRIOR_SHAPE, 1 / 0.4, 2)
        family = Poisson(rng.poisson(SIZES * rates[allocations]).astype(float), HYPER, SIZES)
        family.prior_rate = 1.6 if wrong else 0.4  # fixed for the same reason
        return family, {"rates": rates}

    @staticmethod
    def summary(y, rates, dispersions=None):
        return [np.log(rates), np.sqrt(rates), np.abs(np.sqrt(y[0]) - np.sqrt(SIZES[0] * rates))]


def largest_drift(model, wrong, replicates):
    """The largest z-score of the change in any summary over two sweeps."""
    rng, changes = np.random.default_rng(1), []

    def summary(family, state):
        own = state.allocations[0, 0]
        parameters = {name: values[0, own] for name, values in state.parameters.items()}
        shared = [state.weights[0, own], np.mean(state.allocations == own)]
        return np.array(shared + model.summary(family.y, **parameters))

    for _ in range(replicates):
        weights = rng.dirichlet([HYPER.alpha / 2] * 2)
        allocations = rng.choice(2, len(SIZES), p=weights).astype(np.uint8)
        family, parameters = model.draw(rng, allocations, wrong)
        before = Draws(allocations[None], weights[None], {name: v[None] for name, v in parameters.items()})
        after = sweep(family, sweep(family, before, rng), rng)
        changes.append(summary(family, after) - summary(family, before))
    return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


@pytest.mark.parametrize("model", [Multivariate, Counts])
def test_sweeps_keep_the_joint_distribution(model):
    assert largest_drift(model, False, 2000) < 3.5


@pytest.mark.parametrize("model", [Multivariate, Counts])
def test_a_wrong_prior_would_be_noticed(model):
    assert largest_drift(model, True, 700) > 4

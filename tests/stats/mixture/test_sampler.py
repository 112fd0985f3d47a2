from dataclasses import replace

import geweke
import numpy as np
import pytest

from mobs_cli.stats.mixture.diagnostics import by_chain, convergence, rhat_and_ess, traces
from mobs_cli.stats.mixture.families.gaussian import Gaussian
from mobs_cli.stats.mixture.sampler import Draws, sample_posterior
from mobs_cli.stats.settings import Hyperparameters, Schedule

HYPER = Hyperparameters(components=3, mu0=0.5, q=2.0, a=3.0, b=1.5, alpha=2.0)


def draw_prior(rng):
    variances = HYPER.b / rng.gamma(HYPER.a, size=(1, 3))
    return {"means": rng.normal(HYPER.mu0, np.sqrt(HYPER.q * variances)), "variances": variances}


def own(state, name):
    return state.parameters[name][0, state.allocations[0]]


def draw_data(state, rng):
    return rng.normal(own(state, "means"), np.sqrt(own(state, "variances")))


def summarise(state, y):
    r = (y - own(state, "means")) / np.sqrt(own(state, "variances"))
    weights, first = state.weights[0], state.allocations[0, 0]
    parameters = [own(state, name)[0] for name in ("means", "variances")]
    return [*parameters, weights[first], weights.max(), y.mean(), y.var(), r @ r, r.sum()]


def geweke_p(hyper):
    return geweke.smallest_p_value(lambda y: Gaussian(y, hyper), draw_prior, draw_data, summarise, 8, HYPER)


def test_sweeps_keep_the_joint_distribution():
    assert geweke_p(HYPER) > 0.002


@pytest.mark.parametrize("slip", [{"a": 3.5}, {"q": 0.5}, {"alpha": 6.0}])
def test_the_joint_test_sees_a_wrong_conditional(slip):
    assert geweke_p(replace(HYPER, **slip)) < 1e-4


def test_two_clusters_are_recovered():
    rng = np.random.default_rng(1)
    y = np.concatenate([rng.normal(-2, 0.3, 300), rng.normal(1, 0.5, 100)])
    draws = sample_posterior(Gaussian(y, Hyperparameters(components=2)), Schedule(4, 200, 100, 2), rng)
    order = np.argsort(draws.parameters["means"], axis=1)
    means, variances, weights = (
        np.take_along_axis(values, order, 1).mean(axis=0)
        for values in (*draws.parameters.values(), draws.weights)
    )
    assert means == pytest.approx([y[:300].mean(), y[300:].mean()], abs=0.02)
    assert variances == pytest.approx([y[:300].var(), y[300:].var()], rel=0.05)
    assert weights == pytest.approx([0.75, 0.25], abs=0.01)


def test_any_prefix_spans_all_chains():
    family = Gaussian(np.random.default_rng(2).normal(size=200), Hyperparameters())
    draws = sample_posterior(family, Schedule(8, 403, 50, 1), np.random.default_rng(3))
    steps = np.abs(draws.weights[8:] - draws.weights[:-8]).mean()
    assert len(draws) == 403
    assert steps < np.abs(np.diff(draws.weights, axis=0)).mean() / 3


def test_diagnostics_ignore_labels():
    rng = np.random.default_rng(4)
    family = Gaussian(rng.normal(size=60), Hyperparameters())
    draws = sample_posterior(family, Schedule(4, 80, 50, 2), rng)
    order = rng.permuted(np.tile(np.arange(5), (80, 1)), axis=1)
    relabelled = Draws(
        np.take_along_axis(order.argsort(axis=1), draws.allocations.astype(int), 1),
        np.take_along_axis(draws.weights, order, 1),
        {name: np.take_along_axis(values, order, 1) for name, values in draws.parameters.items()},
    )
    for name, trace in traces(family, draws).items():
        assert traces(family, relabelled)[name] == pytest.approx(trace, abs=1e-4)
    assert convergence(family, draws.take(slice(8)), 4) == (None, None)


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_effective_sample_size_of_an_autoregression(rho):
    x = np.random.default_rng(5).normal(size=(4000, 8))
    for step in range(1, len(x)):
        x[step] += rho * x[step - 1]
    rhat, ess = rhat_and_ess(by_chain(x.ravel(), 8))
    assert rhat < 1.01
    assert ess == pytest.approx(x.size * (1 - rho) / (1 + rho), rel=0.15)
    assert rhat_and_ess(x.T + 3 * np.arange(8)[:, None])[0] > 2

import numpy as np
import pytest
import twin
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import integrate, stats

from mobs_cli.stats.bayes_factors.kappa import factor_histogram, fit_kappa, hypothesis_probabilities
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.patterns import count_levels, distinct
from mobs_cli.stats.mixture.families.gaussian import Gaussian
from mobs_cli.stats.mixture.sampler import Draws, sample_posterior
from mobs_cli.stats.settings import Hyperparameters, Schedule


def fitted(y, draws=4, **hyper):
    family = Gaussian((y - y.mean()) / y.std(), Hyperparameters(**hyper))
    return family, sample_posterior(family, Schedule(2, draws, 150, 5), np.random.default_rng(1))


def awkward_calls(y, rng):
    """Common, associated, flipped, singleton, outlier-carrying, partly missing and five-level rows."""
    n = len(y)
    calls = rng.binomial(2, np.array([0.3, 0.5, 0.95, 0.02, 0, 0, 0.3, 0.3, 0.3])[:, None], (9, n))
    calls[1] = np.argsort(np.argsort(y)) * 3 // n
    calls[4, 0], calls[5, y.argmax()] = 1, 2
    calls[6, rng.random(n) < 0.1], calls[7, rng.random(n) < 0.7] = -1, -1
    calls[8] = rng.integers(-1, 5, n)
    return calls.astype(np.int8)


CASES = {
    "normal": lambda rng: (rng.normal(size=358), {}),
    "skewed": lambda rng: (rng.lognormal(0, 2, 358), {}),
    "tied": lambda rng: (rng.lognormal(size=400) * (rng.random(400) < 0.3), {}),
    "two values": lambda rng: (rng.integers(2, size=600).astype(float), {}),
    "outlier": lambda rng: (np.append(rng.normal(size=300), 1e4), {}),
    "empty components": lambda rng: (rng.normal(size=12), {"components": 20, "alpha": 0.5}),
    "one component": lambda rng: (rng.normal(size=200), {"components": 1}),
    "one component, outlier": lambda rng: (np.append(rng.normal(size=500), 1e4), {"components": 1}),
    "loose priors": lambda rng: (rng.normal(size=200), {"tau_mu": 0.01, "tau_sigma": 1e-3, "tau_omega": 0.1}),
    "tight priors": lambda rng: (rng.normal(size=200), {"tau_mu": 1e8, "tau_sigma": 1e6, "tau_omega": 1e9}),
    "5,000 samples": lambda rng: (rng.gamma(2, size=5000), {}),
    "5,000 tied": lambda rng: (rng.poisson(0.5, 5000).astype(float), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_log_factors_match_the_slow_twin(case):
    rng = np.random.default_rng(7)
    y, hyper = CASES[case](rng)
    family, draws = fitted(y, 2 if len(y) > 1000 else 4, **hyper)
    calls = awkward_calls(y, rng)
    expected = twin.log_factors(family.y, draws, family.hyper, calls)
    assert np.abs(Kernel(family, draws).log_factors(calls) - expected).max() < 1e-3


def test_factors_match_numerical_integration_of_the_priors():
    y, hyper = np.array([0.3, -1.1, 0.8, 1.9]), Hyperparameters(2, tau_mu=3.0, tau_sigma=2.0, tau_omega=5.0)
    parameters = {"means": np.array([[0.2, 1.0]]), "variances": np.array([[0.8, 0.5]])}
    draws = Draws(np.array([[0, 0, 0, 1]], np.uint8), np.array([[0.7, 0.3]]), parameters)
    found = Kernel(Gaussian(y, hyper), draws).log_factors(np.array([[1, 1, 1, 1]], np.int8))[:, 0, 0]
    weights = integrate.quad(lambda w: stats.beta.pdf(w, 3.5, 1.5) * (w / 0.7) ** 3 * (1 - w) / 0.3, 0, 1)[0]
    mean, variance = np.meshgrid(np.linspace(-12, 12, 1201), np.geomspace(1e-2, 1e3, 600))
    kernels = 0
    for values, centre, spread in ((y[:3], 0.2, 0.8), (y[3:], 1.0, 0.5)):
        density = stats.invgamma.pdf(variance, 2 / spread**2, scale=2 / spread)
        density *= stats.norm.pdf(mean, centre, np.sqrt(variance / 3))
        for value in values:
            density *= stats.norm.pdf(value, mean, np.sqrt(variance)) / stats.norm.pdf(
                value, centre, spread**0.5
            )
        kernels += np.log(integrate.simpson(integrate.simpson(density, x=mean[0]), x=variance[:, 0]))
    assert found == pytest.approx([np.log(weights), kernels], abs=1e-4)


@pytest.mark.parametrize("samples", [150, 1400])
def test_company_changes_no_bit(samples):
    """Large batches take the sparse product for rare variants, and single rows the dense one."""
    rng = np.random.default_rng(8)
    kernel = Kernel(*fitted(rng.gamma(2, size=samples), 40))
    calls = rng.binomial(2, rng.beta(0.3, 2, (900, 1)), (900, samples)).astype(np.int8)
    calls[::7][rng.random(calls[::7].shape) < 0.03] = -1
    together = kernel.log_factors(calls)
    for row in range(0, 900, 29):
        assert np.array_equal(
            kernel.log_factors(calls[row : row + 1], range(5, 9))[..., 0], together[:, 5:9, row]
        )


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([2, 9]).flatmap(
        lambda top: arrays(
            np.int8, array_shapes(min_dims=2, max_dims=2, max_side=70), elements=st.integers(-1, top)
        )
    )
)
def test_distinct_patterns_restore_the_calls(calls):
    patterns, index = distinct(calls)
    assert np.array_equal(patterns.calls()[index], calls)
    assert np.array_equal(patterns.counts[index], count_levels(calls))
    assert calls.max() > 2 or len(patterns) == len(np.unique(calls, axis=0))


@pytest.mark.parametrize("linked", [0, 10, 150])
def test_kappa_from_histograms_matches_algorithm_one_in_memory(linked):
    rng = np.random.default_rng(9)
    calls = rng.binomial(2, rng.uniform(0.02, 0.5, (400, 1)), (400, 200)).astype(np.int8)
    for row in range(1, linked):
        calls[row] = np.where(rng.random(200) < row / linked, rng.permutation(calls[0]), calls[0])
    y = rng.normal(size=200) + 2 * (linked > 0) * calls[0]
    factors = Kernel(*fitted(y, 16)).log_factors(calls)
    halves = [factor_histogram(factors[..., part], np.ones(200)) for part in (slice(200), slice(200, None))]
    kappa, expected = fit_kappa(sum(halves), 400), twin.algorithm_one(factors)
    found = hypothesis_probabilities(factors, kappa).mean(axis=1)
    assert np.abs(found - twin.posterior(factors, expected)).max() < 0.002
    assert kappa[0] < 1


def test_far_tails_keep_the_hypothesis_that_they_support():
    factors = np.array([[[900.0, -40.0, 3000.0]], [[-30.0, 700.0, 25.0]]])
    kappa = fit_kappa(factor_histogram(factors, np.array([10, 20, 30])), 60)
    assert kappa == pytest.approx(np.array([1, 11, 21, 31]) / 64, abs=1e-6)

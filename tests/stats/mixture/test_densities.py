import numpy as np
import pytest
from scipy import stats

from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.mixture.densities import binned_density, joint_density, level_draws
from mobs_cli.stats.mixture.families import make_family
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.settings import Hyperparameters

HYPER = Hyperparameters(2, tau_mu=3, tau_sigma=4, tau_omega=5)
ALLOCATIONS, WEIGHTS = np.array([0, 0, 1, 0, 1, 0, 0, 1], np.uint8), np.array([0.4, 0.6])
AT_LEVEL = np.arange(8) < 6
SIZES = np.array([1, 2, 1, 0.5, 1, 1.5, 1, 1, 1.125])  # the last is the mean of the others
VALUES = np.array([[0.9, 2.4, -1, 1.8, -0.2, 2, -1, 0, 1.5], [1.4, 0.3, 0, 2, -1, 1.1, 0, 1, 0.7]]).T
HALVES = np.array([-0.5, 0.5])
COVARIANCES = [[[1.2, -0.3], [-0.3, 0.8]], [[0.5, 0.2], [0.2, 1.0]]]
CASES = {
    "one": ("gaussian", VALUES[:, 0], {"means": [0.3, -0.5], "variances": [1.2, 0.7]}),
    "two": ("gaussian", VALUES, {"means": [[0.3, 0], [-0.5, 0.1]], "covariances": COVARIANCES}),
    "counts": (
        "poisson",
        np.array([5.0, 9, 0, 4, 1, 6, 2, 0, 4]),
        {"rates": [2.5, 1], "dispersions": [1, 1]},
    ),
}


def repeated(parameters, count, allocations):
    def tile(values):
        return np.repeat(np.array([values]), count, axis=0)

    return Draws(tile(allocations), tile(WEIGHTS), {name: tile(v) * 1.0 for name, v in parameters.items()})


@pytest.mark.parametrize("hypothesis", range(4))
@pytest.mark.parametrize("case", CASES)
def test_mean_density_is_the_ratio_of_marginal_likelihoods(case, hypothesis):
    """A ninth sample's predictive density follows from the kernel's Bayes factors with and without it."""
    name, y, parameters = CASES[case]
    family, expected = make_family(name, y, HYPER, SIZES), 0
    for component in range(2):
        draws = repeated(parameters, 1, np.append(ALLOCATIONS, component).astype(np.uint8))
        calls = np.array([np.append(AT_LEVEL, extra) - 1 for extra in (0, 1)], np.int8)
        gains = np.diff(Kernel(family, draws).log_factors(calls)[:, 0])[:, 0]
        own = family.log_density(draws.parameters)[0, component, -1]
        expected += WEIGHTS[component] * np.exp(own + gains @ [hypothesis % 2, hypothesis // 2])
    family, draws = make_family(name, y[:8], HYPER, SIZES[:8]), repeated(parameters, 6000, ALLOCATIONS)
    family.correlation = np.cov(y.T) if case == "two" else np.eye(1)  # as the kernel above had it
    level = level_draws(family, draws, AT_LEVEL, np.full(len(draws), hypothesis), np.random.default_rng(1))
    if name == "poisson":
        found = binned_density(make_family(name, y, HYPER, SIZES), level, 0, y[8] + HALVES, np.arange(9) == 8)
    else:
        found = joint_density(family, level, list(range(y[8].size)), y[8].reshape(1, -1))
    assert found.mean() == pytest.approx(expected, rel=0.02)


def test_marginals_and_bins_match_scipy():
    def density(case, column, edges):
        name, y, parameters = CASES[case]
        family, draws = make_family(name, y, HYPER, SIZES), repeated(parameters, 1, ALLOCATIONS)
        return binned_density(family, draws, column, np.array(edges), np.ones(9, bool))

    found = density("two", 1, [0.3999, 0.4001])
    assert found[0, 0] == pytest.approx(WEIGHTS @ stats.norm.pdf(0.4, [0, 0.1], np.sqrt([0.8, 1])))
    found = density("one", 0, [0.3999, 0.4001])
    assert found[0, 0] == pytest.approx(WEIGHTS @ stats.norm.pdf(0.4, [0.3, -0.5], np.sqrt([1.2, 0.7])))
    found = density("counts", 0, [-0.5, 2.5])
    assert found[0, 0] == pytest.approx(
        (stats.poisson.cdf(2, np.outer(SIZES, [2.5, 1])) @ WEIGHTS).mean() / 3
    )

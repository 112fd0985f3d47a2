"""The multivariate and Poisson families, against integration and against the univariate Gaussian."""

import numpy as np
import pytest
from family_twins import QUICK, degrees_of_freedom, genotypes, one_cell, textbook_cell
from scipy import stats
from scipy.integrate import trapezoid
from scipy.special import logsumexp

from mobs_cli import MobsError, fit_baseline, load_baseline, screen
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.mixture.families.gaussian import Gaussian
from mobs_cli.stats.mixture.families.multivariate import MultivariateGaussian
from mobs_cli.stats.mixture.families.poisson import Poisson
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.settings import Hyperparameters


def overdispersed(rng, mean, sizes):
    return rng.poisson(mean * sizes * rng.gamma(4, 1 / 4, len(sizes)))


def test_multivariate_factor_matches_quadrature_over_the_covariance():
    hyper = Hyperparameters(1, tau_mu=3, tau_sigma=1)
    y = np.array([[0.9, 1.4], [-1.2, -0.3], [2.0, 1.1], [0.4, -0.8]])
    mean, covariance = np.array([0.1, -0.2]), np.array([[1.2, -0.3], [-0.3, 0.8]])
    freedom = degrees_of_freedom(y, covariance, hyper)
    axes = np.linspace(-1.8, 2.2, 24), np.linspace(-1.8, 2.2, 24), np.linspace(-2.4, 2.4, 24)
    u, v, w = (axis.ravel() for axis in np.meshgrid(*axes))
    sd1, sd2, rho = np.exp(u), np.exp(v), np.tanh(w)
    sigma = np.array([[sd1**2, rho * sd1 * sd2], [rho * sd1 * sd2, sd2**2]])
    jacobian = 4 * (sd1 * sd2) ** 3 * (1 - rho**2)
    log_prior = stats.invwishart(freedom, freedom * covariance).logpdf(sigma) + np.log(jacobian)
    # The shared mean makes the stacked samples one normal vector.
    joint = np.kron(np.eye(len(y)) + 1 / hyper.tau_mu, sigma.transpose(2, 0, 1))
    gap = (y - mean).ravel()
    log_likelihood = -(np.linalg.slogdet(2 * np.pi * joint)[1] + np.linalg.inv(joint) @ gap @ gap) / 2
    marginal = logsumexp(log_prior + log_likelihood) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    expected = marginal - stats.multivariate_normal(mean, covariance).logpdf(y).sum()
    found = one_cell(MultivariateGaussian(y, hyper), means=mean, covariances=covariance)
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("n", "d"), [(300, 2), (640, 4), (1500, 3), (100, 7)])
def test_multivariate_kernel_matches_the_textbook_form(n, d):
    rng = np.random.default_rng(d)
    baseline = fit_baseline(rng.standard_t(4, (n, d)) @ rng.normal(size=(d, d)), **QUICK | {"draws": 2})
    calls = np.where(rng.random((6, n)) < 0.05, -1, genotypes(rng, 6, n)).astype(np.int8)
    draws, y = baseline.draws, baseline.response.y
    expected = np.zeros((2, len(calls)))
    for draw, variant, component, level in np.ndindex(2, len(calls), 5, 3):
        cell = (draws.allocations[draw] == component) & (calls[variant] == level)
        if cell.any():
            own = (draws.parameters[name][draw, component] for name in ("means", "covariances"))
            expected[draw, variant] += textbook_cell(y, cell, *own, baseline.hyper)
    assert Kernel(baseline.family(), draws).log_factors(calls)[1] == pytest.approx(expected, abs=1e-3)


def test_one_dimension_is_the_univariate_family():
    rng = np.random.default_rng(1)
    baseline = fit_baseline(rng.gamma(2, size=200), mu0=0.3, **QUICK)
    y, draws, calls = baseline.response.y, baseline.draws, genotypes(rng, 50, 200)
    plain, boxed = Gaussian(y, baseline.hyper), MultivariateGaussian(y[:, None], baseline.hyper)
    plain.precision = boxed.precision = lambda constants: np.float64
    means, variances = draws.parameters["means"], draws.parameters["variances"]
    parameters = {"means": means[..., None], "covariances": variances[..., None, None]}
    found = Kernel(boxed, Draws(draws.allocations, draws.weights, parameters)).log_factors(calls)
    assert found == pytest.approx(Kernel(plain, draws).log_factors(calls), abs=1e-6)
    assert np.allclose(boxed.log_density(parameters), plain.log_density(draws.parameters), 1e-4, 1e-4)
    members = draws.members().astype(float)
    one, other = (family.sample(members, np.random.default_rng(2)) for family in (plain, boxed))
    assert other["covariances"][..., 0, 0] == pytest.approx(one["variances"], rel=1e-9)


@pytest.mark.parametrize(
    ("rate", "fold", "dispersion"), [(0.3, 0, 1), (0.3, 3, 1), (20, 1.2, 1), (20, 1.2, 3.5), (4e6, 1.001, 1)]
)
def test_poisson_factor_matches_quadrature(rate, fold, dispersion):
    rng, hyper = np.random.default_rng(3), Hyperparameters(1, tau_mu=20)
    sizes = rng.uniform(0.5, 3, 12)
    y = rng.poisson(rate * fold * sizes).astype(float)
    exposure = hyper.tau_mu * sizes.mean() / dispersion
    prior = stats.gamma(exposure * rate, scale=1 / exposure)
    grid = np.linspace(max(rate - 15 * prior.std(), 1e-9), rate + 15 * prior.std(), 4001)
    gain = (stats.poisson.logpmf(y, grid[:, None] * sizes) - stats.poisson.logpmf(y, rate * sizes)).sum(
        axis=1
    )
    expected = np.log(trapezoid(np.exp(gain / dispersion + prior.logpdf(grid)), grid))
    found = one_cell(Poisson(y, hyper, sizes), rates=rate, dispersions=dispersion)
    assert found == pytest.approx(expected, abs=1e-5)


def test_log_densities_match_scipy():
    rng = np.random.default_rng(4)
    y, sizes, members = rng.poisson(6, (30, 3)).astype(float), rng.uniform(1, 2, 30), np.ones((1, 1, 30))
    counts, several = (
        Poisson(y[:, 0], Hyperparameters(1), sizes),
        MultivariateGaussian(y, Hyperparameters(1, 2)),
    )
    state = counts.sample(members, rng)
    assert counts.log_density(state)[0] == pytest.approx(
        stats.poisson.logpmf(y[:, 0], state["rates"] * sizes)
    )
    state = several.sample(members, rng)
    expected = stats.multivariate_normal(state["means"][0, 0], state["covariances"][0, 0]).logpdf(y)
    assert several.log_density(state)[0, 0] == pytest.approx(expected, abs=1e-4)


@pytest.fixture(scope="module", params=["multivariate", "poisson"])
def fitted(request):
    rng = np.random.default_rng(5)
    if request.param == "multivariate":
        return fit_baseline(rng.normal(size=(150, 3)), **QUICK)
    sizes = rng.lognormal(0, 0.4, 150)
    return fit_baseline(overdispersed(rng, 30, sizes), family="poisson", size_factors=sizes, **QUICK)


def test_factors_do_not_depend_on_what_is_computed_with_them(fitted):
    kernel, calls = Kernel(fitted.family(), fitted.draws), genotypes(np.random.default_rng(6), 500, 150)
    calls[::7, :4] = -1
    whole = kernel.log_factors(calls)
    for rows, draws in ((slice(3, 4), range(5, 6)), (slice(100, 137), range(9, 50))):
        assert np.array_equal(kernel.log_factors(calls[rows], draws), whole[:, draws, rows])
    assert not kernel.log_factors(np.full((1, 150), -1, np.int8)).any()


def test_saved_baseline_screens_alike_and_damage_is_refused(fitted, tmp_path):
    path, calls = tmp_path / "baseline.npz", genotypes(np.random.default_rng(7), 20, 150)
    fitted.save(path)
    assert screen(load_baseline(path), calls).equals(screen(fitted, calls))
    arrays, name = dict(np.load(path)), fitted.family().parameter_names[1]
    np.savez(path, **arrays | {name: -arrays[name]})
    with pytest.raises(MobsError, match="impossible"):
        load_baseline(path)


@pytest.mark.parametrize("mean", [0.05, 5, 3_000, 1e10])
def test_overdispersed_counts_give_no_false_hits(mean):
    rng = np.random.default_rng(8)
    sizes = rng.lognormal(0, 0.4, 300)
    baseline = fit_baseline(overdispersed(rng, mean, sizes), family="poisson", size_factors=sizes, **QUICK)
    result = screen(baseline, genotypes(rng, 1000, 300))
    assert result.P_NULL.min() > 0.3
    assert result.LOG10_BF.mean() < 0


def test_scale_of_size_factors_does_not_matter():
    rng = np.random.default_rng(9)
    sizes, calls = rng.lognormal(0, 0.4, 100), genotypes(rng, 20, 100)
    y = overdispersed(rng, 50, sizes)
    fits = (fit_baseline(y, family="poisson", size_factors=sizes * unit, **QUICK) for unit in (1, 2.0**24))
    one, other = (screen(baseline, calls, exact=True).LOG10_BF.to_numpy() for baseline in fits)
    assert one == pytest.approx(other, abs=1e-6)


@pytest.mark.parametrize(
    "settings", [{}, {"a": 1e-6, "b": 1e-6}, {"mu0": 1000, "q": 1e12}, {"tau_sigma": 1e-6}]
)
def test_nearly_collinear_tied_genes_and_extreme_priors_stay_finite(settings):
    rng = np.random.default_rng(10)
    y = rng.poisson(0.5, 60)
    baseline = fit_baseline(
        np.column_stack([y, y + rng.normal(0, 0.003, 60), rng.normal(size=60)]), **QUICK, **settings
    )
    assert np.isfinite(screen(baseline, genotypes(rng, 30, 60)).LOG10_BF).all()


@pytest.mark.parametrize("case", ["tied", "nearly collinear"])
def test_thin_directions_give_no_false_hits(case):
    rng = np.random.default_rng(13)
    y = rng.normal(size=(350, 3))
    y[:, 0] = np.maximum(y[:, 0], 0) if case == "tied" else y[:, 1] + 0.02 * y[:, 0]
    result = screen(fit_baseline(y, **QUICK), genotypes(rng, 500, 350))
    assert result.P_NULL.min() > 0.3


def test_collinear_genes_are_refused_and_few_samples_warned_of(caplog):
    y = np.random.default_rng(14).normal(size=(40, 2))
    with pytest.raises(MobsError, match="linear function"):
        fit_baseline(np.column_stack([y, y.sum(axis=1)]), **QUICK)
    fit_baseline(y, **QUICK)
    assert "need about 100 samples" in caplog.text


def test_correlation_change_is_found_only_jointly():
    rng = np.random.default_rng(11)
    calls = genotypes(rng, 300, 400)
    calls[0] = rng.binomial(2, 0.5, 400)
    rho, (first, noise) = 0.85 * (calls[0] - 1), rng.normal(size=(2, 400))
    y = np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * noise])
    assert screen(fit_baseline(y, **QUICK), calls).P_NULL[0] < 0.05
    assert all(screen(fit_baseline(gene, **QUICK), calls).P_NULL[0] > 0.5 for gene in y.T)


def test_fold_change_under_uneven_depth_is_found_only_as_counts():
    rng = np.random.default_rng(12)
    calls, sizes = genotypes(rng, 300, 400), rng.lognormal(0, 1, 400)
    calls[0] = rng.binomial(2, 0.5, 400)
    y = rng.poisson(2 * sizes * 1.5 ** calls[0])
    assert screen(fit_baseline(y, family="poisson", size_factors=sizes, **QUICK), calls).P_NULL[0] < 0.01
    assert screen(fit_baseline(y, **QUICK), calls).P_NULL[0] > 0.05

"""The negative binomial and mixed families, against scipy's distributions, integration and a slow twin."""

import itertools

import geweke
import numpy as np
import pandas as pd
import pytest
from family_twins import BRIEFEST, QUICK, genotypes, one_cell, textbook_cell
from scipy import stats
from scipy.special import expit, logsumexp

from mobs_cli import fit_baseline, screen
from mobs_cli.simulate import responses
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.mixture.families import discrete
from mobs_cli.stats.mixture.families.mixed import Mixed
from mobs_cli.stats.mixture.families.multivariate import MultivariateGaussian
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.settings import Hyperparameters

ONE = Hyperparameters(1)
NODES, NODE_WEIGHTS = np.linspace(-7, 7, 57), stats.norm.pdf(np.linspace(-7, 7, 57)) / 4


def nbinom(means, dispersions):
    return stats.nbinom(1 / dispersions, 1 / (1 + means * dispersions))


def count_column(means, dispersions):
    return Column("reads", "count", (), np.column_stack(np.broadcast_arrays(means, dispersions)))


def integrated(log_likelihood):
    """ln of the likelihood ratio's mean over two independent standard normal arguments."""
    gain = log_likelihood(NODES[:, None, None], NODES[:, None]).sum(axis=2) - log_likelihood(0, 0).sum()
    return logsumexp(gain, b=np.outer(NODE_WEIGHTS, NODE_WEIGHTS))


def close_to_the_integral(expected):
    """The factor is a closed form that is right to the third order."""
    return pytest.approx(expected, abs=0.25, rel=0.2)


@pytest.mark.parametrize(("fold", "spread"), [(1, 1), (1.3, 1), (0.75, 1), (1, 1.6), (1, 0.5)])
@pytest.mark.parametrize("mean", [0.5, 5, 500])
def test_count_factor_matches_integration_over_mean_and_dispersion(mean, fold, spread):
    rng = np.random.default_rng(1)
    means = mean * rng.lognormal(0, 0.5, 100)
    y = nbinom(means * fold, 0.2 * spread).rvs(random_state=rng).astype(float)
    shift_sd = (ONE.tau_mu * np.mean(means**2 / nbinom(means, 0.2).var())) ** -0.5
    spread_sd = (ONE.tau_sigma / 2) ** -0.5
    expected = integrated(
        lambda t, u: nbinom(means * np.exp(shift_sd * t), 0.2 * np.exp(spread_sd * u)).logpmf(y)
    )
    family = Mixed(y, ONE, None, [count_column(means, 0.2)])
    found = one_cell(family, shifts=[0.0], spreads=[0.0], centres=[0.0])
    if mean > 5 and spread != 1:  # the dispersion's score is a moment's, which tells less of large counts
        assert 0.4 * expected < found < expected
    else:
        assert found == close_to_the_integral(expected)


@pytest.mark.parametrize(("shift", "slope"), [(0, 0), (0.8, 0), (0, 0.9), (-0.6, -0.6)])
@pytest.mark.parametrize("usual", [0, -2])
def test_factor_of_a_number_and_an_event_matches_integration_over_odds_and_slope(usual, shift, slope):
    rng = np.random.default_rng(2)
    x, log_odds = rng.normal(size=100), usual + 0.5 * rng.normal(size=100)
    events = rng.random(100) < expit(log_odds + shift + slope * x)
    sd = (ONE.tau_mu * stats.bernoulli(expit(log_odds)).var().mean()) ** -0.5
    expected = integrated(lambda t, b: stats.bernoulli.logpmf(events, expit(log_odds + sd * (t + b * x))))
    columns = [Column("x", "continuous"), Column("ill", "binary", ("yes", "no"), log_odds[:, None])]
    normal = {"means": [0.0], "covariances": [[1.0]]}
    family = Mixed(np.column_stack([x, ~events]), ONE, None, columns)
    found = one_cell(family, shifts=[0.0], spreads=[0.0], centres=[0.0], **normal)
    assert found - one_cell(MultivariateGaussian(x[:, None], ONE), **normal) == close_to_the_integral(
        expected
    )


@pytest.fixture(scope="module")
def traits():
    """A continuous column, a count, and a label of three levels."""
    rng = np.random.default_rng(3)
    x, age = rng.standard_t(5, (2, 90))
    table = {
        "x": x,
        "reads": rng.poisson(4 * np.exp(0.4 * x + 0.3 * age)),
        "kind": responses.subtypes(x / 9, rng),
    }
    return fit_baseline(table, family="mixed", covariates=age, components=3, **QUICK | {"draws": 2})


def slow_directions(baseline, draw, component):
    """(score, information) of every sample, in prior SDs, as docs/method.md defines them."""
    own = {name: values[draw, component] for name, values in baseline.draws.parameters.items()}
    (x, y, label), (_, count, kind), hyper = baseline.response.y.T, baseline.response.columns, baseline.hyper
    mean, dispersion = count.expected.T * np.exp([[own["shifts"][0]], [own["spreads"][0]]])
    variance, third, fourth = central_moments(nbinom(mean, dispersion))
    square = (y - mean) ** 2 - variance - third / variance * (y - mean)  # orthogonal to 1 and to y
    gain = dispersion * mean**2 / (fourth - variance**2 - third**2 / variance)
    spread = np.array([gain * square, gain * dispersion * mean**2])
    shifts = [np.array([(y - mean) * mean / variance, mean**2 / variance])]
    for level in range(2):
        p = expit(kind.expected[:, level] + own["shifts"][1 + level])
        shifts.append((label >= level) * np.array([(label == level) - p, p * (1 - p)]))
    residuals = [(x - own["means"][0]) / own["covariances"][0, 0] ** 0.5, (y - mean) / variance**0.5]

    def scaled(pair, precision):
        return pair / [[precision**0.5], [precision]]

    shifts = [scaled(pair, hyper.tau_mu * pair[1].mean()) for pair in shifts]
    slopes = [
        pair * [r, r * r] for pair, seen in zip(shifts, (1, 2, 2), strict=True) for r in residuals[:seen]
    ]
    others = zip([scaled(spread, hyper.tau_sigma / 2), *slopes], own["centres"], strict=True)
    return shifts + [(score - centre * information, information) for (score, information), centre in others]


def central_moments(distribution):
    variance, skewness, kurtosis = distribution.stats("vsk")
    return variance, skewness * variance**1.5, (kurtosis + 3) * variance**2


def test_kernel_matches_its_slow_twin(traits):
    rng, draws = np.random.default_rng(4), traits.draws
    calls = np.where(rng.random((4, 90)) < 0.05, -1, genotypes(rng, 4, 90)).astype(np.int8)
    expected = np.zeros((2, len(calls)))
    for draw, component in np.ndindex(2, 3):
        directions = slow_directions(traits, draw, component)
        normal = [draws.parameters[name][draw, component] for name in ("means", "covariances")]
        for variant, level in np.ndindex(len(calls), 3):
            if (cell := (draws.allocations[draw] == component) & (calls[variant] == level)).any():
                expected[draw, variant] += textbook_cell(
                    traits.response.y[:, :1], cell, *normal, traits.hyper
                )
                for score, information in directions:
                    precision = 1 + np.sum(2 * information[cell] + score[cell] ** 2) / 3
                    expected[draw, variant] += (score[cell].sum() ** 2 / precision - np.log(precision)) / 2
    assert Kernel(traits.family(), draws).log_factors(calls)[1] == pytest.approx(expected, abs=1e-3)


def test_log_density_and_plotted_chances_match_scipy(traits):
    own = {name: values[0, 0] for name, values in traits.draws.parameters.items()}
    (x, y, label), (_, count, kind), family = traits.response.y.T, traits.response.columns, traits.family()
    reads = nbinom(*count.expected.T * np.exp([[own["shifts"][0]], [own["spreads"][0]]]))
    first, second = expit(kind.expected + own["shifts"][1:]).T
    chances = np.array([first, (1 - first) * second, (1 - first) * (1 - second)])
    expected = stats.norm(own["means"][0], own["covariances"][0, 0] ** 0.5).logpdf(x) + reads.logpmf(y)
    expected += np.log(chances[label.astype(int), np.arange(90)])
    assert family.log_density(traits.draws.parameters)[0, 0] == pytest.approx(expected, rel=1e-5, abs=1e-4)
    rows, edges = np.arange(90) == 7, np.arange(4) - 0.5
    below = [family.below(traits.draws.parameters, column, edges, rows)[0, 0] for column in (1, 2)]
    assert below[0] == pytest.approx(reads.cdf(edges[:, None])[:, 7])
    assert np.diff(below[1]) == pytest.approx(chances[:, 7])


def sampler_p(monkeypatch, slip=0.0):
    """Geweke's test of a count beside a binary column. `slip` moves the prior that the sampler uses."""
    hyper, means, log_odds = Hyperparameters(2, alpha=3), np.array([0.5, 2, 4, 9]), np.linspace(-1, 1, 4)
    columns = [count_column(means, 0.25), Column("ill", "binary", ("no", "yes"), log_odds[:, None])]
    grid = discrete.GRID * np.arange(discrete.NARROWEST, discrete.WIDEST + 1)
    chances = stats.norm(discrete.SPREAD_PRIOR_MEAN).pdf(grid)
    monkeypatch.setattr(discrete, "SPREAD_PRIOR_MEAN", discrete.SPREAD_PRIOR_MEAN + slip)

    def draw_prior(rng):
        spreads = rng.choice(grid, (1, 2, 2), p=chances / chances.sum()) * [1, 0]
        return {"shifts": rng.standard_t(discrete.PRIOR_FREEDOM, (1, 2, 2)) * [0.6, 0.5], "spreads": spreads}

    def own(state):
        return (state.parameters[name][0, state.allocations[0]].T for name in ("shifts", "spreads"))

    def draw_data(state, rng):
        shifts, spreads = own(state)
        reads = responses.read_counts(means * np.exp(shifts[0].clip(max=20)), 0.25 * np.exp(spreads[0]), rng)
        return np.column_stack([reads, rng.random(4) >= expit(log_odds + shifts[1])])

    def summarise(state, y):
        shifts, spreads = own(state)
        misfit = np.log1p(y[3, 0]) - shifts[0, 3]
        return [*shifts[:, 0], spreads[0, 0].round(3), misfit, shifts[1] @ (y[:, 1] - 0.5), y[:, 0].sum()]

    def family(y):
        return Mixed(y, hyper, None, columns)

    return geweke.smallest_p_value(family, draw_prior, draw_data, summarise, 4, hyper, 150, 6)


def test_sweeps_keep_the_joint_distribution_and_a_wrong_prior_would_be_noticed(monkeypatch):
    assert sampler_p(monkeypatch) > 0.002
    assert sampler_p(monkeypatch, slip=2) < 1e-4


def test_a_change_of_dependence_is_found_only_jointly():
    rng = np.random.default_rng(5)
    calls = genotypes(rng, 200, 400)
    calls[0] = rng.binomial(2, 0.5, 400)
    protein, liability = responses.correlated_pair(0.75 * (calls[0] - 1), rng)
    table = pd.DataFrame({"protein": protein, "ill": np.where(liability > 0, "yes", "no")})
    result = screen(fit_baseline(table, family="mixed", **QUICK), calls)
    assert result.P_NULL[0] < 0.01 and result.P_NULL[1:].min() > 0.05
    for name in table:
        assert screen(fit_baseline(table[name], family="mixed", **QUICK), calls).P_NULL[0] > 0.5


def test_a_label_alone_is_found_whatever_the_order_of_its_levels():
    rng = np.random.default_rng(6)
    calls = genotypes(rng, 100, 400)
    calls[0] = rng.binomial(2, 0.5, 400)
    codes = np.searchsorted(responses.SUBTYPES, responses.subtypes(calls[0] - 1.0, rng))
    for names in itertools.islice(itertools.permutations("abc"), 0, 6, 2):
        result = screen(fit_baseline(np.array(names)[codes], family="mixed", **QUICK), calls)
        assert result.P_NULL[0] < 0.01 and result.P_NULL[1:].min() > 0.05 and result.BETA.isna().all()


@pytest.fixture(scope="module")
def ancestry():
    """Two populations, and variants whose frequencies differ between them."""
    rng, population = np.random.default_rng(7), np.arange(300) < 100
    return population, rng.binomial(2, rng.beta(2, 3, (300, 2))[:, population.astype(int)])


def test_counts_that_follow_ancestry_give_no_hits_and_a_calibrated_slope(ancestry):
    (population, calls), rng = ancestry, np.random.default_rng(8)
    sizes = rng.lognormal(-1.5 * population, 0.4)
    y = responses.as_estimated(
        responses.read_counts(20 * sizes * 0.5**population, 0.1 * 4**population, rng), rng
    )
    arguments = {"family": "negative-binomial", "size_factors": sizes, **QUICK}
    baseline = fit_baseline(y, covariates=pd.DataFrame({"population": population}), **arguments)
    result = screen(baseline, calls)
    assert result.P_NULL.min() > 0.2 and stats.kstest(result.P_LINEAR, "uniform").pvalue > 0.01
    assert screen(fit_baseline(y, **arguments | {"size_factors": None}), calls).P_NULL.min() < 0.01


def test_outliers_in_one_population_leave_what_is_expected_of_the_others(ancestry):
    population, y = ancestry[0], responses.read_counts(np.full(300, 200), 0.1, np.random.default_rng(11))
    y[:4] = 6000, 6000, 9000, 0
    (column,) = fit_baseline(
        y, family="negative-binomial", covariates=population, **BRIEFEST
    ).response.columns
    assert column.expected == pytest.approx(np.tile([200, 0.1], (300, 1)), rel=0.15)


@pytest.mark.parametrize("family", ["mixed", "gaussian"])
def test_a_dependence_that_follows_ancestry_gives_no_hits(ancestry, family):
    population, calls = ancestry
    x, y = responses.correlated_pair(0.8 - 1.6 * population, np.random.default_rng(9))
    table = pd.DataFrame({"x": x, "y": y > 0 if family == "mixed" else y})
    assert (
        screen(fit_baseline(table, family=family, covariates=population, **QUICK), calls).P_NULL.min() > 0.2
    )
    assert screen(fit_baseline(table, family=family, **QUICK), calls).P_NULL.min() < 0.01


def test_what_cannot_be_cured_names_the_covariate(ancestry, caplog):
    population, rng = pd.DataFrame({"origin": ancestry[0]}), np.random.default_rng(10)
    y = responses.read_counts(np.full(300, 50), 0.05, rng) * (rng.random(300) > 0.5 * ancestry[0])
    fit_baseline(y, family="negative-binomial", covariates=population, **QUICK)
    assert "depend on the covariate origin" in caplog.text

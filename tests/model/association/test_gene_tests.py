"""The gene-level statistics and p-values, against slow twins and known distributions."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from mobs_cli.model.association import window_test
from mobs_cli.model.association.gene_p import gene_log_p, log_p_values
from mobs_cli.model.association.kind import anova_p, group_moments, kind_of_change
from mobs_cli.model.association.significance import q_values
from mobs_cli.model.association.window_test import WindowTest
from mobs_cli.model.bayes_factors.kernel import Kernel
from mobs_cli.model.bayes_factors.patterns import distinct
from mobs_cli.model.bayes_factors.second_order import leading_directions, weighted_features
from mobs_cli.model.mixture.families import make_family
from mobs_cli.model.mixture.sampler import sample_posterior
from mobs_cli.model.null.adjust import rank_normal, residuals
from mobs_cli.model.null.model import NullModel
from mobs_cli.model.settings import Hyperparameters, Schedule


def fitted(name, y, sizes=None):
    family = make_family(name, y, Hyperparameters(), sizes)
    return family, sample_posterior(family, Schedule(8, 64, 150, 5), np.random.default_rng(1))


def test_numerical_curvature_gives_the_gaussian_formula():
    y = np.random.default_rng(0).standard_normal(90)
    family, draws = fitted("gaussian", y)
    draw, hyper = draws.take(slice(1)), family.hyper
    expected = np.zeros((90, 90))
    for h in np.unique(draw.allocations):
        z = draw.allocations[0] == h
        variance = draw.parameters["variances"][0, h]
        r, count = (y - draw.parameters["means"][0, h]) / variance**0.5, z.sum() / 3
        features = (z - z.mean(), z * (r - r[z].mean()), z * (r * r - np.mean(r[z] ** 2)))
        a = hyper.tau_sigma / variance**2
        weights = (z.mean() * (30 + hyper.weight_precision), hyper.tau_mu + count, 4 * a + 2 * count)
        expected += sum(np.outer(f, f) / weight for f, weight in zip(features, weights, strict=True))
    found = weighted_features(family, draw)[0]
    assert np.linalg.norm(found.T @ found - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_the_cheap_statistic_follows_the_bayes_factor(name):
    rng = np.random.default_rng(2)
    sizes = rng.uniform(0.5, 2, 300) if name == "poisson" else None
    y = rank_normal(rng.random(300)) if sizes is None else rng.poisson(6 * sizes).astype(float)
    family, draws = fitted(name, y, sizes)
    patterns, _ = distinct(rng.binomial(2, 0.4, (150, 300)).astype(np.int8))
    exact = Kernel(family, draws).log_factors(patterns.calls()).sum(axis=0).mean(axis=0)
    directions, null = leading_directions(family, draws, rng), NullModel(np.empty((300, 0)))
    tests = (WindowTest(y, directions, null, patterns.take([row]), np.ones(1), 50) for row in range(150))
    cheap = [test.statistics(np.arange(300)[None])[1, 0] for test in tests]
    line = stats.linregress(cheap, exact)
    assert line.rvalue > 0.9 and 0.8 < line.slope < 1.25


def slow_statistics(y, directions, basis, calls, weights, order):
    n, freedom = len(y), len(y) - basis.shape[1]
    moved = [residuals(residuals(f, basis)[order], basis) for f in (y, *directions)]
    moved = [f * np.sqrt(freedom) / np.linalg.norm(f) for f in moved]
    linear, mobs = [], []
    for g in calls:
        called = g >= 0
        dose = residuals(called * (g - g[called].mean()), basis)
        linear.append((dose @ moved[0]) ** 2 / (dose @ dose) / 2 if dose @ dose > 1e-9 else 0)
        mobs.append(0)
        for level in range(3):
            x = residuals(called * ((g == level) - np.mean(g[called] == level)), basis)
            shrink = (n / 3 + 20) / (np.sum(g == level) + 20)
            for f, direction in zip(moved[1:], directions, strict=True):
                mobs[-1] += shrink * direction.var() * ((x @ f) ** 2 - x @ x) / 2
    return [logsumexp(values, b=weights / weights.sum()) for values in (linear, mobs)]


def test_window_statistics_equal_their_slow_twin(monkeypatch):
    monkeypatch.setattr(window_test, "PATTERNS_AT_ONCE", 7)
    rng = np.random.default_rng(3)
    calls = rng.binomial(2, rng.uniform(0.05, 0.9, (20, 1)), (20, 80)).astype(np.int8)
    calls[:8][rng.random((8, 80)) < 0.1] = -1
    null = NullModel(np.column_stack([rng.standard_normal((80, 4)), calls[-1]]))
    y, directions = rng.standard_normal(80) + calls[12], 0.1 * rng.standard_normal((3, 80))
    patterns, weights = distinct(calls)[0], rng.uniform(1, 3, 20)
    orders = np.array([np.arange(80), rng.permutation(80), rng.permutation(80)])
    expected = [
        slow_statistics(y, directions, null.basis, patterns.calls(), weights, order) for order in orders
    ]
    found = WindowTest(y, directions, null, patterns, weights, tau_mu=20).statistics(orders)
    np.testing.assert_allclose(found.T, expected, atol=1e-4)


def test_batches_of_permutations_change_nothing(monkeypatch):
    rng = np.random.default_rng(4)
    patterns, _ = distinct(rng.binomial(2, 0.3, (10, 50)).astype(np.int8))
    y, null = rng.standard_normal(50), NullModel(np.empty((50, 0)))
    test = WindowTest(y, 0.1 * y[None] ** 2, null, patterns, np.ones(10), 50)
    whole = test.permute(200, np.random.default_rng(5))
    monkeypatch.setattr(window_test, "MOST_AT_ONCE", 33)
    np.testing.assert_allclose(test.permute(200, np.random.default_rng(5)), whole, atol=1e-5)
    np.testing.assert_allclose(whole[:, :1], test.statistics(np.arange(50)[None]), atol=1e-5)


def test_p_values_are_uniform_when_a_covariate_drives_expression_and_genotypes():
    rng = np.random.default_rng(6)
    ancestry = rng.random(80)
    null = NullModel(np.column_stack([ancestry, rng.standard_normal((80, 20))]))
    patterns, _ = distinct(rng.binomial(2, 0.05 + 0.9 * ancestry, (15, 80)).astype(np.int8))
    found = []
    for _ in range(400):
        y = residuals(5 * ancestry + rng.standard_normal(80), null.basis)
        y /= y.std()
        test = WindowTest(y, 0.1 * np.stack([y, y * y / 2]), null, patterns, np.ones(15), 50)
        found.append(np.exp(gene_log_p(test.permute(100, rng))[:, 0]))
    for p in np.transpose(found):
        assert stats.kstest(p, "uniform").pvalue > 0.005
        assert 9 <= np.sum(p <= 0.05) <= 33


def test_the_tail_matches_a_known_distribution():
    """For one variant the statistic is half a chi-squared; for many, near the mean of their factors."""
    rng = np.random.default_rng(7)
    for variants in (1, 50):
        null = logsumexp(rng.chisquare(1, (60_000, variants)) / 2, axis=1) - np.log(variants)
        observed = stats.chi2.isf(1e-5 / variants, 1) / 2 - np.log(variants)
        fitted_p = [log_p_values(np.append(observed, run))[0] for run in np.split(null, 60)]
        assert 0.4 < np.exp(np.median(fitted_p)) / 1e-5 < 2.5


def test_large_p_values_are_counts_and_ties_count_against():
    values = np.random.default_rng(8).gumbel(size=200)
    counts = (values >= values[:, None]).sum(axis=1)
    np.testing.assert_allclose(
        np.exp(log_p_values(values))[counts >= 10], counts[counts >= 10] / 200, atol=0.006
    )
    assert (gene_log_p(np.full((2, 200), 3.0) + 1e-6 * values) == 0).all()
    assert np.exp(log_p_values(np.append(50.0, np.zeros(199))))[0] == pytest.approx(1 / 200)


def test_q_values_are_benjamini_hochberg():
    p = np.random.default_rng(9).random(60).round(2) ** 3
    expected = [min(other * len(p) / np.sum(p <= other) for other in p[p >= own]) for own in p]
    np.testing.assert_allclose(q_values(p), expected)


def test_kinds_of_change():
    rng = np.random.default_rng(10)
    g, e = rng.binomial(2, 0.4, 900), rng.standard_normal(900)
    d = np.array([0, 0.9, 0.97])[g]
    responses = {
        "none": e,
        "mean": np.exp(e) + g,
        "variance": e * 1.5**g,
        "mean+variance": e * 1.3**g + 2 * g,
        "shape": np.where(g > 0, rng.exponential(size=900) - 1, 1 - rng.exponential(size=900)),
    }
    assert {name: kind_of_change(y, g) for name, y in responses.items()} == {name: name for name in responses}
    assert kind_of_change(d * rng.choice([-1, 1], 900) + e * np.sqrt(1 - d * d), g).startswith("shape")
    assert kind_of_change(g * 1.0, g) == kind_of_change(e, g, p_linear=1e-5) == "mean"
    groups = [e[g == level] for level in range(3)]
    members = np.repeat(np.eye(len(groups)), [len(group) for group in groups], axis=1)[:, None]
    assert anova_p(np.concatenate(groups)[None], members)[0] == pytest.approx(stats.f_oneway(*groups).pvalue)


def test_moments_leave_out_missing_calls():
    means, sds = group_moments(np.array([1.0, 3, 7, 100]), np.array([0, 0, 2, -1]))
    np.testing.assert_allclose([means, sds], [[2, np.nan, 7], [2**0.5, np.nan, np.nan]])

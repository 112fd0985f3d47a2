"""The gene-level statistics and p-values, against slow twins and known distributions."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from mobs_cli.stats.association import regressors as regressors_module
from mobs_cli.stats.association.features import MEAN, AssociationTest
from mobs_cli.stats.association.gene_p import (
    PermutationNull,
    log_p_values,
    nominal_threshold,
    smallest_p_shapes,
)
from mobs_cli.stats.association.kind import group_moments
from mobs_cli.stats.association.permutations import Permutations, window_sums
from mobs_cli.stats.association.regressors import Regressors, tag_weights
from mobs_cli.stats.association.significance import null_share, q_values
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.patterns import distinct
from mobs_cli.stats.bayes_factors.second_order import leading_directions, weighted_features
from mobs_cli.stats.mixture.families import make_family
from mobs_cli.stats.mixture.sampler import sample_posterior
from mobs_cli.stats.null.adjust import rank_normal
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.settings import Hyperparameters, Schedule

MOBS = AssociationTest("mobs", slice(None), "levels", 1, 50)


def residuals(values, basis):
    return values - basis @ np.linalg.lstsq(basis, values)[0]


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
    cheap = Regressors(patterns, null.residualiser).log_factors([MOBS], directions)[0]
    line = stats.linregress(cheap, exact)
    assert line.rvalue > 0.9 and 0.8 < line.slope < 1.25


def slow_factors(test, features, basis, calls, order):
    """Each variant's log factor by plain regressions, with the mean in place of no call."""
    n, rank = basis.shape
    moved = [residuals((f - f.mean())[order], basis) for f in features[test.features]]
    moved = [f * np.sqrt(n - rank) / np.linalg.norm(f) for f in moved]
    found = np.zeros(len(calls))
    for row, g in enumerate(calls):
        a, h = (np.where(g < 0, np.rint(16 * x[g >= 0].mean()) / 16, x) for x in (g * 1.0, (g == 1) * 1.0))
        for f, variance in zip(moved, features[test.features].var(axis=1), strict=True):
            if test.coding == "levels":
                for level, x in enumerate((1 - (a + h) / 2, h, (a - h) / 2)):
                    x, shrink = residuals(x, basis), (n / 3 + test.tau_mu) / (sum(g == level) + test.tau_mu)
                    found[row] += shrink * variance * ((x @ f) ** 2 - x @ x) / 2
            else:
                x = residuals(np.column_stack([a, h][: 1 + (test.coding == "genotypic")]), basis)
                found[row] += (
                    variance * f @ x @ np.linalg.pinv(x.T @ x + 1e-9 * np.eye(len(x.T))) @ x.T @ f / 2
                )
    return found


def test_window_statistics_equal_their_slow_twin(monkeypatch):
    monkeypatch.setattr(regressors_module, "PATTERNS_AT_ONCE", 7)
    monkeypatch.setattr(regressors_module, "SAMPLES_AT_ONCE", 32)
    rng = np.random.default_rng(3)
    calls = rng.binomial(2, rng.uniform(0.05, 0.9, (20, 1)), (20, 80)).astype(np.int8)
    calls[:8][rng.random((8, 80)) < 0.1] = -1
    null = NullModel(np.column_stack([rng.standard_normal((80, 4)), calls[-1]]))
    y, patterns = rng.standard_normal(80) + calls[12], distinct(calls)[0]
    features = np.vstack([y / y.std(), rng.standard_normal((2, 80)), 0.1 * rng.standard_normal((3, 80))])
    tests = [
        MEAN,
        AssociationTest("several", slice(1, 3), "additive", 1),
        AssociationTest("genotypic", slice(0, 1), "genotypic", 1),
        AssociationTest("levels", slice(3, 6), "levels", 1, 20),
    ]
    weights = rng.uniform(1, 3, (2, 20)) * [np.ones(20), np.arange(20) > 9]
    regressors, permutations = (
        Regressors(patterns, null.residualiser),
        Permutations(tests, features, null, 3, seed=5),
    )
    sums = window_sums(regressors, weights, permutations, permutations.batches)
    orders = null.permutations(3, np.random.default_rng([5, 0]))
    for place, test in enumerate(tests):
        own, *moved = (
            slow_factors(test, features, null.basis, patterns.calls(), o) for o in (np.arange(80), *orders)
        )
        np.testing.assert_allclose(regressors.log_factors([test], features)[0], own, rtol=2e-3, atol=2e-3)
        np.testing.assert_allclose(sums.factors[:, place], weights @ np.exp(moved).T, rtol=5e-3)
        if place == 0:
            np.testing.assert_allclose(sums.peaks[1], np.max(np.array(moved)[:, 10:], axis=1), rtol=2e-3)


def test_a_factor_is_the_same_bits_whatever_is_computed_with_it():
    rng = np.random.default_rng(4)
    patterns, _ = distinct(rng.binomial(2, 0.3, (30, 5000)).astype(np.int8))
    null, features = NullModel(rng.standard_normal((5000, 9))), rng.random((2, 5000))
    alone = [
        Regressors(patterns.take(np.array([row])), null.residualiser).log_factors([MOBS], features).item()
        for row in range(30)
    ]
    assert Regressors(patterns, null.residualiser).log_factors([MOBS], features)[0].tolist() == alone


def test_p_values_are_uniform_when_a_covariate_drives_expression_and_genotypes():
    rng = np.random.default_rng(6)
    ancestry = rng.random(80)
    null = NullModel(np.column_stack([ancestry, rng.standard_normal((80, 20))]))
    patterns, _ = distinct(rng.binomial(2, 0.05 + 0.9 * ancestry, (15, 80)).astype(np.int8))
    regressors, found = Regressors(patterns, null.residualiser), []
    for seed in range(400):
        y = residuals(5 * ancestry + rng.standard_normal(80), null.basis)
        y /= y.std()
        tests = [MEAN, AssociationTest("mobs", slice(1, 3), "levels", 0.2, 50)]
        features = np.stack([y, 0.1 * y, 0.05 * y * y])
        permutations = Permutations(tests, features, null, 199, seed)
        permuted = window_sums(regressors, np.ones((1, 15)), permutations, permutations.batches).factors[0]
        permuted = PermutationNull(tests, np.log(permuted))
        log_p = permuted.log_p(logsumexp(regressors.log_factors(tests, features), axis=1), {})
        found.append(np.exp([log_p["mean"][0], log_p["mobs"][0], permuted.combine(log_p)]))
    for p in np.transpose(found):
        assert stats.kstest(p, "uniform").pvalue > 0.005
        assert 9 <= np.sum(p <= 0.05) <= 33


def test_the_nominal_threshold_of_independent_variants_is_sidaks():
    squares = np.random.default_rng(11).beta(0.5, 99 / 2, (4000, 30))  # partial r^2 with 100 degrees free
    shapes = smallest_p_shapes(100 * squares.max(axis=1) / 2, 100)
    assert nominal_threshold(shapes, 0.05) == pytest.approx(1 - 0.95 ** (1 / 30), rel=0.1)


def test_the_share_of_nulls_is_that_of_rs_qvalue():
    """qvalue(c(((1:300) / 300)^4, (1:700 - 0.5) / 700))$pi0, and the same with 100 for 700."""
    for nulls, expected in ((700, 0.7766198), (100, 0.4415496)):
        p = np.append((np.arange(1, 301) / 300) ** 4, (np.arange(nulls) + 0.5) / nulls)
        assert null_share(p) == pytest.approx(expected, abs=1e-6)
    assert null_share(np.array([0.01, 0.5])) == 1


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
    assert (log_p_values(3.0 + 1e-6 * values) == 0).all()
    assert np.exp(log_p_values(np.append(50.0, np.zeros(199))))[0] == pytest.approx(1 / 200)


def test_q_values_are_benjamini_hochberg():
    p = np.random.default_rng(9).random(60).round(2) ** 3
    expected = [min(other * len(p) / np.sum(p <= other) for other in p[p >= own]) for own in p]
    np.testing.assert_allclose(q_values(p), expected)


def test_moments_leave_out_missing_calls():
    means, sds = group_moments(np.array([1.0, 3, 7, 100]), np.array([0, 0, 2, -1]))
    np.testing.assert_allclose([means, sds], [[2, np.nan, 7], [2**0.5, np.nan, np.nan]])


def test_each_pattern_gives_its_weight_to_a_near_copy():
    rng = np.random.default_rng(12)
    calls = rng.binomial(2, 0.4, (10, 400)).astype(np.int8).repeat(6, axis=0)
    calls[np.arange(60), np.arange(60)] += 1
    calls[-1] = 2 - calls[-1] % 3
    patterns, index = distinct(calls % 3)
    weights = tag_weights(patterns, index, np.ones(60))[index].reshape(10, 6)
    assert (np.sort(weights) == [0, 0, 0, 0, 0, 6]).all()

"""The pairs' and the genes' p-values against slow twins and direct permutations."""

import numpy as np
import pytest
from scipy.stats import f, t

from mobs_cli.stats.association.features import RANK_TESTS
from mobs_cli.stats.association.genome_wide import PermutedLeads
from mobs_cli.stats.association.pair_tests import LENGTH, TESTS, PairTests
from mobs_cli.stats.association.prefilter import MARGIN
from mobs_cli.stats.association.saddlepoint import regression_neg_log_p
from mobs_cli.stats.bayes_factors.patterns import distinct
from mobs_cli.stats.null.model import NullModel

SAMPLES = 100


def made(calls, genes, covariates=0):
    """The tests, random ranks, their features, and the codings of `calls` in their order."""
    rng = np.random.default_rng(3)
    null = NullModel(rng.standard_normal((SAMPLES, covariates)), "rank-normal")
    tests, ranks = PairTests(null.scores, null), rng.permuted(np.tile(np.arange(SAMPLES), (genes, 1)), axis=1)
    patterns, index = distinct(np.ascontiguousarray(calls, np.int8))
    return null, tests, ranks, tests.features(ranks), tests.codings(patterns.take(index))


def every_p_value(tests, features, codings):
    shape = (features.shape[1], len(codings.scale))
    return tests.p_values(features, codings, *np.indices(shape).reshape(2, -1)).reshape(-1, *shape)


def test_the_mean_and_dominance_tests_are_analyses_of_variance():
    calls = np.random.default_rng(0).binomial(2, 0.4, (20, SAMPLES))
    null, tests, ranks, features, codings = made(calls, 1, covariates=3)
    found, y = every_p_value(tests, features, codings)[:2, 0], null.scores[ranks[0]]
    for variant, g in enumerate(calls):
        left = [np.linalg.lstsq(np.column_stack([null.basis, g, g == 1])[:, :k], y)[1][0] for k in (4, 5, 6)]
        expected = [f.sf((left[0] - left[k]) / k / (left[k] / (96 - k)), k, 96 - k) for k in (1, 2)]
        np.testing.assert_allclose(found[:, variant], expected, rtol=0.02)


def test_a_p_value_that_underflows_keeps_its_logarithm():
    explained = np.array([0.5, 0.7, 0.74])
    expected = -np.log(2) - t.logsf(np.sqrt(999 * explained / (1 - explained)), 999)
    np.testing.assert_allclose(regression_neg_log_p(explained, 1000), expected, rtol=1e-5)
    assert 2000 < regression_neg_log_p(np.array([0.99]), 1000)[0] < 2400


@pytest.mark.parametrize("sizes", [(90, 10, 0), (81, 17, 2), (25, 50, 25)])
def test_the_variance_and_shape_tails_are_those_of_permutations(sizes):
    calls = np.random.default_rng(1).permuted(np.tile(np.repeat([0, 1, 2], sizes), (2000, 1)), axis=1)
    _, tests, _, features, codings = made(calls, 1000)
    passing, _ = tests.search(features, codings, -np.log(1e-3), np.zeros(2000, int), np.full(1000, np.inf))
    for test in (2, 3):
        expected = 2e6 * 1e-3 * RANK_TESTS[TESTS[test]].weight
        assert 0.4 * expected < np.sum(passing.test == test) < 1.3 * expected


@pytest.mark.parametrize("floor", [-np.inf, 6.5], ids=["every product", "prefilter"])
def test_the_search_misses_nothing_that_working_out_every_p_value_finds(floor):
    rng, count = np.random.default_rng(2), 1001
    calls = rng.binomial(2, rng.uniform(0.03, 0.97, (count, 1)), (count, SAMPLES))
    ranks = made(calls[:1], 200, covariates=2)[2]
    calls[:200:2] = np.where(
        rng.random((100, SAMPLES)) < 0.1, 1, ranks[:100] // 34
    )  # too strong for the prefilter to pack
    _, tests, _, features, codings = made(calls, 200, covariates=2)
    weights, left_out = np.array([RANK_TESTS[name].weight for name in TESTS]), rng.random((200, count)) < 0.2
    neg_log_p = -np.log(every_p_value(tests, features, codings) / weights[:, None, None])
    best, runs = np.where(left_out, -np.inf, neg_log_p.max(axis=0)), (np.arange(count) >= 300).astype(int)
    passing, leads = tests.search(features, codings, 7.0, runs, np.full(200, floor), left_out)
    assert ("prefilter" in vars(codings)) == (floor > 0) and len(set(passing.test)) == 4
    assert np.array_equal([passing.gene, passing.variant], np.nonzero(best >= 7))
    assert np.array_equal(passing.test, neg_log_p.argmax(axis=0)[best >= 7])
    expected = np.maximum.reduceat(best, [0, 300], axis=1).ravel()
    np.testing.assert_allclose(
        leads.neg_log_p[leads.neg_log_p >= floor], expected[expected >= floor], rtol=1e-9
    )
    _, leads = tests.search(
        features, codings, 7.0, runs, np.full(200, 9.0), left_out, np.full((2, 200), floor)
    )
    found = leads.best_of_families().neg_log_p
    expected = np.where(left_out, -np.inf, neg_log_p).reshape(2, 2, 200, count).max(axis=(1, 3)).T.ravel()
    np.testing.assert_allclose(found[found >= floor], expected[expected >= floor], rtol=1e-9)


@pytest.mark.parametrize("floor", [-np.inf, 6.5], ids=["every product", "prefilter"])
def test_the_search_allows_for_ties_as_single_pairs_do(floor):
    rng, count = np.random.default_rng(5), 400
    calls = rng.binomial(2, rng.uniform(0.03, 0.5, (count, 1)), (count, SAMPLES))
    null, tests, _, _, codings = made(calls, 1)
    values = np.maximum(rng.normal(size=(30, SAMPLES)) + calls[:30] - 1.2, 0)
    averaged = [tests.averaged_features(null.tie_ranks(y, rng.random(SAMPLES))) for y in values]
    features, ties = np.stack([one[0] for one in averaged], axis=1), np.array([one[1] for one in averaged])
    pairs = np.indices((30, count)).reshape(2, -1)
    each, careless = (tests.strongest(features, codings, *pairs, given).neg_log_p for given in (ties, None))
    assert (each <= careless).all() and (careless - each).max() > 3
    passing, leads = tests.search(features, codings, 7.0, np.zeros(count, int), np.full(30, floor), ties=ties)
    best = each.reshape(30, count).max(axis=1)
    assert np.array_equal(passing.neg_log_p, each[each >= 7]) and len(passing.gene) > 10
    assert np.array_equal(leads.neg_log_p[leads.neg_log_p >= floor], best[best >= floor])


def test_the_prefilter_is_well_within_its_margin():
    rng = np.random.default_rng(5)
    calls = rng.binomial(2, rng.uniform(0.02, 0.98, (1000, 1)), (1000, SAMPLES))
    _, _, _, features, codings = made(calls, 100)
    exact = features.reshape(-1, SAMPLES) @ codings.additive.T * codings.scale
    errors = codings.prefilter.correlations(features, LENGTH) - exact
    assert max(errors[:, :500].std(), errors[:, 500:].std()) < MARGIN / 6 and np.abs(errors).max() < MARGIN


def test_a_gene_is_compared_with_the_permutations_outside_its_own_stretch():
    rng = np.random.default_rng(4)
    neg_log_p, (permutation, bins) = rng.exponential(size=(1000, 40)), np.indices((1000, 40))
    halves = (slice(0, 25), slice(20, 40))
    leads = PermutedLeads.of(
        *(PermutedLeads(*(x[:, half].ravel() for x in (permutation, bins, neg_log_p))) for half in halves)
    )
    own, stretches = np.array([3.0, 4.0, 5.0, 20.0]), np.array([[1, 0], [3, 10], [30, 37], [1, 0]])
    found = leads.p_values(own, stretches, np.full(4, 40))
    for p, value, (first, last) in zip(found[:3], own, stretches, strict=False):
        assert (
            p
            == (1 + np.sum(np.delete(neg_log_p, range(first, last + 1), axis=1).max(axis=1) >= value)) / 1001
        )
    assert found[3] == pytest.approx(40 * np.exp(-20))  # the bins are independent, so Bonferroni is right

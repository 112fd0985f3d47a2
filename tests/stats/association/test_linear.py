import numpy as np
import pytest
from scipy import stats

from mobs_cli.stats.association.pair_inputs import PreparedVariants, Traits
from mobs_cli.stats.association.pair_statistics import PairStatistics
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.null.model import NullModel


def linear(y, covariates, calls):
    return PairStatistics(Traits(None, NullModel(covariates), y[None])).linear(Patterns.of(calls))


def least_squares(y, covariates, row):
    called = row >= 0
    design = np.column_stack([row, np.ones(len(y)), covariates])[called]
    beta, _, rank, _ = np.linalg.lstsq(design, y[called])
    rest, freedom = y[called] - design @ beta, called.sum() - rank
    error = np.sqrt(rest @ rest / freedom * np.linalg.pinv(design.T @ design)[0, 0])
    return beta[0], error, 2 * stats.t.sf(abs(beta[0]) / error, freedom)


@pytest.mark.parametrize("columns", [0, 6])
def test_regression_matches_least_squares_on_the_called_samples(columns):
    rng = np.random.default_rng(1)
    covariates = rng.normal(size=(90, columns))
    calls = rng.binomial(2, 0.3, (30, 90)).astype(np.int8)
    for row in range(30):
        calls[row, :row] = -1
    covariates[:, :1] = np.arange(90)[:, None] == 3  # held by one sample, which most rows lack
    y = rng.normal(size=90) + covariates.sum(axis=1) + 5 * calls[0]
    expected = np.array([least_squares(y, covariates, row) for row in calls]).T
    assert linear(y, covariates, calls) == pytest.approx(expected, rel=1e-4, abs=0)


def test_a_variant_that_the_covariates_explain_has_no_slope():
    rng = np.random.default_rng(2)
    calls = rng.binomial(2, 0.3, (2, 50)).astype(np.int8)
    found = linear(rng.normal(size=50), 3.0 * calls[:1].T, calls)
    assert np.isnan(found[:, 0]).all() and np.isfinite(found[:, 1]).all()


@pytest.mark.parametrize("unit", [1e-80, 1e80])
def test_the_unit_of_the_response_changes_no_p_value(unit):
    rng = np.random.default_rng(4)
    calls, y = rng.binomial(2, 0.3, (5, 50)).astype(np.int8), rng.normal(size=50)
    plain, scaled = (linear(y * u, np.empty((50, 0)), calls) for u in (1, unit))
    assert scaled / [[unit], [unit], [1]] == pytest.approx(plain)


@pytest.mark.parametrize("columns, weighted", [(0, False), (5, True)])
def test_packed_calls_give_the_same_bits_by_the_dense_and_the_sparse_product(columns, weighted):
    rng = np.random.default_rng(3)
    calls = rng.binomial(2, rng.beta(0.2, 1, (400, 1)), (400, 301)).astype(np.int8)
    calls[::4][rng.random((100, 301)) < 0.005] = -1
    weights = rng.uniform(0.2, 3, 301) if weighted else None
    y, names = rng.normal(size=(1, 301)), ("BETA", "SE", "P_LINEAR", "SLOPE", "SLOPE_SE")
    statistics = PairStatistics(Traits(None, NullModel(rng.normal(size=(301, columns))), y, y, weights))
    unpacked, packed = (
        statistics.of_prepared(PreparedVariants(Patterns.of(calls), packed), names)
        for packed in (False, True)
    )
    np.testing.assert_equal(packed, unpacked)

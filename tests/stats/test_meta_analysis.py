"""The pooled estimates are checked against weighted least squares."""

import numpy as np
import pytest
from scipy import stats

from mobs_cli.stats.meta_analysis import fixed_effect, pi1


def test_pooling_is_a_weighted_fit_of_one_mean():
    estimates, errors = np.array([0.5, 0.1]), np.array([0.1, 0.25])
    (mean,), (q,), *_ = np.linalg.lstsq(1 / errors[:, None], estimates / errors)
    error = np.sqrt(1 / (100 + 16))
    expected = [mean, error, 2 * stats.norm.sf(mean / error), stats.chi2.sf(q, 1)]
    assert np.ravel(fixed_effect(estimates[:, None], errors[:, None])) == pytest.approx(expected)


def test_a_pair_that_one_cohort_lacks_is_not_pooled():
    estimates, errors = np.array([[np.nan, 1, 1], [1, 1, 1]]), np.array([[1, 0, np.nan], [1, 1, 1]])
    assert np.isnan(fixed_effect(estimates, errors)).all()


@pytest.mark.parametrize("true", [0, 300, 1000])
def test_pi1_is_the_share_of_true_effects(true):
    p = np.concatenate([np.full(true, 1e-6), np.linspace(0, 1, 1000 - true)])
    assert pi1(p) == pytest.approx(true / 1000)

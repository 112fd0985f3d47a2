"""Each rival against a library, or against its definition written out slowly."""

import itertools
import math

import numpy as np
import pytest
from paper import rivals
from scipy import stats
from scipy.special import gammaln, logsumexp


@pytest.fixture(params=["distinct", "tied"])
def data(request):
    rng = np.random.default_rng(5)
    x = (rng.random((8, 160)) < np.linspace(0.05, 0.9, 8)[:, None]).astype(np.int8)
    y = rng.standard_normal(160) * (1 + x[3]) + x[5]
    return x, y.round() if request.param == "tied" else y


def test_sis_is_the_absolute_correlation(data):
    x, y = data
    assert rivals.sis(x, -y) == pytest.approx([abs(stats.pearsonr(row, y).statistic) for row in x])


def test_sirs_follows_its_definition(data):
    x, y = data
    expected = [np.mean([np.mean(row * (y < value)) ** 2 for value in y]) for row in stats.zscore(x, axis=1)]
    assert rivals.sirs(x, y) == pytest.approx(expected)


def squared_distance_covariance(u, v):
    """Szekely, Rizzo and Bakirov's S1 + S2 - 2 S3, which needs no centring."""
    a, b = np.abs(np.subtract.outer(u, u)), np.abs(np.subtract.outer(v, v))
    return (a * b).mean() + a.mean() * b.mean() - 2 * (a.mean(axis=1) * b.mean(axis=1)).mean()


def test_distance_correlation_follows_its_definition(data):
    x, y = data
    cov = squared_distance_covariance
    expected = [math.sqrt(cov(row, y) / math.sqrt(cov(row, row) * cov(y, y))) for row in x]
    assert rivals.distance_correlation(x, y) == pytest.approx(expected)


def test_fused_kolmogorov_adds_scipys_two_sample_statistics(data):
    x, y = data

    def largest(row, count):
        edges = [-np.inf, *np.quantile(y, np.arange(1, count + 1) / count)]
        slices = [row[(low < y) & (y <= high)] for low, high in itertools.pairwise(edges)]
        pairs = itertools.combinations([part for part in slices if len(part)], 2)
        return max(stats.ks_2samp(*pair, method="asymp").statistic for pair in pairs)

    expected = [sum(largest(row, count) for count in (3, 4, 5, 6)) for row in x]  # ln 160 is 5.08
    assert rivals.fused_kolmogorov(x, y) == pytest.approx(expected)


def every_slicing(row, y, penalty, alpha):
    levels, values = np.unique(row), np.unique(y)
    prior, cut = alpha / len(levels), 1 / (1 + len(y) ** penalty)

    def evidence(part):
        counts = np.array([np.sum(part == level) for level in levels])
        return np.sum(gammaln(prior + counts) - gammaln(prior)) - gammaln(alpha + len(part)) + gammaln(alpha)

    terms = []
    for cuts in itertools.product([0, 1], repeat=len(values) - 1):
        slices = np.cumsum([0, *cuts])[np.searchsorted(values, y)]
        chance = sum(math.log(cut if made else 1 - cut) for made in cuts)
        terms.append(chance + sum(evidence(row[slices == number]) for number in np.unique(slices)))
    return logsumexp(terms) - evidence(row)


@pytest.mark.parametrize(("distinct", "penalty", "alpha"), [(9, 1, 1), (9, 0.3, 2), (5, 1, 1)])
def test_sliced_bayes_factor_sums_over_every_slicing(distinct, penalty, alpha):
    rng = np.random.default_rng(2)
    y = rng.permutation(9) % distinct * 1.5
    x = np.array([rng.integers(2, size=9), rng.permutation(9) % 3, 2 * (y > 3), np.ones(9)], np.int8)
    expected = [every_slicing(row, y, penalty, alpha) for row in x]
    assert rivals.sliced_bayes_factor(x, y, penalty, alpha) == pytest.approx(expected, abs=1e-9)


def test_sliced_bayes_factor_survives_overwhelming_evidence_in_any_block():
    y = np.arange(1500.0)
    x = np.random.default_rng(0).integers(2, size=(30, 1500), dtype=np.int8)
    x[-1] = y >= 750
    scores = rivals.sliced_bayes_factor(x, y)
    assert scores[-1] == pytest.approx(1500 * math.log(2), rel=0.02)  # past where exp overflows
    assert scores[:-1].max() < 5


@pytest.mark.parametrize("name", rivals.RIVALS)
def test_genotypes_show_a_heterozygote_effect_and_constants_show_none(name):
    rng = np.random.default_rng(3)
    x = rng.binomial(2, 0.5, (20, 150)).astype(np.int8)
    x[0] = 2
    scores = rivals.RIVALS[name](x, rng.standard_normal(150) + 1.5 * (x[7] == 1))
    assert scores.argmax() == 7
    assert scores[0] == pytest.approx(0, abs=1e-9)

"""The features of a response's ranks."""

import numpy as np
from scipy import stats

from mobs_cli.stats.association.features import RANK_TESTS, rank_features


def test_features_are_orthonormal_and_depend_on_the_ranks_alone():
    y = np.random.default_rng(0).standard_normal(200).round(1)
    features = rank_features(y)
    np.testing.assert_allclose(features @ features.T / 200, np.eye(6), atol=1e-10)
    np.testing.assert_allclose(features.mean(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(features[0], stats.zscore(stats.norm.ppf((stats.rankdata(y) - 0.5) / 200)))
    assert (rank_features(np.exp(y[::-1])) == features[:, ::-1]).all()


def test_three_distinct_values_fill_only_two_features():
    features = rank_features(np.arange(30) % 3)
    np.testing.assert_allclose(features.var(axis=1), [1, 1, 0, 0, 0, 0], atol=1e-12)


def test_each_kind_of_change_shows_in_its_own_features():
    rng = np.random.default_rng(1)
    g, e = rng.binomial(1, 0.5, 4000), rng.standard_normal(4000)
    modes = np.where(g, 0.95 * rng.choice([-1, 1], 4000) + 0.31 * e, e)
    for name, y in {"mean": e + 0.3 * g, "variance": e * 1.3**g, "shape": modes}.items():
        squares = (rank_features(y) @ stats.zscore(g)) ** 2 / 4000
        sums = {kind: squares[RANK_TESTS[kind].features].sum() for kind in ("mean", "variance", "shape")}
        assert sums[name] > 0.75 * squares.sum()

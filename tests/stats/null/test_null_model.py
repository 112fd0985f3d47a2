"""The adjustment, against its steps written out and on cohorts where the right answer is known."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from mobs_cli.stats.null.leftover import LeftoverTest, factors
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.residualiser import covariate_basis


def adjusted(null, values):
    return null.adjust(values, np.random.default_rng(0))


def scores(values):
    return stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))


def test_the_order_is_log_ranks_covariates_ranks_and_scale():
    rng = np.random.default_rng(3)
    covariates = np.column_stack([rng.normal(size=40), np.ones(40)])
    values = np.expm1(3 + covariates[:, 0] + rng.normal(size=40))

    def rest(y):
        return y - covariates @ np.linalg.lstsq(covariates, y)[0]

    assert covariate_basis(np.column_stack([covariates, 2 * covariates[:, 0] - 1]))[1] == [0]
    for transform, y in (
        ("log1p", rest(np.log1p(values))),
        ("log1p-rank-normal", scores(rest(scores(values)))),
    ):
        assert adjusted(NullModel(covariates, transform), values).y == pytest.approx(stats.zscore(y, ddof=1))
    assert adjusted(NullModel(covariates), covariates[:, 0] * 3 + 1) is None


DIFFERENCES = {
    "level": lambda e, group, rng: np.exp(e / 2) * 3.0**group,
    "spread": lambda e, group, rng: e * 2.2**group,
    "zeros": lambda e, group, rng: np.exp(e / 2) * (rng.random(len(e)) > 0.1 + 0.4 * group),
    "modes": lambda e, group, rng: np.where(group, 0.95 * np.sign(e) + 0.3 * rng.normal(size=len(e)), e),
}


@pytest.mark.parametrize("transform", ["none", "rank-normal"])
@pytest.mark.parametrize("difference", DIFFERENCES)
def test_groups_end_with_one_distribution(difference, transform):
    rng = np.random.default_rng(1)
    group = rng.random(3000) < 0.3
    values = DIFFERENCES[difference](rng.normal(size=3000), group, rng)
    found = adjusted(
        NullModel(np.column_stack([rng.normal(size=3000), group]), transform, names=["x", "lab"]), values
    )
    plain = values - np.where(group, values[group].mean(), values[~group].mean())
    assert stats.ks_2samp(plain[group], plain[~group]).pvalue < 1e-6
    assert stats.ks_2samp(found.y[group], found.y[~group]).pvalue > 0.01
    assert "lab" in found.spread + found.shape
    assert len(found.warnings) == ((difference, transform) == ("zeros", "none"))
    assert all("covariate lab" in text and "rank-normal" in text for text in found.warnings)


def test_beta_keeps_the_units_and_the_plain_residuals():
    rng = np.random.default_rng(2)
    group = np.arange(400) % 2
    values = 100 + 30 * rng.normal(size=400) * 3.0**group
    found = adjusted(NullModel(group[:, None] * 1.0), values)
    assert found.linear == pytest.approx(values - np.array([values[::2].mean(), values[1::2].mean()])[group])
    assert found.y[::2].std() == pytest.approx(found.y[1::2].std(), rel=0.1)


def test_53_covariates_rarely_get_a_spread_by_chance_and_the_real_one_is_found():
    rng = np.random.default_rng(3)
    covariates = rng.standard_t(5, size=(358, 53))
    null = NullModel(covariates, "rank-normal")
    assert sum(bool(adjusted(null, rng.normal(size=358)).spread) for _ in range(200)) <= 20
    assert adjusted(null, rng.normal(size=358) * np.exp(0.4 * covariates[:, 7])).spread == ["covariate8"]


def test_a_variant_that_is_conditioned_on_keeps_its_spread():
    rng = np.random.default_rng(4)
    g = rng.binomial(1, 0.5, 600)
    null = NullModel(g[:, None] * 1.0, "rank-normal", conditioned=[0])
    spread, shift = (adjusted(null, 5 * g + rng.normal(size=600) * ratio**g).y for ratio in (2.0, 1.0))
    assert spread[g == 1].std() > 1.6 * spread[g == 0].std()
    assert stats.ks_2samp(shift[g == 1], shift[g == 0]).pvalue > 0.05


def test_ranked_genes_share_their_values_in_each_stratum_despite_ties():
    rng = np.random.default_rng(5)
    strata = rng.choice([3, 7, 9], 90)
    null = NullModel(rng.normal(size=(90, 2)), "rank-normal", strata)
    one, other = (adjusted(null, y).y for y in (rng.poisson(1, 90) * 1.0, rng.normal(size=90) * strata))
    assert len(set(one)) == 90
    for label in (3, 7, 9):
        assert np.sort(one[strata == label]) == pytest.approx(np.sort(other[strata == label]))


def test_permutations_are_uniform_within_strata():
    strata = np.array([1, 0, 1, 0, 1])
    orders = NullModel(np.empty((5, 0)), strata=strata).permutations(2400, np.random.default_rng(6))
    seen = Counter(map(tuple, orders.tolist()))
    assert set(seen) == {o for o in itertools.permutations(range(5)) if (strata[list(o)] == strata).all()}
    assert stats.chisquare(list(seen.values())).pvalue > 0.01


def test_blocks_follow_categorical_covariates_while_they_leave_room():
    lab, sex, age = np.arange(60) % 3, np.arange(60) // 30, np.linspace(0, 1, 60) ** 2
    covariates = np.column_stack([lab == 1, lab == 2, age, sex, np.arange(60) // 3 % 2])
    assert factors(covariates) == [[0, 1], [2], [3], [4]]
    blocks = NullModel(covariates).blocks()
    assert len(set(zip(blocks, lab, sex, strict=True))) == len(set(blocks)) == 6


def test_the_leftover_test_is_calibrated():
    rng = np.random.default_rng(7)
    test = LeftoverTest(np.column_stack([rng.exponential(size=200), rng.random(200) < 0.2]))
    p = np.array([test.worst(rng.normal(size=200), np.zeros(200))[1] for _ in range(1000)])
    assert 25 <= np.sum(p < 0.05) <= 70


def test_a_covariate_that_changes_a_correlation_is_named():
    rng = np.random.default_rng(8)
    x = np.sort(rng.random(4000))
    together = rng.normal(size=(4000, 2))
    together[:, 1] += np.where(x > 0.5, together[:, 0], -together[:, 0])
    (warning,) = NullModel(x[:, None], names=["age"]).joint_warnings(together)
    assert "covariate age" in warning
    assert NullModel(x[:, None]).joint_warnings(rng.permuted(together, axis=0)) == []


def test_a_covariate_that_still_shows_is_named(monkeypatch):
    monkeypatch.setattr("mobs_cli.stats.null.model.MOST_MATCHES", 0)
    rng = np.random.default_rng(9)
    group = np.arange(2000) % 2
    values = DIFFERENCES["modes"](rng.normal(size=2000), group, rng)
    (warning,) = adjusted(NullModel(group[:, None] * 1.0, "rank-normal", names=["lab=b"]), values).warnings
    assert "covariate lab," in warning and "--strata" in warning

import numpy as np
import pytest

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import prepare_response
from mobs_cli.stats.association.pair_statistics import PairStatistics
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.null.adjust import rank_normal

N = 300
POPULATION = np.arange(N) % 2
COHORT = Cohort([str(i) for i in range(N)], POPULATION[:, None] * 1.0, ["population"])


def variants(rng, count):
    frequencies = rng.uniform(0.15, 0.35, (count, 1)) + 0.3 * POPULATION
    return rng.binomial(2, frequencies).astype(np.int8)


def ranked(values, seed=1, cohort=COHORT):
    return prepare_response("gene", values, cohort, transform="rank-normal", seed=seed)


def z_scores(response, calls):
    beta, error, _ = response.statistics.linear(Patterns.of(calls))
    return beta / error


def test_two_seeds_agree_with_mostly_zeros():
    rng = np.random.default_rng(1)
    calls, values = variants(rng, 300), np.maximum(rng.normal(size=N) + 1.2 * POPULATION - 1.2, 0)
    one, other = ranked(values), ranked(values, seed=2)
    assert 0.65 < (values == 0).mean() < 0.75 and one.mostly_tied and np.corrcoef(one.y, other.y)[0, 1] < 0.8
    assert np.corrcoef(z_scores(one, calls), z_scores(other, calls))[0, 1] > 0.99
    first, second = (PairStatistics(r.traits).of(Patterns.of(calls), ["BETA_VAR"]) for r in (one, other))
    assert np.corrcoef(first["BETA_VAR"], second["BETA_VAR"])[0, 1] > 0.99


@pytest.mark.parametrize("floor", [-0.2, 1.2])
def test_a_covariate_that_changes_the_share_of_zeros_makes_no_hits(floor):
    rng = np.random.default_rng(2)
    calls, z, p = variants(rng, 200), [], []
    for _ in range(15):
        response = ranked(np.maximum(rng.normal(size=N) + 1.2 * POPULATION - floor, 0))
        z.append(z_scores(response, calls))
        p.append(list(PairStatistics(response.traits).of(Patterns.of(calls), ["P_PAIR", "P_VAR"]).values()))
    assert np.std(z) == pytest.approx(1, abs=0.06) and abs(np.mean(z)) < 0.06
    assert ((np.array(p) < 0.01).mean(axis=(0, 2)) < 0.015).all()


def test_without_covariates_tied_samples_get_their_expected_score():
    values = np.maximum(np.random.default_rng(3).normal(size=N) - 0.5, 0)
    response, scores = (
        ranked(values, cohort=Cohort(COHORT.samples, np.empty((N, 0)), [])),
        rank_normal(np.arange(N)),
    )
    expected = np.where(values > 0, rank_normal(values), scores[: (values == 0).sum()].mean())
    assert response.linear == pytest.approx(expected, abs=0.04)
    assert response.averaged(response.y[None])[0] == pytest.approx(expected / expected.std(), abs=0.05)


def test_a_few_ties_are_broken_once():
    values = np.random.default_rng(4).normal(size=N).round(2)
    assert ranked(values).tie_ranks is None and ranked(values).linear is None


def test_a_shift_beside_a_floor_is_a_change_of_mean_alone():
    rng = np.random.default_rng(5)
    kinds = []
    for calls in variants(rng, 30):
        traits = ranked(np.maximum(rng.normal(size=N) + calls - 1.5, 0)).traits
        kinds += list(PairStatistics(traits).of(Patterns.of(calls[None]), ["KIND"])["KIND"])
    assert set(kinds) == {"mean"}

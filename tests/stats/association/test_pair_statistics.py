from dataclasses import replace
from math import comb

import numpy as np
import pytest
from scipy import optimize, stats

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import prepare_response
from mobs_cli.engine.variants import select_variants
from mobs_cli.stats.association.kind import anova_p
from mobs_cli.stats.association.pair_inputs import PreparedVariants, Traits
from mobs_cli.stats.association.pair_statistics import STATISTIC_OF, PairStatistics, describe_pair
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.null.kinship import Kinship
from mobs_cli.stats.settings import Filters

N = 120
SLOPE = ("SLOPE", "SLOPE_SE", "P_SLOPE")
VARIANCE = ("BETA_VAR", "SE_VAR", "P_VAR")


def cohort_of(rng, n=N, columns=4, **more):
    names = [f"c{column}" for column in range(columns)]
    return Cohort([str(i) for i in range(n)], rng.normal(size=(n, columns)), names, **more)


def calls_of(rng, variants=12, n=N):
    calls = rng.binomial(2, rng.uniform(0.1, 0.6, (variants, 1)), (variants, n)).astype(np.int8)
    for row in range(0, variants, 2):
        calls[row, rng.choice(n, row)] = -1
    return calls


def relatives(n=N):
    return Kinship(np.kron(np.eye(n // 4), np.full((4, 4), 0.5)) + np.eye(n) / 2)


def regression(y, covariates, dosage, variance=None):
    design = np.column_stack([np.where(dosage < 0, dosage[dosage >= 0].mean(), dosage), np.ones(len(y))])
    design = np.hstack([design, covariates])
    precision = np.eye(len(y)) if variance is None else np.linalg.inv(variance)
    inverse = np.linalg.inv(design.T @ precision @ design)
    beta = inverse @ design.T @ precision @ y
    rest, freedom = y - design @ beta, len(y) - design.shape[1]
    error = np.sqrt(rest @ precision @ rest / freedom * inverse[0, 0])
    return beta[0], error, 2 * stats.t.sf(abs(beta[0]) / error, freedom)


def columns(traits, patterns, names):
    return np.array(list(PairStatistics(traits).of(patterns, names).values()))


@pytest.mark.parametrize("transform", ["none", "rank-normal"])
@pytest.mark.parametrize("structure", ["plain", "strata", "kinship"])
def test_slope_is_least_squares_on_values_ranked_once(transform, structure):
    rng = np.random.default_rng(1)
    more = {"strata": {"strata": np.arange(N) % 2}, "kinship": {"kinship": relatives()}}.get(structure, {})
    cohort, calls = cohort_of(rng, **more), calls_of(rng)
    families = np.repeat(rng.normal(size=N // 4), 4)
    values = np.round(np.exp(families / 2 + cohort.covariates[:, 0] / 2 + calls[1] / 2), 1)
    response = prepare_response("gene", values, cohort, transform=transform)
    y = values if transform == "none" else stats.norm.ppf(stats.rankdata(values) / (N + 1))
    covariates, variance = cohort.covariates, None
    if structure == "strata":
        covariates = np.column_stack([covariates, cohort.strata])
    if structure == "kinship":
        matrix, share = Kinship(cohort.kinship.spectrum).matrix, response.adjustments["heritability"]
        variance = share * matrix + (1 - share) * np.eye(N)
    expected = np.array([regression(y, covariates, row, variance) for row in calls]).T
    assert columns(response.traits, Patterns.of(calls), SLOPE) == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_soft_calls_give_slope_and_frequency_from_dosages():
    rng = np.random.default_rng(2)
    cohort, chances = cohort_of(rng), rng.dirichlet([0.3, 0.2, 0.1], (5, N)).astype(np.float32)
    dosages = chances @ np.arange(3.0)
    chances[0, :7], dosages[0, :7] = np.nan, -1
    variants = select_variants(np.rint(dosages).astype(np.int8), Filters(), probabilities=chances)
    y = rng.normal(size=N) + dosages[1]
    found = columns(prepare_response("gene", y, cohort).traits, variants.patterns, (*SLOPE[:2], "AF"))
    expected = [(*regression(y, cohort.covariates, row)[:2], row[row >= 0].mean() / 2) for row in dosages]
    assert pytest.approx(np.array(expected), abs=1e-4) == found[:, variants.index].T


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_slope_of_counts_is_the_log_fold_change(family):
    rng, n = np.random.default_rng(3), 400
    sizes, g = rng.lognormal(0, 0.4, n), rng.binomial(2, 0.3, n)
    cohort = cohort_of(rng, n, 0 if family == "poisson" else 2, size_factors=sizes)
    means = 8 * sizes * np.exp(0.7 * g + 0.3 * cohort.covariates.sum(axis=1))
    counts = rng.negative_binomial(6, 6 / (6 + means)).astype(float)
    design = np.column_stack([g, np.ones(n), cohort.covariates])

    def deviance(p):
        mean, size = sizes * np.exp(design @ p[:-1]), np.exp(p[-1])
        return -stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()

    best = optimize.minimize(deviance, np.ones(design.shape[1] + 1), method="L-BFGS-B").x
    fitted = sizes * np.exp(design @ best[:-1])
    error = np.linalg.inv((design.T * fitted / (1 + fitted / np.exp(best[-1]))) @ design)[0, 0] ** 0.5
    silent = (counts == counts.min()).astype(np.int8)
    counts[silent == 1] = 0
    traits = prepare_response("gene", counts, cohort, family).traits
    slope, slope_se, _ = columns(traits, Patterns.of(np.array([g, silent], np.int8)), SLOPE)
    assert slope[0] == pytest.approx(best[0], abs=0.02) and slope_se[0] == pytest.approx(error, rel=0.1)
    assert -8 < slope[1] < -1 and slope_se[1] > 0.3


@pytest.mark.parametrize("structure", ["plain", "kinship", "counts"])
def test_a_row_has_the_same_bits_in_any_company(structure):
    rng = np.random.default_rng(4)
    cohort, calls = cohort_of(rng, kinship=relatives() if structure == "kinship" else None), calls_of(rng, 21)
    if structure == "counts":
        response = prepare_response("gene", rng.poisson(4.0 + calls[1]) * 1.0, cohort, "negative-binomial")
    else:
        response = prepare_response("gene", rng.normal(size=N) + calls[1], cohort, transform="rank-normal")
    statistics, patterns, names = PairStatistics(response.traits), Patterns.of(calls), list(STATISTIC_OF)
    whole = statistics.of(patterns, names)
    for rows in (slice(1, 2), slice(3, 10)):
        for name, part in statistics.of(patterns.take(rows), names).items():
            np.testing.assert_array_equal(part, whole[name][rows], name)
    if structure != "counts":
        forms = ("adjusted", "linear", "measured", "heritability")
        repeated = {form: getattr(response.traits, form).repeat(21, axis=0) for form in forms}
        paired = PairStatistics(replace(response.traits, ranks=None, **repeated))
        for name, part in paired.of_prepared(
            PreparedVariants(patterns), ("BETA", "SE", "KIND", *SLOPE, *VARIANCE)
        ).items():
            np.testing.assert_array_equal(part, whole[name], name)


def test_samples_without_a_value_are_left_out():
    rng = np.random.default_rng(5)
    cohort, calls, y = cohort_of(rng), calls_of(rng), rng.normal(size=N)
    y[:9], calls[:, :9], names = np.nan, -1, (*SLOPE, *VARIANCE, "AF", "BETA", "SE")
    among_all = columns(Traits(y[None], cohort.null_model(), y[None], y[None]), Patterns.of(calls), names)
    fewer = Traits(y[None, 9:], cohort.take(np.arange(9, N)).null_model(), y[None, 9:], y[None, 9:])
    assert among_all == pytest.approx(columns(fewer, Patterns.of(calls[:, 9:].copy()), names), rel=1e-4)


def test_beta_var_is_the_change_in_log_sd_whatever_the_means():
    rng = np.random.default_rng(6)
    g = np.repeat([0, 2], 500)
    y = rng.exponential(size=1000) * np.exp(0.2 * g)
    beta, error, p = describe_pair(y, g, *VARIANCE)
    assert beta == pytest.approx(np.log(y[500:].std() / y[:500].std()) / 2)
    assert describe_pair(y + 30 * g, g, *VARIANCE)[:2] == pytest.approx([beta, error], rel=1e-6)
    assert p == pytest.approx(2 * stats.norm.sf(beta / error), abs=1e-3)
    assert np.isnan(describe_pair(y, np.arange(1000) < 4, *VARIANCE)).all()
    assert np.isnan(describe_pair(g * 1.0, g, *VARIANCE)).all()


@pytest.mark.parametrize("noise", [stats.norm(), stats.t(5), stats.lognorm(0.7)])
def test_variance_errors_cover_and_the_test_holds_its_level(noise):
    rng, pairs, n = np.random.default_rng(7), 1500, 200
    calls = rng.binomial(2, 0.35, (pairs, n)).astype(np.int8)
    variants, e = PreparedVariants(Patterns.of(calls)), noise.rvs((pairs, n), random_state=rng)
    null = PairStatistics(Traits(e + calls / 2)).of_prepared(variants, VARIANCE)
    assert 0.025 < (null["P_VAR"] < 0.05).mean() < 0.07 and 0.42 < (null["P_VAR"] < 0.5).mean() < 0.64
    real = PairStatistics(Traits(e * np.exp(0.2 * calls))).of_prepared(variants, VARIANCE)
    assert 0.93 < (np.abs(real["BETA_VAR"] - 0.2) < 1.96 * real["SE_VAR"]).mean() < 0.98


def test_variance_test_sees_overdominance():
    rng = np.random.default_rng(8)
    g = rng.binomial(2, 0.5, 600)
    beta, error, p = describe_pair(rng.normal(size=600) * np.where(g == 1, 1.5, 1), g, *VARIANCE)
    assert abs(beta / error) < 2.5 and p < 1e-6


def test_kind_names_each_change():
    rng = np.random.default_rng(9)
    g, e = rng.binomial(2, 0.4, 900), rng.normal(size=900)
    modes = 0.97 * (g > 0)
    responses = {
        "none": e,
        "mean": e + (g == 1) / 2,
        "variance": e * 1.4**g,
        "variance+mean": e * 1.6**g + 0.45 * g,
        "shape": modes * rng.choice([-1, 1], 900) + e * np.sqrt(1 - modes * modes),
    }
    assert [describe_pair(y, g, "KIND")[0] for y in responses.values()] == list(responses)
    assert describe_pair(g * 1.0, g, "KIND") == describe_pair(np.exp(e) + g, g, "KIND") == ["mean"]
    assert describe_pair(e * 1.4**g + 2 * g, g, "KIND") == ["mean+variance"]
    assert describe_pair(np.where(g > 0, 1, -1) * (rng.exponential(size=900) - 1), g, "KIND") == ["shape"]


def test_ranking_a_large_shift_is_no_change_of_variance():
    rng = np.random.default_rng(10)
    calls = rng.binomial(2, rng.uniform(0.15, 0.4, (200, 1)), (200, 400)).astype(np.int8)
    y = stats.norm.ppf(stats.rankdata(rng.normal(size=calls.shape) + 2 * calls, axis=1) / 401)
    kinds = PairStatistics(Traits(y)).of_prepared(PreparedVariants(Patterns.of(calls)), ["KIND"])["KIND"]
    assert (kinds == "mean").mean() >= 0.99


def test_hardy_weinberg_counts_a_donor_once():
    calls = np.repeat([0, 1, 2], [6, 9, 25]).astype(np.int8)
    twice = cohort_of(np.random.default_rng(11), 80, kinship=Kinship(np.kron(np.eye(40), np.ones((2, 2)))))
    found = columns(Traits(None, twice.null_model()), Patterns.of(calls.repeat(2)[None]), ["P_HWE"])
    assert list(found[0]) == describe_pair(np.arange(40.0), calls, "P_HWE")


def test_anova_and_hardy_weinberg_match_their_definitions():
    groups = [np.random.default_rng(size).normal(size=size) for size in (9, 14, 5)]
    sums = np.array([[[(group**power).sum()] for group in groups] for power in range(3)])
    assert anova_p(*sums)[0] == pytest.approx(stats.f_oneway(*groups).pvalue)
    ways = {h: 2**h * comb(40, h) * comb(40 - h, (21 - h) // 2) for h in range(1, 22, 2)}
    expected = sum(count for count in ways.values() if count <= ways[9]) / comb(80, 21)
    assert describe_pair(np.arange(40.0), np.repeat([0, 1, 2], [6, 9, 25]), "P_HWE") == [
        pytest.approx(expected)
    ]

"""The pieces of a locus, each against a slow twin or numerical integration."""

import numpy as np
import pytest
from scipy import integrate, stats

from mobs_cli.stats.association.gene_p import log_p_values
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.finemap import credible_sets as sets
from mobs_cli.stats.finemap.conditional import (
    Conditioned,
    Whitening,
    WindowDesign,
    genotype_codes,
    joint_slopes,
)
from mobs_cli.stats.finemap.interaction import interaction_scores
from mobs_cli.stats.finemap.scale import call_variances, log_sd_slope, rank_slopes, shift_noise, stabilised
from mobs_cli.stats.finemap.spread_signals import genotype_groups
from mobs_cli.stats.finemap.stepwise import Signal, leads, select, smaller_models, worst_p
from mobs_cli.stats.null.residualiser import Residualiser

N = 90


@pytest.fixture
def window():
    """Variant 1 copies variant 0, variant 2 has no ALT homozygote, and variant 3 lacks some calls."""
    rng = np.random.default_rng(1)
    calls = rng.binomial(2, 0.4, (12, N)).astype(np.int8)
    calls[1], calls[2] = calls[0], np.minimum(calls[2], 1)
    calls[3, :7] = -1
    basis = Residualiser.of(rng.normal(size=(N, 3)))
    return calls, WindowDesign(genotype_codes(Patterns.of(calls)), basis), rng.normal(size=N) + calls[5]


def rss(y, *blocks):
    x = np.column_stack(blocks).astype(float)
    return np.sum((y - x @ np.linalg.lstsq(x, y, rcond=1e-6)[0]) ** 2)


def test_a_missing_call_takes_the_mean(window):
    calls, design, _ = window
    called = calls[3, 7:]
    assert design.codes[0, 3] == pytest.approx(np.r_[np.zeros(7), called - called.mean()], abs=1e-6)


@pytest.mark.parametrize("given", [(), (0,), (2, 3), (0, 1, 7)])
def test_updated_products_equal_refitted_regressions(window, given):
    _, design, y = window
    conditioned, response = Conditioned(design, given), design.project(y[None])
    known = np.column_stack([design.covariates.basis, *design.codes[:, list(given)].reshape(-1, N)])
    assert conditioned.freedom == N - np.linalg.matrix_rank(known, tol=1e-4)
    shares, whole = conditioned.shares(response)[..., 0], rss(y, known)
    for variant, (count, heterozygous) in enumerate(design.codes.swapaxes(0, 1)):
        additive, both = rss(y, known, count), rss(y, known, count, heterozygous)
        assert shares[:, variant] == pytest.approx(
            [1 - additive / whole, (additive - both) / whole], abs=2e-5
        )
    assert conditioned.additive_shares(y[None])[:, 0] == pytest.approx(shares[0], abs=2e-5)
    pairs, _ = conditioned.pair_shares(response, np.array([5, 9]))
    twin = [[1 - rss(y, known, design.codes[0, a], b) / whole for b in design.codes[0]] for a in (5, 9)]
    assert pairs == pytest.approx(np.array(twin), abs=2e-5)


def test_joint_slopes_and_their_errors(window):
    calls, design, y = window
    rows = np.stack([calls[5], calls[5] * np.linspace(2000, 2020, N)])
    x = np.column_stack([rows.T, design.covariates.basis])
    solve = np.linalg.pinv(x)
    rest, leverage = y - x @ solve @ y, np.diag(x @ solve)
    plain = np.diag(solve @ solve.T) * (rest @ rest) / (N - x.shape[1])
    hc3 = np.diag(solve @ np.diag((rest / (1 - leverage)) ** 2) @ solve.T)
    assert joint_slopes(rows, y, design.covariates, Whitening()) == pytest.approx(
        np.stack([solve @ y, plain**0.5, hc3**0.5])[:, :2]
    )


def test_mean_factor_is_a_ratio_of_marginal_likelihoods():
    rng = np.random.default_rng(2)
    x = np.linalg.qr(rng.normal(size=(30, 2)))[0].T * [[5], [3]]
    y = rng.normal(size=30) + x[0] / 2

    def likelihood(rows):  # the variance is integrated out under Jeffreys' prior
        covariance = np.eye(30) + sets.EFFECT_VARIANCE * rows.T @ rows
        return np.linalg.det(covariance) ** -0.5 * (y @ np.linalg.solve(covariance, y)) ** -15

    twin = (1 - sets.DOMINANT_SHARE) * likelihood(x[:1]) + sets.DOMINANT_SHARE * likelihood(x)
    information = (x * x).sum(axis=1)
    ours = sets.mean_log_factors(((x @ y) ** 2 / information / (y @ y))[:, None], information[:, None], 30)
    assert ours[0] == pytest.approx(np.log(twin / likelihood(x[:0])))


def test_variance_factor_is_the_integral(window):
    calls = window[0][3:4]
    count = genotype_codes(Patterns.of(calls))[0, 0].astype(float)
    y = np.random.default_rng(3).normal(size=N) * 1.5**count
    log_sds = np.linspace(-1, 1, 201)

    def likelihood(slope):
        densities = stats.norm.logpdf(y, 0, np.exp(log_sds[:, None] + slope * count)).sum(axis=1)
        return integrate.trapezoid(np.exp(densities + 120), log_sds)

    slopes = np.linspace(-1.2, 1.2, 121)
    prior = stats.truncnorm.pdf(slopes, -3, 3, scale=sets.RATIO_SPREAD)
    twin = integrate.trapezoid(prior * [likelihood(slope) for slope in slopes], slopes) / likelihood(0)
    assert sets.variance_log_factors(count[None], y)[0] == pytest.approx(np.log(twin), abs=0.01)


def test_shape_factor_is_a_product_of_predictions(window):
    calls, _, y = window
    bins, own = (stats.rankdata(y).astype(int) - 1) * sets.BINS // N, calls[3]

    def predicted(labels, prior):  # Polya's urn
        return np.prod(
            [(np.sum(labels[:i] == at) + prior) / (i + sets.BINS * prior) for i, at in enumerate(labels)]
        )

    twin = [
        np.prod([predicted(bins[own == level], prior) for level in range(3)])
        / predicted(bins[own >= 0], prior)
        for prior in sets.BIN_PRIORS
    ]
    assert sets.shape_log_factors(calls, y)[3] == pytest.approx(np.log(np.mean(twin)))


def test_a_credible_set_is_the_smallest_but_keeps_ties_together():
    assert sets.credible_set(np.array([0.02, 0.9, 0.07, 0.01])).tolist() == [1, 2]
    assert sets.credible_set(np.array([0.03, 0.9, 0.03, 0.03, 0.01])).tolist() == [1, 0, 2, 3]


def test_selection_drops_a_tag_once_the_causes_are_in():
    """Variant 0 tags the causes 1 and 2, and is the best alone."""
    best = {(): (0, 1e-9), (0,): (1, 1e-3), (1,): (0, 1e-4), (0, 1): (2, 1e-2), (2,): (1, 1e-8)}
    best |= {(1, 2): (0, 0.6), (0, 2): (1, 1e-3)}

    def test(given):
        variant, p = (2, 1e-6) if given == (1,) and asked.count((1, 2)) else best[given]
        asked.append(given)
        return Signal(variant, "mean", p)

    asked = []
    model = select(test, 0.05, 5)
    assert leads(model) == (1, 2) and worst_p(model) == 1e-6
    assert [(leads(m), worst_p(m)) for m in smaller_models(test, model)] == [((1, 2), 1e-6), ((0,), 1e-9)]


@pytest.mark.parametrize("measure", [np.exp, lambda y: np.maximum(y, 1), lambda y: np.round(np.exp(y / 2))])
def test_the_stabilised_scale_gives_back_one_spread(measure):
    rng = np.random.default_rng(4)
    count = rng.binomial(2, 0.3, 3000)
    y = stabilised(measure(2 * count + rng.normal(size=3000)), Residualiser.of(count[:, None] * 1.0), rng)
    assert [y[count == level].std() for level in range(3)] == pytest.approx([1, 1, 1], abs=0.12)
    assert np.polyfit(count, y, 1)[0] == pytest.approx(2, abs=0.15)


def test_rank_slopes_beat_least_squares_on_skewed_noise():
    rng, errors = np.random.default_rng(5), []
    x = np.repeat([-0.5, 0.5], 100)[None]
    for noise in rng.exponential(size=(60, 200)):
        plain = x @ noise / 50
        errors.append([plain[0], (plain + rank_slopes(noise - plain @ x, x))[0]])
    plain, ranked = np.std(errors, axis=0)
    assert ranked < 0.6 * plain
    assert (
        shift_noise(rng.normal(size=2000))[1:].max() < 1.05 < 1.2 < shift_noise(rng.exponential(size=2000))[1]
    )


def test_uncertain_calls_add_the_variance_of_their_effect():
    chances = np.random.default_rng(8).dirichlet(np.ones(3), (2, 5))
    slopes = np.array([[1.5, -1.0], [0.5, 0.0]])
    effects = (slopes[0, :, None] * np.arange(3) + slopes[1, :, None] * [0, 1, 0])[:, None]
    twin = (chances * effects**2).sum(axis=2) - (chances * effects).sum(axis=2) ** 2
    genotypes = np.stack([chances @ np.arange(3), chances[..., 1]])
    assert call_variances(genotypes, slopes) == pytest.approx(twin.sum(axis=0))


def test_sd_slope_and_small_groups():
    rng = np.random.default_rng(6)
    count = rng.binomial(2, 0.4, 20_000)
    assert np.exp(log_sd_slope(count - count.mean(), rng.normal(size=20_000) * 1.7**count)) == pytest.approx(
        1.7, 0.02
    )
    assert np.bincount(genotype_groups(np.repeat([0, 1, 2, -1], [30, 20, 4, 2]))).tolist() == [32, 24]


def test_interaction_holds_its_level_where_least_squares_does_not():
    """The spread grows with the covariate and with the variant, and no effect depends on the covariate."""
    rng, n = np.random.default_rng(7), 200
    covariate, calls = rng.normal(size=n), rng.binomial(2, 0.25, (5, n)).astype(np.int8)
    counts, basis = genotype_codes(Patterns.of(calls))[0], Residualiser.of(covariate[:, None])
    signs, weights = rng.choice([-1, 1], (200, n)), np.full(5, 0.2)
    ours, plain, power = [], [], []
    for noise in rng.normal(size=(300, n)):
        y = calls[0] + covariate + noise * np.exp(0.5 * covariate) * 1.6 ** calls[0]
        for found, values in ((ours, y), (power, y + 1.5 * calls[0] * covariate)):
            found.append(
                log_p_values(
                    interaction_scores(counts, covariate, values, basis, weights, signs, Whitening())[1]
                )[0]
            )
        beta, error, _ = joint_slopes(np.stack([calls[0], calls[0] * covariate]), y, basis, Whitening())[:, 1]
        plain.append(abs(beta / error) > 1.96)
    assert 0.015 < np.mean(np.exp(ours) <= 0.05) < 0.085 < 0.12 < np.mean(plain)
    assert np.mean(np.exp(power) <= 0.05) > 0.7

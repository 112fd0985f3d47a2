"""Bayes factors with weights on the levels, against a slow twin, quadrature and the null."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from mobs_cli import fit_baseline
from mobs_cli.engine.variants import select_variants
from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.memberships import WHOLE, knot_memberships, memberships, normal_scores
from mobs_cli.stats.bayes_factors.weighted import expected_genotypes, permuted
from mobs_cli.stats.bayes_factors.weighted_kernel import WeightedKernel
from mobs_cli.stats.mixture.families.gaussian import Gaussian
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.settings import Filters, Hyperparameters

QUICK = {"chains": 4, "draws": 16, "burn_in": 40, "thin": 2}


def response(kind, n, rng):
    """y and the keywords of its fit."""
    e = rng.normal(size=n)
    counts = rng.poisson(np.exp(2 + e / 2))
    return {
        "normal": (e, {}),
        "outliers": (np.concatenate([[9, 9.1, 9.2], np.full(6, -6.0), e[9:]]), {}),
        "pair": (np.column_stack([e, e + rng.normal(size=n)]), {}),
        "poisson": (counts, {"family": "poisson", "size_factors": rng.uniform(0.5, 2, n)}),
        "negative-binomial": (counts, {"family": "negative-binomial"}),
        "mixed": (np.column_stack([e, counts, e + rng.normal(size=n) > 0]), {"family": "mixed"}),
    }[kind]


def fitted(kind, n, seed=0):
    y, keywords = response(kind, n, np.random.default_rng(seed))
    return fit_baseline(y, **keywords, **QUICK)


def from_weights(weights):
    """Of (rows, levels, samples) weights that are multiples of 1 / WHOLE."""
    rows, _, n = weights.shape
    return memberships(
        (weights[:, 1:] * WHOLE).astype(np.uint8), np.zeros((rows, n), np.int16), np.ones(rows)
    )


def random_weights(rows, levels, n, rng):
    shares = rng.dirichlet(np.ones(levels), rows) * rng.choice([0.1, 1, 5], (rows, 1))
    chances = np.array([rng.dirichlet(row + 0.01, n) for row in shares])
    return rng.multinomial(WHOLE, chances).swapaxes(1, 2) / WHOLE


def factors_of(family, draws, rows):
    return WeightedKernel(family, draws).log_factors(rows, range(len(draws)), np.zeros(len(rows), np.intp))


def twin(family, draws, w):
    """(2, draws) for one row's (levels, samples) weights, from docs/method.md's formulas."""
    n, tau, sizes = w.shape[1], family.hyper.weight_precision, w.sum(axis=1)
    scale = np.outer(sizes + 10, sizes + 10) ** -0.5
    scatter, certain = n * np.cov(w, bias=True), np.diag(sizes) - np.outer(sizes, sizes) / n
    share = min(1, np.linalg.eigvalsh(scatter * scale)[-1] / np.linalg.eigvalsh(certain * scale)[-1])
    informative = share * (n - sizes.max())
    gain = 1 + (min(1 / share, 4) - 1) * informative**2 / (informative**2 + 100)
    statistics, constants = family.statistics(draws.parameters), family.cell_constants(draws.parameters)
    members = draws.members()

    def cells(weights):
        """(2, draws, components): the closed form's terms, less the part that is linear in the counts."""
        count = members @ weights
        sums = (statistics * members[:, None]) @ weights
        prior, low = tau * draws.weights, np.floor(count)
        ends = [
            [gammaln(prior + end) - gammaln(prior) - end * np.log(prior), family.count_term(end, constants)]
            for end in (low, low + 1)
        ]
        terms = np.array(ends[0]) * (low + 1 - count) + np.array(ends[1]) * (count - low)
        boxed = {name: value[..., None] for name, value in constants.items()}
        terms[1] += family.data_term(count[..., None], sums[..., None], boxed)[..., 0]
        terms[0] -= count * np.log(1 + weights.sum() / tau)
        return terms

    totals = members.sum(axis=2)
    gains, result = 1 + (gain - 1) * totals**2 / (totals**2 + 100), np.zeros((2, len(draws)))
    for level, size in enumerate(sizes):
        own = min(size, size**2 / n + gain * scatter[level, level])
        result += (cells(np.full(n, own / n)) + gains * (cells(w[level]) - cells(np.full(n, size / n)))).sum(
            2
        )
        result[0] += own * np.log(tau + own) - gammaln(tau + own) + gammaln(tau)
    return result


@pytest.mark.parametrize(
    ("kind", "n", "levels"),
    [
        ("normal", 150, 3),
        ("outliers", 700, 3),
        ("normal", 25, 2),
        ("pair", 120, 5),
        ("poisson", 120, 4),
        ("negative-binomial", 120, 3),
        ("mixed", 120, 3),
    ],
)
def test_the_slow_twin(kind, n, levels):
    baseline, weights = fitted(kind, n), random_weights(12, levels, n, np.random.default_rng(1))
    rows = from_weights(weights)
    found = factors_of(baseline.family(), baseline.draws, rows)
    wanted = np.stack([twin(baseline.family(), baseline.draws, w) for w in weights], axis=2)
    assert rows.gains.max() > (1.2 if n < 30 else 2)
    np.testing.assert_allclose(found, wanted, atol=0.03)


@pytest.mark.parametrize("kind", ["outliers", "pair", "poisson", "negative-binomial", "mixed"])
def test_whole_weights_give_the_factors_of_calls(kind):
    baseline, rng = fitted(kind, 200), np.random.default_rng(2)
    calls = rng.binomial(2, rng.uniform(0.01, 0.9, (30, 1)), (30, 200)).astype(np.int8)
    rows = from_weights((calls[:, None] == np.arange(3)[:, None]).astype(float))
    wanted = Kernel(baseline.family(), baseline.draws).log_factors(calls)
    np.testing.assert_allclose(factors_of(baseline.family(), baseline.draws, rows), wanted, atol=0.005)


def one_component(y, **hyper):
    parameters = {"means": np.zeros((1, 1)), "variances": np.ones((1, 1))}
    draws = Draws(np.zeros((1, len(y)), np.int8), np.ones((1, 1)), parameters)
    return Gaussian(y, Hyperparameters(components=1, **hyper)), draws


def test_without_a_gain_it_is_the_integral_of_the_weighted_likelihood():
    rng = np.random.default_rng(3)
    weights = random_weights(1, 3, 80, rng)
    y = rng.normal(weights[0, 1], 1 + weights[0, 2])
    rows = from_weights(weights)
    rows.gains[:], rows.effective_sizes[:] = 1, rows.sizes
    mean, variance = np.meshgrid(np.linspace(-1.5, 1.5, 150), np.linspace(0.3, 3.5, 150))
    prior = stats.invgamma.logpdf(variance, 50, scale=50) + stats.norm.logpdf(mean, 0, np.sqrt(variance / 50))
    ratios = stats.norm.logpdf(y, mean[..., None], np.sqrt(variance)[..., None]) - stats.norm.logpdf(y)
    wanted = sum(logsumexp(prior + ratios @ w) - logsumexp(prior) for w in weights[0])
    assert factors_of(*one_component(y), rows)[1, 0, 0] == pytest.approx(wanted, abs=0.01)


def test_it_follows_the_exact_model_of_uncertain_calls_where_plain_weights_do_not():
    """The exact model sums over each sample's level. For two levels' means, that is a double integral."""
    rng, n, tau = np.random.default_rng(4), 1500, 10
    shifts = np.linspace(-0.6, 0.6, 41)
    prior = stats.norm.logpdf(shifts, 0, tau**-0.5)
    prior = prior[:, None] + prior - 2 * np.log(1 / (shifts[1] - shifts[0]))
    errors, plain_errors = [], []
    for effect in (0, 0.15, 0.3, 0.5):
        chance = np.rint(rng.beta(0.5, 0.5, n) * WHOLE) / WHOLE
        y = effect * ((rng.random(n) < chance) - 0.5) + rng.normal(size=n)
        ratios = np.exp(shifts[:, None] * y - shifts[:, None] ** 2 / 2)
        exact = logsumexp(prior + np.log((1 - chance) * ratios[:, None] + chance * ratios).sum(axis=2))
        model, rows = (
            one_component(y, tau_mu=tau, tau_sigma=1e9),
            from_weights(np.array([[1 - chance, chance]])),
        )
        errors.append(factors_of(*model, rows)[1, 0, 0] - exact)
        rows.gains[:], rows.effective_sizes[:] = 1, rows.sizes
        plain_errors.append(factors_of(*model, rows)[1, 0, 0] - exact)
    assert exact > 10 and np.abs(errors).max() < 0.15 * exact and plain_errors[-1] < -0.4 * exact
    assert abs(errors[0]) < 0.5


@pytest.mark.parametrize("frequency", [0.03, 0.3])
@pytest.mark.parametrize("known", [0.25, 0.6])
def test_unrelated_variants_reach_no_higher_than_certain_ones(frequency, known):
    """The worst weights for the gain: some samples are certain, and nothing is known of the rest."""
    baseline, rng, n = fitted("outliers", 300), np.random.default_rng(5), 300
    calls = rng.binomial(2, frequency, (1500, n)).astype(np.int8)
    prior = np.diff(np.rint(stats.binom.cdf([-1, 0, 1, 2], 2, frequency) * WHOLE)) / WHOLE
    weights = np.where(
        rng.random((1500, 1, n)) < known, calls[:, None] == np.arange(3)[:, None], prior[:, None]
    )
    soft = factors_of(baseline.family(), baseline.draws, from_weights(weights)).sum(axis=0).mean(axis=0)
    hard = Kernel(baseline.family(), baseline.draws).log_factors(calls).sum(axis=0).mean(axis=0)
    assert np.quantile(soft, 0.995) < np.quantile(hard, 0.995) + 0.5
    assert abs(np.median(soft) - np.median(hard)) < 0.7


@pytest.mark.parametrize("n", [90, 700])
def test_a_row_has_the_same_bits_in_any_company(n):
    baseline, rng = fitted("normal", n), np.random.default_rng(6)
    weights = random_weights(40, 3, n, rng)
    kernel, shifts = WeightedKernel(baseline.family(), baseline.draws), rng.integers(2, size=40) * 8
    together = kernel.log_factors(from_weights(weights), range(8), shifts)
    for row in range(0, 40, 3):
        alone = kernel.log_factors(from_weights(weights[row : row + 1]), range(16), np.zeros(1, np.intp))
        assert np.array_equal(alone[:, shifts[row] : shifts[row] + 8, 0], together[..., row])


def test_normal_scores_with_ties_and_gaps():
    values = np.random.default_rng(7).normal(size=(6, 40))
    values[1:3], values[2:4, ::3], values[4] = values[1:3].round(), np.nan, np.nan
    ranks = stats.rankdata(values, axis=1, nan_policy="omit")
    wanted = stats.norm.ppf((ranks - 0.5) / np.maximum(np.isfinite(values).sum(axis=1, keepdims=True), 1))
    np.testing.assert_allclose(normal_scores(values), np.nan_to_num(wanted), atol=1e-12)


def test_a_sample_is_shared_between_its_two_nearest_knots():
    values = np.exp(np.random.default_rng(8).normal(size=(1, 1000)))
    rows, nearest = knot_memberships(values, 4)
    scores, knots = stats.norm.ppf((stats.rankdata(values) - 0.5) / 1000), np.linspace(-1.6449, 1.6449, 4)
    wanted = np.array([np.interp(scores, knots, peak) for peak in np.eye(4)])
    np.testing.assert_allclose(rows.weights[0] / WHOLE, wanted[1:], atol=0.51 / WHOLE)
    assert np.mean(nearest[0] == wanted.argmax(axis=0)) > 0.99
    np.testing.assert_allclose(rows.steps * rows.units + values.min(), values, atol=1e-6 * values.max())
    assert np.array_equal(knot_memberships(np.log(values), 4)[0].weights, rows.weights)


def test_certain_and_uncertain_rows_of_one_chunk():
    baseline, rng, n = fitted("normal", 90), np.random.default_rng(9), 90
    probabilities = random_weights(30, 3, n, rng).swapaxes(1, 2).astype(np.float32)
    probabilities[::3] = np.eye(3)[probabilities[::3].argmax(axis=2)]
    probabilities[3, 0], probabilities[:12, 5] = (0.5, 0, 0.5), np.nan
    dosages = probabilities @ np.arange(3, dtype=np.float32)
    calls = np.nan_to_num(np.rint(dosages), nan=-1).astype(np.int8)
    variants = select_variants(calls, Filters(), probabilities=probabilities)
    used = variants.index >= 0
    patterns = variants.patterns.take(variants.index[used])
    assert np.array_equal(patterns.weighted, ((np.arange(30) % 3 > 0) | (np.arange(30) == 3))[used])
    np.testing.assert_allclose(
        expected_genotypes(patterns), [dosages[used], probabilities[used, :, 1]], atol=1e-4
    )
    assert np.abs(patterns.counts - np.nansum(probabilities[used], axis=1)).max() <= 1.01
    assert np.array_equal(patterns.counts.sum(axis=1), (calls[used] >= 0).sum(axis=1))

    scorer, order = AdaptiveScorer(baseline.family(), baseline.draws, exact=True), rng.permutation(n)
    plain = select_variants(calls[used][~patterns.weighted], Filters())
    found = scorer.factors(patterns, 16)[..., ~patterns.weighted]
    assert np.array_equal(found, scorer.factors(plain.patterns, 16)[..., plain.index])
    moved = select_variants(calls[:, order], Filters(), probabilities=probabilities[:, order])
    wanted = scorer.factors(moved.patterns, 16)[..., moved.index[used]]
    assert np.array_equal(scorer.factors(permuted(patterns, order), 16), wanted)

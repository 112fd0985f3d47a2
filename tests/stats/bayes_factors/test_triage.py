"""The second-order estimate, against the kernel's mean over all draws."""

from functools import cache

import numpy as np
import pytest
from running import mobs
from small_study import table, write_vcf

import mobs_cli
from mobs_cli.engine.variants import select_variants
from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer, strength
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.triage import estimated_strength
from mobs_cli.stats.settings import Filters

SAMPLES = 200
SHORT = {"draws": 256, "burn_in": 200, "thin": 5}
RESPONSES = {
    "normal": lambda rng: (rng.normal(size=SAMPLES), "gaussian"),
    "skewed": lambda rng: (rng.lognormal(0, 1.2, SAMPLES), "gaussian"),
    "counts": lambda rng: (rng.negative_binomial(3, 0.2, SAMPLES), "poisson"),
}


@cache
def fitted(case):
    y, family = RESPONSES[case](np.random.default_rng(1))
    baseline = mobs_cli.fit_baseline(y, family=family, **SHORT)
    return baseline, AdaptiveScorer(baseline.family(), baseline.draws)


def genotypes(count, rng):
    """Common and rare, with ALT the major allele, haploid, and with missing calls."""
    calls = rng.binomial(2, rng.beta(0.6, 0.9, (count, 1)), (count, SAMPLES)).astype(np.int8)
    calls[::7] = 2 * (calls[::7] > 0)
    calls[::5][rng.random(calls[::5].shape) < 0.08] = -1
    return calls


def errors(scorer, patterns):
    """Of the estimate, and of the first stage's draws."""
    exact = strength(scorer.factors(patterns, scorer.kernel.draws))
    found = estimated_strength(scorer.triage.estimate(patterns)), strength(scorer.factors(patterns, 8))
    return np.sqrt(np.square(found - exact).mean(axis=1))


@pytest.mark.parametrize("case", RESPONSES)
def test_the_estimate_is_closer_than_a_few_draws(case):
    estimate, draws = errors(fitted(case)[1], Patterns.of(genotypes(400, np.random.default_rng(2))))
    assert estimate < 0.6 * draws


def test_so_is_that_of_soft_calls_unless_they_are_vague():
    rng, noise = np.random.default_rng(3), np.linspace(0.2, 0.8, 200)[:, None]
    frequency = rng.uniform(0.05, 0.5, (200, 1))
    seen = rng.binomial(2, frequency, (200, SAMPLES)) + rng.normal(0, noise, (200, SAMPLES))
    odds = np.exp(-np.square((seen[..., None] - [0, 1, 2]) / noise[..., None]) / 2)
    odds *= np.stack([(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2], axis=2)
    chances = (odds / odds.sum(axis=2, keepdims=True)).astype(np.float32)
    soft = select_variants(np.rint(chances @ [0, 1, 2]).astype(np.int8), Filters(), probabilities=chances)
    scorer = fitted("skewed")[1]
    known = ~np.isnan(scorer.triage.estimate(soft.patterns)[0])
    estimate, draws = errors(scorer, soft.patterns.take(known))
    assert 40 < known.sum() < 120
    assert estimate < 0.6 * draws


def test_company_changes_no_bit_of_an_estimate():
    estimate, calls = fitted("skewed")[1].triage.estimate, genotypes(300, np.random.default_rng(4))
    together = estimate(Patterns.of(calls))
    for row in range(0, 300, 23):
        assert np.array_equal(estimate(Patterns.of(calls[row : row + 1]))[:, 0], together[:, row])
    calls[0] = np.arange(SAMPLES) % 5
    beside_five_levels = estimate(Patterns.of(calls))
    assert np.isnan(beside_five_levels[:, 0]).all()
    assert np.array_equal(beside_five_levels[:, 1:], together[:, 1:])


def test_a_response_with_many_directions_has_no_estimate():
    baseline = mobs_cli.fit_baseline(
        np.random.default_rng(5).normal(size=(SAMPLES, 6)), **SHORT | {"thin": 1}
    )
    assert AdaptiveScorer(baseline.family(), baseline.draws).triage is None


def test_effects_of_every_kind_get_all_draws_whatever_the_chunks(tmp_path):
    (baseline, _), rng = fitted("normal"), np.random.default_rng(6)
    calls, y = genotypes(300, rng), baseline.response.y
    for row, trait in enumerate([y, np.abs(y), np.abs(np.abs(y) - 0.7)], 1):  # mean, variance and shape
        calls[row] = (trait + rng.normal(0, 0.3 * trait.std(), SAMPLES)).argsort().argsort() * 3 // SAMPLES
    baseline.save(tmp_path / "baseline.npz")
    write_vcf(tmp_path / "calls.vcf", calls, baseline.samples)
    command = ("screen", tmp_path / "baseline.npz", tmp_path / "calls.vcf", "--kappa", "0.97,0.01,0.01,0.01")
    text = mobs(*command, "--threads", 1).stdout
    assert mobs(*command, "--threads", 2, "--chunk-size", 37).stdout == text
    found = table(text).set_index("ID")
    assert (found.DRAWS[["v1", "v2", "v3"]] == 256).all() and (found.DRAWS == 0).mean() > 0.7
    assert found.filter(regex="P_(NULL|WEIGHTS|KERNELS|BOTH)").sum(axis=1).between(0.9999, 1.0001).all()

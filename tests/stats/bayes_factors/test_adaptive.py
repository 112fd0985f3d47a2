from functools import cache

import numpy as np
import pytest

import mobs_cli
from mobs_cli.analyses.screen.scan import FactorHistograms, GeneScan
from mobs_cli.engine.self_check import GenotypeSample
from mobs_cli.engine.variants import select_variants
from mobs_cli.io.genotypes.calls import dosage_probabilities
from mobs_cli.stats.bayes_factors.adaptive import balanced_order, shared_factors
from mobs_cli.stats.bayes_factors.kappa import factor_histogram
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns
from mobs_cli.stats.settings import Filters

SAMPLES = 200


@cache
def calls_and_baseline(case):
    rng = np.random.default_rng(3)
    frequency = rng.beta(0.25, 6, (5000, 1)) if case == "rare" else rng.uniform(0.03, 0.5, (3000, 1))
    calls = rng.binomial(2, frequency, (len(frequency), SAMPLES)).astype(np.int8)
    y = rng.lognormal(0, 1.3, SAMPLES) if case in ("skewed", "rare") else rng.normal(size=SAMPLES)
    if case == "strong":
        for row in range(1, 150):
            calls[row] = np.where(rng.random(SAMPLES) < row / 150, rng.permutation(calls[0]), calls[0])
        y += 2 * calls[0]
    return calls, mobs_cli.fit_baseline(y, burn_in=300, thin=10)


@pytest.mark.parametrize("case", ["null", "strong", "skewed", "rare"])
def test_the_default_keeps_its_promise_with_and_without_estimates(case, monkeypatch):
    calls, baseline = calls_and_baseline(case)
    kappa = mobs_cli.screen(baseline, calls).attrs["kappa"]
    exact = mobs_cli.screen(baseline, calls, kappa=kappa, exact=True)
    # Algorithm 1's fixed point, which the control changes only for skew.
    means = (exact[["P_NULL", "P_WEIGHTS", "P_KERNELS", "P_BOTH"]].sum() + 1) / (len(exact) + 4)
    assert case in ("skewed", "rare") or means.to_numpy() == pytest.approx(kappa, abs=0.002)
    owed = (exact.P_NULL <= 0.5) | (exact.LOG10_BF.quantile(0.999) <= exact.LOG10_BF)
    for many in (False, True):
        monkeypatch.setattr("mobs_cli.analyses.screen.scan.MANY_VARIANTS", 1000 if many else 64_000)
        found = mobs_cli.screen(baseline, calls, kappa=kappa)
        whole = found.DRAWS == 512
        assert whole[owed].all() and found.LOG10_BF[whole].equals(exact.LOG10_BF[whole])
        assert (found.P_NULL - exact.P_NULL)[~whole].abs().quantile(0.99) < 0.035
        assert found.DRAWS.mean() < (256 if case == "skewed" else 120)
        assert many or found.DRAWS.min() >= 8
    assert case != "null" or (found.DRAWS == 0).mean() > 0.8


def test_kappa_from_a_sample_of_the_ordinary_variants_is_that_of_all():
    calls, baseline = calls_and_baseline("strong")
    rng = np.random.default_rng(4)
    calls = np.vstack([calls, *(calls[150:, rng.permutation(SAMPLES)] for _ in range(15))])
    scan, histograms = GeneScan(baseline), FactorHistograms()
    scan.first_look(select_variants(calls, Filters()), histograms)
    sampled = histograms.prior().kappa
    assert histograms.factors.sum() == pytest.approx(8 * len(calls), rel=0.1)
    scan.refine(histograms)
    assert 0 < np.abs(sampled - histograms.prior().kappa).max() < 0.01
    variants = select_variants(calls, Filters())
    of_all = factor_histogram(scan.scorer.factors(variants.patterns, 8), variants.repeats)
    assert [np.array_equal(refined, of_all) for refined in histograms.refined.values()] == [True]


def test_a_scan_holds_on_to_no_weights_of_soft_calls():
    calls, baseline = calls_and_baseline("null")
    variants = select_variants(calls, Filters(), probabilities=dosage_probabilities(0.9 * calls + 0.1, calls))
    scan, histograms = GeneScan(baseline), FactorHistograms(variants=16_000)
    scan.first_look(variants, histograms)
    held = [patterns for patterns, _ in histograms.held + histograms.thinned]
    held += GenotypeSample.of(variants.patterns).parts
    assert isinstance(variants.patterns, WeightedPatterns)
    assert {type(patterns) for patterns in held} == {Patterns}


@pytest.mark.parametrize("count", [3, 40, 1500])
def test_kappa_of_a_few_variants_is_not_noisy(count):
    calls, baseline = calls_and_baseline("skewed")
    default, exact = (
        mobs_cli.screen(baseline, calls[:count], exact=flag).attrs["kappa"] for flag in (False, True)
    )
    assert default == pytest.approx(exact, abs=0.01)


def test_groups_are_balanced_on_the_factors_of_a_constant_variant():
    _, baseline = calls_and_baseline("null")
    shared = shared_factors(baseline.family(), baseline.draws)
    constant = Kernel(baseline.family(), baseline.draws).log_factors(np.zeros((1, SAMPLES), np.int8))
    assert shared == pytest.approx(constant[..., 0], abs=1e-3)
    order, total = balanced_order(shared, 8), shared.sum(axis=0)
    assert sorted(order) == list(range(512))
    assert total[order].reshape(-1, 8).mean(axis=1).std() < 0.1 * total.std() / 8**0.5

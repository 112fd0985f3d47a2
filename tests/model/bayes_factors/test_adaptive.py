import numpy as np
import pytest

import mobs_cli
from mobs_cli.model.bayes_factors.balance import balanced_order, shared_factors
from mobs_cli.model.bayes_factors.kernel import Kernel

SAMPLES = 200


def calls_and_baseline(case):
    rng = np.random.default_rng(3)
    frequency = rng.beta(0.25, 6, (12_000, 1)) if case == "rare" else rng.uniform(0.03, 0.5, (6000, 1))
    calls = rng.binomial(2, frequency, (len(frequency), SAMPLES)).astype(np.int8)
    y = rng.lognormal(0, 1.3, SAMPLES) if case in ("skewed", "rare") else rng.normal(size=SAMPLES)
    if case == "strong":
        for row in range(1, 300):
            calls[row] = np.where(rng.random(SAMPLES) < row / 300, rng.permutation(calls[0]), calls[0])
        y += 2 * calls[0]
    return calls, mobs_cli.fit_baseline(y, burn_in=300, thin=15)


@pytest.mark.parametrize("case", ["null", "strong", "skewed", "rare"])
def test_the_default_keeps_its_contract_with_exact(case):
    calls, baseline = calls_and_baseline(case)
    exact, default = mobs_cli.screen(baseline, calls, exact=True), mobs_cli.screen(baseline, calls)
    kappa = exact.attrs["kappa"]
    assert default.attrs["kappa"] == pytest.approx(kappa, abs=0.02)
    found = mobs_cli.screen(baseline, calls, kappa=kappa)
    whole = found.DRAWS == 512
    assert whole[(exact.P_NULL <= 0.5) | (exact.LOG10_BF.quantile(0.999) <= exact.LOG10_BF)].all()
    assert ((found.P_NULL - exact.P_NULL)[~whole].abs() < 0.05).mean() >= 0.99
    assert found.LOG10_BF[whole].equals(exact.LOG10_BF[whole]) and found.DRAWS.mean() < (
        256 if case == "skewed" else 100
    )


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

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from running import mobs
from scipy.stats import norm

from mobs_cli.errors import MobsError
from mobs_cli.stats.mixture.tuning import signal_to_noise, tune
from mobs_cli.stats.settings import Hyperparameters


def squared_distance(first, second):
    """Between two mixtures, each (weights, means, variances), as section 3.2 prints it."""

    def inner(f, g):
        gaps, variances = f[1][:, :, None] - g[1][:, None], f[2][:, :, None] + g[2][:, None]
        return np.einsum("sh,sht,st->s", f[0], norm.pdf(gaps, scale=np.sqrt(variances)), g[0])

    return inner(first, first) + inner(second, second) - 2 * inner(first, second)


def simulated_ratio(hyper, count=60_000):
    rng, k = np.random.default_rng(5), hyper.components
    weights = rng.dirichlet([hyper.concentration / k] * k, count)
    variances = 1 / rng.gamma(hyper.a, 1 / hyper.b, (count, k))
    means = rng.normal(hyper.mu0, np.sqrt(hyper.q * variances))
    own_weights = rng.gamma(hyper.weight_precision * weights)
    own_weights /= own_weights.sum(axis=1, keepdims=True)
    own_variances = 1 / (rng.gamma(hyper.tau_sigma / variances**2, variances / hyper.tau_sigma) + 1e-100)
    own_means = rng.normal(means, np.sqrt(own_variances / hyper.tau_mu))
    baseline = (weights, means, variances)
    signal = squared_distance(baseline, (own_weights, own_means, own_variances))
    noise = squared_distance(baseline, (weights, np.full_like(means, hyper.mu0), hyper.q * variances))
    return signal.mean() / noise.mean()


@pytest.mark.parametrize(
    "hyper",
    [
        Hyperparameters(),
        Hyperparameters(1, tau_mu=3),
        Hyperparameters(3, mu0=2, q=4, a=3, b=2, alpha=1, tau_mu=500, tau_sigma=2, tau_omega=900),
    ],
)
def test_ratio_matches_simulating_every_parameter(hyper):
    assert signal_to_noise(hyper, 200_000, 1).value == pytest.approx(simulated_ratio(hyper), rel=0.03)


@pytest.mark.parametrize("components", range(2, 11))
def test_defaults_are_in_the_advised_range(components):
    assert 0.05 < signal_to_noise(Hyperparameters(components), 10_000, 1).value < 0.1


def test_error_is_the_spread_over_seeds():
    ratios = [signal_to_noise(Hyperparameters(b=1), 2_000, seed) for seed in range(200)]
    spread = np.std([ratio.value for ratio in ratios])
    assert np.mean([ratio.error for ratio in ratios]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize(("target", "hold"), [(0.01, []), (0.3, []), (0.1, ["tau_mu"])])
def test_tuned_precisions_reach_the_target(target, hold):
    tuned = tune(Hyperparameters(), target, hold, 10_000, 1)
    assert simulated_ratio(tuned) == pytest.approx(target, rel=0.03)
    assert replace(tuned, tau_mu=50, tau_sigma=50, tau_omega=None) == Hyperparameters()
    assert (tuned.tau_mu == 50) == bool(hold)


def test_unreachable_target_is_refused():
    with pytest.raises(MobsError, match="out of reach"):
        tune(Hyperparameters(), 0.001, ["tau_omega"], 1_000, 1)


def test_output_serves_as_config_and_as_flags(tmp_path):
    text = mobs("tune", "-k", "3", "--q", "20", "--target", "0.08").stdout
    assert float(text.split()[3]) == pytest.approx(0.08, rel=1e-3)
    assert set(tomllib.loads(text)) == {"components", "q", "tau-mu", "tau-sigma", "tau-omega"}
    assert mobs("tune", *text.splitlines()[1].split()[3:]).stdout == text
    assert mobs("tune", "--hold", "tau-mu", check=False).returncode == 2

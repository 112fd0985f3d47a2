"""Computes the prior signal-to-noise ratio of section 3.2, and the precisions that reach a chosen one.

The weights and the means are integrated out exactly, and components are exchangeable, so only the
variances of two components are simulated, whatever k is. docs/method.md has the derivation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.stats.settings import LARGEST, SMALLEST, Hyperparameters

PRECISIONS = ("tau_mu", "tau_sigma", "tau_omega")
TINY = 1e-50  # floor of gamma variates, which near-flat priors round to 0


@dataclass(frozen=True)
class Ratio:
    """Holds a simulated signal-to-noise ratio."""

    value: float
    error: float
    """This is the Monte Carlo standard error."""


def _overlap(variance: np.ndarray) -> np.ndarray:
    """Give the mean inner product of two normal densities, from their variances plus that of their gap."""
    return (2 * np.pi * variance) ** -0.5


def _noise(v: np.ndarray, q: float, same: float) -> np.ndarray:
    """Compute Delta_0 from (2, simulations) variances, and two samples' chance of the `same` component."""
    both = v[0] + v[1]
    within = _overlap(2 * q * v[0]) + _overlap(2 * v[0]) - 2 * _overlap((1 + 2 * q) * v[0])
    between = _overlap(q * both) + _overlap((1 + q) * both) - 2 * _overlap(v[0] + q * both)
    return same * within + (1 - same) * between


def _signal(v: np.ndarray, u: np.ndarray, hyper: Hyperparameters, same: float) -> np.ndarray:
    """Compute Delta_1, given also a genotype's variances `u`."""
    same_in_level = same + (1 - same) / (hyper.weight_precision + 1)
    apart, wide = hyper.q * (v[0] + v[1]), u * (1 + 1 / hyper.tau_mu)
    baseline = same * _overlap(2 * v[0]) + (1 - same) * _overlap(apart + v[0] + v[1])
    level = same_in_level * _overlap(2 * u[0]) + (1 - same_in_level) * _overlap(apart + wide[0] + wide[1])
    across = (_overlap(apart + v[0] + wide[1]) + _overlap(apart + v[1] + wide[0])) / 2
    return baseline + level - 2 * (same * _overlap(v[0] + wide[0]) + (1 - same) * across)


def signal_to_noise(hyper: Hyperparameters, simulations: int, seed: int) -> Ratio:
    """Simulate Delta_1 / Delta_0 for the univariate Gaussian family."""
    rng = np.random.default_rng(seed)
    v = hyper.b / np.maximum(rng.standard_gamma(hyper.a, (2, simulations)), TINY)
    shape = hyper.tau_sigma / v**2
    u = v * shape / np.maximum(rng.standard_gamma(shape), TINY * shape)
    same = (hyper.concentration / hyper.components + 1) / (hyper.concentration + 1)
    signal, noise = _signal(v, u, hyper, same), _noise(v, hyper.q, same)
    value = signal.mean() / noise.mean()
    return Ratio(float(value), float((signal - value * noise).std() / (noise.mean() * simulations**0.5)))


def _scaled(hyper: Hyperparameters, names: Sequence[str], log_factor: float, digits: int) -> Hyperparameters:
    values = (min(max(hyper.resolved()[name] * math.exp(log_factor), SMALLEST), LARGEST) for name in names)
    rounded = {name: float(f"{value:.{digits}g}") for name, value in zip(names, values, strict=True)}
    return replace(hyper, **rounded)  # type: ignore[arg-type]


def tune(
    hyper: Hyperparameters, target: float, hold: Sequence[str], simulations: int, seed: int
) -> Hyperparameters:
    """Scale the precisions that are not in `hold` by one factor, so that the ratio is `target`."""
    from scipy.optimize import brentq

    names = [name for name in PRECISIONS if name not in hold]

    def excess(log_factor: float) -> float:
        return signal_to_noise(_scaled(hyper, names, log_factor, 17), simulations, seed).value - target

    gaps = [excess(0.0)]
    step = math.copysign(2.0, gaps[0])  # tighter priors give less signal
    while abs(step) * len(gaps) < math.log(LARGEST / SMALLEST):
        gaps.append(excess(step * len(gaps)))
        if gaps[-1] * gaps[0] <= 0:
            end = step * (len(gaps) - 1)
            return _scaled(hyper, names, brentq(excess, end - step, end, xtol=1e-4), 4)
    closest = target + min(gaps, key=abs)
    cure = "drop a --hold" if hold else "choose another target"
    raise MobsError(f"--target {target:g} is out of reach (the closest ratio is {closest:.3g}): {cure}")

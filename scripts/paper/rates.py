"""The setting of the paper's Theorem 3.1: a known mixture, known allocations and a 0/1 predictor."""

from typing import NamedTuple

import numpy as np

from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.mixture.families import make_family
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.settings import Hyperparameters


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray


def growth_rates(baseline: Mixture, levels: tuple[Mixture, Mixture]) -> tuple[float, float]:
    """The theorem's A and B, by which ln BF11 and ln BF12 grow per sample, with the levels equally common."""
    weights, means, variances = np.stack(levels, axis=1)
    ratios = variances / baseline.variances
    divergences = ((means - baseline.means) ** 2 / baseline.variances + ratios - 1 - np.log(ratios)) / 2
    a = np.sum(weights * np.log(weights / baseline.weights), axis=1).mean()
    return float(a), float(np.sum(weights * divergences, axis=1).mean())


def draw_log_factors(
    baseline: Mixture, levels: tuple[Mixture, Mixture], n: int, rng: np.random.Generator
) -> np.ndarray:
    """ln BF11 and ln BF12, from the screening kernel, for one data set with n / 2 samples at each level."""
    weights, means, variances = np.stack(levels, axis=1)
    x = (np.arange(n) % 2).astype(np.int8)
    components = (rng.random((n, 1)) > np.cumsum(weights, axis=1)[x, :-1]).sum(axis=1)
    y = rng.normal(means[x, components], np.sqrt(variances[x, components]))
    parameters = {"means": baseline.means[None], "variances": baseline.variances[None]}
    known = Draws(components[None].astype(np.uint8), baseline.weights[None], parameters)
    family = make_family("gaussian", y, Hyperparameters(len(baseline.weights)), None)
    return Kernel(family, known).log_factors(x[None])[:, 0, 0].astype(np.float64)

"""Defines the univariate Gaussian kernel with normal-inverse-gamma priors (section 3.1 and the appendix)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mobs_cli.stats.mixture.families.base import Family, Parameters, per_sample
from mobs_cli.stats.mixture.families.multivariate import MultivariateGaussian
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.special import log_rising

# Only a near-flat prior on an empty component's variance reaches this.
LARGEST_VARIANCE = 1e30


class Gaussian(Family):
    """Models one continuous column. With r = (y - mu) / sigma, a cell has s1 = sum r and t = sum (r^2 - 1).

    For a cell of N samples let a = tau_sigma / sigma^4, A = a + N/2, m = s1^2 / (tau_mu + N) and
    v = (t - m) / 2A. The paper's ln BF12 is then a function of N alone, plus m/2 + A (v - ln(1 + v)).
    Both of those are small and positive, so nothing cancels in float32, however large a is.
    """

    name = "gaussian"
    parameter_names = ("means", "variances")

    @classmethod
    def suited_to(cls, y: np.ndarray, columns: Sequence[Column]) -> type[Family]:
        return cls if y.ndim == 1 else MultivariateGaussian

    @cached_property
    def _powers(self) -> np.ndarray:
        return np.vander(self.y - self.hyper.mu0, 3, increasing=True)

    def accepts(self, parameters: Parameters) -> bool:
        means, variances = parameters["means"], parameters["variances"]
        return means.ndim == variances.ndim == 2 and bool((variances > 0).all())

    def sample(self, members: np.ndarray, rng: np.random.Generator) -> Parameters:
        hyper = self.hyper
        sums = members.reshape(-1, members.shape[-1]) @ self._powers
        count, total, squares = sums.T.reshape(3, *members.shape[:2])
        shrink = 1 / (1 / hyper.q + count)
        rate = hyper.b + np.maximum(squares - shrink * total**2, 0) / 2
        variances = rate / np.maximum(rng.standard_gamma(hyper.a + count / 2), rate / LARGEST_VARIANCE)
        means = hyper.mu0 + shrink * total + np.sqrt(shrink * variances) * rng.standard_normal(count.shape)
        return {"means": means, "variances": variances}

    def log_density(self, parameters: Parameters) -> np.ndarray:
        variances = parameters["variances"]
        result = self.y.astype(np.float32) - per_sample(parameters["means"], np.float32)
        result *= per_sample((2 * variances) ** -0.5, np.float32)
        result *= result
        return np.subtract(per_sample(-0.5 * np.log(2 * np.pi * variances), np.float32), result, out=result)

    def statistics(self, parameters: Parameters) -> np.ndarray:
        r = (self.y - per_sample(parameters["means"])) / per_sample(np.sqrt(parameters["variances"]))
        return np.stack([r, r * r - 1], axis=1)

    def cell_constants(self, parameters: Parameters) -> Parameters:
        return {"two_a": np.clip(2 * self.hyper.tau_sigma / parameters["variances"] ** 2, 1e-30, 1e30)}

    def count_term(self, count: np.ndarray, constants: Parameters) -> np.ndarray:
        a, half = constants["two_a"] / 2, count / 2
        shrinkage = np.log1p(count / self.hyper.tau_mu) / 2
        return log_rising(a, half) - (a + half) * np.log1p(half / a) + half - shrinkage

    def data_term(self, count: np.ndarray, sums: np.ndarray, constants: Parameters) -> np.ndarray:
        m = np.square(sums[:, 0])
        work = count + self.hyper.tau_mu
        m /= work
        two_a = np.add(count, constants["two_a"], out=work)
        v = sums[:, 1] - m
        v /= two_a
        v += 1
        # log is several times faster than log1p, and as good once v is rounded to match 1 + v.
        log = np.log(v)
        v -= 1
        v -= log
        v *= two_a
        v += m
        v *= 0.5
        return v

    def precision(self, constants: Parameters) -> type[np.floating]:
        # 1 + v can fall to a / A, which float32 must resolve.
        return np.float32 if constants["two_a"].min() > 0.02 else np.float64

    def level_parameters(
        self, parameters: Parameters, members: np.ndarray, rng: np.random.Generator
    ) -> Parameters:
        means, variances = parameters["means"], parameters["variances"]
        gaps = self.y - per_sample(means)
        count, total, squares = ((members * gaps**power).sum(axis=2) for power in range(3))
        a, shrink = self.cell_constants(parameters)["two_a"] / 2, 1 / (self.hyper.tau_mu + count)
        rate = a * variances + np.maximum(squares - shrink * total**2, 0) / 2
        level_variances = rate / np.maximum(rng.standard_gamma(a + count / 2), rate / LARGEST_VARIANCE)
        shifts = shrink * total + np.sqrt(shrink * level_variances) * rng.standard_normal(count.shape)
        return {"means": means + shifts, "variances": level_variances}

    def below(self, parameters: Parameters, column: int, edges: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return ndtr((edges - per_sample(parameters["means"])) / per_sample(parameters["variances"] ** 0.5))

    def normal_kernels(self, parameters: Parameters, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        return parameters["means"][..., None], parameters["variances"][..., None, None]

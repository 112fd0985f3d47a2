"""Defines the Poisson kernel for counts, with gamma priors and size factors (docs/method.md)."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln, pdtr

from mobs_cli.stats.mixture.families.base import Family, Parameters, per_sample, typical

PRIOR_SHAPE = 0.5  # Jeffreys's, so that a component of zeros is as plausible as one of millions
SMALLEST_MEAN = 1e-30


def _stirling_remainder(x: np.ndarray) -> np.ndarray:
    """Compute ln Gamma(x) - (x - 1/2) ln x + x - ln(2 pi) / 2."""
    square = 1 / (x * x)
    result = (1 / 12 - square * (1 / 360 - square / 1260)) / x
    small = x < 10  # from there on, the series is good to 1e-10
    low = x[small]
    result[small] = gammaln(low) - (low - 0.5) * np.log(low) + low - np.log(2 * np.pi) / 2
    return result


class Poisson(Family):
    """Models a sample's count as Poisson, with mean size factor x rate.

    A few Poisson kernels can't span the spread of well-expressed genes, and ln BF12 would take what is left
    for signal. So each draw records its components' `dispersions`, observed over Poisson variance and at
    least 1, and ln BF12 counts reads in units of them, as quasi-likelihood does. The sampler ignores them.
    """

    name = "poisson"
    column_kind = "count"
    parameter_names = ("rates", "dispersions")

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.size_factors is None else self.size_factors

    @cached_property
    def prior_rate(self) -> float:
        """Return the rate of the gamma prior, whose mean follows the counts' scale."""
        return PRIOR_SHAPE * self.sizes.mean() / (self.y.mean() + 1)

    @cached_property
    def _log_density_rows(self) -> np.ndarray:
        """Return the rows that give the log density when (ln rate, rate, 1) multiplies them."""
        return np.stack([self.y, -self.sizes, self.y * np.log(self.sizes) - gammaln(self.y + 1)])

    def accepts(self, parameters: Parameters) -> bool:
        rates, dispersions = parameters["rates"], parameters["dispersions"]
        shaped = self.y.ndim == 1 and rates.ndim == dispersions.ndim == 2
        return shaped and bool((rates > 0).all() and (dispersions >= 1).all() and (self.y >= 0).all())

    def sample(self, members: np.ndarray, rng: np.random.Generator) -> Parameters:
        y, sizes = self.y, self.sizes
        columns = np.stack([y, sizes, y * y, y * sizes, sizes * sizes])
        sums = columns @ members.reshape(-1, len(y)).T
        total, exposure, yy, ys, ss = sums.reshape(-1, *members.shape[:2])
        rates = rng.standard_gamma(PRIOR_SHAPE + total) / (self.prior_rate + exposure)
        rates = np.maximum(rates, SMALLEST_MEAN / sizes.mean())
        squares = yy - rates * (2 * ys - rates * ss)
        dispersions = np.divide(squares, rates * exposure, out=np.ones_like(rates), where=exposure > 0)
        return {"rates": rates, "dispersions": np.maximum(dispersions, 1)}

    def log_density(self, parameters: Parameters) -> np.ndarray:
        rates = parameters["rates"]
        factors = np.stack([np.log(rates), rates, np.ones_like(rates)], axis=-1).reshape(-1, 3)
        return (factors @ self._log_density_rows).reshape(*rates.shape, -1)

    def statistics(self, parameters: Parameters) -> np.ndarray:
        """Give the observed and expected counts, in units of the dispersion."""
        unit = per_sample(parameters["dispersions"])
        return np.stack([self.y / unit, self.sizes * per_sample(parameters["rates"]) / unit], axis=1)

    def cell_constants(self, parameters: Parameters) -> Parameters:
        """Make a level's prior worth tau_mu samples of average size."""
        shape = self.hyper.tau_mu * self.sizes.mean() * parameters["rates"] / parameters["dispersions"]
        return {"shape": np.clip(shape, 1e-100, 1e100)}

    def count_term(self, count: np.ndarray, constants: Parameters) -> np.ndarray:
        return np.zeros(count.shape)

    def data_term(self, count: np.ndarray, sums: np.ndarray, constants: Parameters) -> np.ndarray:
        """Use Stirling's form, as the log-gammas of large counts would cancel."""
        observed, expected, shape = sums[:, 0], sums[:, 1], constants["shape"]
        total, excess = shape + observed, observed - expected
        result = total * np.log1p(excess / (shape + expected)) - excess - np.log1p(observed / shape) / 2
        return result + (_stirling_remainder(total) - _stirling_remainder(shape))

    def level_parameters(
        self, parameters: Parameters, members: np.ndarray, rng: np.random.Generator
    ) -> Parameters:
        rates, unit = parameters["rates"], parameters["dispersions"]
        shape = self.cell_constants(parameters)["shape"]
        gammas = rng.standard_gamma(shape + members @ self.y / unit)
        return {"rates": gammas / (shape / rates + members @ self.sizes / unit), "dispersions": unit}

    def below(self, parameters: Parameters, column: int, edges: np.ndarray, rows: np.ndarray) -> np.ndarray:
        sizes, repeats = np.unique(self.sizes[typical(rows, self.sizes)], return_counts=True)
        rates, most = per_sample(parameters["rates"]), np.floor(np.maximum(edges, 0))
        total = sum(times * pdtr(most, size * rates) for size, times in zip(sizes, repeats, strict=True))
        return total * (edges > 0) / repeats.sum()

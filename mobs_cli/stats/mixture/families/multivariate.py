"""Defines the multivariate Gaussian kernel, with normal-inverse-Wishart priors (docs/method.md)."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mobs_cli.errors import MobsError
from mobs_cli.stats.mixture.families.base import Family, Parameters
from mobs_cli.stats.special import log_rising

LEAST_EIGENVALUE = 1e-6
"""Columns whose correlations have a smaller one are refused, as no covariance could be fitted to them."""
# Only near-flat priors reach these. They keep every covariance factorisable.
SMALLEST_CHI_SQUARE = 1e-12
RIDGE = 1e-13


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=-2, axis2=-1)


def _with_ridge(matrices: np.ndarray, size: np.ndarray) -> np.ndarray:
    return matrices + RIDGE * size[..., None, None] * np.eye(matrices.shape[-1])


def sample_normal_inverse_wishart(
    moments: np.ndarray,
    strength: float,
    freedom: np.ndarray | float,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw posterior means and covariances under Sigma ~ IW(freedom, scale) and mu ~ N(0, Sigma / strength).

    `moments` is (..., d + 1, d + 1): the sum of x x' over the samples, with x = (1, y).
    """
    count, total, squares = moments[..., 0, 0], moments[..., 1:, :1], moments[..., 1:, 1:]
    d = squares.shape[-1]
    shrink = 1 / (strength + count)[..., None, None]
    posterior = _with_ridge(scale + squares - shrink * total * total.mT, _trace(squares))
    # Bartlett's decomposition: with this triangle B, BB' is a standard Wishart matrix.
    chi_square = rng.chisquare((freedom + count)[..., None] - np.arange(d))
    bartlett = rng.standard_normal(squares.shape) * np.tri(d, k=-1)
    bartlett[..., range(d), range(d)] = np.sqrt(np.maximum(chi_square, SMALLEST_CHI_SQUARE))
    root = np.linalg.cholesky(posterior) @ np.linalg.inv(bartlett).mT
    means = shrink * total + np.sqrt(shrink) * (root @ rng.standard_normal(total.shape))
    covariances = root @ root.mT
    return means[..., 0], _with_ridge(covariances, _trace(covariances))


class MultivariateGaussian(Family):
    """Models several genes. With Sigma = LL' and r = L^-1 (y - mu), a cell has s = sum r, T = sum (rr' - I).

    For a cell of N samples let M = ss' / (tau_mu + N) and V = (T - M) / (nu + N). Then ln BF12 is a
    function of N alone, plus tr(M) / 2 + (nu + N) (tr V - ln |I + V|) / 2. At d = 1, nu is `Gaussian`'s 2a.
    """

    name = "gaussian"
    parameter_names = ("means", "covariances")

    @property
    def dimensions(self) -> int:
        return self.y.shape[1]

    @cached_property
    def _products(self) -> np.ndarray:
        """Compute the (n, (d + 1)^2) products x x' of each sample, with x = (1, y - mu0)."""
        x = np.column_stack([np.ones(len(self.y)), self.y - self.hyper.mu0])
        return (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)

    @cached_property
    def correlation(self) -> np.ndarray:
        """Correlate the standardised genes.

        The priors are shaped by it, so they treat all directions alike.
        """
        return np.atleast_2d(np.cov(self.y.T))

    @cached_property
    def _prior_scale(self) -> np.ndarray:
        """Compute the prior's scale. Only fitting needs it, so this is where a response is judged."""
        n, d = self.y.shape
        if np.linalg.eigvalsh(self.correlation)[0] < LEAST_EIGENVALUE:
            raise MobsError(
                f"one of the {d} genes is a linear function of the others on {n} samples: drop it"
            )
        return 2 * self.hyper.b ** (1 / d) * self.correlation

    def accepts(self, parameters: Parameters) -> bool:
        d, covariances = self.dimensions, parameters["covariances"]
        if parameters["means"].shape[2:] != (d,) or covariances.shape[2:] != (d, d):
            return False
        try:
            np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            return False
        return np.allclose(covariances, covariances.mT)

    def sample(self, members: np.ndarray, rng: np.random.Generator) -> Parameters:
        hyper, d = self.hyper, self.dimensions
        sums = members.reshape(-1, members.shape[-1]) @ self._products
        moments = sums.reshape(*members.shape[:2], d + 1, d + 1)
        # The d-th roots of q and b keep a component's share of the data's volume what it is in one dimension.
        means, covariances = sample_normal_inverse_wishart(
            moments, hyper.q ** (-1 / d), 2 * hyper.a + d - 1, self._prior_scale, rng
        )
        return {"means": hyper.mu0 + means, "covariances": covariances}

    def log_density(self, parameters: Parameters) -> np.ndarray:
        root = np.linalg.cholesky(parameters["covariances"])
        inverse = np.linalg.inv(root)
        # The log density is a quadratic form in x, so one product with `_products` gives it for all samples.
        whiten = np.concatenate([inverse @ (self.hyper.mu0 - parameters["means"])[..., None], inverse], -1)
        form = -0.5 * (whiten.mT @ whiten)
        form[..., 0, 0] -= np.log(np.sqrt(2 * np.pi) * np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        result = form.reshape(-1, self._products.shape[1]) @ self._products.T
        return result.astype(np.float32).reshape(*root.shape[:2], -1)

    def statistics(self, parameters: Parameters) -> np.ndarray:
        """Give the d whitened residuals, and then the lower triangle of their products."""
        inverse = np.linalg.inv(np.linalg.cholesky(parameters["covariances"]))
        r = (inverse @ (self.y.T - parameters["means"][..., None])).swapaxes(1, 2)
        rows, columns = np.tril_indices(self.dimensions)
        return np.concatenate([r, r[:, rows] * r[:, columns] - (rows == columns)[:, None, None]], axis=1)

    def cell_constants(self, parameters: Parameters) -> Parameters:
        """Set a by the narrowest direction: along tied values, every level would gain by shrinking."""
        precision = _trace(np.linalg.inv(parameters["covariances"]) @ self.correlation) / self.dimensions
        return {"two_a": np.clip(2 * self.hyper.tau_sigma * precision**2, 1e-30, 1e30)}

    def count_term(self, count: np.ndarray, constants: Parameters) -> np.ndarray:
        d, a, half = self.dimensions, constants["two_a"] / 2, count / 2
        centre = a + (d - 1) / 2
        gammas = sum(log_rising(a + j / 2, half) + half * np.log((a + j / 2) / centre) for j in range(d))
        shrinkage = np.log1p(count / self.hyper.tau_mu) / 2
        return gammas + d * (half - (centre + half) * np.log1p(half / centre) - shrinkage)

    def data_term(self, count: np.ndarray, sums: np.ndarray, constants: Parameters) -> np.ndarray:
        """Factorise I + V as LDL' for all cells at once, one matrix element at a time."""
        d = self.dimensions
        freedom = count + (constants["two_a"] + (d - 1))
        strength = count + self.hyper.tau_mu
        shift, spread = np.zeros_like(freedom), np.zeros_like(freedom)
        lower: list[list[np.ndarray]] = []
        pivots: list[np.ndarray] = []
        for i in range(d):
            mean = sums[:, i] / strength
            shift += mean * sums[:, i]
            start = d + i * (i + 1) // 2
            row = [(sums[:, start + j] - mean * sums[:, j]) / freedom for j in range(i + 1)]
            lower.append([])
            for j in range(i):
                for m in range(j):
                    row[j] -= row[m] * lower[j][m]
                lower[i].append(row[j] / pivots[j])
                explained = row[j] * lower[i][j]
                row[i] -= explained
                spread += explained
            pivots.append(row[i] + 1)
            spread += (pivots[i] - 1) - np.log(pivots[i])  # rounded alike, so that the two cancel cleanly
        return (shift + freedom * spread) / 2

    def precision(self, constants: Parameters) -> type[np.floating]:
        # Rounding errors add up over the d (d + 3) / 2 statistics.
        return np.float32 if self.dimensions <= 4 and constants["two_a"].min() > 0.02 else np.float64

    def level_parameters(
        self, parameters: Parameters, members: np.ndarray, rng: np.random.Generator
    ) -> Parameters:
        means, d = parameters["means"], self.dimensions
        moments = np.empty((*means.shape[:2], d + 1, d + 1))
        for draw, centres in enumerate(means):  # all draws at once would take (C, k, n, d) memory
            x = np.insert(self.y - centres[:, None], 0, 1, axis=2)
            moments[draw] = (x * members[draw, :, :, None]).mT @ x
        freedom = self.cell_constants(parameters)["two_a"] + (d - 1)
        scale = freedom[..., None, None] * parameters["covariances"]
        shifts, level_covariances = sample_normal_inverse_wishart(
            moments, self.hyper.tau_mu, freedom, scale, rng
        )
        return {"means": means + shifts, "covariances": level_covariances}

    def below(self, parameters: Parameters, column: int, edges: np.ndarray, rows: np.ndarray) -> np.ndarray:
        means, covariances = self.normal_kernels(parameters, [column])
        return ndtr((edges - means) / np.sqrt(covariances[..., 0]))

    def normal_kernels(self, parameters: Parameters, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        return parameters["means"][..., columns], parameters["covariances"][..., columns, :][..., columns]

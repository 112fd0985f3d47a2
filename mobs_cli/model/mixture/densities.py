"""Posterior draws of the response's distribution, overall and at one level of a predictor."""

import numpy as np
from scipy.special import pdtr

from mobs_cli.model.mixture.families.base import Family, Parameters
from mobs_cli.model.mixture.families.multivariate import MultivariateGaussian, sample_normal_inverse_wishart
from mobs_cli.model.mixture.families.poisson import Poisson
from mobs_cli.model.mixture.sampler import Draws

SIZE_QUANTILES = 48


def in_matrix_form(family: Family, draws: Draws) -> tuple[Family, Draws]:
    """A univariate Gaussian as the multivariate family's case d = 1. Other families pass unchanged."""
    if "variances" not in draws.parameters:
        return family, draws
    means, variances = draws.parameters["means"], draws.parameters["variances"]
    parameters = {"means": means[..., None], "covariances": variances[..., None, None]}
    boxed = MultivariateGaussian(family.y[:, None], family.hyper)
    return boxed, Draws(draws.allocations, draws.weights, parameters)


def _level_kernels(family: Family, draws: Draws, members: np.ndarray, rng: np.random.Generator) -> Parameters:
    """The level's own kernels, from the priors that ln BF12 integrates over."""
    constants = family.cell_constants(draws.parameters)
    if isinstance(family, Poisson):
        rates, unit = draws.parameters["rates"], draws.parameters["dispersions"]
        shape = constants["shape"]
        own = rng.standard_gamma(shape + members @ family.y / unit)
        return {"rates": own / (shape / rates + members @ family.sizes / unit), "dispersions": unit}
    means, covariances = draws.parameters["means"], draws.parameters["covariances"]
    moments = np.empty((*means.shape[:2], means.shape[2] + 1, means.shape[2] + 1))
    for draw, centres in enumerate(means):
        x = np.insert(family.y - centres[:, None], 0, 1, axis=2)
        moments[draw] = (x * members[draw, :, :, None]).mT @ x
    freedom = constants["two_a"] + (means.shape[2] - 1)
    scale = freedom[..., None, None] * covariances
    shifts, own = sample_normal_inverse_wishart(moments, family.hyper.tau_mu, freedom, scale, rng)
    return {"means": means + shifts, "covariances": own}


def level_draws(
    family: Family, draws: Draws, at_level: np.ndarray, hypotheses: np.ndarray, rng: np.random.Generator
) -> Draws:
    """The mixture among the samples `at_level`, for draws `in_matrix_form`.

    `hypotheses` has one of 0 to 3 for each draw, for H0, H11, H12 and H13.
    """
    members = draws.members() & at_level
    own = rng.standard_gamma(family.hyper.weight_precision * draws.weights + members.sum(axis=2))
    weights = np.where(hypotheses[:, None] % 2, own / own.sum(axis=1, keepdims=True), draws.weights)
    parameters = _level_kernels(family, draws, members, rng)
    for name, values in parameters.items():
        changed = (hypotheses >= 2).reshape(-1, *[1] * (values.ndim - 1))
        parameters[name] = np.where(changed, values, draws.parameters[name])
    return Draws(draws.allocations, weights, parameters)


def gaussian_density(draws: Draws, genes: list[int], points: np.ndarray) -> np.ndarray:
    """(draws, points): the marginal density of `genes` at (points, genes), for draws `in_matrix_form`."""
    means = draws.parameters["means"][..., genes]
    inverse = np.linalg.inv(np.linalg.cholesky(draws.parameters["covariances"][..., genes, :][..., genes]))
    heights = draws.weights * np.linalg.det(inverse / np.sqrt(2 * np.pi))
    result = np.empty((len(draws), len(points)))
    for draw in range(len(draws)):
        r = inverse[draw] @ (points.T - means[draw, :, :, None])
        result[draw] = heights[draw] @ np.exp(-np.minimum(np.square(r).sum(axis=1) / 2, 500))
    return result


def count_density(draws: Draws, sizes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(draws, bins): probability per count between half-integer `edges`, for samples of these sizes."""
    if len(sizes) > SIZE_QUANTILES:
        sizes = np.quantile(sizes, (np.arange(SIZE_QUANTILES) + 0.5) / SIZE_QUANTILES)
    sizes, repeats = np.unique(sizes, return_counts=True)
    below = np.zeros((len(draws), len(edges)))
    for size, share in zip(sizes, repeats / repeats.sum(), strict=True):
        kernels = pdtr(np.floor(edges[edges > 0]), size * draws.parameters["rates"][..., None])
        below[:, edges > 0] += share * np.einsum("sh,she->se", draws.weights, kernels)
    return np.diff(below) / np.diff(edges)

"""Draws the response's distribution from the posterior, overall and at one level of a predictor."""

import numpy as np

from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import Draws


def level_draws(
    family: Family, draws: Draws, at_level: np.ndarray, hypotheses: np.ndarray, rng: np.random.Generator
) -> Draws:
    """Draw the mixture among the samples `at_level`: booleans, or each sample's share in the level.

    `hypotheses` has one of 0 to 3 for each draw, for H0, H11, H12 and H13.
    """
    members = draws.members() * at_level.astype(np.float64)
    gammas = rng.standard_gamma(family.hyper.weight_precision * draws.weights + members.sum(axis=2))
    weights = np.where(hypotheses[:, None] % 2, gammas / gammas.sum(axis=1, keepdims=True), draws.weights)
    parameters = family.level_parameters(draws.parameters, members, rng)
    for name, values in parameters.items():
        changed = (hypotheses >= 2).reshape(-1, *[1] * (values.ndim - 1))
        parameters[name] = np.where(changed, values, draws.parameters[name])
    return Draws(draws.allocations, weights, parameters)


def binned_density(
    family: Family, draws: Draws, column: int, edges: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Give one column's (draws, bins) probability per unit between `edges`, for the samples in `rows`.

    Counts and labels take edges halfway between whole numbers.
    """
    below = np.einsum("sh,she->se", draws.weights, family.below(draws.parameters, column, edges, rows))
    return np.diff(below) / np.diff(edges)


def joint_density(family: Family, draws: Draws, columns: list[int], points: np.ndarray) -> np.ndarray:
    """Give the (draws, points) density of continuous `columns` at (points, columns)."""
    means, covariances = family.normal_kernels(draws.parameters, columns)
    inverse = np.linalg.inv(np.linalg.cholesky(covariances))
    heights = draws.weights * np.linalg.det(inverse / np.sqrt(2 * np.pi))
    result = np.empty((len(draws), len(points)))
    for draw in range(len(draws)):
        r = inverse[draw] @ (points.T - means[draw, :, :, None])
        result[draw] = heights[draw] @ np.exp(-np.minimum(np.square(r).sum(axis=1) / 2, 500))
    return result

"""Finds a few directions in sample space that carry most of mean ln BF13, cheap enough to permute.

To second order, mean ln BF13 is a constant plus the sum over levels of x'Kx / 2, with x the level's
indicator. K is the mean over draws of F'F, where F's rows are each component's indicator and centred
sufficient statistics, weighted by the curvature of ln BF11 and ln BF12.
"""

import numpy as np

from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import Draws

DRAWS_USED = 128
MOST_DIRECTIONS = 6
WEAKEST = 0.15
"""A direction is dropped if its eigenvalue is below this share of the largest."""
LEVEL_SHARE = 1 / 3
"""The curvature is taken at a level that holds this share of the samples."""


def _curvature(
    family: Family, draws: Draws, count: np.ndarray, sums: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Take (draws, k, F, F) second differences of a cell's ln BF12 in its statistics, in units of `step`."""
    size = sums.shape[1]
    axes = np.eye(size)
    signs = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    moves = signs[:, 0] * axes[:, :, None, None] + signs[:, 1] * axes[:, None, :, None]
    points = sums[..., None] + step[..., None] * moves.reshape(size, 1, -1)
    constants = {name: value[..., None] for name, value in family.cell_constants(draws.parameters).items()}
    values = family.data_term(count[..., None].repeat(points.shape[-1], axis=2), points, constants)
    return values.reshape(*count.shape, size, size, 4) @ (signs.prod(axis=1) / 4)


def weighted_features(family: Family, draws: Draws) -> np.ndarray:
    """Compute each draw's F, as (draws, features, samples) with rows that sum to 0."""
    members = draws.members().astype(np.float64)
    n = members.shape[2]
    sizes = np.maximum(members.sum(axis=2), 1)
    statistics = family.statistics(draws.parameters) * members[:, None]
    means = statistics.sum(axis=3) / sizes[:, None]
    centred = statistics - means[..., None] * members[:, None]
    count = LEVEL_SHARE * sizes
    step = 0.02 * np.sqrt(LEVEL_SHARE * np.einsum("sfkn,sfkn->sfk", centred, centred)) + 1e-12
    values, vectors = np.linalg.eigh(_curvature(family, draws, count, means * count[:, None], step))
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, :, None]).swapaxes(2, 3)
    kernels = (roots / step.swapaxes(1, 2)[:, :, None]) @ centred.swapaxes(1, 2)
    members -= members.mean(axis=2, keepdims=True)
    members /= np.sqrt(sizes / n * (LEVEL_SHARE * n + family.hyper.weight_precision))[..., None]
    return np.concatenate([members, kernels.reshape(len(draws), -1, n)], axis=1)


def strongest_directions(
    features: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Find up to `count` leading singular values of float32 (..., samples) features, and their unit rows."""
    features = features.reshape(-1, features.shape[-1])
    span = rng.standard_normal((features.shape[1], count + 8), np.float32)
    for _ in range(4):  # subspace iteration, so that no samples x samples matrix is formed
        span = np.linalg.qr(features.T @ (features @ span))[0]
    _, lengths, turn = np.linalg.svd(features @ span, full_matrices=False)
    return lengths[:count], turn[:count] @ span.T


def leading_directions(family: Family, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """Find (directions, samples) orthogonal rows D, strongest first, with D'D close to K."""
    used = min(len(draws), DRAWS_USED)
    features = np.concatenate(
        [
            weighted_features(family, draws.take(slice(start, min(start + 8, used)))).astype(np.float32)
            for start in range(0, used, 8)
        ]
    )
    lengths, rows = strongest_directions(features, MOST_DIRECTIONS, rng)
    count = np.count_nonzero(lengths**2 >= WEAKEST * lengths[0] ** 2)
    return (lengths[:, None] * rows)[:count].astype(np.float64) / np.sqrt(used)

"""Orders draws so that every small group of them is a fair sample of all."""

import numpy as np
from scipy.special import expit

from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import SMALLEST_WEIGHT, Draws
from mobs_cli.stats.special import log_rising

ROUNDS = 60


def shared_factors(family: Family, draws: Draws) -> np.ndarray:
    """Compute the (2, draws) ln BF11 and ln BF12 of a variant with one level.

    They measure how far a draw lies from the posterior's centre. They are part of every variant's factors,
    and most of the factors' variance over draws: for a rare variant, nearly all.
    """
    tau, n = family.hyper.weight_precision, draws.allocations.shape[1]
    result = np.empty((2, len(draws)))
    step = max(1, 10_000 // n)
    for start in range(0, len(draws), step):
        part = draws.take(slice(start, start + step))
        members, constants = part.members(), family.cell_constants(part.parameters)
        count = members.sum(axis=2, dtype=np.float64)
        sums = np.einsum("cfkn,ckn->cfk", family.statistics(part.parameters), members)[..., None]
        data = family.data_term(count[..., None], sums, {name: v[..., None] for name, v in constants.items()})
        weights = log_rising(tau * np.maximum(part.weights, SMALLEST_WEIGHT), count)
        result[0, start : start + step] = weights.sum(axis=1) - log_rising(tau, n)
        result[1, start : start + step] = (family.count_term(count, constants) + data[..., 0]).sum(axis=1)
    return result


def balanced_order(shared: np.ndarray, size: int) -> np.ndarray:
    """Order the draws so that each run of `size` has about the mean `shared_factors` of all.

    Groups swap members for as long as that evens out the factors and their upper tails.
    """
    rng = np.random.default_rng(0)
    order = rng.permutation(shared.shape[1])  # neighbours in one chain are alike
    logs = np.vstack([shared, shared.sum(axis=0)]).astype(np.float64)
    features = np.vstack([logs, expit(logs - 2)]).T
    features = np.round((features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 1e-6), 3)
    features[:, 2] *= 3  # LOG10_BF itself
    groups = order[: len(order) // size * size].reshape(-1, size)
    half = len(groups) // 2
    for _ in range(ROUNDS if half else 0):
        one, other = rng.permutation(len(groups))[: 2 * half].reshape(2, half)
        ours, theirs = features[groups[one]], features[groups[other]]
        gap = ours.sum(axis=1) - theirs.sum(axis=1)
        moved = theirs[:, None] - ours[:, :, None]
        change = (moved * (moved + gap[:, None, None])).sum(axis=3).reshape(half, -1)
        better = change.min(axis=1) < 0
        i, j = np.divmod(change.argmin(axis=1)[better], size)
        one, other = one[better], other[better]
        groups[one, i], groups[other, j] = groups[other, j], groups[one, i]
    return order

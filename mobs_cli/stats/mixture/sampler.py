"""Runs the Gibbs sampler of the paper's appendix, with all chains side by side in one array."""

from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.stats.mixture.families.base import Family, Parameters, per_sample
from mobs_cli.stats.settings import Schedule

SMALLEST_WEIGHT = 1e-300


@dataclass(frozen=True)
class Draws:
    """Holds consistent states of the mixture. As sampled, draw s comes from chain s mod `chains`."""

    allocations: np.ndarray
    """These are the (draws, samples) components, from 0."""
    weights: np.ndarray
    """These are (draws, components)."""
    parameters: Parameters

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, index: np.ndarray | slice) -> "Draws":
        parameters = {name: values[index] for name, values in self.parameters.items()}
        return Draws(self.allocations[index], self.weights[index], parameters)

    def members(self) -> np.ndarray:
        """Mark each component's samples, as (draws, components, samples)."""
        return membership(self.allocations, self.weights.shape[1])


def membership(allocations: np.ndarray, components: int) -> np.ndarray:
    return allocations[:, None, :] == np.arange(components, dtype=allocations.dtype)[:, None]


def scaled_densities(family: Family, state: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Give (draws, components, samples) weight times density, and the log of each sample's scale."""
    density = family.log_density(state.parameters)
    density += per_sample(np.log(state.weights), density.dtype.type)
    peak = density.max(axis=1, keepdims=True)
    density -= peak
    np.maximum(density, -80, out=density)  # subnormal results are slow
    return np.exp(density, out=density), peak[:, 0]


def _complete(
    family: Family, allocations: np.ndarray, rng: np.random.Generator, current: Parameters | None = None
) -> Draws:
    """Draw the kernel parameters and the weights, given the allocations (steps 2 and 3)."""
    k = family.hyper.components
    members = membership(allocations, k).view(np.uint8).astype(np.float64)
    gamma = rng.standard_gamma(family.hyper.concentration / k + members @ np.ones(members.shape[2]))
    weights = np.maximum(gamma / gamma.sum(axis=1, keepdims=True), SMALLEST_WEIGHT)
    parameters = family.update(members, current, rng) if current else family.sample(members, rng)
    return Draws(allocations, weights, parameters)


def sweep(family: Family, state: Draws, rng: np.random.Generator) -> Draws:
    """Advance every chain by one pass over the full conditionals."""
    uniform = 1 - rng.random(state.allocations.shape, dtype=np.float32)
    if family.hyper.components == 1:  # no sample has another component to move to
        return _complete(family, state.allocations, rng, state.parameters)
    cumulative, _ = scaled_densities(family, state)
    for h in range(1, cumulative.shape[1]):
        cumulative[:, h] += cumulative[:, h - 1]
    target = uniform * cumulative[:, -1]
    passed = cumulative[:, :-1] < target[:, None]
    return _complete(family, passed.view(np.uint8).sum(axis=1, dtype=np.uint8), rng, state.parameters)


def _start(family: Family, chains: int, rng: np.random.Generator) -> Draws:
    """Start the chains far apart: each clusters the samples around its own random choice of them."""
    y = family.points
    centres = y[rng.integers(len(y), size=(chains, family.hyper.components))]
    nearest = [np.square(y - chain[:, None]).sum(axis=2).argmin(axis=0) for chain in centres]
    return _complete(family, np.array(nearest, np.uint8), rng)


def sample_posterior(family: Family, schedule: Schedule, rng: np.random.Generator) -> Draws:
    state = _start(family, schedule.chains, rng)
    for _ in range(schedule.burn_in):
        state = sweep(family, state, rng)
    kept: list[Draws] = []
    while len(kept) * schedule.chains < schedule.draws:
        for _ in range(schedule.thin):
            state = sweep(family, state, rng)
        kept.append(replace(state, parameters=family.finish(state.members(), state.parameters, rng)))
    return Draws(
        np.concatenate([draws.allocations for draws in kept]),
        np.concatenate([draws.weights for draws in kept]),
        {name: np.concatenate([draws.parameters[name] for draws in kept]) for name in family.parameter_names},
    ).take(slice(schedule.draws))

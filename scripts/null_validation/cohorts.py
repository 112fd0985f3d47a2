"""In these cohorts a response has no genetic effect, but has every other reason to follow the genotypes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

FST = 0.15
SMALLER_SHARE = 0.29
SIBSHIP = 4
LINKED = 10
"""Variants come in blocks of this many near copies, as kappa is noisier on linked ones."""


@dataclass(frozen=True)
class NullCohort:
    calls: np.ndarray
    draw: Callable[[np.random.Generator], np.ndarray]
    """This draws one more gene."""
    arguments: dict[str, Any] = field(default_factory=dict)
    """These go to `fit_baseline` and `cis`."""


def frequencies(blocks: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (blocks, 1) frequencies, half of them common, and half from 0.1% to 5%."""
    rare = np.exp(rng.uniform(np.log(0.001), np.log(0.05), blocks))
    return np.where(np.arange(blocks) % 2, rng.uniform(0.05, 0.5, blocks), rare)[:, None]


def haplotypes(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw (variants, 2, samples) alleles, from (blocks, samples) frequencies."""
    chances = chances.repeat(LINKED, axis=0)[:, None]
    shared = rng.random((len(chances) // LINKED, 2, chances.shape[2]), np.float32).repeat(LINKED, axis=0)
    private = rng.random(shared.shape, np.float32)
    return np.where(private < 0.2, 5 * private, shared) < chances


def unrelated(n: int, variants: int, rng: np.random.Generator) -> np.ndarray:
    return haplotypes(frequencies(variants // LINKED, rng).repeat(n, axis=1), rng).sum(axis=1, dtype=np.int8)


def two_populations(response: Callable[..., np.ndarray], counts: bool = False) -> Callable[..., NullCohort]:
    """Follow Balding and Nichols. `response` takes noise, the population, and a depth that follows it."""

    def make(n: int, variants: int, rng: np.random.Generator) -> NullCohort:
        population = (np.arange(n) < SMALLER_SHARE * n).astype(int)
        depth = 1.5 * population + rng.standard_normal(n)
        p, strength = frequencies(variants // LINKED, rng), (1 - FST) / FST
        drifted = rng.beta(strength * p, strength * (1 - p), (len(p), 2))
        calls = haplotypes(drifted[:, population], rng).sum(axis=1, dtype=np.int8)
        arguments: dict[str, Any] = {"covariates": pd.DataFrame({"population": population, "depth": depth})}
        if counts:
            arguments = {"family": "poisson", "size_factors": np.exp(0.3 * depth - 2 * population)}
            return NullCohort(calls, lambda rng: response(arguments["size_factors"], rng), arguments)
        return NullCohort(
            calls, lambda rng: response(rng.standard_normal(n), population, depth, rng), arguments
        )

    return make


def one_population(response: Callable[[np.ndarray], np.ndarray]) -> Callable[..., NullCohort]:
    return lambda n, variants, rng: NullCohort(
        unrelated(n, variants, rng), lambda rng: response(rng.standard_normal(n))
    )


def outlier(n: int, variants: int, rng: np.random.Generator) -> NullCohort:
    """Half the variants are singletons, and the sample that is 6 SDs out has a few more than others."""
    calls, half = unrelated(n, variants, rng), variants // 2
    carriers = np.where(np.arange(half) < 3, 0, np.arange(half) % n)
    calls[:half] = np.arange(n) == carriers[:, None]
    # Which sample it is must be chance, or it would be a real effect.
    return NullCohort(calls, lambda rng: np.where(np.arange(n) == rng.integers(n), 6, rng.standard_normal(n)))


def polygenic(calls: np.ndarray, kinship: np.ndarray, heritability: float) -> NullCohort:
    values, vectors = np.linalg.eigh(kinship / kinship.diagonal().mean())
    root = vectors * np.sqrt(heritability * np.maximum(values, 0) + 1 - heritability)
    return NullCohort(calls, lambda rng: root @ rng.standard_normal(len(root)), {"kinship": kinship})


def siblings(n: int, variants: int, rng: np.random.Generator) -> NullCohort:
    family = np.arange(n) // SIBSHIP
    parents = haplotypes(frequencies(variants // LINKED, rng).repeat(2 * family[-1] + 2, axis=1), rng)
    calls = np.zeros((variants, n), np.int8)
    for parent in (2 * family, 2 * family + 1):
        first = (rng.random((variants // LINKED, n)) < 0.5).repeat(LINKED, axis=0)
        calls += np.where(first, parents[:, 0, parent], parents[:, 1, parent])
    return polygenic(calls, (np.eye(n) + (family[:, None] == family)) / 2, 0.8)


def entered_twice(n: int, variants: int, rng: np.random.Generator) -> NullCohort:
    person = np.arange(n) // 2
    calls = unrelated(person[-1] + 1, variants, rng)[:, person]
    return polygenic(np.ascontiguousarray(calls), (person[:, None] == person).astype(float), 0.9975)


COHORTS: dict[str, Callable[..., NullCohort]] = {
    "plain": one_population(lambda e: e),
    "skewed": one_population(lambda e: np.exp(1.5 * e)),
    "outlier": outlier,
    "level": two_populations(lambda e, pop, depth, rng: np.exp(0.5 * e) * 3.0**pop),
    "spread": two_populations(lambda e, pop, depth, rng: e * 2.2**pop),
    "depth": two_populations(lambda e, pop, depth, rng: np.exp(0.4 * e + 0.6 * depth)),
    "floor": two_populations(lambda e, pop, depth, rng: np.maximum(e + 0.2 + 1.2 * pop, 0)),
    "dropout": two_populations(
        lambda e, pop, depth, rng: np.exp(0.4 * e) * (rng.random(len(e)) > 0.1 + 0.4 * pop)
    ),
    "siblings": siblings,
    "twice": entered_twice,
    "counts": two_populations(
        lambda sizes, rng: rng.poisson(8 * sizes * rng.gamma(10, 0.1, len(sizes))), True
    ),
}

"""Simulates predictors, and fits quick baselines to screen them against."""

from typing import Any

import numpy as np

from mobs_cli import Baseline, fit_baseline
from mobs_cli.simulate.genome import allele_chances, genotype_chances

SEED = 2
"""No method or bound was tuned on this seed."""


def seeded(number: int) -> np.random.Generator:
    return np.random.default_rng([SEED, number])


def quick_baseline(y: np.ndarray, **keywords: Any) -> Baseline:
    return fit_baseline(y, chains=8, draws=32, burn_in=160, thin=10, **keywords)


def haplotypes(frequencies: np.ndarray, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (variants, 2 x samples) alleles, from a frequency for each variant or haplotype."""
    return rng.random((len(frequencies), 2 * samples)) < frequencies.reshape(len(frequencies), -1)


def copies(alleles: np.ndarray) -> np.ndarray:
    return alleles[:, ::2].astype(np.int8) + alleles[:, 1::2]


def imputed(alleles: np.ndarray, r2: float, rng: np.random.Generator) -> np.ndarray:
    """Draw (variants, samples, 3) probabilities, as `mobs simulate --imputation-r2` writes them."""
    return genotype_chances(allele_chances(alleles, r2, rng))


def partly_typed(alleles: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Give probabilities where a share of samples is certain, and the rest have only the allele frequency.

    Of all ways to lose information, this leaves the weights with the longest tails.
    """
    typed = (rng.random((len(alleles), alleles.shape[1] // 2)) < share).repeat(2, axis=1)
    return genotype_chances(np.where(typed, alleles, alleles.mean(axis=1, keepdims=True)))


def slices(values: np.ndarray, count: int) -> np.ndarray:
    """Cut each row into equal groups by rank."""
    return (values.argsort(axis=1).argsort(axis=1) * count // values.shape[1]).astype(np.int8)

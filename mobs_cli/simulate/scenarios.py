"""What `mobs simulate` draws: which variants matter, their alleles, and the expression that follows."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from mobs_cli.simulate import haplotypes, models

# By copies of ALT.
MEANS = np.array([0.0, 1.0, 2.0])
SPREADS = np.array([0.4, 1.0, 2.5])
TWO_MODE_SHARES = np.array([0.0, 0.85, 1.0])
# The shape gene has one peak with long tails, or two modes. Both have mean 0 and variance 1.
MODE_SD, TAIL_SHARE = 0.25, 0.2
COVARIATE_EFFECT = 0.04  # small, so that the planted effects show with or without the covariates
EXPRESSION_LEVEL = 10.0


class SimulatedGene(NamedTuple):
    name: str
    effect: str
    variant: int  # the gene starts beside this variant, counted from 0 through the whole genome
    planted: tuple[int, ...]


class Scenario(Protocol):
    genes: list[SimulatedGene]

    def alleles(self, variants: range, rng: np.random.Generator) -> np.ndarray:
        """(variants, 2 x samples) bool: each sample's two alleles, side by side."""

    def expression(
        self, calls: Mapping[int, np.ndarray], covariates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(genes, samples), given the planted variants' ALT counts and (covariates, samples) values."""


def _one_or_two_modes(shares: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n = len(noise)
    tail_sd = np.sqrt((1 - (1 - TAIL_SHARE) * MODE_SD**2) / TAIL_SHARE)
    one = np.where(rng.random(n) < TAIL_SHARE, tail_sd, MODE_SD) * noise
    two = np.sqrt(1 - MODE_SD**2) * rng.choice([-1, 1], n) + MODE_SD * noise
    return np.where(rng.random(n) < shares, two, one)


class Demo:
    """Four genes: a variant changes the mean of one, the variance of another and the shape of a third."""

    def __init__(self, samples: int, variants: int, spectrum: str) -> None:
        self._haplotypes, self._spectrum = 2 * samples, spectrum
        places = [(2 * quarter + 1) * variants // 8 for quarter in range(4)]
        self.genes = [
            SimulatedGene(name, name, place, () if name == "none" else (place,))
            for name, place in zip(("mean", "variance", "shape", "none"), places, strict=True)
        ]

    def alleles(self, variants: range, rng: np.random.Generator) -> np.ndarray:
        frequencies = haplotypes.draw_frequencies(self._spectrum, len(variants), self._haplotypes, rng)
        planted = [variants.index(v) for gene in self.genes for v in gene.planted if v in variants]
        frequencies[planted] = haplotypes.PLANTED_FREQUENCY
        return haplotypes.draw_alleles(frequencies, self._haplotypes, rng)

    def expression(
        self, calls: Mapping[int, np.ndarray], covariates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        mean, variance, shape = (calls[gene.variant] for gene in self.genes if gene.planted)
        values = rng.standard_normal((len(self.genes), len(mean)))
        values[0] += MEANS[mean]
        values[1] *= SPREADS[variance]
        values[2] = _one_or_two_modes(TWO_MODE_SHARES[shape], values[2], rng)
        scores = (covariates - covariates.mean(axis=1, keepdims=True)) / covariates.std(axis=1, keepdims=True)
        values /= values.std(axis=1, keepdims=True)
        return EXPRESSION_LEVEL + values + COVARIATE_EFFECT * scores.sum(axis=0)


class PaperModel:
    """One gene, `y`. A predictor of 1 is a heterozygote, and the covariates have no effect."""

    def __init__(self, model: int, samples: int, variants: int, rng: np.random.Generator) -> None:
        self._model, self._factor = model, rng.standard_normal(samples)
        causal = tuple(models.draw_causal(model, variants, rng).tolist())
        self.genes = [SimulatedGene("y", models.kind(model), causal[len(causal) // 2], causal)]

    def alleles(self, variants: range, rng: np.random.Generator) -> np.ndarray:
        alleles = np.zeros((len(variants), 2 * len(self._factor)), bool)
        alleles[:, 1::2] = models.draw_predictors(self._model, len(variants), self._factor, rng)
        return alleles

    def expression(
        self, calls: Mapping[int, np.ndarray], covariates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        causal = np.array([calls[variant] for variant in self.genes[0].planted])
        return models.draw_response(self._model, causal, rng)[None]

"""What `mobs simulate` draws: which variants matter, their alleles, and the expression that follows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mobs_cli.simulate import haplotypes, models
from mobs_cli.simulate.genome import Genome

Tables = dict[str, tuple[Sequence[str], Iterable[Sequence[object]]]]
"""Each file's header and rows, by its name."""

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

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        """The responses, given the planted variants' ALT counts and (covariates, samples) values."""


def bed_table(
    genes: Sequence[SimulatedGene], variants: int, samples: Sequence[str], values: np.ndarray
) -> tuple[Sequence[str], Iterable[Sequence[object]]]:
    """Of (genes, samples) values, in a genome of so many variants."""
    slots = [Genome(variants).slot(gene.variant) for gene in genes]
    rows = zip(slots, genes, values, strict=True)
    header = ("#chr", "start", "end", "gene_id", *samples)
    return header, [(chrom, start - 1, start, gene.name, *row) for (chrom, start), gene, row in rows]


def _one_or_two_modes(shares: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n = len(noise)
    tail_sd = np.sqrt((1 - (1 - TAIL_SHARE) * MODE_SD**2) / TAIL_SHARE)
    one = np.where(rng.random(n) < TAIL_SHARE, tail_sd, MODE_SD) * noise
    two = np.sqrt(1 - MODE_SD**2) * rng.choice([-1, 1], n) + MODE_SD * noise
    return np.where(rng.random(n) < shares, two, one)


class PlantedGenes:
    """Genes spread through a genome of linked haplotypes. Each has one common variant of its own, or none."""

    def __init__(self, samples: int, variants: int, spectrum: str, effects: Mapping[str, str]) -> None:
        """`effects` has a word for each gene's, by its name."""
        self.variants, self._haplotypes, self._spectrum = variants, 2 * samples, spectrum
        places = [(2 * part + 1) * variants // (2 * len(effects)) for part in range(len(effects))]
        self.genes = [
            SimulatedGene(name, effect, place, () if effect == "none" else (place,))
            for (name, effect), place in zip(effects.items(), places, strict=True)
        ]

    def effects(self, calls: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        """For each planted variant, the ALT counts less 1."""
        return [calls[gene.variant] - 1.0 for gene in self.genes if gene.planted]

    def alleles(self, variants: range, rng: np.random.Generator) -> np.ndarray:
        frequencies = haplotypes.draw_frequencies(self._spectrum, len(variants), self._haplotypes, rng)
        planted = [variants.index(v) for gene in self.genes for v in gene.planted if v in variants]
        frequencies[planted] = haplotypes.PLANTED_FREQUENCY
        return haplotypes.draw_alleles(frequencies, self._haplotypes, rng)


class Demo(PlantedGenes):
    """Four genes: a variant changes the mean of one, the variance of another and the shape of a third."""

    def __init__(self, samples: int, variants: int, spectrum: str) -> None:
        effects = {name: name for name in ("mean", "variance", "shape", "none")}
        super().__init__(samples, variants, spectrum, effects)

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        mean, variance, shape = (calls[gene.variant] for gene in self.genes if gene.planted)
        values = rng.standard_normal((len(self.genes), len(mean)))
        values[0] += MEANS[mean]
        values[1] *= SPREADS[variance]
        values[2] = _one_or_two_modes(TWO_MODE_SHARES[shape], values[2], rng)
        scores = (covariates - covariates.mean(axis=1, keepdims=True)) / covariates.std(axis=1, keepdims=True)
        values /= values.std(axis=1, keepdims=True)
        values = EXPRESSION_LEVEL + values + COVARIATE_EFFECT * scores.sum(axis=0)
        return {"expression.bed": bed_table(self.genes, self.variants, samples, values)}


class PaperModel:
    """One gene, `y`. A predictor of 1 is a heterozygote, and the covariates have no effect."""

    def __init__(self, model: int, samples: int, variants: int, rng: np.random.Generator) -> None:
        self._model, self._variants, self._factor = model, variants, rng.standard_normal(samples)
        causal = tuple(models.draw_causal(model, variants, rng).tolist())
        self.genes = [SimulatedGene("y", models.kind(model), causal[len(causal) // 2], causal)]

    def alleles(self, variants: range, rng: np.random.Generator) -> np.ndarray:
        alleles = np.zeros((len(variants), 2 * len(self._factor)), bool)
        alleles[:, 1::2] = models.draw_predictors(self._model, len(variants), self._factor, rng)
        return alleles

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        causal = np.array([calls[variant] for variant in self.genes[0].planted])
        values = models.draw_response(self._model, causal, rng)[None]
        return {"expression.bed": bed_table(self.genes, self._variants, samples, values)}

"""Defines what `mobs simulate` draws: which variants matter, their alleles, and the responses."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mobs_cli.simulate import responses
from mobs_cli.simulate.genome import PLANTED_FREQUENCY, Genome, draw_alleles, draw_frequencies

Tables = dict[str, tuple[Sequence[str], Iterable[Sequence[object]]]]
"""Gives each file's header and rows, by its name."""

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
        """Draw (variants, 2 x samples) bool, with each sample's two alleles side by side."""

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        """Draw the responses, given the planted variants' ALT counts and (covariates, samples) values."""


def bed_table(
    genes: Sequence[SimulatedGene], variants: int, samples: Sequence[str], values: np.ndarray
) -> tuple[Sequence[str], Iterable[Sequence[object]]]:
    """Make a BED of (genes, samples) values, in a genome of so many variants."""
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
    """Spreads genes through a genome of linked haplotypes, and gives each one common variant, or none."""

    def __init__(self, samples: int, variants: int, spectrum: str, effects: Mapping[str, str]) -> None:
        """Place the genes, whose names `effects` maps to a word for their effect."""
        self.variants, self._haplotypes, self._spectrum = variants, 2 * samples, spectrum
        places = [(2 * part + 1) * variants // (2 * len(effects)) for part in range(len(effects))]
        self.genes = [
            SimulatedGene(name, effect, place, () if effect == "none" else (place,))
            for (name, effect), place in zip(effects.items(), places, strict=True)
        ]

    def effects(self, calls: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        """Return each planted variant's ALT counts less 1."""
        return [calls[gene.variant] - 1.0 for gene in self.genes if gene.planted]

    def alleles(self, variants: range, rng: np.random.Generator) -> np.ndarray:
        frequencies = draw_frequencies(self._spectrum, len(variants), self._haplotypes, rng)
        planted = [variants.index(v) for gene in self.genes for v in gene.planted if v in variants]
        frequencies[planted] = PLANTED_FREQUENCY
        return draw_alleles(frequencies, self._haplotypes, rng)


class Demo(PlantedGenes):
    """Plants a change of the mean, of the variance and of the shape in three of four genes."""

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
    """Has one gene, `y`. A predictor of 1 is a heterozygote, and the covariates have no effect."""

    def __init__(self, model: int, samples: int, variants: int, rng: np.random.Generator) -> None:
        self._model, self._variants, self._factor = model, variants, rng.standard_normal(samples)
        causal = tuple(responses.draw_causal(model, variants, rng).tolist())
        self.genes = [SimulatedGene("y", responses.kind(model), causal[len(causal) // 2], causal)]

    def alleles(self, variants: range, rng: np.random.Generator) -> np.ndarray:
        alleles = np.zeros((len(variants), 2 * len(self._factor)), bool)
        alleles[:, 1::2] = responses.draw_predictors(self._model, len(variants), self._factor, rng)
        return alleles

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        causal = np.array([calls[variant] for variant in self.genes[0].planted])
        values = responses.draw_response(self._model, causal, rng)[None]
        return {"expression.bed": bed_table(self.genes, self._variants, samples, values)}


DEPTH_SPREAD = 0.5  # the SD of the log size factors


class Counts(PlantedGenes):
    """A variant changes the mean of a gene with few reads, and the dispersion of one with many."""

    def __init__(self, samples: int, variants: int, spectrum: str) -> None:
        super().__init__(samples, variants, spectrum, {"low": "mean", "noisy": "dispersion", "none": "none"})

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        low, noisy = self.effects(calls)
        sex, _, ancestry = covariates
        sizes = np.exp(DEPTH_SPREAD * (0.6 * ancestry + 0.8 * rng.standard_normal(len(samples))))
        rates = sizes * np.exp(0.4 * sex + 0.2 * ancestry)
        counts = [
            responses.read_counts(rates * 2.2**low, 0.2, rng),
            responses.read_counts(200 * rates, 0.12 * 4.0**noisy, rng),
            responses.read_counts(20 * rates, 0.2, rng),
        ]
        estimated = np.array([responses.as_estimated(gene, rng) for gene in counts])
        return {
            "expression.bed": bed_table(self.genes, self.variants, samples, estimated),
            "size_factors.tsv": (("sample", "size_factor"), zip(samples, sizes, strict=True)),
        }


class MixedTraits(PlantedGenes):
    """One variant changes only how a protein goes with a disease, and another the shares of subtypes."""

    def __init__(self, samples: int, variants: int, spectrum: str) -> None:
        super().__init__(samples, variants, spectrum, {"protein+disease": "dependence", "subtype": "shares"})

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        pair, subtype = self.effects(calls)
        sex, age, _ = covariates
        protein, liability = responses.correlated_pair(0.75 * pair, rng)
        columns = {
            "sample": samples,
            "protein": EXPRESSION_LEVEL + protein + 0.5 * sex,
            "disease": np.where(liability + (age - 50) / 50 > 0.2, "yes", "no"),
            "relapses": responses.read_counts(np.exp(age / 50), 0.3, rng).astype(int),
            "subtype": responses.subtypes(subtype, rng),
        }
        return {"traits.tsv": (list(columns), zip(*columns.values(), strict=True))}


class Objects(PlantedGenes):
    """Gives a curve, graph or shape for each sample. A variant changes it, but not its average."""

    def __init__(self, kind: str, samples: int, variants: int, spectrum: str) -> None:
        effect = {"curve": "delay", "graph": "rewiring", "landmarks": "bend"}[kind]
        super().__init__(samples, variants, spectrum, {kind: effect})

    def tables(
        self,
        calls: Mapping[int, np.ndarray],
        covariates: np.ndarray,
        samples: Sequence[str],
        rng: np.random.Generator,
    ) -> Tables:
        kind = self.genes[0].name
        (effect,) = self.effects(calls)
        columns = responses.OBJECTS[kind](effect, rng)
        columns["sample"] = np.array(samples)[columns["sample"]]
        return {f"{kind}.tsv": (list(columns), zip(*columns.values(), strict=True))}

"""Simulated studies for the families of counts and of mixed traits, and for objects."""

from collections.abc import Mapping, Sequence

import numpy as np

from mobs_cli.simulate import responses
from mobs_cli.simulate.scenarios import EXPRESSION_LEVEL, PlantedGenes, Tables, bed_table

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
    """A curve, graph or shape for each sample. A variant changes it, but not its average."""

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

"""Planted effects on real genotypes, beside the best regression and the best Brown-Forsythe test."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cis_validation.study import DEFAULTS, Study
from mobs_cli.baseline.fit import gene_rng
from mobs_cli.cis.gene import analyse_gene

REACH = 250_000
WINDOWS, REPLICATES, NULL_REPLICATES = 5, 40, 1000
LEVEL = 0.01
LOWEST_FREQUENCY = 0.2
EFFECTS = ("mean", "variance", "bimodal", "overdominant")
SMALLEST_GROUP = 5


def planted(effect: str, g: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`g` counts the minor allele."""
    e = rng.standard_normal(len(g))
    if effect == "bimodal":  # mean 0 and variance 1 for every genotype
        d = np.array([0, 0.95, 0.99])[g]
        return d * rng.choice([-1, 1], len(g)) + e * np.sqrt(1 - d * d)
    return {"mean": e + 0.35 * g, "variance": e * 1.3**g, "overdominant": e + 0.5 * (g == 1)}[effect]


class Rivals:
    """The window's largest r-squared and Brown-Forsythe evidence, and their thresholds under normal noise."""

    def __init__(self, calls: np.ndarray, replicates: int, rng: np.random.Generator) -> None:
        calls = np.unique(calls[np.ptp(calls, axis=1) > 0], axis=0)
        centred = calls - calls.mean(axis=1, keepdims=True)
        self._unit = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        masks = np.stack([calls == level for level in range(3)])
        self._masks = masks & (masks.sum(axis=2, keepdims=True) >= SMALLEST_GROUP)
        null = [self.statistics(rng.standard_normal(calls.shape[1])) for _ in range(replicates)]
        self.thresholds = np.quantile(null, 1 - LEVEL, axis=0)

    def brown_forsythe(self, y: np.ndarray) -> np.ndarray:
        """Each variant's -ln p."""
        order = np.argsort(y)
        y, masks = y[order].astype(np.float32), self._masks.take(order, axis=2)
        passed = masks.cumsum(axis=2, dtype=np.int16)
        sizes = passed[..., -1:]
        medians = (
            sum(y[(passed >= middle).argmax(axis=2)] for middle in ((sizes + 1) // 2, sizes // 2 + 1)) / 2
        )
        spread, sizes = np.abs(y - medians[..., None]) * masks, sizes[..., 0]
        sums = spread.sum(axis=2)
        fitted = (sums**2 / np.maximum(sizes, 1)).sum(axis=0)
        between = fitted - sums.sum(axis=0) ** 2 / sizes.sum(axis=0)
        groups = (sizes > 0).sum(axis=0)
        within = (np.einsum("lvn,lvn->v", spread, spread) - fitted) / (sizes.sum(axis=0) - groups)
        return np.nan_to_num(
            -np.log(
                fdtrc(groups - 1, sizes.sum(axis=0) - groups, between / within / np.maximum(groups - 1, 1))
            )
        )

    def statistics(self, y: np.ndarray) -> np.ndarray:
        return np.array([np.square(self._unit @ y).max() / y.var(), self.brown_forsythe(y).max()])


def _window_rows(study: Study, place: int) -> list[dict[str, object]]:
    gene = study.spread(WINDOWS)[place]
    window, rng = study.window(gene, REACH), gene_rng(0, gene.id, "power")
    rivals = Rivals(window.calls, 20 if study.tiny else NULL_REPLICATES, rng)
    frequency = window.calls.mean(axis=1) / 2
    common = np.flatnonzero(np.minimum(frequency, 1 - frequency) >= LOWEST_FREQUENCY)
    rows = []
    for effect in EFFECTS:
        for replicate in range(1 if study.tiny else REPLICATES):
            causal = rng.choice(common)
            y = planted(
                effect, window.calls[causal] if frequency[causal] <= 0.5 else 2 - window.calls[causal], rng
            )
            trial = replace(gene, id=f"{gene.id} {effect} {replicate}", values=y)
            regression, brown_forsythe = rivals.statistics(y) > rivals.thresholds
            row, ranked = (
                analyse_gene(
                    trial, study.without_covariates(), window, replace(DEFAULTS, transform=transform)
                ).row
                for transform in ("none", "rank-normal")
            )
            rows.append(
                {
                    "effect": effect,
                    "best regression": regression,
                    "best Brown-Forsythe": brown_forsythe,
                    "P_GENE_LINEAR": row.p_gene_linear <= LEVEL,
                    "P_GENE_MOBS": row.p_gene_mobs <= LEVEL,
                    "P_GENE": row.p_gene <= LEVEL,
                    "P_GENE, rank-normal": ranked.p_gene <= LEVEL,
                    "KIND right, of those found": np.nan
                    if row.p_gene > LEVEL
                    else row.kind.split("+")[0]
                    == {"bimodal": "shape", "overdominant": "mean"}.get(effect, effect),
                }
            )
    return rows


def power(study: Study, out: Path) -> pd.DataFrame:
    """The share of genes found at a gene-level false-positive rate of 0.01."""
    found = study.map(lambda place: _window_rows(study, place), range(1 if study.tiny else WINDOWS))
    trials = pd.DataFrame([row for rows in found for row in rows]).set_index("effect").astype(float)
    return trials.groupby("effect", sort=False).mean().reset_index()

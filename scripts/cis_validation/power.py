"""Planted effects on real genotypes, beside the best regression and the best Brown-Forsythe test."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cis_validation.study import Chromosome
from mobs_cli.analyses.cis.defaults import WINDOW
from mobs_cli.stats.seeds import gene_rng

WINDOWS, REPLICATES, NULL_REPLICATES = 5, 40, 1000
RANKED_RUNS = 5
"""Rank-normal is cheap, so it gets this many times the replicates, each time with other permutations."""
HELD_OUT_RUNS = 10
"""Never choose weights by these runs, or their figures will flatter too."""
LEVEL = 0.01
LOWEST_FREQUENCY = 0.2
KINDS = {"mean": "mean", "variance": "variance", "bimodal": "shape", "overdominant": "mean"}
LEAST_POWER = {"mean": 0.68, "variance": 0.50, "bimodal": 0.85, "overdominant": 0.55}
FEWEST_EGENES = 292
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


def _with_planted(study: Chromosome, gene: str, rng: np.random.Generator) -> Chromosome:
    """Genes with each effect, named after it, that all have this gene's window and no covariates."""
    position = study.positions.loc[gene]
    calls = study.genotypes[study.near(position.pos)].to_numpy()
    minor = np.where(calls.mean(axis=1, keepdims=True) > 1, 2 - calls, calls)
    common = minor[(minor.mean(axis=1) >= 2 * LOWEST_FREQUENCY) & (calls.min(axis=1) >= 0)]
    values = {
        f"{effect} {replicate}": planted(effect, rng.choice(common), rng)
        for effect in KINDS
        for replicate in range(1 if study.tiny else REPLICATES)
    }
    expression = pd.DataFrame(values, study.expression.columns).T
    positions = pd.DataFrame(position.to_dict(), expression.index)
    return replace(study, expression=expression, positions=positions, covariates=None)


def _shares(trials: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(trials).astype(float)
    return table.groupby(table.index.str.split().str[0]).mean().loc[list(KINDS)].reset_index(names="effect")


def _found(table: pd.DataFrame) -> pd.DataFrame:
    found = table[["P_GENE_LINEAR", "P_GENE_MOBS", "P_GENE"]] <= LEVEL
    right = table.KIND.str.split("+").str[0] == table.index.str.split().str[0].map(KINDS)
    return found.assign(**{"KIND right, of those found": right.where(found.P_GENE)})


def _ranked_shares(study: Chromosome, runs: int, stream: str, first_seed: int) -> pd.DataFrame:
    trials = []
    for run in range(1 if study.tiny else runs):
        for gene in study.spread(WINDOWS).expression.index:
            genes = _with_planted(study, gene, gene_rng(run, gene, stream))
            trials.append(_found(genes.cis(transform="rank-normal", seed=first_seed + len(trials))))
    return _shares(trials)


def power(study: Chromosome, out: Path) -> pd.DataFrame:
    """The share of genes found under rank-normal, at a gene-level false-positive rate of 0.01."""
    table = _ranked_shares(study, RANKED_RUNS, "power", 0)
    for effect, share in zip(table.effect, table.P_GENE, strict=True):
        study.require(share >= LEAST_POWER[effect], f"the power for {effect} is {share:.3f}")
    return table


def held_out(study: Chromosome, out: Path) -> pd.DataFrame:
    """The same on other genes and permutations, which had no say in the tests' weights."""
    table = _ranked_shares(study, HELD_OUT_RUNS, "held-out power", 1000)
    for effect, share in zip(table.effect, table.P_GENE, strict=True):
        least = LEAST_POWER[effect]
        error = np.sqrt(least * (1 - least) / (HELD_OUT_RUNS * WINDOWS * REPLICATES))
        study.require(share >= least - 2 * error, f"the held-out power for {effect} is {share:.3f}")
    return table


def rivals(study: Chromosome, out: Path) -> pd.DataFrame:
    """The same for the rivals and for no transform, on the genes of the first of those runs."""
    trials = []
    for gene in study.spread(WINDOWS).expression.index:
        rng = gene_rng(0, gene, "power")
        genes, calls = _with_planted(study, gene, rng), study.genotypes[study.near(study.positions.pos[gene])]
        others = Rivals(calls.to_numpy(), 20 if study.tiny else NULL_REPLICATES, rng)
        beaten = [others.statistics(y) > others.thresholds for y in genes.expression.to_numpy()]
        theirs = pd.DataFrame(beaten, genes.expression.index, ["best regression", "best Brown-Forsythe"])
        trials.append(theirs.join(_found(genes.cis())))
    table = _shares(trials)
    mean = table.iloc[0]
    study.require(
        0.85 * mean["best regression"] <= mean.P_GENE, "P_GENE is far behind regression for the mean"
    )
    return table


def egenes(study: Chromosome, out: Path) -> pd.DataFrame:
    """The real study's eGenes at 5% FDR under rank-normal, in whole windows."""
    rows = []
    for scale in (None, 1300):
        table = study.cis(transform="rank-normal", window=WINDOW, distance_scale=scale)
        counts = {name: (table[name] <= 0.05).sum() for name in ("Q_VALUE", "Q_STOREY")}
        rows.append({"--distance-scale": scale or "none", **counts, "inflation": table.summary["inflation"]})
        study.require(counts["Q_VALUE"] >= FEWEST_EGENES, f"there are only {counts['Q_VALUE']} eGenes")
    return pd.DataFrame(rows)

"""Plant effects on real genotypes, and test them beside the best regression and Brown-Forsythe test."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from cis_validation.study import Chromosome
from mobs_cli.analyses.cis.defaults import WINDOW
from mobs_cli.stats.association.kind import anova_p
from mobs_cli.stats.null.adjust import unit_columns
from mobs_cli.stats.seeds import gene_rng

WINDOWS, REPLICATES, NULL_REPLICATES = 5, 40, 1000
RANKED_RUNS = 5
"""Rank-normal is cheap, so it gets this many times the replicates, each time with other permutations."""
FIRST_SEED = 2000
"""Never choose weights or bounds by the runs from this seed on, or their figures will flatter."""
LEVEL = 0.01
LOWEST_FREQUENCY = 0.2
KINDS = {"mean": "mean", "variance": "variance", "bimodal": "shape", "overdominant": "mean"}
EARLIER_POWER = pd.Series({"mean": 0.68, "variance": 0.51, "bimodal": 1.0, "overdominant": 0.55})
MARGIN, RAW_MARGIN = 0.05, 0.1
"""Power may fall this far below what 2,000 other genes gave, or with no transform below regression's for the
mean. Each is three standard errors."""
EARLIER_EGENES, EGENE_MARGIN = 299, 10
SMALLEST_GROUP = 5


def planted(effect: str, g: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a response. `g` counts the minor allele."""
    e = rng.standard_normal(len(g))
    if effect == "bimodal":  # mean 0 and variance 1 for every genotype
        d = np.array([0, 0.95, 0.99])[g]
        return d * rng.choice([-1, 1], len(g)) + e * np.sqrt(1 - d * d)
    return {"mean": e + 0.35 * g, "variance": e * 1.3**g, "overdominant": e + 0.5 * (g == 1)}[effect]


class Rivals:
    """Gives a window's best r-squared and Brown-Forsythe -p, with their thresholds under normal noise."""

    def __init__(self, calls: np.ndarray, replicates: int, rng: np.random.Generator) -> None:
        calls = np.unique(calls[np.ptp(calls, axis=1) > 0], axis=0)
        self._unit = unit_columns(calls.T.astype(float))
        members = calls == np.arange(3)[:, None, None]
        self._members = members & (members.sum(axis=2, keepdims=True) >= SMALLEST_GROUP)
        null = [self.statistics(rng.standard_normal(calls.shape[1])) for _ in range(replicates)]
        self.thresholds = np.quantile(null, 1 - LEVEL, axis=0)

    def brown_forsythe(self, y: np.ndarray) -> np.ndarray:
        """Return each variant's p-value."""
        y, members = np.sort(y).astype(np.float32), self._members.take(np.argsort(y), axis=2)
        passed = members.cumsum(axis=2, dtype=np.int16)
        sizes = passed[..., -1:]
        low, high = (y[(passed >= middle).argmax(axis=2)] for middle in ((sizes + 1) // 2, sizes // 2 + 1))
        spread = np.abs(y - (low + high)[..., None] / 2) * members
        return anova_p(sizes[..., 0], spread.sum(axis=2), np.vecdot(spread, spread))

    def statistics(self, y: np.ndarray) -> np.ndarray:
        return np.array([np.square(y @ self._unit).max() / y.var(), -self.brown_forsythe(y).min()])


def _with_planted(study: Chromosome, gene: str, rng: np.random.Generator) -> Chromosome:
    """Make genes with each effect, named after it, that all have this gene's window and no covariates."""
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


def _found(table: pd.DataFrame) -> pd.DataFrame:
    found = table[["P_GENE_LINEAR", "P_GENE_MOBS", "P_GENE"]] <= LEVEL
    right = table.KIND.str.split("+").str[0] == table.index.str.split().str[0].map(KINDS)
    return found.assign(**{"KIND right, of those found": right.where(found.P_GENE)})


def power(study: Chromosome, out: Path) -> pd.DataFrame:
    """Give the share of genes found at a p of 0.01. The rivals and raw P_GENE have the first run's genes."""
    trials = []
    for run, gene in product(range(1 if study.tiny else RANKED_RUNS), study.spread(WINDOWS).expression.index):
        rng = gene_rng(seed := FIRST_SEED + len(trials), gene, "power")
        genes = _with_planted(study, gene, rng)
        found = _found(genes.cis(transform="rank-normal", seed=seed))
        if run == 0:
            calls = study.genotypes[study.near(study.positions.pos[gene])].to_numpy()
            rivals = Rivals(calls, 20 if study.tiny else NULL_REPLICATES, rng)
            beaten = [rivals.statistics(y) > rivals.thresholds for y in genes.expression.to_numpy()]
            found = found.join(pd.DataFrame(beaten, genes.expression.index, ["regression", "Brown-Forsythe"]))
            found["P_GENE, raw"] = genes.cis(seed=seed).P_GENE <= LEVEL
        trials.append(found)
    table = pd.concat(trials).astype(float)
    table = table.groupby(table.index.str.split().str[0]).mean().loc[list(KINDS)]
    for effect, share in table.P_GENE.items():
        study.require(share >= EARLIER_POWER[effect] - MARGIN, f"the power for {effect} is {share:.3f}")
    behind = table.regression["mean"] - table["P_GENE, raw"]["mean"]
    study.require(behind <= RAW_MARGIN, f"raw P_GENE is {behind:.3f} behind regression for the mean")
    return table.reset_index(names="effect")


def egenes(study: Chromosome, out: Path) -> pd.DataFrame:
    """Count the real study's eGenes at 5% FDR under rank-normal, in whole windows."""
    rows = []
    for scale in (None, 1300):
        table = study.cis(transform="rank-normal", window=WINDOW, distance_scale=scale)
        counts = {name: (table[name] <= 0.05).sum() for name in ("Q_VALUE", "Q_STOREY")}
        rows.append({"--distance-scale": scale or "none", **counts, "inflation": table.summary["inflation"]})
        study.require(
            counts["Q_VALUE"] >= EARLIER_EGENES - EGENE_MARGIN, f"there are only {counts['Q_VALUE']} eGenes"
        )
    return pd.DataFrame(rows)

"""Measure what the null model costs, on planted effects with and without something to adjust for."""

import numpy as np
import pandas as pd

import mobs_cli
from null_validation.cohorts import COHORTS

SAMPLES, VARIANTS = 450, 200
SIZES = {"mean": (0.55, 0.55), "variance": (1.56, 1.6), "modes": (0.96, 0.985)}
"""These serve without and with many covariates. Each is found three times in four, so that a loss shows."""
COVARIATES = {"mean": 53, "variance": 53, "modes": 15}
"""Any regression on 53 adds so much noise that narrow modes are never found, whatever follows it."""
KEPT = 0.9


def _response(effect: str, size: float, g: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    e = rng.standard_normal(len(g))
    if effect == "modes":  # mean 0 and variance 1 for every genotype
        d = np.array([0, size, 0.99])[g]
        return d * rng.choice([-1, 1], len(g)) + e * np.sqrt(1 - d * d)
    return e + size * g if effect == "mean" else e * size**g


def one_gene(case: tuple[str, int], schedule: dict[str, int]) -> dict[str, object]:
    """Say whether the planted variant has P_NULL < 0.05, under each of four treatments."""
    effect, number = case
    rng = np.random.default_rng([list(SIZES).index(effect), number])
    calls = COHORTS["plain"](SAMPLES, VARIANTS, rng).calls
    calls[0] = rng.binomial(2, 0.3, SAMPLES)
    y, other = (_response(effect, size, calls[0], rng) for size in SIZES[effect])
    group, noise = np.arange(SAMPLES) % 3 == 0, rng.standard_normal((SAMPLES, COVARIATES[effect]))
    design = np.column_stack([np.ones(SAMPLES), noise])

    def found(values: np.ndarray, covariates: np.ndarray | None, released: bool) -> bool:
        baseline = mobs_cli.fit_baseline(values, covariates=covariates, seed=number, **schedule)
        if released:
            del baseline.diagnostics["adjustments"]  # which turns off kappa's control
        return bool(mobs_cli.screen(baseline, calls).P_NULL[0] < 0.05)

    return {
        "effect": effect,
        "no confounder, paper's kappa": found(y, None, True),
        "level and spread differ by group": found(y * 2.2**group + 2 * group, group, False),
        "many covariates, mean only": found(other - design @ np.linalg.lstsq(design, other)[0], None, True),
        "many covariates": found(other, noise, False),
    }


def summarise(rows: list[dict[str, object]]) -> tuple[pd.DataFrame, list[str]]:
    found, failures = pd.DataFrame(rows).groupby("effect", sort=False), []
    for effect, genes in found:
        for before, after in (genes.iloc[:, 1:3].to_numpy(float).T, genes.iloc[:, 3:5].to_numpy(float).T):
            gap = after - KEPT * before  # paired, so its error is small
            if gap.mean() < -2 * gap.std() / len(gap) ** 0.5:
                failures.append(f"{effect}: power fell from {before.mean():.2f} to {after.mean():.2f}")
    return found.mean().reset_index(), failures

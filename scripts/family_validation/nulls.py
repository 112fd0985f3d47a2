"""Screen responses with no genetic effect, in which a covariate that follows ancestry changes all it can."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom

from family_validation.study import SAMPLES, Row, Study, Trial
from mobs_cli import Baseline, screen
from mobs_cli.simulate import responses

LEVEL = 0.05
CHANCE = 0.005
"""This is the chance of failing a row in which exactly LEVEL of all responses have a hit."""


class NullCase(NamedTuple):
    fit: Callable[[Trial], Baseline]
    samples: int = SAMPLES
    expect: str = "no hits"
    """It may also be "a warning" with every hit, or "hits", to show that the check can fail."""


def _poisson(mean: float) -> NullCase:
    def fit(trial: Trial) -> Baseline:
        y = responses.read_counts(mean * trial.sizes, 0.16, trial.rng)
        return trial.fit(y, family="poisson", size_factors=trial.sizes, covariates=None)

    return NullCase(fit)


def _real_genes(count: int, transform: str, samples: int = 358) -> NullCase:
    def fit(trial: Trial) -> Baseline:
        y = trial.rng.permutation(trial.rng.choice(trial.genes, count, replace=False).T)
        return trial.fit(y[: trial.n], transform=transform, covariates=None)

    return NullCase(fit, samples)


def _correlated_genes(trial: Trial) -> Baseline:
    y = responses.correlated_pair(0.7 - 1.1 * trial.population, trial.rng).T
    return trial.fit(np.exp(0.5 * y) * 2.0 ** trial.population[:, None], transform="rank-normal")


def _counts(
    mean: float, spoil: Callable[[np.ndarray, Trial], np.ndarray] = lambda y, trial: y, more: int = 0
) -> Callable[..., Baseline]:
    """One population has twice the mean and three times the dispersion. `more` covariates add to the mean."""

    def fit(trial: Trial, **arguments: Any) -> Baseline:
        others = trial.rng.standard_normal((trial.n, more))
        means = mean * trial.sizes * 2.0**trial.population * np.exp(0.05 * others.sum(axis=1))
        y = spoil(responses.read_counts(means, 0.15 * 3.0**trial.population, trial.rng), trial)
        arguments.setdefault("covariates", np.column_stack([trial.population, others]))
        return trial.fit(y, family="negative-binomial", size_factors=trial.sizes, **arguments)

    return fit


def _fractions(y: np.ndarray, trial: Trial) -> np.ndarray:
    return responses.as_estimated(y, trial.rng)


def _outliers(y: np.ndarray, trial: Trial) -> np.ndarray:
    return y * np.where(trial.rng.random(trial.n) < 0.01, 30, 1)


def _failed_samples(y: np.ndarray, trial: Trial) -> np.ndarray:
    return y * (trial.rng.random(trial.n) > 0.01)


def _two_modes(y: np.ndarray, trial: Trial) -> np.ndarray:
    return trial.rng.binomial(y.astype(int), np.where(trial.rng.random(trial.n) < 0.4, 0.1, 1))


def _extra_zeros(y: np.ndarray, trial: Trial) -> np.ndarray:
    return y * (trial.rng.random(trial.n) > 0.05 + 0.35 * trial.population)


def _traits(*names: str) -> Callable[..., Baseline]:
    """The population changes each column's level and spread, and turns their dependence around."""

    def fit(trial: Trial, **arguments: Any) -> Baseline:
        pop, rng = trial.population, trial.rng
        first, second = responses.correlated_pair(0.6 - pop, rng)
        columns = {
            "protein": np.exp(0.5 * first * 1.5**pop + pop),
            "disease": second + pop > 0.7,
            "rare": second + 0.7 * pop > 2.1,
            "subtype": responses.subtypes(1.2 * pop - 0.5 + 0.3 * np.tanh(first), rng),
            "reads": responses.read_counts(5 * np.exp(0.5 * first + pop), 0.1 * 3.0**pop, rng),
            "relapses": responses.read_counts(np.exp(0.5 * second + 0.5 * pop), 0.1, rng),
        }
        transform = "rank-normal" if "protein" in names else "none"
        return trial.fit(pd.DataFrame(columns)[list(names)], family="mixed", transform=transform, **arguments)

    return fit


def _objects(kind: str, sparse: bool = False) -> Callable[..., Baseline]:
    """The population has a strong effect, and varies more in it."""

    def fit(trial: Trial, **arguments: Any) -> Baseline:
        pop, rng = trial.population, trial.rng
        effect = pop * (1.5 + rng.standard_normal(trial.n))
        grid = {"points": np.where(pop, 3, 9) + rng.integers(3, size=trial.n)} if sparse else {}
        table = pd.DataFrame(responses.OBJECTS[kind](effect, rng, **grid))
        return trial.fit(table, object=kind, **arguments)

    return fit


def _unadjusted(fit: Callable[..., Baseline]) -> NullCase:
    return NullCase(lambda trial: fit(trial, covariates=None), expect="hits")


CASES = {
    **{f"poisson: mean {mean:g}": _poisson(mean) for mean in (0.1, 5, 300, 1e6)},
    "genes: 2 real, raw": _real_genes(2, "none"),
    "genes: 4 real, raw": _real_genes(4, "none"),
    "genes: 4 real, rank-normal": _real_genes(4, "rank-normal"),
    "genes: 4 real, rank-normal, 60 samples": _real_genes(4, "rank-normal", 60),
    "genes: 2, correlation differs by population": NullCase(_correlated_genes),
    **{f"negative-binomial: mean {mean:g}": NullCase(_counts(mean)) for mean in (0.1, 5, 1e4)},
    "negative-binomial: mean 2, fractions": NullCase(_counts(2, _fractions)),
    "negative-binomial: mean 50, outliers": NullCase(_counts(50, _outliers)),
    "negative-binomial: mean 500, 1% zeros": NullCase(_counts(500, _failed_samples)),
    "negative-binomial: mean 100, two modes": NullCase(_counts(100, _two_modes)),
    "negative-binomial: mean 20, 53 covariates": NullCase(_counts(20, more=52)),
    "negative-binomial: mean 5, 30 samples": NullCase(_counts(5), 30),
    "negative-binomial: mean 20, extra zeros": NullCase(_counts(20, _extra_zeros), expect="a warning"),
    "negative-binomial: mean 5, covariate left out": _unadjusted(_counts(5)),
    "mixed: binary": NullCase(_traits("disease")),
    "mixed: binary, 4% cases": NullCase(_traits("rare")),
    "mixed: label": NullCase(_traits("subtype")),
    "mixed: continuous and binary": NullCase(_traits("protein", "disease")),
    "mixed: continuous and binary, 40 samples": NullCase(_traits("protein", "disease"), 40),
    "mixed: two counts": NullCase(_traits("reads", "relapses")),
    "mixed: all four types": NullCase(_traits("protein", "relapses", "disease", "subtype")),
    "mixed: continuous and binary, covariate left out": _unadjusted(_traits("protein", "disease")),
    **{f"{kind}: differs by population": NullCase(_objects(kind)) for kind in responses.OBJECTS},
    "curve: one population has a third of the points": NullCase(_objects("curve", sparse=True)),
    "curve: 40 samples": NullCase(_objects("curve"), 40),
    "landmarks: covariate left out": _unadjusted(_objects("landmarks")),
}


def null_row(study: Study, name: str) -> Row:
    case, lowest, warned = CASES[name], [], []
    for trial in study.trials(name, case.samples):
        baseline = case.fit(trial)
        lowest.append(screen(baseline, trial.calls).P_NULL.min())
        warned.append(any("false hits" in text for text in baseline.diagnostics["warnings"]))
    hits = np.array(lowest) < LEVEL
    unexpected = hits & ~np.array(warned) if case.expect == "a warning" else hits
    within = unexpected.sum() <= binom.isf(CHANCE, study.runs, LEVEL)
    return {
        "runs": study.runs,
        "with_a_hit": hits.sum(),
        "warned": sum(warned),
        "lowest_p_null": min(lowest),
        "expect": case.expect,
        "ok": not within if case.expect == "hits" else within,
    }


def pooled_rate(rows: pd.DataFrame) -> float:
    """Give the share of runs with a hit, among all that should have none. It is sharper than any one row."""
    clean = rows[rows.expect == "no hits"]
    return clean.with_a_hit.sum() / max(clean.runs.sum(), 1)

"""Count how often a planted variant comes first among 1,000 null ones, for mobs and for its rivals."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import chi2

from family_validation.study import Row, Study, Trial
from mobs_cli import Baseline, screen
from mobs_cli.simulate import responses
from mobs_cli.stats.null.residualiser import Residualiser

Scores = Iterator[tuple[str, np.ndarray]]
"""This yields each method's name and its score for every variant. The first method is the one on trial."""
FREQUENCY = 0.4


class Effect(NamedTuple):
    scores: Callable[[Trial, np.ndarray], Scores]
    """This takes the calls, of which the first row is the planted variant."""
    least: float
    """The first method must rank it first this often: two or more standard errors under seed 0's power."""
    beats: tuple[str, ...] = ()
    """These rivals must do so in fewer runs."""


def _screened(baseline: Baseline, calls: np.ndarray, column: str = "LOG10_BF") -> np.ndarray:
    values = screen(baseline, calls)[column].reindex(range(len(calls))).to_numpy()
    return np.nan_to_num(values if column == "LOG10_BF" else -values, nan=-np.inf)


def _explained(y: np.ndarray, calls: np.ndarray, *covariates: np.ndarray) -> np.ndarray:
    """Give Pillai's trace of MANOVA on the ALT count. For one column it is the regression's R2."""
    residualiser = Residualiser.spanning(np.column_stack([np.ones(len(y)), *covariates]))
    y, g = (residualiser.residuals(rows.astype(float)).T for rows in (y.reshape(len(y), -1).T, calls))
    return np.square(np.linalg.qr(y)[0].T @ g).sum(axis=0) / (np.square(g).sum(axis=0) + 1e-9)


def _pair(correlation: float, change: float, shift: float) -> Callable[[Trial, np.ndarray], Scores]:
    def scores(trial: Trial, calls: np.ndarray) -> Scores:
        y = responses.correlated_pair(correlation + change * calls[0], trial.rng).T
        y += np.outer(calls[0], [shift, -shift])
        yield "mobs", _screened(trial.fit(y), calls)
        yield "each column alone", np.max([_explained(gene, calls, trial.population) for gene in y.T], axis=0)
        yield "MANOVA", _explained(y, calls, trial.population)

    return scores


def _counts(
    mean: float, fold: float, spread: float = 1, batch: float = 1
) -> Callable[[Trial, np.ndarray], Scores]:
    """An ALT copy multiplies the mean by `fold` and the dispersion by `spread`. So does a batch the mean."""

    def scores(trial: Trial, calls: np.ndarray) -> Scores:
        sizes, second, g = trial.sizes, trial.rng.integers(2, size=trial.n), calls[0] - 1.0
        y = responses.read_counts(
            mean * sizes * fold**g * batch ** (second - 0.5), 0.2 * spread**g, trial.rng
        )
        covariates = np.column_stack([trial.population, second])
        fitted = trial.fit(y, family="negative-binomial", size_factors=sizes, covariates=covariates)
        ranked = trial.fit(y / sizes, transform="rank-normal", covariates=covariates)
        yield "mobs", _screened(fitted, calls)
        yield "Poisson", _screened(trial.fit(y, family="poisson", size_factors=sizes, covariates=None), calls)
        yield "rank-normal", _screened(ranked, calls)
        yield "regression on ranks", _explained(ranked.response.y, calls, covariates)
        yield "P_LINEAR", _screened(fitted, calls, "P_LINEAR")

    return scores


def _interaction(events: np.ndarray, x: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """Give the score test of x times the ALT count, in a logistic regression of `events` on x."""
    design, beta = np.column_stack([np.ones(len(x)), x]), np.zeros(2)
    for _ in range(10):
        chance = expit(design @ beta)
        weights = chance * (1 - chance)
        beta += np.linalg.solve((design.T * weights) @ design, (events - chance) @ design)
    root = np.sqrt(weights)
    terms = (calls - calls.mean(axis=1, keepdims=True)) * (x - x.mean()) * root
    return _explained((events - chance) / root, terms, design * root[:, None])


def _dependence(other: str, change: float) -> Callable[[Trial, np.ndarray], Scores]:
    def scores(trial: Trial, calls: np.ndarray) -> Scores:
        protein, hidden = responses.correlated_pair(change * (calls[0] - 1.0), trial.rng)
        y = hidden > 0.3 if other == "binary" else trial.rng.poisson(3 * np.exp(0.7 * hidden))
        table = pd.DataFrame({"protein": protein, "other": y})
        yield "mobs", _screened(trial.fit(table, family="mixed"), calls)
        yield "each column alone", np.max([_explained(x, calls, trial.population) for x in (protein, y)], 0)
        yield "Gaussian family", _screened(trial.fit(table), calls)
        if other == "binary":
            yield "interaction test", _interaction(y, protein, calls)
        else:
            logs = np.log1p(y)
            yield "interaction test", _explained((logs - logs.mean()) * protein, calls, trial.population)

    return scores


def _binary(trial: Trial, calls: np.ndarray) -> Scores:
    fitted = trial.fit(trial.rng.random(trial.n) < expit(0.65 * calls[0] - 1), family="mixed")
    yield "mobs", _screened(fitted, calls)
    yield "P_LINEAR", _screened(fitted, calls, "P_LINEAR")


def _label(trial: Trial, calls: np.ndarray) -> Scores:
    labels = responses.subtypes(0.55 * (calls[0] - 1.0), trial.rng)
    yield "mobs", _screened(trial.fit(labels, family="mixed"), calls)
    yield "regression on codes", _explained(np.searchsorted(responses.SUBTYPES, labels), calls)
    observed = np.stack([calls == level for level in range(3)], axis=1) @ np.float64(
        labels[:, None] == responses.SUBTYPES
    )
    sizes = observed.sum(axis=2, keepdims=True)
    expected = sizes * observed.sum(axis=1, keepdims=True) / trial.n
    statistics = ((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum(axis=(1, 2))
    yield "chi-square test", -chi2.logsf(statistics, np.maximum(2 * (sizes > 0).sum(axis=(1, 2)) - 2, 1))


def _average(table: pd.DataFrame) -> np.ndarray:
    """Give a curve's mean value, a graph's mean weight, or the landmarks' mean distance from their centre."""
    values = table.iloc[:, -1]
    if "landmark" in table:
        centred = table[["x", "y"]] - table.groupby("sample")[["x", "y"]].transform("mean")
        values = np.hypot(centred.x, centred.y)
    return values.groupby(table["sample"]).mean().to_numpy()


def _object(kind: str, shift: float = 0, spread: float = 0) -> Callable[[Trial, np.ndarray], Scores]:
    """In units of `mobs simulate`'s effect, an ALT copy adds `shift` to its mean and `spread` to its SD."""

    def scores(trial: Trial, calls: np.ndarray) -> Scores:
        effect = shift * (calls[0] - 1.0) + spread * calls[0] * trial.rng.standard_normal(trial.n)
        table = pd.DataFrame(responses.OBJECTS[kind](effect, trial.rng))
        fitted = trial.fit(table, object=kind)
        yield "mobs", _screened(fitted, calls)
        yield "average", _explained(_average(table), calls, trial.population)
        yield "MANOVA", _explained(fitted.response.y, calls, trial.population)

    return scores


ALONE = ("each column alone",)
CASES = {
    "genes: correlation 0, 0.3, 0.6": Effect(_pair(0, 0.3, 0), 0.15, (*ALONE, "MANOVA")),
    "genes: correlation 0.8, opposite shifts": Effect(_pair(0.8, 0, 0.12), 0.6, ALONE),
    "negative-binomial: mean 0.5 x 1.6": Effect(_counts(0.5, 1.6), 0.4, ("rank-normal",)),
    "negative-binomial: mean 2 x 1.35, batch x 3": Effect(
        _counts(2, 1.35, batch=3), 0.6, ("rank-normal", "Poisson")
    ),
    "negative-binomial: mean 300 x 1.15": Effect(_counts(300, 1.15), 0.5),
    "negative-binomial: mean 5, dispersion x 3": Effect(
        _counts(5, 1, 3), 0.15, ("regression on ranks", "P_LINEAR")
    ),
    "mixed: continuous with binary": Effect(_dependence("binary", 0.5), 0.6, ALONE),
    "mixed: continuous with count": Effect(_dependence("count", 0.5), 0.4, ALONE),
    "mixed: binary alone": Effect(_binary, 0.5),
    "mixed: label alone": Effect(_label, 0.7, ("regression on codes",)),
    "curve: delay": Effect(_object("curve", 0.4), 0.7, ("average",)),
    "graph: rewiring": Effect(_object("graph", 0.4), 0.7, ("average",)),
    "landmarks: bend": Effect(_object("landmarks", 0.4), 0.5, ("average",)),
    "landmarks: spread of the bend": Effect(_object("landmarks", spread=0.8), 0.4, ("average", "MANOVA")),
}


def power_row(study: Study, name: str) -> Row:
    effect, firsts = CASES[name], []
    for trial in study.trials(name):
        # Shuffled, so that a rival with no covariates is not misled by ancestry.
        nulls = trial.rng.permutation(trial.calls, axis=1)
        calls = np.vstack([trial.rng.binomial(2, FREQUENCY, trial.n).astype(np.int8), nulls])
        firsts.append({method: by[0] > by[1:].max() for method, by in effect.scores(trial, calls)})
    power = pd.DataFrame(firsts).mean()
    return {
        "runs": study.runs,
        "mobs": power.iloc[0],
        "rivals": ", ".join(f"{method} {share:.2f}" for method, share in power.iloc[1:].items()),
        "ok": power.iloc[0] >= effect.least and (power[list(effect.beats)] < power.iloc[0]).all(),
    }

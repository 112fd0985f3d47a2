"""Runs whole screens, kappa included, of responses that no predictor affects."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import EXPRESSION

from mobs_cli import screen
from predictor_validation.draws import (
    copies,
    haplotypes,
    imputed,
    partly_typed,
    quick_baseline,
    seeded,
    slices,
)

SAMPLES = {"20 samples": 20, "50 samples, skewed": 50, "100 samples": 100, "2,000 samples, outliers": 2000}
RESPONSES = ("normal", "skewed", "half zeros", "outliers", "two populations", "counts", "two genes", *SAMPLES)


def _response(name: str, group: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Any]]:
    n = len(group)
    e = rng.standard_normal(n)
    if name == "two populations":
        return e * 2.2**group + group, {"covariates": group}
    if name == "counts":
        sizes = rng.uniform(0.5, 2, n)
        return rng.poisson(sizes * np.exp(1 + e / 2)), {"family": "poisson", "size_factors": sizes}
    if name == "two genes":
        return np.column_stack([e, np.exp(e / 2 + rng.standard_normal(n) / 2)]), {}
    if "outliers" in name:
        e[:11] = np.repeat([9, -6], [3, 8]) + e[:11] / 10
    return np.exp(e) if "skewed" in name else np.maximum(e, 0) if "zeros" in name else e, {}


def _predictors(count: int, group: np.ndarray, rng: np.random.Generator) -> dict[str, tuple[Any, ...]]:
    """Give each kind's array and `screen`'s keywords. All kinds differ between the `group`s."""
    n = len(group)
    frequencies = np.exp(rng.uniform(np.log(0.005), np.log(0.5), (count, 1)))
    alleles = haplotypes(frequencies * np.exp(rng.normal(0, 0.3, (count, 1)) * group.repeat(2)), n, rng)
    parts = zip(np.array_split(alleles, 3), (0.3, 0.6, 0.9), strict=True)
    probabilities = np.concatenate([imputed(part, r2, rng) for part, r2 in parts])
    x = rng.standard_normal((count, n)) + rng.standard_normal((count, 1)) * group
    x[::3] = np.maximum(x[::3], rng.uniform(-1, 1.5, (len(x[::3]), 1)))  # from 16% to 93% tied
    soft = {"soft_calls": True}
    many = (
        {"20 knots": (x[:1000], {"knots": 20}), "20 levels": (slices(x[1:1500:3], 20), {})}
        if n <= 100
        else {}
    )
    return many | {
        "certain calls": (copies(alleles), {}),
        "GP": (probabilities, soft),
        "DS": (np.minimum(probabilities @ [0, 1, 2], 2), soft),
        "30% typed": (partly_typed(alleles, 0.3, rng), soft),
        "4 knots": (x, {"knots": 4}),
    }


def _counted(response: str, kind: str, result: pd.DataFrame) -> dict[str, object]:
    return {
        "response": response,
        "predictors": kind,
        "screened": len(result),
        "hits": int((result.P_NULL < 0.05).sum()),
        "lowest_p_null": result.P_NULL.min(),
        "kappa0": result.attrs["kappa"][0],
    }


def simulated(responses: tuple[str, ...], genes: int, count: int) -> Iterator[dict[str, object]]:
    for name in responses:
        rng, n = seeded(RESPONSES.index(name)), SAMPLES.get(name, 300)
        group = (np.arange(n) % 3 == 0) * float(name == "two populations")
        kinds = _predictors(count * 300 // max(n, 600) * 2, group, rng)
        for _ in range(genes):
            y, keywords = _response(name, group, rng)
            baseline = quick_baseline(rng.permuted(y) if "outliers" in name else y, **keywords)
            for kind, (array, flags) in kinds.items():
                yield _counted(name, kind, screen(baseline, array, **flags))


def real(data: Path, genes: int) -> Iterator[dict[str, object]]:
    """Screen a raw GEUVADIS gene, shuffled, against all the genes as continuous predictors."""
    table, rng = pd.read_csv(data / EXPRESSION, sep="\t").iloc[:, 6:].to_numpy(), seeded(0)
    for row in rng.choice(len(table), genes, replace=False):
        yield _counted(
            "GEUVADIS", "4 knots", screen(quick_baseline(rng.permuted(table[row])), table, knots=4)
        )

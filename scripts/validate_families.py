"""Null behaviour and power of the multivariate and Poisson families on real genotypes (docs/families.md)."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import EXPRESSION, GENOTYPES, script_parser

from mobs_cli import Baseline, MobsError, fit_baseline, screen
from mobs_cli.data.genotypes import GenotypeInput

Row = dict[str, Any]
NULL_VARIANTS = 2000
FEW = 60
COUNT_MEANS = (0.1, 5, 300, 1e6)
DEPTH_SPREAD = 0.7  # SD of the log size factors
BIOLOGICAL_CV = 0.4


@dataclass(frozen=True)
class Study:
    calls: np.ndarray
    """(variants, samples)."""
    genes: np.ndarray
    """(genes, samples)."""
    replicates: int
    schedule: dict[str, int]
    rng: np.random.Generator

    def fit(self, y: np.ndarray, **settings: Any) -> Baseline:
        return fit_baseline(y, **self.schedule, **settings)

    def sizes(self) -> np.ndarray:
        return self.rng.lognormal(0, DEPTH_SPREAD, self.calls.shape[1])

    def counts(self, means: np.ndarray, cv: float) -> np.ndarray:
        return self.rng.poisson(means * self.rng.gamma(cv**-2, cv**2, len(means)))


def real_study(data: Path, replicates: int, rng: np.random.Generator) -> Study:
    genotypes = GenotypeInput((str(data / GENOTYPES),))
    with closing(genotypes.open(genotypes.read_options())) as source:
        source.select(source.samples)
        calls = np.concatenate([source.decode(task.payload).calls for task in source.tasks()])
        genes = pd.read_csv(data / EXPRESSION, sep="\t")[source.samples].to_numpy()
    calls = calls[rng.choice(len(calls), NULL_VARIANTS, replace=False)]
    return Study(calls, genes, replicates, {"chains": 8, "draws": 64, "burn_in": 600}, rng)


def tiny_study(rng: np.random.Generator) -> Study:
    schedule = {"chains": 2, "draws": 8, "burn_in": 20, "thin": 1}
    return Study(rng.binomial(2, 0.3, (40, 80)), rng.gamma(3, size=(10, 80)), 1, schedule, rng)


def null_baselines(study: Study) -> Iterator[tuple[str, Baseline]]:
    for mean in COUNT_MEANS:
        sizes = study.sizes()
        baseline = study.fit(study.counts(mean * sizes, BIOLOGICAL_CV), family="poisson", size_factors=sizes)
        yield f"counts, mean {mean:g}", baseline
        if mean == COUNT_MEANS[-1]:
            draws = baseline.draws
            ones = draws.parameters | {"dispersions": np.ones_like(draws.weights)}
            yield "the same, dispersions set to 1", replace(baseline, draws=replace(draws, parameters=ones))
    for genes in (1, 2, 4):
        y = study.rng.permutation(study.rng.choice(study.genes, genes, replace=False).T)
        for transform in ("none", "rank-normal"):
            yield f"{genes} permuted genes, transform {transform}", study.fit(y, transform=transform)
        yield (
            f"{genes} permuted genes, rank-normal, {FEW} samples",
            study.fit(y[:FEW], transform="rank-normal"),
        )


def null_rows(study: Study) -> Iterator[Row]:
    for _ in range(study.replicates):
        for name, baseline in null_baselines(study):
            result = screen(baseline, study.calls[:, : len(baseline.samples)])
            yield {"response": name, "kappa0": result.attrs["kappa"][0], "p_null": result.P_NULL.min()}


def _pair(study: Study, rho: np.ndarray | float, shift: np.ndarray | float) -> dict[str, list[Baseline]]:
    first, noise = study.rng.normal(size=(2, study.calls.shape[1]))
    y = np.column_stack([first + shift, rho * first + np.sqrt(1 - rho**2) * noise - shift])
    return {
        "multivariate": [study.fit(y)],
        "each gene alone": [study.fit(gene) for gene in y.T],
    }


def _counts(study: Study, means: np.ndarray, cv: float) -> dict[str, list[Baseline]]:
    sizes = study.sizes()
    y = study.counts(means * sizes, cv)
    return {
        "Poisson": [study.fit(y, family="poisson", size_factors=sizes)],
        "Gaussian, raw": [study.fit(y)],
        "Gaussian, log1p(count / size)": [study.fit(y / sizes, transform="log1p")],
    }


EFFECTS: dict[str, Callable[[Study, np.ndarray], dict[str, list[Baseline]]]] = {
    "correlation 0, 0.4, 0.8": lambda study, g: _pair(study, 0.4 * g, 0.0),
    "correlation 0.8, opposite shifts of 0.15 g": lambda study, g: _pair(study, 0.8, 0.15 * g),
    "counts, mean 0.5 x 1.4^g": lambda study, g: _counts(study, 0.5 * 1.4**g, 0.2),
    "counts, mean 300 x 1.15^g": lambda study, g: _counts(study, 300 * 1.15**g, BIOLOGICAL_CV),
}


def power_rows(study: Study) -> Iterator[Row]:
    """The planted variant's rank by LOG10_BF, among the real variants with their samples shuffled."""
    common = study.calls[np.abs(study.calls.mean(axis=1) / 2 - 0.5) < 0.25]
    for _ in range(study.replicates):
        for effect, fit_all in EFFECTS.items():
            planted = study.rng.choice(common)
            calls = np.vstack([planted, study.rng.permutation(study.calls, axis=1)])
            for method, baselines in fit_all(study, planted).items():
                best = np.max([screen(baseline, calls).LOG10_BF for baseline in baselines], axis=0)
                yield {"effect": effect, "method": method, "rank": int((best >= best[0]).sum())}


def tables(study: Study) -> dict[str, pd.DataFrame]:
    null = pd.DataFrame(null_rows(study)).groupby("response", sort=False)
    power = pd.DataFrame(power_rows(study)).groupby(["effect", "method"], sort=False)["rank"]
    return {
        "null": null.agg(
            runs=("p_null", "size"),
            lowest_kappa0=("kappa0", "min"),
            lowest_p_null=("p_null", "min"),
            runs_with_a_hit=("p_null", lambda p: (p < 0.05).sum()),
        ),
        "power": power.agg(runs="size", ranked_first=lambda rank: (rank == 1).sum(), median_rank="median"),
    }


def main() -> None:
    parser = script_parser(__doc__, "out/families")
    parser.add_argument("--replicates", type=int, default=30, help="runs of each scenario")
    arguments = parser.parse_args()
    if arguments.replicates < 1:
        parser.error("--replicates must be at least 1")
    logging.disable(logging.WARNING)  # the scenarios are skewed and tied on purpose
    rng = np.random.default_rng(1)
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        study = tiny_study(rng) if arguments.tiny else real_study(arguments.data, arguments.replicates, rng)
        for name, table in tables(study).items():
            table.to_csv(arguments.out / f"{name}.tsv", sep="\t", float_format="%.3g")
            print(table.to_string(float_format="%.3g"), end="\n\n")
    except (MobsError, OSError) as error:
        sys.exit(f"validate_families: error: {error}")


if __name__ == "__main__":
    main()

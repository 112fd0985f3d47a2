"""Run null genes through `screen` and `cis`, and hold their results to bounds."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import binom, kstest

import mobs_cli
from null_validation.cohorts import LINKED, NullCohort

LEVEL = 0.05
SURPRISE = 0.001
"""A count fails if chance would reach it less often than this. There are hundreds of counts."""
CAUTIOUS = "twice, up to 20 samples"
WINDOWS = 8
CIS_GENES = {"none": 2, "rank-normal": 8}
"""`cis` is quicker than `screen` here, and gets this many times the genes."""


def _transforms(cohort: NullCohort) -> tuple[str, ...]:
    return ("none",) if "family" in cohort.arguments else ("none", "rank-normal")


def screened(name: str, cohort: NullCohort, genes: int, schedule: dict[str, int]) -> pd.DataFrame:
    """Give a row for each gene and transform."""
    rng, rows = np.random.default_rng(cohort.calls.shape[1]), []
    for transform in _transforms(cohort):
        for gene in range(genes):
            baseline = mobs_cli.fit_baseline(
                cohort.draw(rng), transform=transform, gene=str(gene), **cohort.arguments, **schedule
            )
            found = mobs_cli.screen(baseline, cohort.calls)
            common = found[found[["N0", "N1", "N2"]].max(axis=1) < 0.9 * cohort.calls.shape[1]]
            rows.append(
                {
                    "cohort": name,
                    "transform": transform,
                    "samples": cohort.calls.shape[1],
                    "hit": found.P_NULL.min() < LEVEL,
                    "warned": bool(baseline.response.warnings),
                    "kappa0": found.attrs["kappa"][0],
                    "linear": (common.P_LINEAR < 0.01).mean(),
                }
            )
    return pd.DataFrame(rows)


def _too_many(genes: pd.DataFrame, column: str, level: float) -> list[str]:
    """List the counts too high for each cohort and transform, each size, and each of their pairs."""
    return [
        f"{key}: {part[column].sum()} of {len(part)} null genes ({column})"
        for keys in (["cohort", "transform"], ["samples"], ["cohort", "transform", "samples"])
        for key, part in genes.groupby(keys)
        if binom.sf(part[column].sum() - 1, len(part), level) < SURPRISE
    ]


def hit_table(genes: pd.DataFrame, out: Path | None = None) -> tuple[pd.DataFrame, list[str]]:
    if out:
        genes.to_csv(out / "hits-by-gene.tsv", sep="\t", index=False)
    table = genes.groupby(["cohort", "transform"], sort=False).agg(
        genes=("hit", "size"),
        with_a_hit=("hit", "sum"),
        warned=("warned", "sum"),
        lowest_kappa0=("kappa0", "min"),
        p_linear_under_1_percent=("linear", "mean"),
    )
    failures = _too_many(genes, "hit", LEVEL)
    counts = genes[(genes.cohort == "counts") & (genes.samples >= 60)]
    if counts.linear.mean() > 0.015:
        failures.append(f"counts: P_LINEAR is under 0.01 for {counts.linear.mean():.1%} of variants")
    return table.reset_index(), failures


def gene_p_values(name: str, cohort: NullCohort, genes: int, schedule: dict[str, int]) -> pd.DataFrame:
    """Each window is a contig with every eighth block of variants."""
    rng, tables = np.random.default_rng(cohort.calls.shape[1] + 1), []
    places = np.arange(len(cohort.calls))
    variants = pd.DataFrame({"chrom": 1 + places // LINKED % WINDOWS, "pos": 1 + places})
    for transform in _transforms(cohort):
        count = genes * CIS_GENES[transform]
        found = mobs_cli.cis(
            pd.DataFrame([cohort.draw(rng) for _ in range(count)]),
            pd.DataFrame(cohort.calls),
            pd.DataFrame({"chrom": 1 + np.arange(count) % WINDOWS, "pos": 1}),
            variants,
            transform=transform,
            **cohort.arguments,
            **schedule,
        )
        labels = {"cohort": name, "transform": transform, "samples": cohort.calls.shape[1]}
        tables.append(pd.DataFrame(labels | {"p": found.P_GENE.dropna().to_numpy()}))
    return pd.concat(tables)


def gene_table(genes: pd.DataFrame, out: Path | None = None) -> tuple[pd.DataFrame, list[str]]:
    if out:
        genes.to_csv(out / "genes-by-gene.tsv", sep="\t", index=False)
    genes = genes.assign(under_5_percent=genes.p <= 0.05, under_1_percent=genes.p <= 0.01)
    # With ten people or fewer, estimating the heritability takes up chance effects, and P_GENE is too large.
    cautious = (genes.cohort == "twice") & (genes.samples <= 20)
    genes["cohort"] = genes.cohort.mask(cautious, CAUTIOUS)
    table = genes.groupby(["cohort", "transform"], sort=False).agg(
        genes=("p", "size"),
        under_5_percent=("under_5_percent", "sum"),
        under_1_percent=("under_1_percent", "sum"),
        smallest=("p", "min"),
        uniform_p=("p", lambda p: kstest(p, "uniform").pvalue),
    )
    failures = _too_many(genes, "under_5_percent", 0.05) + _too_many(genes, "under_1_percent", 0.01)
    for key, part in genes.groupby(["cohort", "transform"]):
        if key[0] != CAUTIOUS and kstest(part.p, "uniform").pvalue < SURPRISE:
            failures.append(f"{key}: P_GENE is not uniform")
    return table.reset_index(), failures

"""Planted effects: are they counted and placed rightly, and does P_SHAPE tell real changes from phantoms?"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from locus_validation.bench import Bench, Planted, Scenario, Site

RANKED = ("--independent", "--transform", "rank-normal")
LINKED = (0.1, 0.4)
SAME = "real: 1.7^g and a mean effect of one variant"
"""It has no bound: in ranks, it is much like a mean effect on a log scale."""


def _masked(site: Site) -> np.ndarray:
    first, second = site.two(*LINKED)
    return first - second + site.noise


def _modes(site: Site) -> np.ndarray:
    modes = np.array([0, 0.95, 0.99])[site.one()]
    return modes * site.rng.choice([-1, 1], len(modes)) + site.noise * np.sqrt(1 - modes**2)


def _linked(site: Site) -> np.ndarray:
    """Two linked effects on the mean, of the same or of opposite signs."""
    first, second = site.two(*LINKED)
    return 1.5 * first + site.rng.choice([-1, 1]) * second


def _beside(site: Site) -> np.ndarray:
    first, second = site.two(0, 0.4)
    return site.noise * 1.7**first + 0.8 * second


def _zeros(site: Site) -> np.ndarray:
    values = _linked(site) + site.noise
    return np.maximum(values - np.quantile(values, 0.3), 0)


def _lognormal(site: Site) -> np.ndarray:
    return np.exp((_linked(site) + site.noise) / 2)


MEANS: dict[str, Scenario] = {
    "one mean effect": lambda site: 0.5 * site.one() + site.noise,
    "two mean effects": lambda site: 0.7 * np.add(*site.two(0, 0.15)) + site.noise,
    "two that mask each other": _masked,
}
OTHERS: dict[str, Scenario] = {
    "overdominance": lambda site: 0.7 * (site.one() == 1) + site.noise,
    "variance": lambda site: site.noise * 1.5 ** site.one(),
    "modes": _modes,
    "variance beside a mean effect": _beside,
}


def _susie(bench: Bench, planted: list[Planted]) -> pd.DataFrame | None:
    """Its sets, from the same normal scores."""
    present = ["Rscript", "-e", "library(susieR)"]
    if bench.tiny or not shutil.which("Rscript") or subprocess.run(present, capture_output=True).returncode:
        print("susieR is left out", file=sys.stderr)
        return None
    calls, genes, found = (bench.out / f"susie.{end}" for end in ("calls", "genes.tsv", "sets.tsv"))
    lines = [
        [
            gene.gene,
            gene.rows.start,
            gene.rows.stop - 1,
            *ndtri((rankdata(gene.values) - 0.5) / len(gene.values)),
        ]
        for gene in planted
    ]
    text = pd.DataFrame(lines).to_csv(sep="\t", header=False, index=False, float_format="%.6f")
    if not (found.exists() and genes.exists() and genes.read_text() == text):  # it is the slow part
        found.unlink(missing_ok=True)
        genes.write_text(text)
        bench.variants[2].tofile(calls)
        partial = found.with_suffix(".partial")
        subprocess.run(["Rscript", Path(__file__).with_name("susie.R"), calls, genes, partial], check=True)
        partial.rename(found)
    return pd.read_csv(found, sep="\t")


def set_members(bench: Bench, name: str) -> pd.DataFrame:
    return (
        bench.table(name, "sets").reset_index(names="GENE").merge(bench.variants[1].reset_index(names="ROW"))
    )


def judge(members: pd.DataFrame, planted: list[Planted]) -> dict[str, float]:
    """`members` has a row for each GENE, SIGNAL and variant's ROW."""
    found: dict[str, list[set[int]]] = {gene.gene: [] for gene in planted}
    for (gene, _), rows in members[members.GENE.isin(found)].groupby(["GENE", "SIGNAL"]).ROW:
        found[gene].append(set(rows))
    every = [(gene, rows) for gene in planted for rows in found[gene.gene]]
    return {
        "right count": np.mean([len(found[gene.gene]) == len(gene.causes) for gene in planted]),
        "coverage": np.mean([not rows.isdisjoint(gene.causes) for gene, rows in every] or [np.nan]),
        "causes found": np.mean([row in set().union(*found[g.gene]) for g in planted for row in g.causes]),
        "median size": np.median([len(rows) for _, rows in every] or [np.nan]),
    }


def sets(bench: Bench) -> pd.DataFrame:
    """Coverage is the share of 95% credible sets, false signals' included, that hold a causal variant."""
    planted = bench.plant("sets", MEANS | OTHERS)
    bench.cis("sets", *RANKED)
    members = set_members(bench, "sets")
    kinds = bench.table("sets", "signals").KIND
    theirs, rows = _susie(bench, [gene for gene in planted if gene.scenario in MEANS]), []
    for scenario in MEANS | OTHERS:
        genes = [gene for gene in planted if gene.scenario == scenario]
        ours = judge(members, genes)
        commonest = kinds[kinds.index.isin([gene.gene for gene in genes])].value_counts(normalize=True)[:2]
        shares = ", ".join(f"{kind} {share:.2f}" for kind, share in commonest.items())
        rows.append({"effect": scenario, "method": "mobs", **ours, "KIND": shares})
        bench.require(ours["coverage"] >= 0.9, f"{scenario}: coverage {ours['coverage']:.3f} is under 0.9")
        bench.require(
            ours["right count"] >= 0.8, f"{scenario}: {ours['right count']:.3f} have the right count"
        )
        if theirs is not None and scenario in MEANS:
            rows.append(
                {"effect": scenario, "method": "susieR", **(rival := judge(theirs, genes)), "KIND": ""}
            )
            bench.require(
                ours["causes found"] >= rival["causes found"] - 0.03, f"{scenario}: susieR finds more"
            )
    return pd.DataFrame(rows)


def phantoms(bench: Bench) -> pd.DataFrame:
    """The share of genes with P up to 0.05 or 0.01, before and after their mean signals are removed."""
    known = bench.known.iloc[:, -1].to_numpy()
    depth = (known - known.mean()) / known.std()
    linked: Scenario = lambda site: _linked(site) + site.noise  # noqa: E731
    real: dict[str, Scenario] = {"real: 1.7^g beside a mean effect": _beside}
    runs: dict[str, tuple[dict[str, Scenario], tuple[object, ...], int | None]] = {
        "rank-normal": (
            {
                "two linked mean effects": linked,
                "with skewed noise": lambda site: _linked(site) + site.rng.exponential(size=len(depth)),
                "with 30% zeros": _zeros,
                "one rare, large effect": lambda site: 2 * site.one(0.01, 0.07) + site.noise,
                SAME: lambda site: 0.8 * (g := site.one()) + site.noise * 1.7**g,
            }
            | real,
            RANKED,
            None,
        ),
        "covariates": (
            {"log-normal, spread by depth": lambda s: np.exp((_linked(s) + depth + s.noise * 1.3**depth) / 2)}
            | {name: lambda site: _beside(site) + 0.7 * depth for name in real},
            (*RANKED, "--covariates", bench.covariates),
            None,
        ),
        "few-samples": ({"two linked mean effects": linked}, RANKED, 80),
        "raw": (
            {"two linked mean effects": linked, "log-normal": _lognormal} | real,
            ("--independent",),
            None,
        ),
    }
    rows = []
    for run, (scenarios, flags, samples) in runs.items():
        planted = bench.plant(run, scenarios, samples)
        bench.cis(run, *flags)
        table = bench.table(run, "genes")
        for scenario in scenarios:
            genes = table.loc[[gene.gene for gene in planted if gene.scenario == scenario]]
            p, follows = genes.P_SHAPE, genes.SHAPE_KIND == "follows-mean"
            rows.append(
                {
                    "run": run,
                    "gene": scenario,
                    "before 0.05": (genes.P_SHAPE_BEFORE <= 0.05).mean(),
                    "after 0.05": (p <= 0.05).mean(),
                    "after 0.01": (p <= 0.01).mean(),
                    "follows-mean 0.05": (follows & (p <= 0.05)).mean(),
                }
            )
            if scenario in real:
                power = ((p <= 0.05) & ~follows).mean()
                bench.require(power >= 0.9, f"{run}, {scenario}: found in {power:.3f}")
            elif (
                scenario != SAME
            ):  # a spread that follows the mean is real on the raw scale, and must be labelled
                bench.require_level(
                    p.mask(follows, 1) if scenario == "log-normal" else p, f"{run}, {scenario}"
                )
    return pd.DataFrame(rows)

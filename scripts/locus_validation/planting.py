"""Plant genes on real genotypes, and judge what is found of them."""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from cis_validation.study import (
    REACH,
    Chromosome,
    run_on_chromosome,
)
from scipy.stats import binom

from mobs_cli.runtime.workers import granted_threads
from mobs_cli.stats.null.adjust import rank_normal

SEED = 2
"""No threshold or weight was chosen on the genes of this seed."""
COMMON = 0.2
STRETCH = 20_000
"""Genes are planted among this many variants in the middle of the contig, whose permutations they share."""
RANKED = {"independent": True, "transform": "rank-normal", "covariates": None}

Part = Callable[[Chromosome, argparse.Namespace], pd.DataFrame]


class Site:
    """Holds one simulated gene's window, from which a scenario draws its causal variants."""

    def __init__(self, calls: np.ndarray, rng: np.random.Generator) -> None:
        self.rng, self.causes, self._calls = rng, list[int](), calls
        self.noise = rng.normal(size=calls.shape[1])
        self._frequencies = np.minimum(calls.mean(axis=1), 2 - calls.mean(axis=1)) / 2

    def _minor(self, allowed: np.ndarray) -> np.ndarray:
        if not allowed.any():
            raise LookupError
        self.causes.append(int(self.rng.choice(np.flatnonzero(allowed))))
        calls = self._calls[self.causes[-1]].astype(int)
        return calls if calls.mean() < 1 else 2 - calls

    def one(self, lowest: float = COMMON, highest: float = 0.5) -> np.ndarray:
        """Return the minor allele's count, of a variant with a frequency in this range."""
        return self._minor((self._frequencies >= lowest) & (self._frequencies <= highest))

    def two(self, lowest: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
        """Return two common variants with an r² in this range, counted so that they correlate positively."""
        first = self.one()
        r2 = np.square(unit_rows(self._calls) @ (direction := unit_rows(first)))
        second = self._minor((self._frequencies >= COMMON) & (r2 >= lowest) & (r2 <= highest))
        return first, second if direction @ second > 0 else 2 - second


Scenario = Callable[[Site], np.ndarray]
"""A scenario gives a gene's values, or several rows for a group of phenotypes."""


class Planted(NamedTuple):
    gene: str
    scenario: str
    rows: slice
    """These rows of the genotypes are its window. A variant's ID is its row."""
    causes: list[int]
    values: np.ndarray


def unit_rows(calls: np.ndarray) -> np.ndarray:
    """Centre (..., samples) rows and give them length 1, so that their products are correlations."""
    centred = calls - calls.mean(axis=-1, keepdims=True, dtype=np.float32)
    return centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-9)


def plant(
    study: Chromosome,
    scenarios: Mapping[str, Scenario],
    count: int,
    anchors: Iterator[int] | None = None,
    reach: int = REACH,
) -> tuple[Chromosome, list[Planted]]:
    """Give the study `count` new genes for each scenario, at the `anchors` while they last, or at random."""
    positions, calls = study.variants.pos.to_numpy(), study.genotypes.to_numpy()
    middle = positions[max(0, (len(positions) - STRETCH) // 2) :][:STRETCH]
    planted, values, places = list[Planted](), {}, {}
    for label, scenario in scenarios.items():
        rng, total = np.random.default_rng([SEED, *label.encode()]), len(planted) + count
        while len(planted) < total and (anchor := next(anchors, 0) if anchors else int(rng.choice(middle))):
            rows = slice(*np.searchsorted(positions, [anchor - reach, anchor + reach + 1]))
            site, gene = Site(calls[rows], rng), f"gene{len(planted)}"
            try:
                y = scenario(site)
            except LookupError:  # this window has no such variants
                continue
            planted.append(Planted(gene, label, rows, [rows.start + row for row in site.causes], y))
            for member, row in enumerate(np.atleast_2d(y)):
                name = f"{gene}.{member}" if y.ndim > 1 else gene
                values[name], places[name] = row, anchor
    expression = pd.DataFrame(values, study.genotypes.columns).T
    genes = pd.DataFrame({"chrom": study.variants.chrom.iloc[0], "pos": pd.Series(places)})
    return replace(study, expression=expression, positions=genes), planted


def judge(members: pd.DataFrame, planted: list[Planted]) -> dict[str, float]:
    """Score credible sets, which have a row for each GENE, SIGNAL and variant's ID."""
    found: dict[str, list[set[int]]] = {gene.gene: [] for gene in planted}
    for (gene, _), rows in members[members.GENE.isin(found)].groupby(["GENE", "SIGNAL"]).ID:
        found[gene].append(set(map(int, rows)))
    every = [(gene, rows) for gene in planted for rows in found[gene.gene]]
    return {
        "right count": np.mean([len(found[gene.gene]) == len(gene.causes) for gene in planted]),
        "coverage": np.mean([not rows.isdisjoint(gene.causes) for gene, rows in every] or [np.nan]),
        "causes found": np.mean([row in set().union(*found[g.gene]) for g in planted for row in g.causes]),
        "median size": np.median([len(rows) for _, rows in every] or [np.nan]),
    }


def require_level(study: Chromosome, p: pd.Series, what: str) -> None:
    """Allow no more p-values under 0.05 and 0.01 than chance gives 199 times in 200."""
    for level in (0.05, 0.01):
        count = int((p <= level).sum())
        study.require(
            count <= binom.ppf(0.995, p.count(), level), f"{what}: {count} of {len(p)} under {level}"
        )


def has_r_package(arguments: argparse.Namespace, name: str) -> bool:
    try:
        subprocess.run([arguments.rscript, "-e", f"library({name})"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"{name} is left out: give --rscript an Rscript that has it", file=sys.stderr)
        return False
    return True


def susie_sets(
    study: Chromosome, planted: list[Planted], arguments: argparse.Namespace
) -> pd.DataFrame | None:
    """Return susieR's sets from the same normal scores, with their IDs and the window's LBFs as lists."""
    if study.tiny or not has_r_package(arguments, "susieR"):
        return None
    rows = [[gene.gene, gene.rows.start, gene.rows.stop - 1, *rank_normal(gene.values)] for gene in planted]
    text = pd.DataFrame(rows).to_csv(sep="\t", header=False, index=False, float_format="%.6f")
    calls, genes, found = (arguments.out / f"susie.{end}" for end in ("calls", "genes.tsv", "sets.tsv"))
    if not (found.exists() and genes.read_text() == text):  # it is the slow part
        found.unlink(missing_ok=True)
        genes.write_text(text)
        study.genotypes.to_numpy().tofile(calls)
        script = Path(__file__).with_name("susie.R")
        subprocess.run([arguments.rscript, script, calls, genes, found], check=True)
    return pd.read_csv(found, sep="\t", converters={"ID": str.split, "LBF": str.split})


def run_parts(parser: argparse.ArgumentParser, parts: Sequence[Part]) -> None:
    """Run a script's experiments, print their tables, and exit with an error if one missed a bound."""
    named = {part.__name__: part for part in parts}
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named), help="what to check")
    parser.add_argument("--threads", type=int, default=granted_threads(), help="cores to use")
    parser.add_argument("--genes", type=int, default=100, help="simulated genes for each row of a table")
    parser.add_argument("--rscript", default="Rscript", help="an Rscript that has susieR and coloc")
    arguments = parser.parse_args()
    arguments.genes = 4 if arguments.tiny else arguments.genes
    run_on_chromosome(parser.prog, named, arguments, arguments)

"""Real genotypes, genes planted on them, and `mobs cis` run on those as a user would."""

import argparse
import copy
import json
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, Cost, measure
from common import COVARIATES, EXPRESSION, GENOTYPES
from scipy.stats import binom

from mobs_cli.engine.genotypes import GenotypeInput, read_chunks

REACH = 250_000
COMMON = 0.2
STRETCH = 20_000
"""Genes are planted among this many variants in the middle of the contig, whose permutations they share."""
SHORT_CHAINS = ("--chains", 4, "--draws", 16, "--burn-in", 60, "--thin", 3)
"""Neither signals nor P_SHAPE come from the baseline."""


class Planted(NamedTuple):
    gene: str
    scenario: str
    rows: slice
    """Its window, among the bench's variants."""
    causes: list[int]
    values: np.ndarray


class Site:
    """One simulated gene's window. A scenario draws its causal variants from here."""

    def __init__(self, calls: np.ndarray, rng: np.random.Generator) -> None:
        self.rng, self.causes, self._calls = rng, list[int](), calls
        self.noise = rng.normal(size=calls.shape[1])
        self._frequencies = np.minimum(calls.mean(axis=1), 2 - calls.mean(axis=1)) / 2

    def _minor(self, row: int) -> np.ndarray:
        self.causes.append(int(row))
        calls = self._calls[row].astype(int)
        return calls if calls.mean() < 1 else 2 - calls

    def one(self, lowest: float = COMMON, highest: float = 0.5) -> np.ndarray:
        """The minor allele's count, of a variant with a frequency in this range."""
        rows = np.flatnonzero((self._frequencies >= lowest) & (self._frequencies <= highest))
        if not len(rows):
            raise LookupError
        return self._minor(self.rng.choice(rows))

    def two(self, lowest: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
        """Two common variants with an r² in this range, counted so that they correlate positively."""
        first, rows = self.one(), np.flatnonzero(self._frequencies >= COMMON)
        centred, others = first - first.mean(), self._calls[rows]
        r = others @ centred / (len(first) * centred.std() * np.maximum(others.std(axis=1), 1e-9))
        rows = rows[(r * r >= lowest) & (r * r <= highest)]
        if not len(rows):
            raise LookupError
        second = self._minor(self.rng.choice(rows))
        return first, second if centred @ second > 0 else 2 - second


Scenario = Callable[[Site], np.ndarray]


def read_calls(path: Path) -> tuple[list[str], pd.DataFrame, np.ndarray]:
    genotypes = GenotypeInput((str(path),))
    with closing(genotypes.open(genotypes.read_options())) as source:
        source.select(samples := list(source.samples))
        chunks = [(chunk.sites, chunk.calls.copy()) for chunk in read_chunks(source)]
    lines = b"".join(text for text, _ in chunks).decode().splitlines()
    sites = pd.DataFrame([line.split("\t") for line in lines], columns=["CHROM", "POS", "ID", "REF", "ALT"])
    calls = np.concatenate([calls for _, calls in chunks])
    return samples, sites, calls


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.out: Path = arguments.out
        self.tiny, self.threads, self._tensorqtl = arguments.tiny, arguments.threads, arguments.tensorqtl
        self.genes = 4 if self.tiny else arguments.genes
        self.mice: Path = arguments.mice
        self.missed: list[str] = []
        self.out.mkdir(parents=True, exist_ok=True)
        names, folder = (EXPRESSION, GENOTYPES, COVARIATES), arguments.data
        if self.tiny:
            names, folder = ("expression.bed", "genotypes.vcf.gz", "covariates.tsv"), self.out / "simulated"
            sizes = ["--variants", "400", "--samples", "200", "--threads", "1", "--quiet"]
            subprocess.run([*MOBS, "simulate", "-o", folder, *sizes], check=True)
        self.expression, self.genotypes, self.covariates = (folder / name for name in names)

    def on(self, genotypes: Path) -> "Bench":
        """The same for another cohort. It shares the list of missed bounds."""
        other = copy.copy(self)
        other.genotypes = genotypes
        vars(other).pop("variants", None)
        return other

    @cached_property
    def variants(self) -> tuple[list[str], pd.DataFrame, np.ndarray]:
        """The samples, and the first contig's sites and calls, without variants that lack a call."""
        samples, sites, calls = read_calls(self.genotypes)
        kept = (sites.CHROM[0] == sites.CHROM).to_numpy() & (calls.min(axis=1) >= 0)
        return samples, sites[kept].astype({"POS": int}).reset_index(drop=True), calls[kept]

    @cached_property
    def known(self) -> pd.DataFrame:
        """The numeric covariates, with a row for each sample."""
        table, samples = pd.read_csv(self.covariates, sep=r"\s+", index_col=0), self.variants[0]
        return (table.T if samples[0] in table.columns else table).loc[samples].select_dtypes("number")

    def plant(
        self, name: str, scenarios: Mapping[str, Scenario], samples: int | None = None
    ) -> list[Planted]:
        """Write NAME.bed, with each scenario's genes at random places, for the first `samples`.

        A scenario with several rows makes a group of phenotypes, which NAME.groups lists.
        """
        names, sites, calls = self.variants
        positions, planted, lines = sites.POS.to_numpy(), [], []
        anchors = positions[max(0, (len(positions) - STRETCH) // 2) :][:STRETCH]
        for label, scenario in scenarios.items():
            rng, count = np.random.default_rng(list(f"{name} {label}".encode())), len(planted) + self.genes
            while len(planted) < count:
                anchor = int(rng.choice(anchors))
                rows = slice(*np.searchsorted(positions, [anchor - REACH, anchor + REACH + 1]))
                site = Site(calls[rows, :samples], rng)
                try:
                    values = scenario(site).round(5)
                except LookupError:  # this window has no such variants
                    continue
                gene = f"gene{len(planted)}"
                planted.append(Planted(gene, label, rows, [rows.start + row for row in site.causes], values))
                for member, row in enumerate(np.atleast_2d(values)):
                    own = f"{gene}.{member}" if values.ndim > 1 else gene
                    lines.append([sites.CHROM[0], anchor - 1, anchor, own, *row])
        table = pd.DataFrame(lines, columns=["#chr", "start", "end", "gene", *names[:samples]])
        table.to_csv(self.out / f"{name}.bed", sep="\t", index=False)
        (self.out / f"{name}.groups").write_text(
            "".join(f"{own}\t{own.split('.')[0]}\n" for own in table.gene)
        )
        return planted

    def cis(self, name: str, *flags: object, real: bool = False) -> Cost:
        """On the genes planted under `name`, or on the real ones with their covariates."""
        inputs = [self.out / f"{name}.bed", self.genotypes, "--window", REACH, *SHORT_CHAINS]
        inputs = [self.expression, self.genotypes, "--covariates", self.covariates] if real else inputs
        command = [*MOBS, "cis", *inputs, "-o", self.out / name, "--threads", self.threads, *flags]
        return measure([command], self.out / f"{name}.log")

    def table(self, name: str, kind: str) -> pd.DataFrame:
        return pd.read_csv(self.out / f"{name}.{kind}.tsv", sep="\t", index_col=0, dtype={"CHROM": str})

    @cached_property
    def tensorqtl(self) -> dict[str, float] | None:
        """Its times, once its tables are in `out`."""
        if self._tensorqtl and not self.tiny:
            program = Path(__file__).with_name("run_tensorqtl.py")
            inputs = (self.expression, self.genotypes, self.covariates, self.out, self.threads)
            measure([[self._tensorqtl, program, *inputs]], self.out / "tensorqtl.log")
        if (path := self.out / "tensorqtl.json").exists():
            return json.loads(path.read_text())
        print("tensorQTL is left out: give --tensorqtl", file=sys.stderr)
        return None

    def require(self, met: object, bound: str) -> None:
        """A tiny run has too few genes to judge."""
        if not met and not self.tiny:
            self.missed.append(bound)

    def require_level(self, p: pd.Series, what: str) -> None:
        """No more p-values under 0.05 and 0.01 than chance gives 199 times in 200."""
        for level in (0.05, 0.01):
            count = int((p <= level).sum())
            self.require(
                count <= binom.ppf(0.995, p.count(), level), f"{what}: {count} of {p.count()} under {level}"
            )

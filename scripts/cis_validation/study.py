"""Load the data that the experiments and the benchmark share."""

import argparse
import logging
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import COVARIATES, EXPRESSION, GENOTYPES

import mobs_cli
from mobs_cli.analyses.cis.defaults import LONGEST, PERMUTATIONS, SCHEDULE
from mobs_cli.analyses.cis.job import CisJob, GeneSettings
from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import CohortFiles
from mobs_cli.engine.genotypes import GenotypeInput, read_chunks
from mobs_cli.engine.study import open_study
from mobs_cli.errors import MobsError

REACH = 250_000
"""The experiments' windows are shorter than the default, to save time."""
TRANSFORMS = ("rank-normal", "none")
DEFAULTS = GeneSettings(FitSettings(schedule=SCHEDULE), REACH, PERMUTATIONS)


class Files(NamedTuple):
    expression: Path
    genotypes: Path
    covariates: Path


def real_files(folder: Path) -> Files:
    names = (EXPRESSION, GENOTYPES, COVARIATES)
    return Files(*(folder / name for name in names))


def simulated_files(folder: Path) -> Files:
    sizes = ["--variants", "200", "--samples", "150", "--threads", "1", "--quiet"]
    subprocess.run([sys.executable, "-m", "mobs_cli", "simulate", "-o", folder, *sizes], check=True)
    return Files(folder / "expression.bed", folder / "genotypes.vcf.gz", folder / "covariates.tsv")


@dataclass(frozen=True)
class Chromosome:
    """Holds one chromosome's study, in the tables that `mobs_cli.cis` takes."""

    expression: pd.DataFrame
    genotypes: pd.DataFrame
    positions: pd.DataFrame
    variants: pd.DataFrame
    covariates: pd.DataFrame | None
    cohort: Cohort
    tiny: bool
    threads: int
    missed: list[str] = field(default_factory=list)

    def cis(self, **options: Any) -> pd.DataFrame:
        """Run it, handing over only the variants in the genes' windows."""
        options = {"covariates": self.covariates, "window": REACH, "threads": self.threads} | options
        near = np.zeros(len(self.variants), bool)
        for position in self.positions.pos[self.expression.index].unique():
            near |= self.near(position, options["window"])
        frames = (self.expression, self.genotypes[near], self.positions, self.variants[near])
        return mobs_cli.cis(*frames, **options)

    def near(self, position: int, reach: int = REACH) -> np.ndarray:
        return np.abs(self.variants.pos.to_numpy() - position) <= reach

    def spread(self, count: int) -> "Chromosome":
        """Keep so many genes, evenly along it, or two in a tiny run."""
        count = 2 if self.tiny else min(count, len(self.expression))
        places = ((np.arange(count) + 0.5) * len(self.expression) / count).astype(int)
        return replace(self, expression=self.expression.iloc[places])

    def shuffled(self, rng: np.random.Generator) -> "Chromosome":
        """Act as if expression and covariates were permuted together."""
        return replace(
            self, genotypes=self.genotypes.set_axis(rng.permutation(self.genotypes.columns), axis=1)
        )

    def require(self, holds: bool, bound: str) -> None:
        """Note a missed bound, unless the run is too small to judge."""
        if not (holds or self.tiny):
            self.missed.append(bound)


def load_chromosome(files: Files, tiny: bool, threads: int) -> Chromosome:
    genotypes, cohort = GenotypeInput((str(files.genotypes),)), CohortFiles(covariates=str(files.covariates))
    with open_study(
        CisJob(
            expression=str(files.expression),
            genotypes=genotypes,
            settings=replace(DEFAULTS, window=LONGEST // 1000),
            cohort=cohort,
        )
    ) as study:
        window = GenotypeBlock.join([GenotypeBlock.of(chunk) for chunk in read_chunks(study.source)])
    samples, ids = study.cohort.samples, [target.id for target in study.targets]
    return Chromosome(
        pd.DataFrame([target.phenotypes[0].values for target in study.targets], ids, samples),
        pd.DataFrame(window.calls, columns=samples),
        pd.DataFrame({"chrom": window.contig, "pos": [target.first for target in study.targets]}, ids),
        pd.DataFrame({"chrom": window.contig, "pos": window.positions}),
        pd.DataFrame(study.cohort.covariates, samples, study.cohort.covariate_names),
        study.cohort,
        tiny,
        threads,
    )


def run_on_chromosome(
    script: str,
    parts: Mapping[str, Callable[..., pd.DataFrame]],
    arguments: argparse.Namespace,
    given: object,
) -> None:
    """Run the chosen `parts`, save and print their tables, and exit with an error if one missed a bound.

    A part takes the chromosome and `given`.
    """
    logging.disable(logging.WARNING)  # the genes have ties and skew, and each run would say so
    try:
        (out := arguments.out).mkdir(parents=True, exist_ok=True)
        arguments.files = simulated_files(out / "simulated") if arguments.tiny else real_files(arguments.data)
        study = load_chromosome(arguments.files, arguments.tiny, max(arguments.threads, 1))
        for name in arguments.parts:
            table = parts[name](study, given)
            table.to_csv(out / f"{name}.tsv", sep="\t", index=False, float_format="%.3g")
            print(f"{name}: {parts[name].__doc__}")
            print(table.to_string(index=False, float_format="%.3g"), end="\n\n", flush=True)
    except (MobsError, OSError) as error:
        sys.exit(f"{script}: error: {error}")
    if study.missed:
        sys.exit("\n".join(f"{script}: missed: {bound}" for bound in study.missed))

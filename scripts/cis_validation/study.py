"""The data that the experiments and the benchmark share."""

import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from common import COVARIATES, EXPRESSION, GENOTYPES

from mobs_cli.baseline.fit import FitSettings
from mobs_cli.cis.job import CisJob, GeneSettings
from mobs_cli.cis.run import align
from mobs_cli.cis.targets import load_targets
from mobs_cli.cis.windows import Window, window_of, windows
from mobs_cli.cli.cis import PERMUTATIONS, SCHEDULE, WINDOW
from mobs_cli.data.cohort import Cohort
from mobs_cli.data.cohort_files import CohortFiles
from mobs_cli.data.genotypes import GenotypeInput, read_chunks
from mobs_cli.formats.tables.expression import Gene
from mobs_cli.runtime.workers import ordered_map

T = TypeVar("T")
R = TypeVar("R")

DEFAULTS = GeneSettings(FitSettings(schedule=SCHEDULE), WINDOW, PERMUTATIONS)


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
class Study:
    """The genes of one chromosome, with all its variants in memory."""

    genes: list[Gene]
    cohort: Cohort
    variants: Window
    tiny: bool
    threads: int

    def window(self, gene: Gene, reach: int = WINDOW) -> Window:
        return self.variants.between(*window_of(gene, reach))

    def spread(self, count: int) -> list[Gene]:
        """So many genes, evenly along the chromosome, or two in a tiny run."""
        places = np.linspace(0, len(self.genes), (2 if self.tiny else count) + 2).astype(int)[1:-1]
        return [self.genes[place] for place in places]

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        with ordered_map(work, items, self.threads) as results:
            yield from results

    def without_covariates(self) -> Cohort:
        return replace(self.cohort, covariates=self.cohort.covariates[:, :0], covariate_names=[])


def shuffled(window: Window, rng: np.random.Generator) -> Window:
    """As if expression and covariates were permuted together."""
    return replace(window, calls=window.calls.take(rng.permutation(window.calls.shape[1]), axis=1))


def load_study(files: Files, tiny: bool, threads: int) -> Study:
    genotypes = GenotypeInput((str(files.genotypes),))
    job = CisJob(
        str(files.expression), genotypes, "", DEFAULTS, CohortFiles(covariates=str(files.covariates))
    )
    with closing(genotypes.open(genotypes.read_options())) as source:
        cohort, genes = align(job, load_targets(job), source)
        ((_, variants),) = windows(genes[:1], 10**12, read_chunks(source), genotypes.name)
    return Study(genes, cohort, variants, tiny, threads)

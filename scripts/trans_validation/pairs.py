"""With no genetic effect, do as many pairs and genes pass each level as their p-values say?"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import COVARIATES, EXPRESSION, GENOTYPES
from null_validation.cohorts import COHORTS, LINKED
from scipy.stats import betabinom, poisson

from mobs_cli.simulate.genome import FORMAT_LINES, Genome, imputed_records
from mobs_cli.stats.association.features import RANK_TESTS
from trans_validation.files import Run, sample_names, trans, write_by_sample, write_genes, write_plink

LEVELS = (1e-4, 1e-5, 1e-6, 1e-7)
TOLERATED, CHANCE = 1.25, 1e-4
"""A count fails if it has less than this chance at so many times the rate that its p-values promise."""
CLASSES = ("under 8 carriers", "other under 5%", "0 to 4 minor homozygotes", "5 or more")
PERMUTATIONS = 1000


@dataclass(frozen=True)
class Design:
    cohort: str
    """Of null_validation.cohorts."""
    samples: int = 200
    more_covariates: int = 0
    flags: tuple[object, ...] = ()
    missing: float = 0.0
    """The share of values, and of calls."""
    imputation_r2: float | None = None


DESIGNS = {
    "skewed, 500 samples": Design("skewed", 500),
    "40 samples, 3 covariates": Design("plain", 40, 3),
    "100 samples, 20 covariates": Design("plain", 100, 20),
    "two populations that differ in spread": Design("spread"),
    "zeros by population, --strata": Design("dropout", flags=("--strata", "population")),
    "depth by population, --expression-pcs 5": Design("depth", flags=("--expression-pcs", 5)),
    "siblings, --kinship": Design("siblings"),
    "5% of values and calls missing": Design("level", missing=0.05),
    "imputed at R2 0.3, --soft-calls": Design("skewed", 100, flags=("--soft-calls",), imputation_r2=0.3),
}


def _classes(calls: np.ndarray) -> np.ndarray:
    """Each variant's place in CLASSES, or -1 if it has one genotype."""
    counts = np.stack([(calls == level).sum(axis=1) for level in range(3)], axis=1)
    homozygotes, called = counts[:, ::2].min(axis=1), counts.sum(axis=1)
    carriers = counts[:, 1] + homozygotes
    rare = carriers + homozygotes < 0.1 * called
    return np.select([counts.max(axis=1) == called, carriers < 8, rare, homozygotes < 5], [-1, 0, 1, 2], 3)


def _write_imputed(path: Path, calls: np.ndarray, r2: float, rng: np.random.Generator) -> Path:
    genome, alleles = Genome(len(calls)), np.stack([calls > 0, calls > 1], axis=2).reshape(len(calls), -1)
    with path.open("wb") as file:
        file.write(genome.vcf_header(sample_names(calls.shape[1]), "", FORMAT_LINES))
        for rows in genome.chunks(2000):
            sites = [
                site._replace(id=f"v{row}")
                for row, site in zip(rows, genome.draw_sites(rows, rng), strict=True)
            ]
            file.write(imputed_records(sites, alleles[rows.start : rows.stop], r2, rng))
    return path


def _simulated(design: Design, arguments: Namespace, seed: int) -> tuple[Run, np.ndarray]:
    rng, folder, n = np.random.default_rng(seed), arguments.out, design.samples
    genes, variants = (60, 1000) if arguments.tiny else (2000, 20_000 if design.imputation_r2 else 40_000)
    # One variant of each linked block, so that pairs pass one at a time. Every call gives the same
    # populations and families, but its chosen depths, which the genotypes follow only through the population.
    cohorts = (COHORTS[design.cohort](n, 1000 * LINKED, rng) for _ in range(variants // 1000))
    calls = np.vstack([(cohort := chosen).calls[::LINKED].copy() for chosen in cohorts])
    values = np.array([cohort.draw(rng) for _ in range(genes)])
    values[rng.random(values.shape) < design.missing] = np.nan
    calls[rng.random(calls.shape) < design.missing] = -1
    words = [write_genes(folder / "genes.bed", values), *design.flags, "--max-missing", 1]
    if design.imputation_r2:
        words.append(_write_imputed(folder / "calls.vcf", calls, design.imputation_r2, rng))
    else:
        words.append(write_plink(folder / "calls.bed", calls, 50_000))
    covariates = cohort.arguments.get("covariates")
    if design.more_covariates:
        covariates = pd.DataFrame(rng.standard_normal((n, design.more_covariates))).add_prefix("c")
    if covariates is not None:
        words += ["--covariates", write_by_sample(folder / "covariates.tsv", covariates)]
    if "kinship" in cohort.arguments:
        kinship = pd.DataFrame(cohort.arguments["kinship"], columns=sample_names(n))
        words += ["--kinship", write_by_sample(folder / "kinship.tsv", kinship)]
    words += ["--min-maf", 0, "--min-distance", 0, "--max-p", LEVELS[0]]
    return trans(folder / "null", words, arguments.threads), _classes(calls)


def _geuvadis(arguments: Namespace) -> Run:
    """Test real genes, with their 53 covariates, against other people's genotypes."""
    names = pd.read_csv(arguments.data / EXPRESSION, sep="\t", nrows=0).columns[6:]
    others = pd.Series(np.random.default_rng(0).permutation(names), names)
    others.to_csv(arguments.out / "others.tsv", sep="\t", header=False)
    words = [
        arguments.data / EXPRESSION,
        arguments.data / GENOTYPES,
        "--covariates",
        arguments.data / COVARIATES,
    ]
    words += ["--sample-map", arguments.out / "others.tsv", "--min-distance", 0, "--max-p", LEVELS[0]]
    return trans(arguments.out / "null", words, arguments.threads)


def _counts(run: Run, classes: np.ndarray | None) -> Iterator[tuple[str, float, int, float]]:
    """Yield what is counted, the level, how many pass, and how many may be expected to."""
    pairs, tested, p_gene = run.pairs, run.summary["pairs"]["tested"], run.genes.P_GENE.dropna()
    for level in LEVELS:
        passing = pairs[level >= pairs.P_PAIR]
        yield "P_PAIR", level, len(passing), level * tested
        for test, effect in RANK_TESTS.items():
            yield f"{test} test", level, (test == passing.TEST).sum(), level * tested * effect.weight
        if classes is not None:
            chosen = classes[passing.ID.str[1:].astype(int)]
            for number, name in enumerate(CLASSES):
                yield name, level, (chosen == number).sum(), level * len(p_gene) * (classes == number).sum()
        if level < LEVELS[0]:  # at the first, not all of them are written
            yield "P_LINEAR", level, (level >= pairs.P_LINEAR).sum(), level * tested
    for level in (0.05, 0.01, 0.001):
        yield "P_GENE", level, (p_gene <= level).sum(), level * len(p_gene)
    yield "Q_VALUE", 0.05, (run.genes.Q_VALUE <= 0.05).sum(), 0.05


def _most(what: str, level: float, expected: float, clump: int) -> float:
    """Return the most that may pass, where `clump` linked variants pass together."""
    if what == "P_GENE":  # all genes share the luck of the permutations
        rank = max(level * PERMUTATIONS, 50)
        return float(betabinom.isf(CHANCE, round(expected / level), rank, rank * (1 / level - 1) / TOLERATED))
    clump = 1 if what == "Q_VALUE" else clump
    return float(clump * poisson.isf(CHANCE, TOLERATED * expected / clump))


def pairs(arguments: Namespace, require: Callable[[bool, str], None]) -> pd.DataFrame:
    """Count the null pairs and genes that pass each level, over the number that their p-values promise."""
    designs = {
        name: chosen for name, chosen in DESIGNS.items() if any(word in name for word in arguments.cohorts)
    }
    if arguments.tiny:
        designs = {"tiny": replace(DESIGNS["5% of values and calls missing"], samples=60)}
    rows = []
    for name, design in designs.items():
        run, classes = _simulated(design, arguments, len(name))
        rows += [(name, *row, 1) for row in _counts(run, classes)]
    if not arguments.tiny and any(word in "GEUVADIS" for word in arguments.cohorts):
        rows += [("GEUVADIS, shuffled", *row, 20) for row in _counts(_geuvadis(arguments), None)]
    table = pd.DataFrame(rows, columns=["cohort", "what", "level", "passed", "expected", "clump"])
    pooled = table.query("clump == 1").groupby(["what", "level", "clump"], sort=False)[["passed", "expected"]]
    table = pd.concat([table, pooled.sum().reset_index().assign(cohort="all simulated")], ignore_index=True)
    table = table[table.expected > 0]
    for row in table.itertuples():
        most = _most(row.what, row.level, row.expected, row.clump)
        require(
            row.passed <= most, f"{row.cohort}: {row.what}: {row.passed} pass {row.level:g}, not {most:g}"
        )
    for row in table.query("what == 'P_PAIR' and expected > 1000").itertuples():
        require(row.passed > 0.1 * row.expected, f"{row.cohort}: P_PAIR is ten times too cautious")
        if row.cohort == "all simulated" and not arguments.tiny and arguments.cohorts == [""]:
            require(row.passed > 0.5 * row.expected, f"P_PAIR is over twice too cautious at {row.level:g}")
    table.drop(columns="clump").to_csv(arguments.out / "counts.tsv", sep="\t", index=False)
    shown = table.query("cohort == 'all simulated' or level in (1e-5, 0.05)")
    ratios = shown.assign(ratio=shown.passed / shown.expected)
    # unstack(sort=False) would keep the order, but pandas 2.3 then puts values under the wrong labels.
    return ratios.pivot(index=["cohort", "level"], columns="what", values="ratio").reset_index()

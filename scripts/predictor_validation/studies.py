"""Runs `mobs cis` and `mobs trans` on imputed genotypes, and `mobs screen` beside plink2 on the same file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.inputs import run
from benchmarking.measure import MOBS

from mobs_cli.simulate.genome import FORMAT_LINES, Genome, imputed_records
from predictor_validation.draws import copies, haplotypes, seeded

SAMPLES, R2 = 300, 0.4
VARIANTS_A_GENE, WINDOW = 5, 10_000


def write_study(folder: Path, genes: int) -> None:
    """Write skewed genes in two populations. Half of `genes` are shifted by the variant beside them.

    Twice `genes` more have no effect either, as a level of 5% takes many genes to check.
    """
    rng, count = seeded(4), genes * VARIANTS_A_GENE
    names, group = [f"S{index}" for index in range(SAMPLES)], np.arange(SAMPLES) % 3 == 0
    frequencies = np.exp(rng.uniform(np.log(0.01), np.log(0.4), (count, 1)))
    frequencies[::VARIANTS_A_GENE] = 0.3
    alleles = haplotypes(frequencies * np.exp(rng.normal(0, 0.3, (count, 1)) * group.repeat(2)), SAMPLES, rng)
    genome = Genome(count)
    sites = genome.draw_sites(range(count), rng)
    header = genome.vcf_header(names, "validate_predictors", FORMAT_LINES)
    (folder / "imputed.vcf").write_bytes(header + imputed_records(sites, alleles, R2, rng))
    planted = (np.arange(3 * genes) % 2 == 0) & (np.arange(3 * genes) < genes)
    shifts = 0.6 * planted[:, None] * np.tile(copies(alleles[::VARIANTS_A_GENE]), (3, 1))
    y = np.exp((shifts + group + rng.standard_normal(shifts.shape)) / 2).round(4)
    ends = np.tile([site.pos for site in sites[::VARIANTS_A_GENE]], 3)
    ids = [f"{'planted' if is_planted else 'null'}{index}" for index, is_planted in enumerate(planted)]
    places = pd.DataFrame({"#chr": "chr1", "start": ends - 1, "end": ends, "gene": ids})
    places.join(pd.DataFrame(y, columns=names)).to_csv(folder / "genes.bed", sep="\t", index=False)
    for name, values in (("group", group.astype(int)), ("y", y[0])):
        pd.DataFrame({"#IID": names, name: values}).to_csv(folder / f"{name}.tsv", sep="\t", index=False)


def gene_tests(folder: Path) -> Iterator[dict[str, object]]:
    inputs = (folder / "genes.bed", folder / "imputed.vcf", "--covariates", folder / "group.tsv")
    flags = {"cis": ("--window", WINDOW, "--transform", "rank-normal"), "trans": ("--min-distance", 0)}
    for command, specific in flags.items():
        for calls, how in (("rounded", ("--field", "DS")), ("soft", ("--soft-calls",))):
            run(*MOBS, command, *inputs, *specific, *how, "-o", folder / calls, "--threads", 1, "--quiet")
            genes = pd.read_csv(folder / f"{calls}.genes.tsv", sep="\t", index_col=0)
            null = genes.index.str.startswith("null")
            yield {
                "command": command,
                "calls": calls,
                "found": int((genes.Q_VALUE[~null] < 0.05).sum()),
                "null_genes": int(null.sum()),
                "null_below_5%": int((genes.P_GENE[null] < 0.05).sum()),
            }


def plink2_differences(folder: Path) -> pd.Series:
    """Give the largest over variants: BETA's and SE's in standard errors, and that of log10 P."""
    vcf, covariates, baseline = folder / "imputed.vcf", folder / "group.tsv", folder / "y.npz"
    fit = ("--gene", "planted0", "--covariates", covariates, "-o", baseline, "--quiet")
    run(*MOBS, "fit-baseline", folder / "genes.bed", *fit)
    run(*MOBS, "screen", baseline, vcf, "--soft-calls", "-o", folder / "y.result.tsv", "--quiet")
    test = ("--pheno", folder / "y.tsv", "--covar", covariates, "--glm", "omit-ref", "hide-covar")
    run("plink2", "--vcf", vcf, "dosage=DS", *test, "--out", folder / "plink2")
    ours = pd.read_csv(folder / "y.result.tsv", sep="\t", index_col="ID")
    theirs = pd.read_csv(folder / "plink2.y.glm.linear", sep="\t", index_col="ID").dropna(subset="P")
    ours = ours.loc[theirs.index]
    errors = (ours[["BETA", "SE"]] - theirs[["BETA", "SE"]]).div(theirs.SE, axis=0)
    return errors.assign(LOG10_P=np.log10(ours.P_LINEAR / theirs.P)).abs().max(skipna=False)

"""Run quasar, tensorQTL and QTLtools on the inputs of `mobs cis`. Each gives its cost and genes' p-values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import Cost, measure

from cis_validation.study import Chromosome, Files
from mobs_cli.stats.bayes_factors.patterns import pack
from mobs_cli.stats.null.adjust import rank_normal

Run = tuple[Cost, pd.Series]
BED_CODES = np.array([3, 2, 0, 1], np.int8)
"""PLINK stores 0, 1 and 2 copies, and no call, as these."""


def bed_rows(calls: np.ndarray) -> bytes:
    return pack(BED_CODES[calls]).view(np.uint8)[:, : -(-calls.shape[1] // 4)].tobytes()


def write_plink(
    stem: Path, chrom: int, positions: Sequence[int], samples: Sequence[str], rows: bytes
) -> None:
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + rows)
    stem.with_suffix(".bim").write_text(
        "".join(f"{chrom}\t{chrom}_{at}\t0\t{at}\tA\tG\n" for at in positions)
    )
    stem.with_suffix(".fam").write_text("".join(f"0 {name} 0 0 0 -9\n" for name in samples))


def write_genes(path: Path, chrom: int | np.ndarray, positions: np.ndarray, expression: pd.DataFrame) -> None:
    places = {"#chr": chrom, "start": positions - 1, "end": positions, "phenotype_id": expression.index}
    pd.DataFrame(places, expression.index).join(expression).to_csv(path, sep="\t", index=False, na_rep="NA")


def run_quasar(program: Path, parts: Sequence[tuple[Path, Path]], covariates: Path, cores: int) -> Run:
    """Run its linear model on each pair of PLINK files and genes, `cores` at once, as it has no threads."""
    common = [program, "--mode", "cis", "--model", "lm", "--cov", covariates]
    commands = [[*common, "--plink", stem, "--bed", genes, "--out", genes] for stem, genes in parts]
    log = covariates.with_name("quasar.log")
    wall, cpu, peak = np.transpose(
        [measure(commands[at : at + cores], log) for at in range(0, len(parts), cores)]
    )
    tables = (pd.read_csv(f"{genes}-quasar-cis-region.txt", sep="\t", index_col=0) for _, genes in parts)
    return Cost(wall.sum(), cpu.sum(), peak.max()), pd.concat(tables).pvalue.dropna()


def quasar_on_chromosome(program: Path, study: Chromosome, out: Path, cores: int) -> Run:
    """Give it a PLINK .bed, and an equal share of the genes for each core."""
    rows, covariates = bed_rows(study.genotypes.to_numpy()), out / "quasar.covariates.tsv"
    write_plink(out / "quasar", 1, study.variants.pos, study.genotypes.columns, rows)
    pd.DataFrame(study.covariates).to_csv(covariates, sep="\t", index_label="sample_id")
    parts = [(out / "quasar", out / f"quasar.genes{part}") for part in range(cores)]
    for part, (_, path) in enumerate(parts):
        write_genes(path, 1, study.positions.pos.to_numpy()[part::cores], study.expression.iloc[part::cores])
    return run_quasar(program, parts, covariates, cores)


def run_tensorqtl(python: Path, study: Chromosome, out: Path, cores: int) -> Run:
    """Time `map_cis` alone, on arrays that are already parsed and normalised."""
    np.savez(
        out / "tensorqtl.npz",
        calls=study.genotypes.replace(-1, -9),  # its code for no call
        sites=study.variants.pos,
        samples=list(study.expression.columns),
        genes=list(study.expression.index),
        scores=list(map(rank_normal, study.expression.to_numpy())),
        anchors=study.positions.pos,
        covariates=study.covariates,
    )
    cost = measure(
        [[python, "-P", Path(__file__).with_name("run_tensorqtl.py"), out, cores]], out / "tensorqtl.log"
    )
    cost = cost._replace(wall_s=float((out / "tensorqtl.seconds").read_text()))
    return cost, pd.read_csv(out / "tensorqtl.tsv", sep="\t", index_col=0).pval_beta.dropna()


def run_qtltools(files: Files, out: Path, cores: int) -> Run:
    """Give each core one of its chunks, as it has no threads. Its last column is the gene's p-value."""
    inputs = ["--bed", files.expression, "--vcf", files.genotypes, "--cov", files.covariates]
    parts = [out / f"qtltools.{chunk}.txt" for chunk in range(1, cores + 1)]
    command = ["QTLtools", "cis", *inputs, "--normal", "--permute", 1000, "--seed", 1]
    chunks = [[*command, "--chunk", chunk, cores, "--out", part] for chunk, part in enumerate(parts, 1)]
    cost = measure(chunks, out / "qtltools.log")
    tables = (pd.read_csv(part, sep=" ", header=None, index_col=0) for part in parts)
    return cost, pd.concat(tables).iloc[:, -1].dropna()

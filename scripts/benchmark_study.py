"""Time `mobs cis` on a simulated study, whole or biobank-sized. Their PLINK files take 1.5 and 2.5 GB."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from cis_validation.peers import Run, bed_rows, run_quasar, write_genes, write_plink

from mobs_cli import load_study
from mobs_cli.runtime.workers import granted_threads, ordered_map
from mobs_cli.simulate.genome import draw_alleles
from mobs_cli.stats.association.significance import q_values


class Size(NamedTuple):
    genes: int
    variants: int
    samples: int


SIZES = {"whole": Size(20_000, 10_000_000, 500), "biobank": Size(1000, 1_000_000, 10_000)}
SPACING = 300
"""Ten million variants then make a genome of 3 Gb, with 6,667 of them in a window."""
CONTIG_CALLS, CALLS_AT_ONCE = 250_000_000, 5_000_000
"""Each contig has its own PLINK files, because quasar holds a file whole, at 8 bytes or more a call."""
COVARIATES, EFFECT = 20, 0.5
FAMILY = 4


def write_contig(
    out: Path, chrom: int, variants: int, anchors: dict[str, int], covariates: pd.DataFrame
) -> None:
    """Write genotypes with frequencies from 1% to 50%, and genes at the variants `anchors`."""
    rng, samples = np.random.default_rng([1, chrom]), len(covariates)
    frequencies = np.exp(rng.uniform(np.log(0.01), np.log(0.5), variants))
    common = np.flatnonzero(frequencies > 0.2)
    causal = {gene: common[np.abs(common - at).argmin()] for gene, at in anchors.items() if "eqtl" in gene}
    noise = rng.standard_normal((len(anchors), samples))
    expression = pd.DataFrame(
        noise + 0.2 * rng.standard_normal((len(anchors), COVARIATES)) @ covariates.T.to_numpy(),
        list(anchors),
        covariates.index,
    )
    rows, step = [], CALLS_AT_ONCE // samples
    for start in range(0, variants, step):
        alleles = draw_alleles(frequencies[start : start + step], 2 * samples, rng).view(np.int8)
        rows.append(bed_rows(calls := alleles[:, :samples] + alleles[:, samples:]))
        for gene in (gene for gene, variant in causal.items() if start <= variant < start + step):
            expression.loc[gene] += EFFECT * calls[causal[gene] - start]
    positions = SPACING * np.arange(1, variants + 1)
    write_plink(out / f"chr{chrom}", chrom, positions.tolist(), covariates.index, b"".join(rows))
    write_genes(out / f"chr{chrom}.genes", chrom, positions[list(anchors.values())], expression.round(3))


def write_study(out: Path, size: Size, cores: int) -> list[Path]:
    """Write a study in which every other gene has an eQTL beside it, and return the stems of its contigs."""
    names = pd.Index([f"S{number}" for number in range(size.samples)], name="sample_id")
    covariates = pd.DataFrame(np.random.default_rng(0).standard_normal((size.samples, COVARIATES)), names)
    covariates.add_prefix("PC").to_csv(out / "covariates.tsv", sep="\t")
    starts = range(0, size.variants, CONTIG_CALLS // size.samples)
    anchors = ((np.arange(size.genes) + 0.5) * size.variants / size.genes).astype(int)

    def write(contig: int) -> Path:
        start, stop = starts[contig], min(starts[contig] + starts.step, size.variants)
        genes = range(*np.searchsorted(anchors, [start, stop]))
        places = {f"{('null', 'eqtl')[gene % 2]}{gene}": anchors[gene] - start for gene in genes}
        write_contig(out, contig + 1, stop - start, places, covariates)
        return out / f"chr{contig + 1}"

    with (
        ordered_map(write, range(len(starts)), cores) as written,
        (out / "expression.tsv").open("w") as whole,
    ):
        stems = list(written)
        for stem in stems:
            whole.writelines(stem.with_suffix(".genes").read_text().splitlines(True)[stem != stems[0] :])
    return stems


def write_kinship(out: Path, samples: int) -> Path:
    """Write families of siblings, with the noise of an estimate from markers so that the matrix is dense."""
    rng, family = np.random.default_rng(2), np.arange(samples) // FAMILY
    with (out / "kinship.grm.bin").open("wb") as file:
        for row in range(samples):
            relatedness = 0.5 * (family[: row + 1] == family[row]) + 0.5 * (np.arange(row + 1) == row)
            file.write(
                (relatedness + 0.1 * samples**-0.5 * rng.standard_normal(row + 1)).astype("<f4").tobytes()
            )
    (out / "kinship.grm.id").write_text("".join(f"0\tS{row}\n" for row in range(samples)))
    return out / "kinship.grm.bin"


def run_mobs(out: Path, stems: list[Path], cores: int, *options: object) -> Run:
    inputs = [
        out / "expression.tsv",
        *(f"{stem}.bed" for stem in stems),
        "--covariates",
        out / "covariates.tsv",
    ]
    options += ("--transform", "rank-normal", "--threads", cores, "-o", out / "study")
    return measure([[*MOBS, "cis", *inputs, *options]], out / "study.log"), load_study(out / "study").P_GENE


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--out", type=Path, default="out/benchmark-study", help="for the inputs and results")
    parser.add_argument("--data", help=argparse.SUPPRESS)  # `make benchmark` gives it to every script
    parser.add_argument("--size", choices=SIZES, default="whole", help=f"one of {SIZES}")
    for name in Size._fields:
        parser.add_argument(f"--{name}", type=int, help="how many, in place of those of --size")
    parser.add_argument("--kinship", action="store_true", help="also run with a kinship matrix")
    parser.add_argument("--quasar", type=Path, metavar="PROGRAM", help="quasar's executable")
    parser.add_argument("--cores", type=int, default=granted_threads(), help="how many")
    arguments = parser.parse_args()
    out, cores = arguments.out, arguments.cores
    size = Size(
        *(getattr(arguments, name) or usual for name, usual in SIZES[arguments.size]._asdict().items())
    )
    out.mkdir(parents=True, exist_ok=True)
    stems = write_study(out, size, cores)
    runs = {"mobs cis": run_mobs(out, stems, cores)}
    if arguments.kinship:
        runs["mobs cis --kinship"] = run_mobs(
            out, stems, cores, "--kinship", write_kinship(out, size.samples)
        )
    if arguments.quasar:
        parts = [(stem, stem.with_suffix(".genes")) for stem in stems]
        runs["quasar"] = run_quasar(arguments.quasar, parts, out / "covariates.tsv", cores)
    rows = {}
    for name, (cost, p) in runs.items():
        found = p.index[q_values(p.to_numpy()) <= 0.05]
        counts = {"eGenes": len(found), "false eGenes": found.str.startswith("null").sum()}
        rows[name] = size._asdict() | {"cores": cores} | cost._asdict() | counts
    table = pd.DataFrame(rows.values(), list(rows)).round(1)
    table.to_csv(out / "benchmark.tsv", sep="\t", index_label="run")
    print(table.to_string())


if __name__ == "__main__":
    main()

"""Time `mobs cis` on a simulated whole study. At the default size its PLINK files take 1.5 GB."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure

from mobs_cli.runtime.workers import granted_threads, ordered_map
from mobs_cli.simulate.genome import draw_alleles
from mobs_cli.stats.bayes_factors.patterns import pack

SPACING, CONTIG_VARIANTS, ROWS_AT_ONCE = 300, 500_000, 10_000
"""So ten million variants make a genome of 3 Gb, with 6,667 of them in a window."""
COVARIATES, EFFECT = 20, 0.5
BED_MAGIC, BED_CODES = b"\x6c\x1b\x01", np.array([3, 2, 0], np.int8)


def write_study(out: Path, genes: int, variants: int, samples: int, threads: int) -> None:
    """Frequencies are even in their logarithm from 1% to 50%. Every other gene has an eQTL beside it."""
    names = [f"S{number}" for number in range(samples)]
    covariates = np.random.default_rng(0).standard_normal((COVARIATES, samples))
    anchors = ((np.arange(genes) + 0.5) * variants / genes).astype(int)

    def place(variant: int) -> tuple[int, int]:
        return variant // CONTIG_VARIANTS + 1, (variant % CONTIG_VARIANTS + 1) * SPACING

    def part(start: int) -> tuple[bytes, bytes, bytes]:
        rng, stop = np.random.default_rng([1, start]), min(start + ROWS_AT_ONCE, variants)
        frequencies = np.exp(rng.uniform(np.log(0.01), np.log(0.5), stop - start))
        alleles = draw_alleles(frequencies, 2 * samples, rng).view(np.int8)
        calls = alleles[:, :samples] + alleles[:, samples:]
        common, rows = np.flatnonzero(frequencies > 0.2), []
        for gene in range(*np.searchsorted(anchors, [start, stop])):
            y = rng.standard_normal(samples) + 0.2 * rng.standard_normal(COVARIATES) @ covariates
            y += gene % 2 * EFFECT * calls[common[np.abs(common + start - anchors[gene]).argmin()]]
            chrom, position = place(anchors[gene])
            cells = [chrom, position - 1, position, f"{('null', 'eqtl')[gene % 2]}{gene}", *y.round(3)]
            rows.append("\t".join(map(str, cells)) + "\n")
        sites = (f"{c}\tv{v}\t0\t{p}\tA\tG\n" for v in range(start, stop) for c, p in [place(v)])
        packed = pack(BED_CODES[calls]).view(np.uint8)[:, : -(-samples // 4)]
        return packed.tobytes(), "".join(sites).encode(), "".join(rows).encode()

    with (
        (out / "genotypes.bed").open("wb") as bed,
        (out / "genotypes.bim").open("wb") as bim,
        (out / "expression.tsv").open("wb") as expression,
        ordered_map(part, range(0, variants, ROWS_AT_ONCE), threads) as parts,
    ):
        bed.write(BED_MAGIC)
        expression.write("\t".join(["#chr", "start", "end", "gene", *names]).encode() + b"\n")
        for found in parts:
            for file, data in zip((bed, bim, expression), found, strict=True):
                file.write(data)
    table = pd.DataFrame(covariates.T, names).add_prefix("PC")
    table.to_csv(out / "covariates.tsv", sep="\t", index_label="sample")
    (out / "genotypes.fam").write_text("".join(f"0 {name} 0 0 0 -9\n" for name in names))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--out", type=Path, default="out/benchmark-study", help="for the inputs and results")
    parser.add_argument("--genes", type=int, default=20_000, help="how many")
    parser.add_argument("--variants", type=int, default=10_000_000, help="how many")
    parser.add_argument("--samples", type=int, default=500, help="how many")
    parser.add_argument("--cores", type=int, default=granted_threads(), help="how many")
    arguments = parser.parse_args()
    out, sizes = arguments.out, {name: getattr(arguments, name) for name in ("genes", "variants", "samples")}
    out.mkdir(parents=True, exist_ok=True)
    write_study(out, **sizes, threads=arguments.cores)
    inputs = [out / "expression.tsv", out / "genotypes.bed", "--covariates", out / "covariates.tsv"]
    options = ["--transform", "rank-normal", "--threads", arguments.cores, "-o", out / "study"]
    cost = measure([[*MOBS, "cis", *inputs, *options]], out / "study.log")
    genes = pd.read_csv(out / "study.genes.tsv", sep="\t", index_col=0)
    found = genes.index[genes.Q_VALUE <= 0.05]
    counts = {"eGenes": len(found), "false eGenes": found.str.startswith("null").sum()}
    table = pd.DataFrame([sizes | {"cores": arguments.cores} | cost._asdict() | counts]).round(1)
    table.to_csv(out / "benchmark.tsv", sep="\t", index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()

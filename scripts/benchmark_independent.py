"""Time `mobs trans --independent` on a real cross, and on null genes beside a run without it.

The null genes use the cross's genotypes if it is given, and else as many simulated variants.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from common import script_parser
from trans_validation.files import sample_names, write_plink

SAMPLES, VARIANTS, SPACING = 1008, 11_623, 100_000
MOST_SECONDS, MOST_RATIO = 60, 1.5


def genotype_words(cross: Path | None, out: Path, variants: int) -> tuple[list[object], list[str]]:
    """Give the command's words for the genotypes, and their samples."""
    if cross:
        samples = list(pd.read_csv(cross / "genotypes.tsv.gz", sep="\t", index_col=0, nrows=0))
        return [cross / "genotypes.tsv.gz", "--variant-positions", cross / "markers.tsv"], samples
    calls = np.random.default_rng(0).binomial(2, 0.3, (variants, SAMPLES)).astype(np.int8)
    return [write_plink(out / "calls.bed", calls, SPACING)], sample_names(SAMPLES)


def main() -> None:
    parser = script_parser(__doc__, "out/benchmark-independent")
    parser.add_argument("--cross", type=Path, metavar="FOLDER", help="the cross that docs/cross.md describes")
    parser.add_argument("--genes", type=int, default=10_000, help="null genes")
    parser.add_argument("--cores", type=int, default=2, help="for each run")
    arguments = parser.parse_args()
    out, (genes, variants) = arguments.out, (50, 200) if arguments.tiny else (arguments.genes, VARIANTS)
    out.mkdir(parents=True, exist_ok=True)
    genotypes, samples = genotype_words(arguments.cross, out, variants)
    if not (null := out / f"null-{genes}-{samples[0]}.tsv").exists():
        values = np.random.default_rng(1).standard_normal((genes, len(samples))).round(4)
        pd.DataFrame(values, columns=samples).add_prefix("g", axis=0).to_csv(
            null, sep="\t", index_label="gene"
        )
    runs = {"null genes": [null, "--min-distance", 0], "null genes, --independent": [null, "--independent"]}
    if arguments.cross:
        runs["the cross's traits, --independent"] = [arguments.cross / "traits.tsv.gz", "--independent"]
    costs = {
        name: measure(
            [
                [
                    *MOBS,
                    "trans",
                    table,
                    *genotypes,
                    *flags,
                    "--threads",
                    arguments.cores,
                    "-o",
                    out / f"run{number}",
                ]
            ],
            out / f"run{number}.log",
        )
        for number, (name, (table, *flags)) in enumerate(runs.items())
    }
    print(pd.DataFrame(costs.values(), list(costs)).round(1).to_string())
    plain, independent, *traits = costs.values()
    ratio = independent.wall_s / plain.wall_s
    print(
        f"--independent takes {ratio:.2f} times the time, and {independent.cpu_s / plain.cpu_s:.2f} the CPU"
    )
    if not arguments.tiny and (ratio > MOST_RATIO or any(cost.wall_s > MOST_SECONDS for cost in traits)):
        sys.exit(f"benchmark_independent: missed: the targets are {MOST_RATIO} times, and {MOST_SECONDS} s")


if __name__ == "__main__":
    main()

"""Time --soft-calls beside the rounded scan of the same file, and check that its memory is flat."""

import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from benchmarking.inputs import run
from benchmarking.measure import MOBS, alternately, measure
from common import script_parser

MOST_TIMES_SLOWER = 3
MOST_GROWTH = 1.25
# By name: the file, and the flags of both scans.
INPUTS = {
    "VCF.gz, GT against GP": ("genotypes.vcf.gz", ""),
    "VCF.gz, GP": ("genotypes.vcf.gz", "--field GP"),
    "VCF.gz, DS": ("genotypes.vcf.gz", "--field DS"),
    "BGEN": ("genotypes.bgen", ""),
    ".pgen": ("genotypes.pgen", ""),
}


def make_study(folder: Path, variants: int) -> None:
    """Every call of every variant is uncertain, which is the slowest case."""
    if (folder / "mean.npz").exists():
        return
    run(*MOBS, "simulate", "-o", folder, "--variants", variants, "--imputation-r2", 0.8, "--quiet")
    export = ("--make-pgen", "--export", "bgen-1.2", "bits=8", "ref-first", "id-paste=iid")
    run("plink2", "--vcf", folder / "genotypes.vcf.gz", "dosage=DS", *export, "--out", folder / "genotypes")
    expression = folder / "expression.bed"
    run(*MOBS, "fit-baseline", expression, "--gene", "mean", "-o", folder / "mean.npz", "--quiet")


def timings(folder: Path, commands: list[str], threads: int, repeats: int) -> Iterator[dict[str, object]]:
    log = folder / "log.txt"
    for command in commands:
        response = folder / ("mean.npz" if command == "screen" else "expression.bed")
        for name, (file, flags) in INPUTS.items():
            if command != "screen" and name != ".pgen":  # the quickest to read, so its ratio is the highest
                continue
            rounded = [*MOBS, command, response, folder / file, *flags.split(), "-o", folder / "result"]
            rounded += ["--threads", threads]
            hard, soft = alternately([rounded, [*rounded, "--soft-calls"]], log, repeats)
            row = {"command": command, "input": name, "rounded_s": hard.wall_s, "soft_s": soft.wall_s}
            row |= {"ratio": soft.wall_s / hard.wall_s, "cpu_ratio": soft.cpu_s / hard.cpu_s}
            row |= {"rounded_mb": hard.peak_mb, "soft_mb": soft.peak_mb}
            if command == "screen" and name == ".pgen":
                half = [*rounded, "--soft-calls", "--region", first_half(folder)]
                row["half_mb"] = measure([half], log).peak_mb
            yield row


def first_half(folder: Path) -> str:
    contigs = pd.read_csv(folder / "genotypes.pvar", sep="\t", comment="#", header=None, dtype=str)[
        0
    ].unique()
    return ",".join(contigs[: -(-len(contigs) // 2)])


def main() -> None:
    parser = script_parser(__doc__, "out/predictors", tiny=False)
    parser.add_argument("--variants", type=int, default=100_000, help="how many to simulate")
    parser.add_argument("--commands", nargs="+", default=["screen", "cis", "trans"], help="which to time")
    parser.add_argument("--threads", type=int, default=2, help="for every run")
    parser.add_argument("--repeats", type=int, default=3, help="the median run is reported")
    arguments = parser.parse_args()
    folder = arguments.out / f"imputed-{arguments.variants}"
    make_study(folder, arguments.variants)
    table = pd.DataFrame(timings(folder, arguments.commands, arguments.threads, arguments.repeats))
    table.to_csv(arguments.out / "times.tsv", sep="\t", index=False, float_format="%.4g")
    print(table.round(2).to_string(index=False))
    if table.ratio.max() > MOST_TIMES_SLOWER:
        sys.exit(f"error: soft calls take over {MOST_TIMES_SLOWER} times as long as rounded ones")
    if "half_mb" in table and (table.soft_mb > MOST_GROWTH * table.half_mb).any():
        sys.exit("error: memory grows with the number of variants")


if __name__ == "__main__":
    main()

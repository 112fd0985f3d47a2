"""Screen GEUVADIS chr22 for a gene with a known eQTL, as measured and with its expression permuted."""

import gzip
import random
import subprocess
import sys
from pathlib import Path

import pandas as pd
from common import EXPRESSION, GENOTYPES, KNOWN_EGENE, script_parser

QTLTOOLS_LEAD = 42_466_509


def screen(expression: Path, genotypes: Path, stem: Path) -> pd.DataFrame:
    for words in (
        ["fit-baseline", expression, "--gene", KNOWN_EGENE, "-o", f"{stem}.npz"],
        ["screen", f"{stem}.npz", genotypes, "-o", f"{stem}.tsv.gz"],
    ):
        print("$ mobs", *words, flush=True)
        if subprocess.run([sys.executable, "-m", "mobs_cli", *words]).returncode:
            sys.exit(1)
    return pd.read_csv(f"{stem}.tsv.gz", sep="\t")


def write_permuted(expression: Path, target: Path) -> Path:
    with gzip.open(expression, "rt") as file:
        header = file.readline()
        row = next(line for line in file if f"\t{KNOWN_EGENE}\t" in line).split()
    values = random.Random(1).sample(row[6:], len(row) - 6)
    target.write_text(header + "\t".join(row[:6] + values) + "\n")
    return target


def main() -> None:
    parser = script_parser(__doc__, "out/geuvadis", tiny=False)
    arguments = parser.parse_args()
    out, genotypes = arguments.out, arguments.data / GENOTYPES
    out.mkdir(parents=True, exist_ok=True)
    expression = arguments.data / EXPRESSION
    real = screen(expression, genotypes, out / "real").nlargest(5, "LOG10_BF")
    lowest = screen(
        write_permuted(expression, out / "permuted.bed"), genotypes, out / "permuted"
    ).P_NULL.min()
    best = real.iloc[0]
    distance = abs(best.POS - QTLTOOLS_LEAD)
    print(
        "\n" + real[["ID", "N0", "N1", "N2", "P_NULL", "LOG10_BF", "BETA", "P_LINEAR"]].to_string(index=False)
    )
    print(f"\nThe best variant lies {distance:,} bp from QTLtools' lead SNP, chr22:{QTLTOOLS_LEAD}.")
    print(f"With the expression permuted, the lowest P_NULL is {lowest:.3g}.")
    if distance > 100_000 or best.P_NULL >= 1e-6 or lowest < 0.05:
        sys.exit("error: expected P_NULL under 1e-6 within 100 kb, and none under 0.05 when permuted")


if __name__ == "__main__":
    main()

"""Time and memory of `mobs screen` on tables of genotypes, beside `plink2 --glm`, on an idle machine."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
from benchmarking.measure import MOBS, alternately
from common import EXPRESSION, GENOTYPES, KNOWN_EGENE, script_parser

from mobs_cli import load_baseline

THREADS = ("--threads", 2)


def run(*words: object) -> None:
    if (done := subprocess.run(list(map(str, words)), capture_output=True, text=True)).returncode:
        sys.exit(f"error: {' '.join(map(str, words))} failed: {done.stderr}")


def main() -> None:
    arguments = script_parser(__doc__, "out/benchmark-tables").parse_args()
    out: Path = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    expression, vcf, gene = arguments.data / EXPRESSION, arguments.data / GENOTYPES, KNOWN_EGENE
    if arguments.tiny:
        run(*MOBS, "simulate", "--samples", 60, "--variants", 200, "-o", out)
        expression, vcf, gene = out / "expression.bed", out / "genotypes.vcf.gz", "mean"
    run(*MOBS, "fit-baseline", expression, "--gene", gene, "-o", out / "baseline.npz")
    baseline = load_baseline(out / "baseline.npz")
    pd.Series(baseline.response.y, baseline.samples, name="y").to_csv(
        out / "y.txt", sep="\t", index_label="#IID"
    )
    plink2 = ["plink2", *THREADS, "--memory", 2000, "--out", out / "g"]
    run(*plink2, "--vcf", vcf, "--make-just-fam", "--export", "Av")
    run(*plink2, "--vcf", vcf, "--export", "A", "include-alt", "--make-just-bim")

    def screen(name: str, *inputs: object) -> list[object]:
        return [*MOBS, "screen", out / "baseline.npz", *inputs, *THREADS, "-o", out / f"{name}.tsv"]

    # plink2 reads a .traw as a dosage file, and cannot read a .raw.
    columns = ["id-delim=_", "skip0=1", "skip1=2", "chr-col-num=1", "pos-col-num=4", "ref-first"]
    reading = ["--import-dosage", out / "g.traw", *columns, "--fam", out / "g.fam"]
    commands = {
        "plink2, .traw": [*plink2, *reading, "--pheno", out / "y.txt", "--glm", "allow-no-covars"],
        "mobs, .traw": screen("traw", out / "g.traw"),
        "mobs, .raw": screen("raw", out / "g.raw", "--variant-positions", out / "g.bim"),
        "mobs, VCF": screen("vcf", vcf),
    }
    costs = alternately(list(commands.values()), out / "log", 1 if arguments.tiny else 3)
    table = pd.DataFrame(costs, list(commands))
    table["times_plink2"] = table.wall_s / table.wall_s.iloc[0]
    table.round(2).to_csv(out / "tables.tsv", sep="\t", index_label="run")
    print(table.round(2).to_string())
    vcf_rows, *others = (pd.read_csv(out / f"{name}.tsv", sep="\t") for name in ("vcf", "traw", "raw"))
    same = ["POS", "REF", "ALT", "N0", "N1", "N2", "P_NULL", "BETA"]
    if not all(rows[same].equals(vcf_rows[same]) for rows in others):
        sys.exit("error: the tables do not give the VCF's results")


if __name__ == "__main__":
    main()

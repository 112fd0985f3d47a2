"""Run `QTLtools cis --normal --permute 1000` and `mobs cis` in turn on equal cores, and compare them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from cis_validation.study import Files, real_files, simulated_files
from common import script_parser

from mobs_cli.formats.results.genes import read_gene_table
from mobs_cli.model.association.significance import q_values

FDR = 0.05


def run_qtltools(files: Files, out: Path, cores: int) -> dict[str, float]:
    """It has no threads, so each core takes one of its chunks."""
    inputs = ["--bed", files.expression, "--vcf", files.genotypes, "--cov", files.covariates]
    parts = [out / f"qtltools.{chunk}.txt" for chunk in range(1, cores + 1)]
    command = ["QTLtools", "cis", *inputs, "--normal", "--permute", 1000, "--seed", 1]
    chunks = [[*command, "--chunk", chunk, cores, "--out", part] for chunk, part in enumerate(parts, 1)]
    cost = measure(chunks, out / "qtltools.log")._asdict()
    (out / "qtltools.txt").write_text("".join(part.read_text() for part in parts))
    (out / "qtltools.json").write_text(json.dumps(cost))
    return cost


def run_mobs(files: Files, out: Path, cores: int) -> dict[str, float]:
    inputs = [files.expression, files.genotypes, "--covariates", files.covariates]
    options = ["--transform", "rank-normal", "--threads", cores, "-o", out / "mobs"]
    return measure([[*MOBS, "cis", *inputs, *options]], out / "mobs.log")._asdict()


def for_qtltools(files: Files) -> Files:
    """The simulated study as QTLtools wants it: six leading columns, and indexes."""
    header, *rows = (line.split("\t", 4) for line in files.expression.read_text().splitlines())
    lines = [[*header[:4], "gid", "strand", header[4]], *([*row[:4], ".", "+", row[4]] for row in rows)]
    files.expression.write_text("".join("\t".join(cells) + "\n" for cells in lines))
    bed = Path(f"{files.expression}.gz")
    for command in (["bgzip", files.expression], ["tabix", "-p", "bed", bed], ["tabix", files.genotypes]):
        subprocess.run([command[0], "-f", *command[1:]], check=True)
    return files._replace(expression=bed)


def compare(out: Path) -> pd.DataFrame:
    """`mobs cis`'s tested genes, with QTLtools' p-value (its last column) and q-value."""
    ours = pd.DataFrame(row for row in read_gene_table(str(out / "mobs.genes.tsv")) if row.tested)
    theirs = pd.read_csv(out / "qtltools.txt", sep=" ", header=None, index_col=0).iloc[:, -1].dropna()
    theirs = pd.DataFrame({"qtltools_p": theirs, "qtltools_q": q_values(theirs.to_numpy())})
    return ours.set_index("gene").join(theirs, how="outer")


def report(costs: dict[str, dict[str, float]], genes: pd.DataFrame, out: Path) -> None:
    ours, theirs = genes["q_value"] <= FDR, genes["qtltools_q"] <= FDR
    table = pd.DataFrame(costs).T.round(1)
    table["eGenes"] = [theirs.sum(), ours.sum()]
    table["found by it alone"] = [np.sum(theirs & ~ours), np.sum(ours & ~theirs)]
    table.to_csv(out / "benchmark.tsv", sep="\t", index_label="tool")
    genes[ours != theirs].sort_values("p_gene").to_csv(out / "differences.tsv", sep="\t", index_label="gene")
    print(table.to_string())
    print(
        f"\nBoth find {np.sum(ours & theirs)} at {FDR:.0%} FDR. The others are in {out / 'differences.tsv'}."
    )
    for column in ("p_gene_linear", "p_gene_mobs"):
        print(f"{column.upper()} alone finds {np.sum(q_values(genes[column].dropna().to_numpy()) <= FDR)}.")


def main() -> None:
    parser = script_parser(__doc__, "out/benchmark-cis")
    parser.add_argument("--cores", type=int, default=1, help="for each tool")
    parser.add_argument("--reuse-qtltools", action="store_true", help="take its last run from --out")
    arguments = parser.parse_args()
    out, cores = arguments.out, max(arguments.cores, 1)
    if not arguments.reuse_qtltools and not shutil.which("QTLtools"):
        sys.exit("benchmark_cis: error: QTLtools is not on PATH: install Debian's qtltools")
    try:
        out.mkdir(parents=True, exist_ok=True)
        files = (
            for_qtltools(simulated_files(out / "simulated")) if arguments.tiny else real_files(arguments.data)
        )
        cached = arguments.reuse_qtltools and json.loads((out / "qtltools.json").read_text())
        costs = {
            "QTLtools cis": cached or run_qtltools(files, out, cores),
            "mobs cis": run_mobs(files, out, cores),
        }
        report(costs, compare(out), out)
    except OSError as error:
        sys.exit(f"benchmark_cis: error: {error}")


if __name__ == "__main__":
    main()

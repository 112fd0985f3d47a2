"""Run `mobs cis`, tensorQTL and QTLtools in turn on equal cores, with rank-normal and 1,000 permutations."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, Cost, measure
from cis_validation.study import Files, load_chromosome, real_files, simulated_files
from common import script_parser

from mobs_cli import load_study
from mobs_cli.errors import MobsError
from mobs_cli.stats.association.significance import q_values
from mobs_cli.stats.null.adjust import rank_normal

FDR = 0.05
OURS, TENSORQTL, QTLTOOLS = "mobs cis", "tensorQTL", "QTLtools cis"
MOST_TIME, MOST_MB = 0.5, 600
"""What `mobs cis` may take: a share of tensorQTL's wall time, and memory."""

Run = tuple[Cost, pd.Series]
"""With each gene's p-value."""


def run_mobs(files: Files, out: Path, cores: int) -> Run:
    inputs = [files.expression, files.genotypes, "--covariates", files.covariates]
    options = ["--transform", "rank-normal", "--threads", cores, "-o", out / "mobs"]
    cost = measure([[*MOBS, "cis", *inputs, *options]], out / "mobs.log")
    genes = load_study(out / "mobs").query("SKIPPED == '.'")
    for column in ("P_GENE_LINEAR", "P_GENE_MOBS"):
        print(f"{column} alone finds {np.sum(q_values(genes[column].to_numpy()) <= FDR)} eGenes.")
    return cost, genes.P_GENE


def run_tensorqtl(files: Files, out: Path, cores: int, python: Path) -> Run:
    study = load_chromosome(files, tiny=False, threads=1)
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
    program = Path(__file__).parent / "cis_validation" / "run_tensorqtl.py"
    cost = measure([[python, "-P", program, out, cores]], out / "tensorqtl.log")
    print(f"tensorQTL's map_cis alone takes {(out / 'tensorqtl.seconds').read_text()} s.")
    return cost, pd.read_csv(out / "tensorqtl.tsv", sep="\t", index_col=0).pval_beta.dropna()


def run_qtltools(files: Files, out: Path, cores: int) -> Run:
    """It has no threads, so each core takes one of its chunks. Its last column is the gene's p-value."""
    inputs = ["--bed", files.expression, "--vcf", files.genotypes, "--cov", files.covariates]
    parts = [out / f"qtltools.{chunk}.txt" for chunk in range(1, cores + 1)]
    command = ["QTLtools", "cis", *inputs, "--normal", "--permute", 1000, "--seed", 1]
    chunks = [[*command, "--chunk", chunk, cores, "--out", part] for chunk, part in enumerate(parts, 1)]
    cost = measure(chunks, out / "qtltools.log")
    tables = (pd.read_csv(part, sep=" ", header=None, index_col=0) for part in parts)
    return cost, pd.concat(tables).iloc[:, -1].dropna()


def for_qtltools(files: Files) -> Files:
    """The simulated study as QTLtools wants it: six leading columns, and indexes."""
    header, *rows = (line.split("\t", 4) for line in files.expression.read_text().splitlines())
    lines = [[*header[:4], "gid", "strand", header[4]], *([*row[:4], ".", "+", row[4]] for row in rows)]
    files.expression.write_text("".join("\t".join(cells) + "\n" for cells in lines))
    bed = Path(f"{files.expression}.gz")
    for command in (["bgzip", files.expression], ["tabix", "-p", "bed", bed], ["tabix", files.genotypes]):
        subprocess.run([command[0], "-f", *command[1:]], check=True)
    return files._replace(expression=bed)


def report(runs: dict[str, Run], out: Path) -> pd.DataFrame:
    q = pd.DataFrame({name: pd.Series(q_values(p.to_numpy()), p.index) for name, (_, p) in runs.items()})
    table, found = pd.DataFrame([cost for cost, _ in runs.values()], list(runs)), q <= FDR
    table["mobs' share of its time"] = table.wall_s[OURS] / table.wall_s
    table["eGenes"], table["that mobs lacks"] = found.sum(), found[~found[OURS]].sum()
    table.to_csv(out / "benchmark.tsv", sep="\t", index_label="tool", float_format="%.2f")
    disputed = q[found.any(axis=1) & ~found.all(axis=1)].sort_values(OURS)
    disputed.to_csv(out / "differences.tsv", sep="\t", index_label="gene", float_format="%.3g")
    print(table.round(2).to_string())
    print(f"The q-values of the {len(disputed)} genes that they differ on are in {out / 'differences.tsv'}.")
    return table


def main() -> None:
    parser = script_parser(__doc__, "out/benchmark-cis")
    parser.add_argument("--cores", type=int, default=1, help="for each tool")
    parser.add_argument("--tensorqtl", type=Path, metavar="PYTHON", help="a Python that has tensorQTL")
    parser.add_argument("--no-qtltools", action="store_true", help="leave out the slowest")
    arguments = parser.parse_args()
    out, cores = arguments.out, max(arguments.cores, 1)
    if not arguments.no_qtltools and not shutil.which("QTLtools"):
        sys.exit("benchmark_cis: error: QTLtools is not on PATH: install it, or give --no-qtltools")
    try:
        out.mkdir(parents=True, exist_ok=True)
        files = (
            for_qtltools(simulated_files(out / "simulated")) if arguments.tiny else real_files(arguments.data)
        )
        runs = {OURS: run_mobs(files, out, cores)}
        if arguments.tensorqtl:
            runs[TENSORQTL] = run_tensorqtl(files, out, cores, arguments.tensorqtl)
        else:
            print("tensorQTL is left out: give --tensorqtl.")
        if not arguments.no_qtltools:
            runs[QTLTOOLS] = run_qtltools(files, out, cores)
        table = report(runs, out)
    except (MobsError, OSError) as error:
        sys.exit(f"benchmark_cis: error: {error}")
    if not arguments.tiny and table.wall_s[OURS] > MOST_TIME * table.wall_s.get(TENSORQTL, np.inf):
        sys.exit("benchmark_cis: missed: mobs takes over half of tensorQTL's time")
    if cores <= 2 and table.peak_mb[OURS] > MOST_MB:
        sys.exit(f"benchmark_cis: missed: mobs takes over {MOST_MB} MB")


if __name__ == "__main__":
    main()

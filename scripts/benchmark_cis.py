"""Run `mobs cis` in its usual forms, then quasar, tensorQTL and QTLtools, in turn and on equal cores."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from cis_validation.peers import Run, quasar_on_chromosome, run_qtltools, run_tensorqtl, write_genes
from cis_validation.study import Chromosome, Files, load_chromosome, real_files, simulated_files
from common import script_parser

from mobs_cli import load_study
from mobs_cli.errors import MobsError
from mobs_cli.stats.association.significance import q_values

FDR, MISSING_SHARE, MOST_MB = 0.05, 0.02, 600
PLAIN, MISSING = "rank-normal", "2% missing"
RANKED = ["--transform", "rank-normal"]
FORMS = {
    PLAIN: RANKED,
    "--sumstats": [*RANKED, "--sumstats"],
    MISSING: RANKED,
    "--soft-calls": [*RANKED, "--soft-calls"],
    "no transform": [],
}
TARGETS = {
    "--sumstats": ("quasar", 0.7),
    MISSING: (PLAIN, 2),
    "--soft-calls": (PLAIN, 2),
    "no transform": (PLAIN, 3),
    PLAIN: ("tensorQTL", 0.15),
}
"""Each form may take at most this multiple of another run's wall time."""


def run_mobs(form: str, files: Files, study: Chromosome, out: Path, cores: int) -> Run:
    expression, stem = files.expression, out / f"mobs{list(FORMS).index(form)}"
    if form == MISSING:
        gaps = np.random.default_rng(0).random(study.expression.shape) < MISSING_SHARE
        places, expression = study.positions, out / "missing.bed"
        write_genes(expression, places.chrom.to_numpy(), places.pos.to_numpy(), study.expression.mask(gaps))
    inputs = [expression, files.genotypes, "--covariates", files.covariates]
    cost = measure([[*MOBS, "cis", *inputs, *FORMS[form], "--threads", cores, "-o", stem]], out / "mobs.log")
    genes = load_study(stem).dropna(subset="P_GENE")
    for column in ("P_GENE_LINEAR", "P_GENE_MOBS") if form == PLAIN else ():
        print(f"{column} alone finds {np.sum(q_values(genes[column].to_numpy()) <= FDR)} eGenes.")
    return cost, genes.P_GENE


def for_qtltools(files: Files) -> Files:
    """Give the simulated study the six leading columns and the indexes that QTLtools wants."""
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
    table["eGenes"], table[f"that {PLAIN} lacks"] = found.sum(), found[~found[PLAIN]].sum()
    table = table.join(pd.DataFrame(TARGETS.values(), list(TARGETS), ["against", "at most"]))
    table["ratio"] = table.wall_s / table.against.map(table.wall_s)
    table.to_csv(out / "benchmark.tsv", sep="\t", index_label="run", float_format="%.3f")
    tools = [PLAIN, *(name for name in runs if name not in FORMS)]
    disputed = q.loc[found[tools].any(axis=1) & ~found[tools].all(axis=1), tools].sort_values(PLAIN)
    disputed.to_csv(out / "differences.tsv", sep="\t", index_label="gene", float_format="%.3g")
    print(table.round(3).to_string(na_rep=""))
    print(f"The q-values of the {len(disputed)} genes that the tools differ on are in {out}/differences.tsv.")
    return table


def main() -> None:
    parser = script_parser(__doc__, "out/benchmark-cis")
    parser.add_argument("--cores", type=int, default=1, help="for each tool")
    parser.add_argument("--quasar", type=Path, metavar="PROGRAM", help="quasar's executable")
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
        study = load_chromosome(files, arguments.tiny, cores)
        runs = {form: run_mobs(form, files, study, out, cores) for form in FORMS}
        for name, run in (("quasar", quasar_on_chromosome), ("tensorQTL", run_tensorqtl)):
            if program := getattr(arguments, name.lower()):
                runs[name] = run(program, study, out, cores)
            else:
                print(f"{name} is left out: give --{name.lower()}.")
        if not arguments.no_qtltools:
            runs["QTLtools"] = run_qtltools(files, out, cores)
        table = report(runs, out)
    except (MobsError, OSError) as error:
        sys.exit(f"benchmark_cis: error: {error}")
    slow = table[table.ratio > table["at most"]]
    missed = [f"{form} takes {row.ratio:.2f} times as long as {row.against}" for form, row in slow.iterrows()]
    if cores <= 2 and table.peak_mb[PLAIN] > MOST_MB:
        missed.append(f"{PLAIN} takes over {MOST_MB} MB")
    if missed and not arguments.tiny:
        sys.exit("\n".join(f"benchmark_cis: missed: {bound}" for bound in missed))


if __name__ == "__main__":
    main()

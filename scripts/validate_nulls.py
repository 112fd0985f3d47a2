"""Cohorts with no genetic effect give no hits and uniform gene p-values, and real effects are still found."""

import logging
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import script_parser
from null_validation import mice, null, power
from null_validation.cohorts import COHORTS

from mobs_cli.runtime.workers import granted_threads, ordered_map

SAMPLES = (12, 20, 60, 450, 2000)
VARIANTS = 2000
# The checks hold however well the chains mix, so a short schedule buys more genes.
SCHEDULE = {"draws": 32, "burn_in": 100, "thin": 10}
PARTS = ("hits", "genes", "power", "mice")


def main() -> None:
    parser = script_parser(__doc__, "out/nulls")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="what to measure")
    parser.add_argument(
        "--cohorts", nargs="+", choices=COHORTS, default=list(COHORTS), help="which to simulate"
    )
    parser.add_argument("--genes", type=int, default=8, help="for each cohort, size and transform")
    parser.add_argument(
        "--mice", type=Path, default="/usr/share/doc/gemma/example", help="from Debian's gemma-doc"
    )
    parser.add_argument("--threads", type=int, default=granted_threads(), help="cores to use")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    genes, samples, variants = (1, (24,), 100) if arguments.tiny else (arguments.genes, SAMPLES, VARIANTS)
    failures: list[str] = []

    def each(work, cases):
        with ordered_map(work, cases, arguments.threads) as results:
            return list(results)

    def report(name: str, table: pd.DataFrame, failed: list[str]) -> None:
        table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index=False, float_format="%.4g")
        print(table.to_string(index=False, float_format="%.4g"), end="\n\n", flush=True)
        failures.extend(failed)

    def cohort_rows(case, work):
        name, n = case
        cohort = COHORTS[name](n, variants, np.random.default_rng([list(COHORTS).index(name), n]))
        return work(name, cohort, genes, SCHEDULE)

    cases = [(name, n) for name in arguments.cohorts for n in samples]
    if "hits" in arguments.parts:
        rows = each(lambda case: cohort_rows(case, null.screened), cases)
        report("hits", *null.hit_table(pd.concat(rows), arguments.out))
    if "genes" in arguments.parts:
        rows = each(lambda case: cohort_rows(case, null.gene_p_values), cases)
        report("genes", *null.gene_table(pd.concat(rows), arguments.out))
    if "power" in arguments.parts:
        planted = [
            (effect, number) for effect in power.SIZES for number in range(1 if arguments.tiny else 5 * genes)
        ]
        report("power", *power.summarise(each(lambda case: power.one_gene(case, SCHEDULE), planted)))
    if "mice" in arguments.parts and not arguments.tiny:
        if not (shutil.which("gemma") and arguments.mice.is_dir()):
            sys.exit(
                "error: the mice need Debian's gemma and gemma-doc: install them, or drop that from --parts"
            )
        genotypes, trait, kinship = mice.load(arguments.mice, arguments.out)
        report("mice", *mice.against_gemma(genotypes, trait, kinship, arguments.out, SCHEDULE))
        cohort = mice.null_cohort(genotypes, kinship)
        report("mice-hits", *null.hit_table(null.screened("mice", cohort, genes, SCHEDULE)))
        report("mice-genes", *null.gene_table(null.gene_p_values("mice", cohort, genes, SCHEDULE)))
    if failures:
        sys.exit("\n".join(f"failed: {text}" for text in failures))


if __name__ == "__main__":
    main()

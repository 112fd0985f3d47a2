"""Check false hits, the linear test and power, for every family and object (docs/families.md).

It exits with an error if a row is outside its bounds.
"""

import logging
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import EXPRESSION, script_parser
from family_validation import linear, nulls, power
from family_validation.study import Study

from mobs_cli import MobsError

PARTS = {
    "null": (nulls.CASES, nulls.null_row, 20),
    "linear": (linear.CASES, linear.linear_row, 15),
    "power": (power.CASES, power.power_row, 30),
}
"""Each table has its scenarios, a function that makes a row of one, and its number of runs."""
TINY_SCHEDULE = {"chains": 1, "draws": 2, "burn_in": 2, "thin": 1}


def real_genes(data: Path) -> np.ndarray:
    return pd.read_csv(data / EXPRESSION, sep="\t").iloc[:, 6:].to_numpy()


def make_table(part: str, study: Study, only: str) -> pd.DataFrame:
    cases, make_row, _ = PARTS[part]
    rows = {name: make_row(study, name) for name in cases if re.search(only, name)}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("scenario")


def failures(part: str, table: pd.DataFrame) -> list[str]:
    failed = [f"{part}, {name}" for name in table.index[~table.ok]]
    if "with_a_hit" in table and nulls.pooled_rate(table) > nulls.LEVEL:
        failed.append(f"{part}, all rows together")
    return failed


def main() -> None:
    parser = script_parser(__doc__, "out/families")
    parser.add_argument("--tables", nargs="+", choices=PARTS, default=list(PARTS), help="which to make")
    parser.add_argument("--only", default="", metavar="PATTERN", help="the scenarios whose names match")
    parser.add_argument("--replicates", type=int, help="runs of each scenario, in place of each table's own")
    parser.add_argument("--seed", type=int, default=0, help="0 makes the tables of the manual")
    arguments = parser.parse_args()
    if arguments.replicates is not None and arguments.replicates < 1:
        parser.error("--replicates must be at least 1")
    logging.disable(logging.WARNING)  # the scenarios are awkward on purpose
    failed, rows = [], 0
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        genes = (
            np.random.default_rng(1).gamma(3, size=(9, 358)) if arguments.tiny else real_genes(arguments.data)
        )
        for part in arguments.tables:
            runs = arguments.replicates or PARTS[part][2]
            study = (
                Study(genes, 1, 20, TINY_SCHEDULE)
                if arguments.tiny
                else Study(genes, runs, seed=arguments.seed)
            )
            if len(table := make_table(part, study, arguments.only)):
                table.to_csv(arguments.out / f"{part}.tsv", sep="\t", float_format="%.3g")
                print(table.to_string(float_format="%.3g"), end="\n\n", flush=True)
                failed, rows = failed + failures(part, table), rows + len(table)
    except (MobsError, OSError) as error:
        sys.exit(f"validate_families: error: {error}")
    if not rows:
        parser.error(f"no scenario matches {arguments.only}")
    if failed and not arguments.tiny:  # a tiny run is too short to judge
        sys.exit(f"validate_families: outside the bounds: {'; '.join(failed)}")


if __name__ == "__main__":
    main()

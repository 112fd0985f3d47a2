"""Check the search for mislabelled samples on GEUVADIS: as it is, with labels rotated, and after a merge."""

import subprocess
import sys

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS
from common import COVARIATES, EXPRESSION, GENOTYPES, script_parser

import mobs_cli

ROTATED, FEWEST_NAMED, MOST_FALSE = 10, 9, 2
FIRST_SAMPLE = 6  # of the BED's columns


def main() -> None:
    parser = script_parser(__doc__, "out/labels", tiny=False)
    parser.add_argument("--seed", type=int, default=2026, help="chooses the samples to rotate")
    parser.add_argument("--threads", type=int, default=2, help="for each run")
    arguments = parser.parse_args()
    data, out = arguments.data, arguments.out
    out.mkdir(parents=True, exist_ok=True)

    def cis(name: str, expression: object, *flags: str) -> None:
        words = [
            expression,
            data / GENOTYPES,
            "--covariates",
            data / COVARIATES,
            "--transform",
            "rank-normal",
        ]
        words += ["--threads", arguments.threads, "--quiet", *flags, "-o", out / name]
        subprocess.run([*MOBS, "cis", *map(str, words)], check=True, stderr=subprocess.DEVNULL)

    def suspects(name: str) -> dict[str, str]:
        check = mobs_cli.load_study(out / name).summary["sample_check"]
        found = {one["sample"]: one["match"] for one in check["suspects"]}
        print(f"{name}: {check['genes']} leads, power {check['power']}, named {', '.join(found) or 'none'}")
        return found

    bed = pd.read_table(data / EXPRESSION, dtype=str)
    labels = np.random.default_rng(arguments.seed).choice(bed.columns[FIRST_SAMPLE:], ROTATED, replace=False)
    truth = dict(zip(labels, np.roll(labels, 1), strict=True))
    bed[labels] = bed[list(truth.values())].to_numpy()
    bed.to_csv(out / "rotated.bed", sep="\t", index=False)

    cis("clean", data / EXPRESSION)
    for part in (1, 2):
        cis(f"part{part}", out / "rotated.bed", "--shard", f"{part}/2")
    subprocess.run(
        [*MOBS, "merge", out / "part1", out / "part2", "--quiet", "-o", out / "rotated"], check=True
    )
    clean, found = suspects("clean"), suspects("rotated")
    named, matched = len(found.keys() & truth), len(found.items() & truth.items())
    print(f"of {ROTATED} rotated labels, {named} are named, and {matched} with their right match")
    if matched < FEWEST_NAMED or max(len(clean), len(found) - named) > MOST_FALSE:
        sys.exit(f"error: it must match {FEWEST_NAMED} rotated labels, and at most {MOST_FALSE} others")


if __name__ == "__main__":
    main()

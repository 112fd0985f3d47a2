"""Check `mobs screen`'s results, FOLDER/GENE.tsv, against what `mobs simulate` planted in FOLDER.

Exits with status 1 if a planted variant is not found, or if a gene without one has a hit.
"""

import argparse
import csv
import sys
from collections import Counter
from pathlib import Path

HIT = 0.05  # of P_NULL, and of P_LINEAR times the number of variants
NOTHING = "."
LAYOUT = "{:<10}{:<12}{:>5}{:>11}{:>10}{:>11}  {:<12}{}"
Row = dict[str, str]


def read_table(path: Path, columns: set[str], maker: str) -> list[Row]:
    try:
        with path.open(newline="", errors="replace") as file:
            rows = list(csv.DictReader(file, delimiter="\t"))
    except OSError as error:
        sys.exit(f"{path}: {error.strerror}: write it with `{maker}`")
    if not rows or not all(row.get(column) for row in rows for column in columns):
        sys.exit(f"{path}: expected rows with {', '.join(sorted(columns))}: write it with `{maker}`")
    return rows


def judge(truth: Row, results: list[Row], planted: int) -> tuple[str, bool]:
    """A line of the table, and whether it is as it should be. The gene has `planted` rows of truth."""
    ranked = sorted(results, key=lambda row: (float(row["P_NULL"]), -float(row["LOG10_BF"])))
    names = [row["ID"] for row in ranked]
    if truth["ID"] != NOTHING and truth["ID"] not in names:
        return LAYOUT.format(truth["GENE"], truth["ID"], *"----", "NO ROW", ""), False
    place = 0 if truth["ID"] == NOTHING else names.index(truth["ID"])
    p_null, log10_bf, p_linear = (float(ranked[place][name]) for name in ("P_NULL", "LOG10_BF", "P_LINEAR"))
    if truth["ID"] == NOTHING:
        good = p_null >= HIT
        linear_hit = any(float(row["P_LINEAR"]) * len(results) < HIT for row in results)
        name, verdicts = (
            "(best)",
            ("no hit" if good else "FALSE HIT", "false hit" if linear_hit else "no hit"),
        )
    else:
        good, linear_hit = p_null < HIT and place < planted, p_linear * len(results) < HIT
        name, verdicts = truth["ID"], ("found" if good else "MISSED", "found" if linear_hit else "missed")
    numbers = f"{p_null:.2g}", f"{log10_bf:.1f}", f"{p_linear:.2g}"
    return LAYOUT.format(truth["GENE"], name, place + 1, *numbers, *verdicts), good


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    truths = read_table(folder / "truth.tsv", {"GENE", "ID"}, "mobs simulate")
    planted = Counter(truth["GENE"] for truth in truths)
    columns = {"ID", "P_NULL", "LOG10_BF", "P_LINEAR"}
    results = {gene: read_table(folder / f"{gene}.tsv", columns, "mobs screen") for gene in planted}
    print(LAYOUT.format("GENE", "PLANTED", "RANK", "P_NULL", "LOG10_BF", "P_LINEAR", "MOBS", "REGRESSION"))
    wrong = []
    for truth in truths:
        line, good = judge(truth, results[truth["GENE"]], planted[truth["GENE"]])
        print(line)
        if not good:
            wrong.append(truth["GENE"])
    if wrong:
        sys.exit(f"the screen did not recover the truth for: {', '.join(dict.fromkeys(wrong))}")


if __name__ == "__main__":
    main()

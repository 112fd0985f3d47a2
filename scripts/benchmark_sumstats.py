"""Show that the memory of `cis --sumstats`, and of its merge, does not grow with the number of rows."""

import argparse
import sys
from pathlib import Path

import pandas as pd
from benchmark_study import Size, write_study
from benchmarking.measure import MOBS, measure

from mobs_cli import load_study

SIZES = {
    "base": Size(genes=40, variants=60_000, samples=500),
    "ten times the genome": Size(genes=400, variants=600_000, samples=500),
    "ten times the overlap": Size(genes=400, variants=60_000, samples=500),
}
"""Even the smallest is larger than a round of reading, so that its memory has reached its level."""
MOST_GROWTH = 1.25


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out/benchmark-sumstats", help="for inputs and results")
    out, found = parser.parse_args().out, {}
    for number, (name, size) in enumerate(SIZES.items()):
        (folder := out / str(number)).mkdir(parents=True, exist_ok=True)
        if not (folder / "expression.tsv").exists():
            write_study(folder, size, 1)
        inputs = [folder / "expression.tsv", *sorted(folder.glob("chr*.bed"))]
        options = ["--transform", "rank-normal", "--permutations", 100, "--sumstats", "--threads", 1]
        # One shard is the whole run, and can be merged. That copies its rows and makes their index again.
        run = measure(
            [[*MOBS, "cis", *inputs, *options, "--shard", "1/1", "-o", folder / "part"]], folder / "log"
        )
        merge = measure([[*MOBS, "merge", folder / "part", "-o", folder / "whole"]], folder / "log")
        rows = load_study(folder / "whole").VARIANTS.sum()
        megabytes = (folder / "whole.sumstats.tsv.gz").stat().st_size / 1e6
        found[name] = {"rows": rows, "file_mb": megabytes, **run._asdict(), "merge_peak_mb": merge.peak_mb}
    table = pd.DataFrame.from_dict(found, orient="index")
    table["growth"] = (peaks := table[["peak_mb", "merge_peak_mb"]]).div(peaks.iloc[0]).max(axis=1)
    table.to_csv(out / "benchmark.tsv", sep="\t", float_format="%.2f")
    print(table.round(2).to_string())
    if table.growth.max() > MOST_GROWTH:
        sys.exit(f"benchmark_sumstats: missed: memory grows by more than {MOST_GROWTH} times")


if __name__ == "__main__":
    main()

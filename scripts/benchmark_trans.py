"""Pairs a second of `mobs trans` beside tensorQTL's `map_trans` on equal cores, and memory at 20,000 genes.

mobs is timed from its start to its last file, with reading, adjusting, 1,000 permutations and the MOBS rows.
tensorQTL is timed for `map_trans` alone, on tables that are already in memory.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from common import script_parser
from trans_validation.files import write_by_sample, write_genes, write_plink

SAMPLES, COVARIATES = 500, 20
SPACING = 400
"""Between variants: as dense as a real study's common ones, so they cover a part of the genome."""
TENSORQTL = """
import json, sys, time
import numpy as np, pandas as pd, torch
from tensorqtl import trans
folder, cores = sys.argv[1], int(sys.argv[2])
torch.set_num_threads(cores)
genes = pd.read_csv(f"{folder}/genes.bed", sep="\\t", index_col=3).iloc[:, 3:]
covariates = pd.read_csv(f"{folder}/covariates.tsv", sep="\\t", index_col=0)
calls = pd.DataFrame(np.load(f"{folder}/calls.npy"), columns=genes.columns).rename(index="v{}".format)
start = time.monotonic()
pairs = trans.map_trans(calls, genes, covariates, verbose=False)
json.dump({"seconds": time.monotonic() - start, "pairs": len(pairs)}, open(f"{folder}/tensorqtl.json", "w"))
"""


def write_study(folder: Path, genes: int, variants: int) -> None:
    """Unlinked common variants, so that few are filtered out and mobs gains nothing from repeats."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(1)
    covariates = rng.standard_normal((SAMPLES, COVARIATES))
    write_by_sample(folder / "covariates.tsv", pd.DataFrame(covariates).add_prefix("pc"))
    effects = 0.2 * rng.standard_normal((genes, COVARIATES)) @ covariates.T
    write_genes(folder / "genes.bed", rng.standard_normal((genes, SAMPLES)) + effects)
    bars = rng.integers(20, 129, (variants, 1), np.uint8)  # frequencies from 0.08 to 0.5
    calls = (rng.integers(256, size=(2, variants, SAMPLES), dtype=np.uint8) < bars).sum(axis=0, dtype=np.int8)
    np.save(folder / "calls.npy", calls)
    write_plink(folder / "calls.bed", calls, SPACING)


def run_mobs(folder: Path, tests: str, cores: int) -> dict[str, float]:
    inputs = [folder / "genes.bed", folder / "calls.bed", "--covariates", folder / "covariates.tsv"]
    command = [*MOBS, "trans", *inputs, "--tests", tests, "--threads", cores, "-o", folder / tests]
    cost = measure([command], folder / f"{tests}.log")
    pairs = json.loads((folder / f"{tests}.json").read_text())["pairs"]
    return {
        "seconds": cost.wall_s,
        "peak_mb": cost.peak_mb,
        "tested": pairs["tested"],
        "written": pairs["written"],
    }


def run_tensorqtl(python: str, folder: Path, cores: int, pairs: int) -> dict[str, float]:
    cost = measure([[python, "-c", TENSORQTL, folder, cores]], folder / "tensorqtl.log")
    own = json.loads((folder / "tensorqtl.json").read_text())
    return {"seconds": own["seconds"], "peak_mb": cost.peak_mb, "tested": pairs, "written": own["pairs"]}


def main() -> None:
    parser = script_parser(__doc__, "out/benchmark-trans")
    parser.add_argument(
        "--tensorqtl", metavar="PYTHON", help="a Python that has tensorqtl; or mobs runs alone"
    )
    parser.add_argument("--cores", type=int, default=2, help="for each tool")
    parser.add_argument("--genes", type=int, default=5_000, help="for the timing")
    parser.add_argument("--variants", type=int, default=300_000, help="for the timing")
    parser.add_argument("--only", choices=["speed", "memory"], help="one of the two parts")
    arguments = parser.parse_args()
    out, cores, rows = arguments.out, arguments.cores, {}
    genes, variants = (100, 2_000) if arguments.tiny else (arguments.genes, arguments.variants)
    try:
        if arguments.only != "memory":
            write_study(out / "speed", genes, variants)
            if arguments.tensorqtl:
                rows["tensorQTL map_trans"] = run_tensorqtl(
                    arguments.tensorqtl, out / "speed", cores, genes * variants
                )
            for tests in ("linear", "all"):
                rows[f"mobs trans --tests {tests}"] = run_mobs(out / "speed", tests, cores)
        if arguments.only != "speed":
            genes, variants = (200, 500) if arguments.tiny else (20_000, 10_000)
            write_study(out / "memory", genes, variants)
            rows[f"mobs trans, {genes:,} genes"] = run_mobs(out / "memory", "all", cores)
    except OSError as error:
        sys.exit(f"benchmark_trans: error: {error}")
    table = pd.DataFrame(rows).T.astype({"tested": int, "written": int})
    table["million_pairs_a_second"] = table["tested"] / table["seconds"] / 1e6
    if "tensorQTL map_trans" in rows:
        table["time_a_pair_against_tensorqtl"] = (
            table["million_pairs_a_second"].iloc[0] / table["million_pairs_a_second"]
        )
    table.round(2).to_csv(out / "benchmark.tsv", sep="\t", index_label="run")
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()

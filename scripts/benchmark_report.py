"""Time the report of a large simulated study, its table in a browser, and the check of sample labels."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from browser import CHROMIUM, opened
from common import script_parser
from threadpoolctl import threadpool_limits

from mobs_cli.analyses.cis.sample_check import MOST_GENES
from mobs_cli.engine.distributions import genotype_histograms, site_key
from mobs_cli.engine.study_analysis import TIED
from mobs_cli.io.results.columns import CIS_GENES, SIGNALS
from mobs_cli.io.results.summary import heading
from mobs_cli.stats.association.significance import q_values
from mobs_cli.stats.sample_swaps import find_swaps

MOST_SECONDS, MOST_MB = 30, 10
SAMPLES = 1000


def store_study(prefix: Path, count: int, rng: np.random.Generator) -> None:
    """Store random results in which half of the genes are eGenes, and a tenth have a variance QTL."""
    numbers = (name for name, column in CIS_GENES.columns.items() if column.type is not str)
    genes = pd.DataFrame({name: rng.random(count) for name in numbers})
    row, positions = np.arange(count), rng.integers(10**8, size=count)
    sites = {"POS": positions, "ID": [f"rs{number}" for number in rng.integers(10**9, size=count)]}
    genes = genes.assign(GENE=[f"ENSG{number:011d}.1" for number in row], REF="A", ALT="G", **sites)
    genes = genes.assign(CHROM=[f"chr{1 + number * 22 // count}" for number in row], N0=490, N1=420, N2=90)
    genes = genes.assign(SHAPE_POS=genes.POS, SHAPE_ID=genes.ID, KIND="mean", SHAPE_KIND="variance")
    genes["DISTANCE"], genes["SIGNALS"] = rng.laplace(0, 5e4, count).round(), 2 * (row % 2 == 0)
    genes.loc[::2, "P_GENE"] **= 60
    genes.loc[::10, "P_SHAPE"] **= 200
    genes = genes.assign(
        Q_VALUE=q_values(genes.P_GENE.to_numpy()), Q_SHAPE=q_values(genes.P_SHAPE.to_numpy())
    )
    signals = pd.concat([genes[::2].assign(SIGNAL=number) for number in (1, 2)])
    signals = signals.assign(SET_SIZE=rng.geometric(0.03, len(signals)), SET_R2=rng.random(len(signals)))
    for table, frame in ((CIS_GENES, genes), (SIGNALS, signals)):
        Path(f"{prefix}{table.suffix}").write_bytes(table.header() + table.lines(frame.to_dict("records")))
    calls = rng.binomial(2, 0.3, SAMPLES)
    run = {"samples": SAMPLES, "covariates": 0, "transform": "none", "window": 10**6, "permutations": 1000}
    summary = heading("cis", run | {"independent": True}, None) | {
        "genes": {"fdr": 0.05, "tested": count, "skipped": {}},
        "files": {"signals": {}},
        "gene_warnings": {TIED: list(genes.GENE[::4])},
        "distributions": {
            gene["GENE"]: {site_key(gene): genotype_histograms(rng.normal(0, 1.3**calls), calls)}
            for gene in genes[genes.Q_SHAPE <= 0.05].to_dict("records")
        },
    }
    Path(f"{prefix}.json").write_text(json.dumps(summary))


def main() -> None:
    parser = script_parser(__doc__, "out/report", tiny=False)
    parser.add_argument("--genes", type=int, default=20_000, help="in the report")
    parser.add_argument("--samples", type=int, default=10_000, help="in the check of labels")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    arguments.out.mkdir(parents=True, exist_ok=True)
    prefix, page = arguments.out / "study", arguments.out / "report.html"
    store_study(prefix, arguments.genes, rng)
    cost = measure([[*MOBS, "report", prefix, "-o", page]], arguments.out / "report.log")
    size = page.stat().st_size / 1e6
    print(f"report of {arguments.genes:,} genes\t{cost.wall_s:.1f} s\t{cost.cpu_s:.1f} CPU s\t{size:.1f} MB")
    if CHROMIUM:
        with opened(page) as browser:
            for name, step in (
                ("sort by name", "sortGenes(0)"),
                ("search", "byId('search').value = '77'; showGenes(0)"),
            ):
                timed = (
                    f"() => {{ const start = performance.now(); {step}; return performance.now() - start; }}"
                )
                print(f"{name}\t{browser.evaluate(timed):.0f} ms")

    calls = rng.binomial(2, 0.3, (MOST_GENES, arguments.samples))
    scores, start = 0.4 * calls + rng.standard_normal(calls.shape), time.process_time()
    with threadpool_limits(1):
        find_swaps(scores, scores, calls)
    print(f"labels of {arguments.samples:,} samples\t{time.process_time() - start:.1f} CPU s")
    if cost.wall_s > MOST_SECONDS or size > MOST_MB:
        sys.exit(f"error: the report must take under {MOST_SECONDS} s and {MOST_MB} MB")


if __name__ == "__main__":
    main()

"""Time `mobs coloc`, and check that its memory is flat at ten times the rows of the GWAS and of the study."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from common import script_parser

from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.signals import write_signals
from mobs_cli.io.bgzf.writer import EOF_BLOCK, compress
from mobs_cli.io.results.columns import CIS_GENES, LBF, SETS, SIGNALS
from mobs_cli.io.results.lbf import factors_text, lbf_lines, variants_text
from mobs_cli.io.results.signals import SignalRow, member_lines
from mobs_cli.io.results.summary import heading

MOST_GROWTH = 1.1
SPACING, WINDOW_VARIANTS = 400, 5000
"""A window has as many variants, as far apart, as one of GEUVADIS."""


def store_inputs(prefix: Path, contigs: int, variants: int) -> None:
    """Store a GWAS, and a study whose windows lie side by side and have two signals each."""
    rng, positions = np.random.default_rng(1), SPACING * np.arange(1, variants + 1)
    sites = {"chromosome": "@", "base_pair_location": positions, "effect_allele": "G", "other_allele": "A"}
    estimates = {
        "beta": rng.normal(0, 0.01, variants),
        "standard_error": 0.01,
        "effect_allele_frequency": 0.3,
    }
    table = pd.DataFrame(sites | estimates | {"rsid": "rs12345678", "n": 25_000})
    header, rows = table.to_csv(sep="\t", index=False, float_format="%.5g").split("\n", 1)
    with open(f"{prefix}.gwas.tsv.gz", "wb") as file:
        file.write(compress(f"{header}\n".encode()))
        file.writelines(compress(rows.replace("@", str(contig + 1)).encode()) for contig in range(contigs))
        file.write(EOF_BLOCK)

    windows = np.split(positions, variants // WINDOW_VARIANTS)
    factors = [factors_text(rng.normal(-1, 2, WINDOW_VARIANTS)) for _ in range(2)]
    genes, blocks = [], []
    for contig in range(1, contigs + 1):
        for window in windows:
            lines, name = [f"{contig}\t{at}\t.\tA\tG" for at in window.tolist()], f"gene{len(genes)}"
            signal = SignalRow(lines[0], "mean", 1, 1, 1, 1, 1, 0, 1, member_lines(lines[:1], [1]))
            genes.append(({"GENE": name}, [signal, signal]))
            region = f"{contig}:{window[0]}-{window[-1]}"
            blocks.append(LBF.encode(lbf_lines(name, region, variants_text(lines), factors)))
    with RunOutput(str(prefix), None, ()) as output:
        output.reserve([CIS_GENES, SIGNALS, SETS, LBF])
        write_signals(output, genes)
        output.write_rows("genes", (row for row, _ in genes))
        output.write("lbf", blocks)
    Path(f"{prefix}.json").write_text(json.dumps(heading("cis", {}, None) | {"files": output.files}))


def main() -> None:
    arguments = script_parser(__doc__, "out/benchmark").parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    variants, rows = WINDOW_VARIANTS if arguments.tiny else 200_000, []
    for contigs in (2, 20):
        prefix = arguments.out / f"coloc.{contigs * variants}"
        if not Path(f"{prefix}.json").exists():
            store_inputs(prefix, contigs, variants)
        command = [*MOBS, "coloc", prefix, f"{prefix}.gwas.tsv.gz", "-o", f"{prefix}.coloc.tsv"]
        cost = measure([command], arguments.out / "coloc.log")
        rows.append({"rows of each file": contigs * variants, **cost._asdict()})
    print(pd.DataFrame(rows).to_string(index=False, float_format="%.1f"))
    print(f"Memory grows {(growth := rows[1]['peak_mb'] / rows[0]['peak_mb']):.2f} times.")
    if growth > MOST_GROWTH and not arguments.tiny:
        sys.exit(f"benchmark_coloc: missed: memory may grow {MOST_GROWTH} times")


if __name__ == "__main__":
    main()

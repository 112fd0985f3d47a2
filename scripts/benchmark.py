"""Times `mobs screen` on two cores, beside plink2 and QTLtools. Run it on an idle machine."""

import os
import sys

import pandas as pd
from benchmarking import imputed, model, peers, scaling
from benchmarking.inputs import Inputs
from common import script_parser

PARTS = {
    "targets": peers.targets,
    "kernel": model.kernel,
    "fit": model.fit,
    "inputs": peers.other_inputs,
    "qtltools": peers.qtltools,
    "imputed": imputed.formats,
    "multiallelic": imputed.multiallelic,
    "threads": scaling.threads,
    "samples": scaling.samples,
    "genome": scaling.genome,
}
ON_REQUEST = {"genome"}  # it needs 15 GB of disk


def main() -> None:
    parser = script_parser(__doc__, "out/benchmark")
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all but genome"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: peers.CORES])
    work = arguments.out / ("tiny" if arguments.tiny else "work")
    work.mkdir(parents=True, exist_ok=True)
    inputs = Inputs(arguments.data, work, arguments.tiny)
    missed = []
    for name in arguments.parts or [name for name in PARTS if name not in ON_REQUEST]:
        table = pd.DataFrame(PARTS[name](inputs)).round(2)
        table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index=False)
        print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
        missed += list(table.input[~table.met]) if "met" in table else []
    if missed and not arguments.tiny:  # a tiny run times only the start-up
        sys.exit(f"error: slower than the target: {', '.join(missed)}")


if __name__ == "__main__":
    main()

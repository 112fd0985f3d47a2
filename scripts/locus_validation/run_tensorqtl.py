"""Run tensorQTL's two steps to independent signals, and its interaction estimates, in its own Python.

The arguments are FOLDER and CORES. FOLDER has tensorqtl.npz, whose arrays are already parsed and normalised.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import false_discovery_control
from tensorqtl import cis, core

INTERACTION_GENES = 20


def _tensor(table: pd.DataFrame) -> torch.Tensor:
    return torch.tensor(table.to_numpy(np.float32))


def main() -> None:
    out = Path(sys.argv[1])
    torch.set_num_threads(int(sys.argv[2]))
    given = np.load(out / "tensorqtl.npz")
    calls = pd.DataFrame(given["calls"]).rename(index=str)
    sites = pd.DataFrame({"chrom": "c", "pos": given["sites"]}, calls.index)
    values, known = pd.DataFrame(given["scores"], given["genes"]), pd.DataFrame(given["covariates"])
    genes = pd.DataFrame({"chr": "c", "pos": given["anchors"]}, values.index)

    start, start_cpu = time.monotonic(), time.process_time()
    options = {"nperm": 1000, "seed": 1, "verbose": False}
    first = cis.map_cis(calls, sites, values, genes, known, **options)
    first["qval"] = false_discovery_control(first.pval_beta)
    signals = cis.map_independent(calls, sites, first, values, genes, known, **options)
    cost = {"seconds": time.monotonic() - start, "cpu_seconds": time.process_time() - start_cpu}
    signals.to_csv(out / "tensorqtl.signals.tsv", sep="\t", index=False)

    rows = []  # genotype by the first covariate
    term, others = _tensor(known.iloc[:, :1]), core.Residualizer(_tensor(known.iloc[:, 1:]))
    for gene in values.index[:: max(1, len(values) // INTERACTION_GENES)]:
        near = calls[(sites.pos - genes.pos[gene]).abs() <= 1_000_000]
        near = near[near.mean(axis=1).between(0.1, 1.9) & (near.std(axis=1) > 0)]
        _, beta, error, *_ = core.calculate_interaction_nominal(
            _tensor(near), _tensor(values.loc[[gene]]), term, others
        )
        rows.append(pd.DataFrame({"GENE": gene, "beta": beta[:, 2], "se": error[:, 2]}, near.index))
    pd.concat(rows).to_csv(out / "tensorqtl.interactions.tsv.gz", sep="\t", index_label="ID")
    (out / "tensorqtl.json").write_text(json.dumps(cost))


if __name__ == "__main__":
    main()

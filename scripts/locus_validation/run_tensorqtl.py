"""tensorQTL's two steps to independent signals, and its interaction estimates. Its own Python runs this.

Arguments: EXPRESSION.bed.gz GENOTYPES.vcf.gz COVARIATES FOLDER CORES
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from scipy.stats import false_discovery_control, rankdata
from tensorqtl import cis, core

PERMUTATIONS, INTERACTION_GENES = 1000, 20


def main() -> None:
    expression, genotypes, covariates, folder, cores = sys.argv[1:]
    out = Path(folder)
    torch.set_num_threads(int(cores))
    bed = pd.read_csv(expression, sep="\t", index_col=3, dtype={0: str})
    values = bed.iloc[:, 5:]
    values = pd.DataFrame(
        ndtri((rankdata(values, axis=1) - 0.5) / values.shape[1]), values.index, values.columns
    )
    genes = pd.DataFrame({"chr": bed.iloc[:, 0], "pos": bed.iloc[:, 2]})
    known = pd.read_csv(covariates, sep=r"\s+", index_col=0).T.loc[values.columns]
    known = pd.get_dummies(known.apply(_numbers), drop_first=True).astype(float)

    vcf = pd.read_csv(genotypes, sep="\t", skiprows=_preamble(genotypes), dtype=str)
    ids = vcf["#CHROM"] + ":" + vcf.POS + ":" + vcf.REF + ":" + vcf.ALT
    cells = vcf[values.columns].to_numpy().astype("S3", order="C").view("S1").reshape(len(vcf), -1, 3)
    calls = pd.DataFrame((cells[..., ::2] == b"1").sum(axis=2, dtype=np.int8), ids, values.columns)
    sites = pd.DataFrame({"chrom": vcf["#CHROM"].to_numpy(), "pos": vcf.POS.astype(int).to_numpy()}, ids)
    calls, sites = calls[~ids.duplicated().to_numpy()], sites[~ids.duplicated().to_numpy()]
    del vcf, cells

    # Reading is left out of the time, in tensorQTL's favour.
    start, start_cpu = time.monotonic(), time.process_time()
    options = {"nperm": PERMUTATIONS, "seed": 1, "verbose": False}
    first = cis.map_cis(calls, sites, values, genes, known, **options)
    first["qval"] = false_discovery_control(first.pval_beta)
    first.to_csv(out / "tensorqtl.genes.tsv", sep="\t")
    signals = cis.map_independent(calls, sites, first, values, genes, known, **options)
    signals.to_csv(out / "tensorqtl.signals.tsv", sep="\t", index=False)
    cost = {"seconds": time.monotonic() - start, "cpu_seconds": time.process_time() - start_cpu}
    (out / "tensorqtl.json").write_text(json.dumps(cost))

    rows = []  # genotype by the first covariate
    term, others = _tensor(known.iloc[:, :1]), core.Residualizer(_tensor(known.iloc[:, 1:]))
    for gene in values.index[:: max(1, len(values) // INTERACTION_GENES)]:
        near = calls[(sites.pos - genes.pos[gene]).abs() <= 1_000_000]
        near = near[near.mean(axis=1).between(0.1, 1.9) & (near.std(axis=1) > 0)]
        _, beta, error, *_ = core.calculate_interaction_nominal(
            _tensor(near), _tensor(values.loc[[gene]]), term, others
        )
        rows.append(pd.DataFrame({"gene": gene, "beta": beta[:, 2], "se": error[:, 2]}, near.index))
    pd.concat(rows).to_csv(out / "tensorqtl.interactions.tsv.gz", sep="\t", index_label="variant")


def _tensor(table: pd.DataFrame) -> torch.Tensor:
    return torch.tensor(table.to_numpy(np.float32))


def _numbers(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return column if numbers.isna().any() else numbers


def _preamble(path: str) -> int:
    """The number of a VCF's ## lines."""
    with pd.io.common.get_handle(path, "r", compression="infer") as file:
        return next(number for number, line in enumerate(file.handle) if not line.startswith("##"))


if __name__ == "__main__":
    main()

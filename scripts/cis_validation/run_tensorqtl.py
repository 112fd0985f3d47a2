"""Run tensorQTL's permutation pass. Its Python runs this, with the arguments FOLDER and CORES.

FOLDER has tensorqtl.npz, whose arrays are already parsed and normalised, in tensorQTL's favour.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from tensorqtl import cis


def main() -> None:
    out, cores = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(cores)
    given = np.load(out / "tensorqtl.npz")
    ids, samples, genes = [f"v{row}" for row in range(len(given["sites"]))], given["samples"], given["genes"]
    tables = (
        pd.DataFrame(given["calls"], ids, samples),
        pd.DataFrame({"chrom": "c", "pos": given["sites"]}, ids),
        pd.DataFrame(given["scores"], genes, samples),
        pd.DataFrame({"chr": "c", "pos": given["anchors"]}, genes),
        pd.DataFrame(given["covariates"], samples),
    )
    start = time.monotonic()
    found = cis.map_cis(*tables, nperm=1000, seed=1, verbose=False)
    (out / "tensorqtl.seconds").write_text(f"{time.monotonic() - start:.1f}")
    found.to_csv(out / "tensorqtl.tsv", sep="\t")


if __name__ == "__main__":
    main()

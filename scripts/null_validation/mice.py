"""Compare the mixed model with GEMMA's, on its 1,940 heterogeneous stock mice (Valdar et al. 2006)."""

import gzip
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib

import mobs_cli
from null_validation.cohorts import NullCohort, polygenic


def load(source: Path, out: Path) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Load the genotypes, CD8 and kinship of the mice that have CD8. GEMMA leaves its results in `out`."""
    for end in ("bed", "bim", "fam"):
        (out / f"mice.{end}").write_bytes(gzip.decompress((source / f"mouse_hs1940.{end}.gz").read_bytes()))
    for flags in (["-gk", "1"], ["-k", "output/result.cXX.txt", "-lmm", "1"]):
        subprocess.run(["gemma", "-bfile", "mice", *flags], cwd=out, check=True, capture_output=True)
    names, trait = (
        pd.read_csv(out / f"mice.{end}", sep=r"\s+", header=None)[column]
        for end, column in (("bim", 1), ("fam", 5))
    )
    calls = np.empty((len(names), len(trait)), np.int8)
    pgenlib.PgenReader(bytes(out / "mice.bed"), len(trait)).read_range(0, len(names), calls)
    kinship, kept = (
        pd.read_csv(out / "output/result.cXX.txt", sep="\t", header=None),
        trait.notna().to_numpy(),
    )
    return pd.DataFrame(calls[:, kept], names), trait[kept].to_numpy(), kinship.to_numpy()[np.ix_(kept, kept)]


def null_cohort(genotypes: pd.DataFrame, kinship: np.ndarray) -> NullCohort:
    return polygenic(np.ascontiguousarray(genotypes.to_numpy()[::4]), kinship, 0.6)


def against_gemma(
    genotypes: pd.DataFrame, y: np.ndarray, kinship: np.ndarray, out: Path, schedule: dict[str, int]
) -> tuple[pd.DataFrame, list[str]]:
    theirs = pd.read_csv(out / "output/result.assoc.txt", sep="\t", index_col="rs")
    share = float(
        (out / "output/result.log.txt").read_text().split("pve estimate in the null model =")[1].split()[0]
    )
    rows = []
    for matrix in (None, kinship):
        baseline = mobs_cli.fit_baseline(y, kinship=matrix, **schedule)
        found = mobs_cli.screen(baseline, genotypes.loc[theirs.index])
        hits = theirs.chr[found.index[found.P_NULL < 0.05]]
        rows.append(
            {
                "kinship": matrix is not None,
                "heritability": baseline.response.adjustments["heritability"],
                "GEMMA's": share,
                "correlation": np.log(found.P_LINEAR).corr(np.log(theirs.p_wald)),
                "inflation": found.attrs["inflation"],
                "hits": len(hits),
                "chromosomes": hits.nunique(),
            }
        )
    agrees = abs(rows[1]["heritability"] - share) < 0.01 and rows[1]["correlation"] > 0.99
    return pd.DataFrame(rows), [] if agrees else ["the mixed model disagrees with GEMMA"]

"""Count the real genes' signals and time their run, beside tensorQTL's."""

import json
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from cis_validation.study import Chromosome

import mobs_cli
from mobs_cli.analyses.cis.defaults import FDR, WINDOW
from mobs_cli.stats.null.adjust import rank_normal


def _tensorqtl(study: Chromosome, arguments: Namespace) -> dict[str, float] | None:
    """Run it if it was given, and return its times if its tables are in --out."""
    out = arguments.out
    if arguments.tensorqtl:
        np.savez(
            out / "tensorqtl.npz",
            calls=study.genotypes.replace(-1, -9),  # its code for no call
            sites=study.variants.pos,
            genes=list(study.expression.index),
            scores=list(map(rank_normal, study.expression.to_numpy())),
            anchors=study.positions.pos[study.expression.index],
            covariates=study.covariates,
        )
        program = Path(__file__).with_name("run_tensorqtl.py")
        measure([[arguments.tensorqtl, "-P", program, out, study.threads]], out / "tensorqtl.log")
    if (path := out / "tensorqtl.json").exists():
        return json.loads(path.read_text())
    print("tensorQTL is left out: give --tensorqtl", file=sys.stderr)
    return None


def _check_interactions(study: Chromosome, out: Path) -> int:
    """Compare the estimates at our leads with tensorQTL's, and count those leads."""
    theirs = pd.read_csv(out / "tensorqtl.interactions.tsv.gz", sep="\t", dtype={"ID": str})
    study = replace(study, expression=study.expression.loc[theirs.GENE.unique()])
    name = pd.DataFrame(study.covariates).columns[0]
    both = study.cis(transform="rank-normal", window=WINDOW, interaction=name).interactions.merge(theirs)
    error = max((both.BETA_GXC / both.beta - 1).abs().max(), (both.SE_GXC / both.se - 1).abs().max())
    study.require(
        len(both) >= 10 and error < 1e-3, f"the interactions differ from tensorQTL's by {error:.1g}"
    )
    return len(both)


def real_genes(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Give the counts at 5% FDR, and the seconds. tensorQTL's leave out the reading of its inputs."""
    files, out = arguments.files, arguments.out
    command = [*MOBS, "cis", files.expression, files.genotypes, "--covariates", files.covariates]
    command += ["--transform", "rank-normal", "--threads", study.threads, "-o", out / "study"]
    plain, cost = (measure([command + more], out / "study.log") for more in ([], ["--independent"]))
    genes = mobs_cli.load_study(out / "study")
    means = genes.signals.GENE[genes.signals.KIND.str.contains("mean")].value_counts()
    alone = genes.signals.groupby("GENE").filter(lambda signals: len(signals) == 1).set_index("GENE")
    ratio = (alone.P_SIGNAL / genes.P_GENE[genes.P_GENE > 1e-4]).median()
    study.require(0.8 < ratio < 1.25, f"a lone signal's P_SIGNAL is {ratio:.2f} times its P_GENE")
    study.require(cost.cpu_s <= 3 * plain.cpu_s, f"{cost.cpu_s:.0f} CPU s is over three times a plain run's")
    counts = {
        "eGenes": (genes.Q_VALUE <= FDR).sum(),
        "signals": len(genes.signals),
        "mean signals": means.sum(),
        "median set": genes.signals.SET_SIZE.median(),
        "a lone, weak signal's P_SIGNAL over P_GENE": ratio,
        "shape genes before": genes.summary["shape_genes"]["before"],
        "shape genes after": (genes.Q_SHAPE <= FDR).sum(),
        "seconds": cost.wall_s,
        "CPU time over a plain run's": cost.cpu_s / plain.cpu_s,
        "peak MB": cost.peak_mb,
    }
    if times := _tensorqtl(study, arguments):
        theirs = pd.read_csv(out / "tensorqtl.signals.tsv", sep="\t").phenotype_id.value_counts()
        counts |= {
            "tensorQTL's signals": theirs.sum(),
            "tensorQTL's genes": len(theirs),
            "tensorQTL's seconds": times["seconds"],
            "genes of both": len(means.index.intersection(theirs.index)),
            "with the same number of signals": means.eq(theirs).sum(),
            "leads with tensorQTL's interaction": _check_interactions(study, out),
        }
        study.require(abs(means.sum() / theirs.sum() - 1) <= 0.1, f"tensorQTL has {theirs.sum()} signals")
        study.require(cost.cpu_s <= times["cpu_seconds"] / 2, "it takes over half of tensorQTL's CPU time")
    return pd.DataFrame({"what": counts.keys(), "figure": counts.values()})

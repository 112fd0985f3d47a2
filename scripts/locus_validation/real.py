"""The real genes: their signals beside tensorQTL's, what survives of their shape effects, and the time."""

import pandas as pd
from scipy.stats import false_discovery_control

from locus_validation.bench import Bench

RANKED = ("--transform", "rank-normal")
FDR = 0.05


def study(bench: Bench) -> pd.DataFrame:
    """Counts at 5% FDR."""
    bench.cis("study", *RANKED, "--independent", real=True)
    genes, signals = bench.table("study", "genes").query("SKIPPED == '.'"), bench.table("study", "signals")
    means = signals[signals.KIND.str.contains("mean")]
    before = false_discovery_control(genes.P_SHAPE_BEFORE) <= FDR
    counts = {
        "eGenes": (genes.Q_VALUE <= FDR).sum(),
        "signals": len(signals),
        "mean signals": len(means),
        "genes with a mean signal": means.index.nunique(),
        "median set": signals.SET_SIZE.median(),
        "shape genes before": before.sum(),
        "shape genes after": (genes.Q_SHAPE <= FDR).sum(),
        "of those before, P_SHAPE up to 0.05": (genes.P_SHAPE[before] <= 0.05).sum(),
        "all genes with P_SHAPE up to 0.05": (genes.P_SHAPE <= 0.05).sum(),
    }
    if bench.tensorqtl:
        theirs = pd.read_csv(bench.out / "tensorqtl.signals.tsv", sep="\t").phenotype_id.value_counts()
        both = pd.concat([means.index.value_counts(), theirs], axis=1, join="inner", keys=["ours", "theirs"])
        counts |= {
            "tensorQTL's signals": theirs.sum(),
            "tensorQTL's genes": len(theirs),
            "genes of both": len(both),
            "our mean signals in those": both.ours.sum(),
            "tensorQTL's signals in those": both.theirs.sum(),
            "with the same number": (both.ours == both.theirs).sum(),
        }
        bench.require(
            abs(len(means) / theirs.sum() - 1) <= 0.1, f"{len(means)} mean signals, against {theirs.sum()}"
        )
    return pd.DataFrame({"what": counts.keys(), "count": [round(count) for count in counts.values()]})


def speed(bench: Bench) -> pd.DataFrame:
    """Seconds on the same cores, one run after another. tensorQTL's leave out the reading of its inputs."""
    plain, ours = (bench.cis("timed", *RANKED, *flags, real=True) for flags in ((), ("--independent",)))
    rows = [{"run": "mobs cis", **plain._asdict()}, {"run": "with --independent", **ours._asdict()}]
    limits = [("three times a plain run's", 3 * plain.wall_s, 3 * plain.cpu_s)]
    if theirs := bench.tensorqtl:
        wall, cpu = theirs["seconds"], theirs["cpu_seconds"]
        rows.append({"run": "tensorQTL's two steps", "wall_s": wall, "cpu_s": cpu})
        limits.append(("half of tensorQTL's", wall / 2, cpu / 2))
    for what, wall, cpu in limits:
        met = ours.wall_s <= wall and ours.cpu_s <= cpu
        bench.require(met, f"{ours.wall_s:.0f} s, or {ours.cpu_s:.0f} CPU s, is over {what}")
    return pd.DataFrame(rows)

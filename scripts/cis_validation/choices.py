"""Measure what the defaults cost: kappa from a sample of each window, and the short schedule."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from cis_validation.study import Chromosome
from mobs_cli.analyses.cis.defaults import SCHEDULE, WINDOW
from mobs_cli.stats.settings import Schedule

KAPPA_GENES, SAMPLED_GENES, SCHEDULE_GENES = 60, 24, 16
TINY = Schedule(chains=16, draws=64, burn_in=50, thin=5)


def kappa(study: Chromosome, out: Path) -> pd.DataFrame:
    """Count genes whose lead has a P_NULL under a level, as they are and permuted, under rank-normal."""
    real = study.spread(KAPPA_GENES)
    both = (real, real.shuffled(np.random.default_rng(0)))
    own = [one.cis(transform="rank-normal") for one in both]
    kappa0 = np.average(own[0].KAPPA0, weights=own[0].VARIANTS)
    pooled = [one.cis(transform="rank-normal", kappa=[kappa0, *[(1 - kappa0) / 3] * 3]) for one in both]
    rows = []
    for name, tables in (("per gene", own), (f"pooled, kappa0 {kappa0:.2f}", pooled)):
        row = {"kappa": name, "genes": len(tables[0])}
        for level in (0.05, 0.5):
            found = ((level > table.P_NULL).sum() for table in tables)
            row |= dict(zip((f"real < {level}", f"permuted < {level}"), found, strict=True))
        rows.append(row)
    false = rows[0]["permuted < 0.05"]
    study.require(false <= 0.05 * KAPPA_GENES, f"{false} permuted genes have a lead with P_NULL < 0.05")
    return pd.DataFrame(rows)


def sampled(study: Chromosome, out: Path) -> pd.DataFrame:
    """Compare with --exact, which gives kappa every variant and draw, in whole windows."""
    some = study.spread(SAMPLED_GENES)
    usual, exact = (some.cis(transform="rank-normal", window=WINDOW, exact=it) for it in (False, True))
    errors = (usual[["KAPPA0", "P_NULL"]] - exact[["KAPPA0", "P_NULL"]]).abs()
    study.require(usual.ID.equals(exact.ID), "--exact has other leads")
    study.require((errors.max() < 0.1).all(), f"KAPPA0 or P_NULL is off by {errors.max().max():.2f}")
    return errors.agg(["median", "max"]).T.reset_index(names="column")


def schedule(study: Chromosome, out: Path) -> pd.DataFrame:
    """Give raw genes' root mean square differences from a reseeded run with `fit-baseline`'s schedule."""
    some = study.spread(SCHEDULE_GENES)

    def scores(sampler: Schedule, seed: int) -> pd.DataFrame:
        table = some.cis(seed=seed, **asdict(TINY if study.tiny else sampler))
        log_p = np.log10(table.P_GENE.clip(1e-4))
        return pd.DataFrame({"the lead's LOG10_BF": table.LOG10_BF, "log10 P_GENE, down to -4": log_p})

    choices, long = (
        {"fit-baseline's": Schedule(), "cis's": SCHEDULE},
        scores(Schedule(), 0),
    )
    errors = {name: np.sqrt(np.square(scores(sampler, 1) - long).mean()) for name, sampler in choices.items()}
    worst = errors["cis's"].iloc[1]
    study.require(worst < 0.25, f"the short schedule moves log10 P_GENE by {worst:.2f}")
    return pd.DataFrame(errors).T.reset_index(names="schedule")

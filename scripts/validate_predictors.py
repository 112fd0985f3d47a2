"""Check that --soft-calls and --knots give no false hits, and find more than rounding and slicing do."""

import logging
import sys

import pandas as pd
from common import script_parser
from predictor_validation import null, power, studies
from scipy.stats import binom
from threadpoolctl import threadpool_limits

PARTS = ("null", "soft-calls", "knots", "studies")
# The bounds were set from other seeds' results, less about two standard errors, which are near 0.02.
SOFT_GAIN, SOFT_LOSS, RIVAL_LEAD = 0.03, 0.02, 0.06
"""Soft calls gained 0.07 in power at an R2 of 0.3, never lost any, and trailed the rival by up to 0.02."""
KNOT_GAIN, KNOT_POWER = 0.03, 0.8
"""Four knots gained 0.08 on four slices, on average over the effects, and had a power of at least 0.88."""


def null_checks(arguments) -> tuple[dict[str, pd.DataFrame], dict[str, bool]]:
    if arguments.tiny:
        rows = [*null.simulated(("outliers", "20 samples"), genes=1, count=300)]
    else:
        rows = [*null.simulated(null.RESPONSES, genes=5, count=2000), *null.real(arguments.data, genes=20)]
    columns = {"screened": "sum", "hits": "sum", "lowest_p_null": "min", "kappa0": "min"}
    table = pd.DataFrame(rows).groupby(["response", "predictors"], sort=False).agg(columns)
    weighted = table.drop("certain calls", level="predictors")
    return {"null": table}, {
        "at most one unrelated predictor in 100,000 is a hit": weighted.hits.sum()
        <= weighted.screened.sum() / 1e5,
        "kappa0 stays above 0.7": weighted.kappa0.min() > 0.7,
    }


def soft_call_checks(arguments) -> tuple[dict[str, pd.DataFrame], dict[str, bool]]:
    size = ((0.3,), 3, 50) if arguments.tiny else ((0.3, 0.6, 0.9), 50, 250)
    table = pd.DataFrame(power.soft_calls(*size)).set_index(["method", "r2", "effect"])
    gains = [table.loc[method] - table.loc["rounded"] for method in ("soft, GP", "soft, DS")]
    rival = (
        table.power.loc[["regression on dosages", "Levene's test on dosages"]].groupby(["r2", "effect"]).max()
    )
    return {"soft_calls": table.reorder_levels([1, 2, 0])}, {
        "soft calls raise LOG10_BF in every case": all((gain.mean_score > 0).all() for gain in gains),
        "they lose no power": all(gain[["power", "hits"]].min(axis=None) > -SOFT_LOSS for gain in gains),
        "they gain power at an R2 of 0.3": arguments.tiny
        or all(gain.power[0.3].mean() >= SOFT_GAIN for gain in gains),
        "they are near the rival": arguments.tiny or (rival - table.power["soft, GP"]).max() <= RIVAL_LEAD,
        "soft calls have no false hit": not table.false_hits.drop("rounded", level="method").any(),
    }


def knot_checks(arguments) -> tuple[dict[str, pd.DataFrame], dict[str, bool]]:
    size = (("U",), 3, 50) if arguments.tiny else (tuple(power.CURVES), 60, 150)
    table = pd.DataFrame(power.knots(*size)).set_index(["method", "effect"])
    ranks = pd.DataFrame(power.ranks(*(1, 200) if arguments.tiny else (20, 1000)))
    ranks = ranks.groupby(["method", "effect"]).mean()
    gain = table.loc["4 knots"] - table.loc["4 slices"]
    return {"knots": table.swaplevel(), "ranks": ranks}, {
        "a U and a fan always rank first": (ranks.loc["4 knots", "first"] == 1).all(),
        "they lead by more with knots": (ranks.lead["4 knots"] > ranks.lead["4 slices"]).all(),
        "knots raise LOG10_BF for every effect": (gain.mean_score > 0).all(),
        "they gain power on slices": arguments.tiny or gain.power.mean() >= KNOT_GAIN,
        "they find every effect": arguments.tiny or table.power["4 knots"].min() >= KNOT_POWER,
        "knots have no false hit": not table.false_hits[["3 knots", "4 knots"]].any(),
    }


def study_checks(arguments) -> tuple[dict[str, pd.DataFrame], dict[str, bool]]:
    folder = arguments.out / "study"
    folder.mkdir(exist_ok=True)
    studies.write_study(folder, genes=10 if arguments.tiny else 400)
    table = pd.DataFrame(studies.gene_tests(folder)).set_index(["calls", "command"])
    soft, differences = table.loc["soft"], studies.plink2_differences(folder)
    return {"studies": table, "plink2": (1000 * differences).to_frame("thousandths")}, {
        "cis and trans find more genes with soft calls": (soft.found > table.found["rounded"]).all(),
        "their P_GENE holds its level": (
            soft["null_below_5%"] <= binom.isf(0.005, soft.null_genes, 0.05)
        ).all(),
        "the linear test is plink2's": (differences < 0.005).all(),
    }


def main() -> None:
    parser = script_parser(__doc__, "out/predictors")
    parser.add_argument("--only", choices=PARTS, help="one part")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)  # the responses are awkward on purpose
    failed = []  # a tiny run has too few genes to measure power
    for part, run in zip(PARTS, (null_checks, soft_call_checks, knot_checks, study_checks), strict=True):
        if arguments.only in (None, part):
            with threadpool_limits(1):
                tables, checks = run(arguments)
            for name, table in tables.items():
                table.to_csv(arguments.out / f"{name}.tsv", sep="\t", float_format="%.4g")
                print(table.round(3).to_string(), end="\n\n", flush=True)
            failed += [claim for claim, holds in checks.items() if not holds]
    if failed:
        sys.exit(f"error: it is not true that {'; nor that '.join(failed)}")


if __name__ == "__main__":
    main()

"""Check a pair's statistics: the variance's level, errors and power, KIND, ties and SLOPE (docs/outputs.md).

It exits with an error if a row is outside its bounds. A rate may pass its bound by three standard errors.
"""

import logging
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import script_parser
from null_validation.cohorts import COHORTS, LINKED
from scipy import stats

import mobs_cli
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import prepare_response
from mobs_cli.stats.association.pair_inputs import PreparedVariants, Traits
from mobs_cli.stats.association.pair_statistics import PairStatistics
from mobs_cli.stats.bayes_factors.patterns import Patterns

SEED = 20_262
NOISES = {
    "normal": stats.norm(),
    "t5": stats.t(5),
    "exponential": stats.expon(),
    "log-normal": stats.lognorm(1),
}
VARIANCE = ("BETA_VAR", "SE_VAR", "P_VAR")
Rows = Iterator[dict[str, object]]
TENSORQTL = """
import sys, numpy as np, pandas as pd, torch
from qtl.norm import inverse_normal_transform
from tensorqtl import cis, core
given = np.load(sys.argv[1])
y = inverse_normal_transform(pd.Series(given["values"])).to_numpy()
g, y, covariates = (torch.tensor(x, dtype=torch.float32) for x in (given["calls"], y, given["covariates"]))
g[g < 0] = -9
core.impute_mean(g)
_, slope, error, *_ = cis.calculate_cis_nominal(g, y, core.Residualizer(covariates))
np.save(sys.argv[2], [slope.numpy(), error.numpy()])
"""


def at_most(rate: float, bound: float, count: int) -> bool:
    return bool(rate <= bound + 3 * np.sqrt(bound * (1 - bound) / count))


def cohort_of(covariates: np.ndarray) -> Cohort:
    names = [str(column) for column in range(covariates.shape[1])]
    return Cohort([str(sample) for sample in range(len(covariates))], covariates, names)


def ranked(values: np.ndarray, cohort: Cohort, seed: int = 1) -> PairStatistics:
    return prepare_response("gene", values, cohort, transform="rank-normal", seed=seed).statistics


def variance_columns(y: np.ndarray, calls: np.ndarray) -> list[np.ndarray]:
    """Test each row of `y` against its own row of the calls."""
    return list(
        PairStatistics(Traits(y)).of_prepared(PreparedVariants(Patterns.of(calls)), VARIANCE).values()
    )


def brown_forsythe(y: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Give the (2, rows) p-values of the rival as a trend and among the genotypes, which all rows share."""
    levels = np.unique(g)
    spread = np.empty_like(y)
    for level in levels:
        spread[:, g == level] = np.abs(y[:, g == level] - np.median(y[:, g == level], axis=1, keepdims=True))
    among = stats.f_oneway(*(spread[:, g == level] for level in levels), axis=1).pvalue
    r = stats.zscore(spread, axis=1) @ stats.zscore(g) / len(g)
    return np.stack([2 * stats.t.sf(np.abs(r) * np.sqrt((len(g) - 2) / (1 - r * r)), len(g) - 2), among])


def variance_level(rng: np.random.Generator, runs: int) -> Rows:
    """Shift the mean alone, and then the SD by 0.2 a copy. The level may be twice its due at 0.001."""
    designs = {"common": (175, 150, 35), "rare": (350, 10, 0), "60 samples": (30, 22, 8)}
    for design, sizes in designs.items():
        g, count = np.repeat(np.arange(3, dtype=np.int8), sizes), 100 * runs
        calls = np.tile(g, (count, 1))
        for name, noise in NOISES.items():
            e = noise.rvs(calls.shape, random_state=rng)
            p, rival = variance_columns(e + g, calls)[2], brown_forsythe(e + g, g)[0]
            beta, error, _ = variance_columns(e * np.exp(0.2 * g), calls)
            usual, far, missed = (p < 0.05).mean(), (p < 1e-3).mean(), (abs(beta - 0.2) > 1.96 * error).mean()
            bound = 0.1 if design == "60 samples" else 0.06
            yield {
                "design": design,
                "noise": name,
                "P_VAR<0.05": usual,
                "P_VAR<0.001": far,
                "Brown-Forsythe<0.001": (rival < 1e-3).mean(),
                "coverage": 1 - missed,
                "ok": at_most(usual, bound, count)
                and at_most(far, 2e-3, count)
                and at_most(missed, bound + 0.01, count),
            }


def variance_power(rng: np.random.Generator, runs: int) -> Rows:
    """Plant changes in 352 F2 samples, and compare P_VAR with whichever form of the rival suits each.

    Trying both forms must cost some power, so on normal noise the bound is 0.75 of the better one's.
    """
    g, count = np.repeat(np.arange(3, dtype=np.int8), (88, 176, 88)), 15 * runs
    shapes = {"additive": (1, 1.22, 1.49), "recessive": (1, 1, 1.45), "overdominant": (1, 1.36, 1)}
    cases = [(shape, "normal") for shape in shapes] + [("additive", "t5"), ("additive", "exponential")]
    for shape, name in cases:
        y = NOISES[name].rvs((count, len(g)), random_state=rng) * np.array(shapes[shape])[g]
        ours = (variance_columns(y, np.tile(g, (count, 1)))[2] < 1e-3).mean()
        trend, among = (brown_forsythe(y, g) < 1e-3).mean(axis=1)
        share = 0.75 if name == "normal" else 0.3
        ok = at_most(1 - ours, 1 - share * max(trend, among), count)
        yield {"change": shape, "noise": name, "P_VAR": ours, "BF trend": trend, "BF among": among, "ok": ok}


def cross(n: int, variants: int, rng: np.random.Generator) -> np.ndarray:
    """Simulate haploid segregants, with 60 markers a chromosome that are 3 cM apart."""
    chances = np.where(np.arange(variants) % 60, 0.03, 0.5)[:, None]
    return ((rng.random((variants, n)) < chances).cumsum(axis=0) % 2).astype(np.int8)


def kind_level(rng: np.random.Generator, runs: int) -> Rows:
    """Count the additive traits with a significant pair whose KIND is more than `mean`."""
    outbred = COHORTS["plain"](400, 2000, rng).calls
    cohorts = {"cross": cross(1000, 960, rng), "outbred": outbred[np.abs(outbred.mean(axis=1) - 1) < 0.9]}
    for cohort, calls in cohorts.items():
        patterns, n = Patterns.of(calls), calls.shape[1]
        samples = cohort_of(np.empty((n, 0)))
        for major, noise in ((0.0, "normal"), (0.4, "normal"), (0.4, "exponential")):
            wrong = []
            for _ in range(runs):
                loci = calls[rng.choice(len(calls), 16, replace=False)]
                parts = [loci[0], rng.normal(size=15) @ loci[1:], NOISES[noise].rvs(n, random_state=rng)]
                y = np.sqrt([major, 0.6 * (1 - major), 0.4 * (1 - major)]) @ stats.zscore(parts, axis=1)
                statistics = ranked(y, samples)
                kinds = statistics.of(patterns.take(statistics.linear(patterns)[2] < 1e-5), ["KIND"])["KIND"]
                wrong.append(not set(kinds) <= {"mean"})
            row = {"cohort": cohort, "major locus": major, "noise": noise, "overstated": np.mean(wrong)}
            yield row | {"ok": at_most(np.mean(wrong), 0.05, runs)}


def ties(rng: np.random.Generator, runs: int) -> Rows:
    """Floor null genes in two populations that differ in their share of zeros, and rank them by two seeds."""
    cohort = COHORTS["floor"](400, 4000, rng)
    population = cohort.arguments["covariates"][["population"]].to_numpy(float)
    patterns = Patterns.of(cohort.calls[np.abs(cohort.calls.mean(axis=1) - 1) < 0.9][::5])
    variants, samples = PreparedVariants(patterns), cohort_of(population)
    for zeros in (0.3, 0.7, 0.9):
        agreement, p = [], []
        for _ in range(runs):
            values = rng.normal(size=400) + 1.2 * population[:, 0]
            values = np.maximum(values - np.quantile(values, zeros), 0)
            both = [ranked(values, samples, seed) for seed in (1, 2)]
            z = [beta / error for beta, error, _ in (one.linear(patterns) for one in both)]
            agreement.append(np.corrcoef(z)[0, 1])
            p.append(pd.DataFrame(both[0].of_prepared(variants, ("P_LINEAR", "P_PAIR", "P_VAR"))))
        rates = (pd.concat(p) < 1e-3).mean()
        bounds = {"P_LINEAR": 1.5e-3 if zeros < 0.8 else 3e-3, "P_PAIR": 1e-3, "P_VAR": 1e-3}
        ok = min(agreement) > 0.99 and all(
            at_most(rates[c], bounds[c], runs * len(patterns) // 2) for c in bounds
        )
        yield {"zeros": zeros, "least correlation": min(agreement), **rates.add_suffix("<0.001"), "ok": ok}


def tied_studies(rng: np.random.Generator, runs: int) -> Rows:
    """Run such genes through `cis` and `trans`, whose permutations are made for genes without ties."""
    cohort, count = COHORTS["floor"](400, 40 * runs, rng), 5 * runs
    population = cohort.arguments["covariates"][["population"]]
    genes = pd.DataFrame({"chrom": 1 + np.arange(count) % 8, "pos": 1})
    places = np.arange(len(cohort.calls))
    variants = pd.DataFrame({"chrom": 1 + places // LINKED % 8, "pos": 1 + places})
    settings = {"covariates": population, "transform": "rank-normal", "min_maf": 0.05, "threads": 1}
    for zeros in (0.3, 0.5, 0.7):
        values = rng.normal(size=(count, 400)) + 1.2 * population.population.to_numpy()
        values = np.maximum(values - np.quantile(values, zeros), 0)
        tables = pd.DataFrame(values), pd.DataFrame(cohort.calls), genes, variants
        for name, analysis in (("cis", mobs_cli.cis), ("trans", partial(mobs_cli.trans, min_distance=0))):
            p = analysis(*tables, **settings).P_GENE
            rates = {f"P_GENE<{level}": (p < level).mean() for level in (0.05, 0.01)}
            ok = all(at_most((p < level).mean(), level, count) for level in (0.05, 0.01))
            yield {"zeros": zeros, "analysis": name, **rates, "ok": ok}


def against_tensorqtl(rng: np.random.Generator, python: Path, out: Path) -> Rows:
    """Compare SLOPE and SLOPE_SE on tied values, with 30 covariates and 2% of calls missing."""
    calls, covariates = rng.binomial(2, 0.3, (500, 400)).astype(np.int8), rng.normal(size=(400, 30))
    values = np.maximum(rng.normal(size=400) + calls[0] + covariates[:, 0], 0)
    calls[rng.random(calls.shape) < 0.02] = -1
    np.savez(out / "given.npz", values=values, calls=calls, covariates=covariates)
    subprocess.run([python, "-c", TENSORQTL, out / "given.npz", out / "theirs.npy"], check=True)
    slope, error = np.load(out / "theirs.npy")
    ours = ranked(values, cohort_of(covariates)).of(Patterns.of(calls), ("SLOPE", "SLOPE_SE"))
    for name, theirs in (("SLOPE", slope), ("SLOPE_SE", error)):
        gap = (np.abs(ours[name] - theirs) / np.maximum(np.abs(theirs), error)).max()
        yield {"column": name, "largest relative difference": gap, "ok": gap < 5e-5}


PARTS = {
    "level": variance_level,
    "power": variance_power,
    "kind": kind_level,
    "ties": ties,
    "studies": tied_studies,
}


def main() -> None:
    parser = script_parser(__doc__, "out/pairs")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS), help="what to measure")
    parser.add_argument("--tensorqtl", type=Path, help="a Python that has tensorQTL, to compare SLOPE with")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)  # the genes are awkward on purpose
    runs, failed = 1 if arguments.tiny else 100, []
    parts = {
        name: PARTS[name](np.random.default_rng([SEED, *name.encode()]), runs) for name in arguments.parts
    }
    if arguments.tensorqtl:
        parts["slope"] = against_tensorqtl(np.random.default_rng(SEED), arguments.tensorqtl, arguments.out)
    for name, rows in parts.items():
        table = pd.DataFrame(rows)
        table.to_csv(arguments.out / f"{name}.tsv", sep="\t", index=False, float_format="%.4g")
        print(table.to_string(index=False, float_format="%.4g"), end="\n\n", flush=True)
        failed += [name] * (not table.ok.all())
    if failed and not arguments.tiny:  # a tiny run is too short to judge
        sys.exit(f"validate_pairs: outside the bounds: {', '.join(failed)}")


if __name__ == "__main__":
    main()

"""Checks the default mode's promise against --exact, on real genes: skewed ones, strong eQTLs and others.

All draws on every variant would take 15 s a gene. So the reference gives them to the variants that look
strongest on 32 draws, and to a random sample of the others, which is weighted to stand for them all.
"""

import logging
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from benchmarking.inputs import Inputs, all_calls
from common import EXPRESSION, GENOTYPES, script_parser
from scipy.stats import skew

import mobs_cli
from mobs_cli.analyses.screen.scan import FactorHistograms, GeneScan, Prior
from mobs_cli.engine.variants import Variants, select_variants
from mobs_cli.io.tables.expression import open_expression
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.runtime.workers import granted_threads, ordered_map
from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer, strength
from mobs_cli.stats.bayes_factors.kappa import factor_histogram, fit_kappa, hypothesis_probabilities
from mobs_cli.stats.settings import Filters

KINDS = ("strong", "skewed", "other")
STRONGEST_SHARE, SAMPLE = 0.02, 2500
# The promise is 0.05 and 0.02. These bounds leave it room.
P_NULL_BOUND, KAPPA_BOUND = 0.035, 0.015
MOST_DRAWS = 10
"""The median gene took under 3 draws a variant. With all draws the promise would hold, and say nothing."""
SEED = 2
"""No method or bound was tuned on the baselines and the random genes of this seed."""


class Reference(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray
    """Each row counts for so many variants."""
    factors: np.ndarray


def reference(scorer: AdaptiveScorer, variants: Variants) -> Reference:
    patterns, repeats = variants.patterns, variants.repeats
    rough = [strength(scorer.factors(patterns.take(part), 32)) for part in scorer.batches(len(patterns), 32)]
    rough = np.concatenate(rough)
    chance = np.minimum(SAMPLE * repeats / repeats.sum(), 1)
    chance[rough >= np.quantile(np.repeat(rough, repeats), 1 - STRONGEST_SHARE)] = 1
    rows = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
    return Reference(rows, (repeats / chance)[rows], scorer.factors(patterns.take(rows), scorer.kernel.draws))


def quantile(values: np.ndarray, share: float, weights: np.ndarray) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf")) if len(values) else 0.0


def compare(baseline: mobs_cli.Baseline, variants: Variants) -> list[dict[str, object]]:
    scan, histograms = GeneScan(baseline), FactorHistograms()
    scan.first_look(variants, histograms)
    sampled = histograms.prior(control=scan.control).kappa  # as in an input of three times the size or more
    scan.refine(histograms)
    prior = histograms.prior(control=scan.control)
    rows, weights, factors = reference(scan.scorer, variants)
    histogram = factor_histogram(factors, 1000 * weights)  # it counts in whole numbers
    kappa = fit_kappa(histogram, histograms.variants, np.log(prior.discounts))
    p_null, same_kappa = (hypothesis_probabilities(factors, k)[0].mean(axis=0) for k in (kappa, prior.kappa))
    log10_bf = strength(factors)
    owed = (same_kappa <= 0.5) | (log10_bf >= quantile(log10_bf, 0.999, weights))
    modes = {
        "default": prior,
        "no estimates": replace(prior, estimating=False),
        "--kappa": Prior(prior.kappa),
    }
    results = []
    for mode, used in modes.items():
        found = scan.scores(variants.patterns.take(rows), used)
        rest, errors = found.draws < len(baseline.draws), np.abs(found.probabilities[0] - same_kappa)
        results.append(
            {
                "mode": mode,
                "kappa0": kappa[0],
                "kappa_error": np.abs(kappa - prior.kappa).max(),
                "kappa_error_sampled": np.abs(kappa - sampled).max(),
                "owed_all_draws": variants.repeats[rows][owed].sum(),
                "short_of_them": variants.repeats[rows][owed & rest].sum(),
                "p_error_99": quantile(errors[rest], 0.99, weights[rest]),
                "p_error_99_own_kappa": quantile(np.abs(found.probabilities[0] - p_null), 0.99, weights),
                "p_error_max": errors.max(),
                "bf_error": np.average(np.square(found.log10_bf - log10_bf), weights=weights) ** 0.5,
                "estimated": np.average(found.draws == 0, weights=weights),
                "mean_draws": np.average(found.draws, weights=weights),
            }
        )
    return results


def choose(values: np.ndarray, calls: np.ndarray, each: int) -> list[tuple[str, int]]:
    common = calls[:: max(1, len(calls) // 20_000)].astype(np.float32)
    common = common[common.std(axis=1) > 0.3]
    a, b = ((x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True) for x in (values, common))
    skewness = skew(values, axis=1)
    strongest = np.argsort(-np.abs(a @ b.T).max(axis=1) * (skewness < 3))[:each]
    skewed = np.argsort(-skewness)[: 3 * each : 3]
    others = np.setdiff1d(np.arange(len(values)), [*strongest, *skewed])
    chosen = (strongest, skewed, np.random.default_rng(SEED).choice(others, each, False))
    return [(kind, int(row)) for kind, rows in zip(KINDS, chosen, strict=True) for row in rows]


def main() -> None:
    parser = script_parser(__doc__, "out/validate-adaptive")
    parser.add_argument("--genes", type=int, default=10, help="of each kind")
    parser.add_argument("--kind", choices=KINDS, action="append", help="only these kinds of gene")
    parser.add_argument("--threads", type=int, default=granted_threads(), help="how many genes at once")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    rare = Inputs(arguments.data, arguments.out, arguments.tiny).simulated(100_000, 358).genotypes
    expression, genotypes = (arguments.data / name for name in (EXPRESSION, GENOTYPES))
    if arguments.tiny:
        expression, genotypes = rare.with_name("expression.bed"), rare
    with open_expression(str(expression), TableOptions()) as table:
        samples, genes = table.samples, list(table.genes(None))
    calls = {
        "real": all_calls(genotypes, samples),
        "rare": all_calls(rare, mobs_cli.load_baseline(rare.with_name("mean.npz")).samples),
    }
    variants = {name: select_variants(rows, Filters()) for name, rows in calls.items()}
    values = np.array([gene.values for gene in genes])
    chosen = choose(values, calls["real"], 1 if arguments.tiny else arguments.genes)

    def work(case: tuple[int, tuple[str, int]]) -> list[dict[str, object]]:
        number, (kind, row) = case
        baseline = mobs_cli.fit_baseline(genes[row].values, gene=genes[row].id, seed=SEED)
        names = {"gene": baseline.gene, "kind": kind, "skew": baseline.diagnostics["skewness"]}
        spectra = ["real"] if number % 4 else ["real", "rare"]
        return [{"genotypes": s} | names | found for s in spectra for found in compare(baseline, variants[s])]

    cases = [case for case in enumerate(chosen) if case[1][0] in (arguments.kind or KINDS)]
    with ordered_map(work, cases, arguments.threads) as results:
        found = pd.DataFrame(row for rows in results for row in rows).round(4)
    found.to_csv(arguments.out / "contract.tsv", sep="\t", index=False)
    print(found.to_string(index=False))
    draws = found.mean_draws[found["mode"] == "default"].median()
    checks = {
        "the variants that are owed all draws get them": not found.short_of_them.any(),
        f"P_NULL is within {P_NULL_BOUND}": found.filter(like="p_error_99").max(axis=None) <= P_NULL_BOUND,
        f"kappa is within {KAPPA_BOUND}": found.filter(like="kappa_error").max(axis=None) <= KAPPA_BOUND,
        "most draws are spared": arguments.tiny or arguments.kind or draws <= MOST_DRAWS,
    }
    if failed := [claim for claim, holds in checks.items() if not holds]:
        sys.exit(f"error: it is not true that {'; nor that '.join(failed)}")


if __name__ == "__main__":
    main()

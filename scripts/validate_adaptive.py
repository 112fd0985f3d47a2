"""The default mode's contract with --exact, on real genes: skewed ones, strong eQTLs and others."""

import logging
import sys

import numpy as np
import pandas as pd
from benchmarking.inputs import Inputs, all_calls
from common import EXPRESSION, GENOTYPES, script_parser
from scipy.stats import skew

import mobs_cli
from mobs_cli.data.variants import Variants, select_variants
from mobs_cli.formats.tables.expression import open_expression
from mobs_cli.formats.tables.reader import TableOptions
from mobs_cli.model.bayes_factors.adaptive import AdaptiveScorer, strength
from mobs_cli.model.bayes_factors.kappa import factor_histogram, fit_kappa, hypothesis_probabilities
from mobs_cli.model.settings import Filters
from mobs_cli.runtime.workers import granted_threads, ordered_map
from mobs_cli.screen.prior import FactorHistograms, Prior
from mobs_cli.screen.scan import GeneScan


def exact(baseline: mobs_cli.Baseline, variants: Variants, kappa: np.ndarray) -> tuple[np.ndarray, ...]:
    """The all-draw kappa, and every variant's all-draw LOG10_BF and P_NULL at the given kappa."""
    scorer, size = AdaptiveScorer(baseline.family(), baseline.draws, exact=True), len(baseline.draws)
    histogram, values = 0, []
    for batch in scorer.batches(len(variants.patterns), size):
        factors = scorer.factors(variants.patterns.take(batch), size)
        histogram += factor_histogram(factors, variants.repeats[batch])
        values.append([strength(factors), hypothesis_probabilities(factors, kappa)[0].mean(axis=0)])
    return fit_kappa(histogram, variants.repeats.sum()), *np.repeat(
        np.hstack(values), variants.repeats, axis=1
    )


def compare(baseline: mobs_cli.Baseline, variants: Variants) -> list[dict[str, object]]:
    scan, evidence = GeneScan(baseline), FactorHistograms()
    first = scan.first_look(variants, evidence)
    scan.look_closer(evidence)
    prior = evidence.prior()
    kappa, log10_bf, p_null = exact(baseline, variants, prior.kappa)
    results = []
    for mode, used in {"default": prior, "--kappa": Prior(prior.kappa)}.items():
        rows = scan.rows(variants, used, first)
        draws, found = (np.repeat(values, variants.repeats) for values in (rows.draws, rows.probabilities[0]))
        partial = draws < len(baseline.draws)
        owed = (p_null <= 0.5) | (log10_bf >= np.quantile(log10_bf, 0.999))
        results.append(
            {
                "mode": mode,
                "kappa0": kappa[0],
                "kappa_error": np.abs(kappa - prior.kappa).max(),
                "best_log10_bf": log10_bf.max(),
                "owed_all_draws": owed.sum(),
                "short_of_them": (owed & partial).sum(),
                "within_0.05": 1 - np.sum(np.abs(found - p_null) > 0.05) / max(partial.sum(), 1),
                "mean_draws": draws.mean(),
            }
        )
    return results


def choose(values: np.ndarray, calls: np.ndarray, each: int) -> list[tuple[str, int]]:
    common = calls[:: max(1, len(calls) // 20_000)].astype(np.float32)
    common = common[common.std(axis=1) > 0.3]
    a, b = ((x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True) for x in (values, common))
    skewness = skew(values, axis=1)
    strongest = np.argsort(-np.abs(a @ b.T).max(axis=1) * (skewness < 3))[:each]
    skewed = np.argsort(-skewness)[: 6 * each : 6]
    others = np.setdiff1d(np.arange(len(values)), [*strongest, *skewed])
    kinds = {
        "strong": strongest,
        "skewed": skewed,
        "other": np.random.default_rng(1).choice(others, each, False),
    }
    return [(kind, int(row)) for kind, rows in kinds.items() for row in rows]


def main() -> None:
    parser = script_parser(__doc__, "out/validate-adaptive")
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
    chosen = choose(np.array([gene.values for gene in genes]), calls["real"], 1 if arguments.tiny else 8)
    cases = [("real", *gene) for gene in chosen] + [("rare", *gene) for gene in chosen[::4]]

    def work(case: tuple[str, str, int]) -> list[dict[str, object]]:
        spectrum, kind, row = case
        baseline = mobs_cli.fit_baseline(genes[row].values, gene=genes[row].id)
        names = {
            "genotypes": spectrum,
            "gene": baseline.gene,
            "kind": kind,
            "skew": baseline.diagnostics["skewness"],
        }
        return [names | result for result in compare(baseline, variants[spectrum])]

    with ordered_map(work, cases, granted_threads()) as results:
        found = pd.DataFrame(row for rows in results for row in rows).round(4)
    found.to_csv(arguments.out / "contract.tsv", sep="\t", index=False)
    print(found.to_string(index=False))
    if found.short_of_them.any() or found["within_0.05"].min() < 0.99 or found.kappa_error.max() > 0.02:
        sys.exit("error: the contract is broken")


if __name__ == "__main__":
    main()

"""Measures the cost of a variant by its number of draws, and the time of a fit."""

from collections.abc import Iterator
from functools import partial
from timeit import repeat

from threadpoolctl import threadpool_info, threadpool_limits

import mobs_cli
from benchmarking.inputs import Inputs, all_calls
from benchmarking.measure import MOBS, alternately
from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer
from mobs_cli.stats.bayes_factors.patterns import distinct

ROWS = 32_768


def kernel(inputs: Inputs) -> Iterator[dict[str, object]]:
    """Time one core on the distinct rows of one chunk. 0 draws is the second-order estimate."""
    baseline = mobs_cli.load_baseline(inputs.chr22.baseline)
    patterns, _ = distinct(all_calls(inputs.chr22.genotypes, baseline.samples)[:ROWS])
    with threadpool_limits(1):
        scorer = AdaptiveScorer(baseline.family(), baseline.draws)
        blas = threadpool_info()[0].get("architecture")
        for size in (0, *scorer.stages) if scorer.triage else scorer.stages:
            some = patterns.take(slice(None, None, max(1, size // 32)))
            work = partial(scorer.factors, some, size) if size else partial(scorer.triage.estimate, some)
            yield {"blas": blas, "draws": size, "us_per_row": 1e6 * min(repeat(work, number=1)) / len(some)}


def fit(inputs: Inputs) -> Iterator[dict[str, object]]:
    expression = inputs.simulated(1_000_000).genotypes.with_name("expression.bed")
    commands = {
        "fit-baseline": [*MOBS, "fit-baseline", expression, "--gene", "mean", "-o", inputs.work / "fit.npz"],
        "--help": [*MOBS, "--help"],
    }
    costs = alternately(list(commands.values()), inputs.work / "log.txt", 1 if inputs.tiny else 5)
    for name, cost in zip(commands, costs, strict=True):
        yield {"command": name} | cost._asdict()

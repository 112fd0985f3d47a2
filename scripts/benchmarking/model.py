"""The all-draw kernel against its bare matrix product, and the time of a fit."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import mobs_cli
from benchmarking.inputs import Inputs, all_calls
from benchmarking.measure import MOBS, alternately
from mobs_cli.model.bayes_factors.kernel import Kernel
from mobs_cli.model.bayes_factors.patterns import distinct

ROWS = 4096


def _fastest(*functions: Callable[[], object]) -> np.ndarray:
    seconds = np.empty((5, len(functions)))
    for repeat, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        functions[index]()
        seconds[repeat, index] = time.perf_counter() - start
    return seconds.min(axis=0)


def kernel(inputs: Inputs) -> Iterator[dict[str, object]]:
    """The bare product takes the indicators of two levels, ready made, times the kernel's own matrix."""
    baseline = mobs_cli.load_baseline(inputs.chr22.baseline)
    calls = all_calls(inputs.chr22.genotypes, baseline.samples)
    ours = Kernel(baseline.family(), baseline.draws)

    def without_repeats(rows: np.ndarray) -> None:
        patterns, _ = distinct(rows)
        ours.log_factors(patterns.calls(), counts=patterns.counts)

    spread, middle = calls[:: max(1, len(calls) // ROWS)][:ROWS], calls[len(calls) // 2 :][:ROWS]
    for name, rows, work in (
        ("every row", spread, ours.log_factors),
        ("repeats once", middle, without_repeats),
    ):
        indicators = np.vstack([rows == 1, rows == 2]).astype(ours.features.dtype)
        product = np.empty((len(indicators), ours.features.shape[1]), indicators.dtype)
        with threadpool_limits(1):
            whole, bare = _fastest(
                partial(work, rows.copy()), partial(np.matmul, indicators, ours.features, out=product)
            )
        rates = {"kernel_per_s": len(rows) / whole, "product_per_s": len(rows) / bare, "share": bare / whole}
        yield {"blas": threadpool_info()[0].get("architecture"), "computing": name} | rates


def fit(inputs: Inputs) -> Iterator[dict[str, object]]:
    expression = inputs.simulated(1_000_000).genotypes.with_name("expression.bed")
    commands = {
        "fit-baseline": [*MOBS, "fit-baseline", expression, "--gene", "mean", "-o", inputs.work / "fit.npz"],
        "--help": [*MOBS, "--help"],
    }
    costs = alternately(list(commands.values()), inputs.work / "log.txt", 1 if inputs.tiny else 5)
    for name, cost in zip(commands, costs, strict=True):
        yield {"command": name} | cost._asdict()

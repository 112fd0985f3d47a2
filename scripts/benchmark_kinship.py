"""Measure what --kinship costs on one core, beside the same run without it."""

import resource
import time

import numpy as np
from common import script_parser
from null_validation.cohorts import unrelated
from threadpoolctl import threadpool_limits

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import prepare_response
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.null.kinship import Kinship

VARIANTS = 1000


def main() -> None:
    parser = script_parser(__doc__, "out/kinship", tiny=False)
    parser.add_argument("--samples", type=int, default=10_000, help="in the simulated cohort")
    n, rng = parser.parse_args().samples, np.random.default_rng(0)
    calls = unrelated(n, VARIANTS, rng)
    patterns = Patterns.of(calls)
    centred = (calls - calls.mean(axis=1, keepdims=True)).astype(np.float32)
    kinship = Kinship(centred.T @ centred)

    def timed(step: str, work):
        start, result = time.process_time(), work()
        print(f"{step}\t{time.process_time() - start:.3g} CPU s", flush=True)
        return result

    timed("decomposition, once for all genes", lambda: kinship.check("simulated"))
    for label, matrix in (("without kinship", None), ("with kinship", kinship)):
        cohort = Cohort(list(map(str, range(n))), np.empty((n, 0)), [], kinship=matrix)
        first = prepare_response("first", rng.standard_normal(n), cohort)
        timed(
            f"first test, once for all genes, {label}",
            lambda r=first: r.statistics.linear(patterns.take(slice(1))),
        )
        response = timed(
            f"adjusting a gene, {label}",
            lambda c=cohort: prepare_response("y", calls[1] + rng.standard_normal(n), c),
        )
        timed(f"testing {VARIANTS:,} variants, {label}", lambda r=response: r.statistics.linear(patterns))
    print(f"peak memory\t{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""A `trans` run's checks on itself. Structure among the samples can inflate any test, so each is checked."""

import logging

import numpy as np
from threadpoolctl import threadpool_limits

from mobs_cli.data.self_check import SelfCheck, inflation, p_histogram
from mobs_cli.model.bayes_factors.patterns import distinct
from mobs_cli.trans.genes import RankedGenes
from mobs_cli.trans.scan import VariantCounts

log = logging.getLogger(__name__)

MOST_GENES, MOST_PAIRS = 500, 250_000


def check_run(genes: RankedGenes, counts: VariantCounts) -> dict[str, np.ndarray]:
    """Log the warnings. Gives each test's `p_histogram` on a sample of the genes and common variants."""
    calls, cohort, tests = counts.sample.calls(), genes.shared.cohort, genes.tests
    if not calls.size:
        return {}
    with threadpool_limits(1):
        check = SelfCheck(calls, cohort.samples, cohort.kinship is not None)
        rows = np.unique(np.linspace(0, len(genes.genes) - 1, MOST_GENES).astype(int))
        codings = tests.codings(distinct(calls[: MOST_PAIRS // len(rows)])[0])
        p = tests.p_values(genes.features[:, rows], codings)
    # A variant that a test does not apply to would count as deflation.
    histograms = {
        name: p_histogram(own[:, applies].ravel())
        for name, own, applies in zip(tests.names, p, tests.applies(codings), strict=True)
    }
    for warning in check.relatives():
        log.warning(warning)
    factors = {name: inflation(histogram) or 0.0 for name, histogram in histograms.items()}
    worst = max(factors, key=factors.__getitem__)
    for warning in check.signals(factors[worst], len(counts.contigs)):
        log.warning(f"in the {worst} test {warning}")
    return histograms

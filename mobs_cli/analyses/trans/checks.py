"""A `trans` run's checks on itself. Structure among the samples can inflate any test, so each is checked."""

import logging

import numpy as np

from mobs_cli.analyses.trans.genes import RankedGenes
from mobs_cli.engine.self_check import COMMON, SelfCheck, inflation, p_histogram
from mobs_cli.stats.association.pair_tests import TESTS, Codings
from mobs_cli.stats.bayes_factors.patterns import Patterns

log = logging.getLogger(__name__)

GENES_A_VARIANT = 2


def sample_histograms(
    genes: RankedGenes, patterns: Patterns, codings: Codings, repeats: np.ndarray
) -> np.ndarray:
    """Each test's `p_histogram`, for every common variant with a few genes.

    A variant's calls alone choose its genes, so the counts of chunks and of shards add up to the whole run's.
    """
    counts = patterns.counts
    variants = np.flatnonzero(counts.max(axis=1) <= (1 - COMMON) * counts.sum(axis=1)).repeat(GENES_A_VARIANT)
    shifts = np.resize(np.arange(GENES_A_VARIANT, dtype=np.uint64) * np.uint64(16), len(variants))
    chosen = ((patterns.keys[variants] >> shifts) % np.uint64(len(genes.genes))).astype(np.intp)
    p = genes.tests.p_values(genes.features, codings, chosen, variants)
    # A variant that a test does not apply to would count as deflation.
    weights = (repeats[variants] * applies[variants] for applies in genes.tests.applies(codings))
    return np.array([p_histogram(*own) for own in zip(p, weights, strict=True)])


def inflation_factors(histograms: np.ndarray) -> dict[str, float | None]:
    return {name: inflation(histogram) for name, histogram in zip(TESTS, histograms, strict=False)}


def warn_of_structure(check: SelfCheck, histograms: np.ndarray, contigs: int) -> None:
    for warning in check.relatives():
        log.warning(warning)
    factors = inflation_factors(histograms)
    worst = max(factors, key=lambda name: factors[name] or 0.0)
    for warning in check.signals(factors[worst], contigs):
        log.warning(f"in the {worst} test {warning}")

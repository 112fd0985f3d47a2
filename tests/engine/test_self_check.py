"""A run tells a polygenic trait in one cross from structure among the samples."""

import numpy as np
import pytest
from crosses import gametes

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.self_check import Tally, p_histogram
from mobs_cli.engine.variants import select_variants
from mobs_cli.stats.settings import Filters

SAMPLES, CONTIGS = 300, 10


def warnings(*shards):
    """Return those of a trait with inflated p-values and hits on every contig."""
    cohort, total = Cohort([f"s{number}" for number in range(SAMPLES)], np.empty((SAMPLES, 0)), []), Tally()
    for number, calls in enumerate(shards):
        contigs = {f"{number}.{contig}": True for contig in range(CONTIGS // len(shards))}
        tally = Tally.of(select_variants(calls, Filters()), contigs=contigs)
        tally.p_histogram = p_histogram(np.linspace(0, 1, 1000)[1:] ** 3)
        tally.check_genotypes(cohort)
        total.add(tally)
    return [text for text in total.warnings() if "ancestry" in text]


@pytest.mark.parametrize("shards", [1, 2, CONTIGS])
def test_a_polygenic_trait_in_a_cross_is_not_told_to_allow_for_structure(shards):
    calls = gametes(np.random.default_rng(0), SAMPLES, CONTIGS, 50, 0.02)
    assert warnings(*np.split(calls, shards)) == []


def test_two_families_and_unlinked_variants_still_are():
    rng = np.random.default_rng(1)
    calls = gametes(rng, SAMPLES, CONTIGS, 50, 0.02)
    other_parent = np.repeat(rng.integers(2, size=50), 10)[:, None] * (np.arange(SAMPLES) < SAMPLES // 2)
    assert len(warnings((calls + other_parent).astype(np.int8))) == 2
    assert len(warnings(rng.binomial(2, 0.4, (500, SAMPLES)).astype(np.int8))) == 2

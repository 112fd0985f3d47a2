"""Check P_GENE far beyond what its permutations can count, and the prefilter's margin, on arrays."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np
import pandas as pd
from common import GENOTYPES
from scipy.stats import poisson

from mobs_cli.engine.genotypes import GenotypeInput, read_chunks
from mobs_cli.engine.variants import select_variants
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.genome_wide import PermutedLeads
from mobs_cli.stats.association.pair_tests import LENGTH, PairTests
from mobs_cli.stats.association.prefilter import LARGEST_SAFE_Z, MARGIN
from mobs_cli.stats.bayes_factors.patterns import distinct
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.settings import Filters
from trans_validation.pairs import CHANCE, PERMUTATIONS, TOLERATED

LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)
SAMPLES, VARIANTS, BLOCK = 112, 2000, 125


def _panels(arguments: Namespace) -> Iterator[tuple[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    yield "unlinked", rng.binomial(2, rng.uniform(0.05, 0.5, (VARIANTS, 1)), (VARIANTS, SAMPLES))
    if not arguments.tiny:
        genotypes = GenotypeInput((str(arguments.data / GENOTYPES),))
        with closing(genotypes.open(ReadOptions(chunk_size=2 * VARIANTS))) as source:
            source.select(source.samples[:SAMPLES])
            yield "GEUVADIS, neighbours", next(read_chunks(source)).calls
    if arguments.yeast:
        yield (
            "yeast cross",
            pd.read_csv(arguments.yeast / "genotypes.tsv.gz", sep="\t", index_col=0).to_numpy(),
        )


def _tests(samples: int) -> PairTests:
    null = NullModel(np.empty((samples, 0)), "rank-normal")
    return PairTests(null.scores, null)


def _null_features(tests: PairTests, genes: int, samples: int, seed: int) -> np.ndarray:
    return tests.features(
        np.random.default_rng(seed).permuted(np.tile(np.arange(samples), (genes, 1)), axis=1)
    )


def _null_leads(
    calls: np.ndarray, genes: int, shuffled: int, threads: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return -ln p of the best pair of null genes and of permutations, and the number of variants."""
    tests, variants = (
        _tests(SAMPLES),
        select_variants(np.ascontiguousarray(calls, np.int8), Filters(min_maf=0.05)),
    )
    codings, runs = tests.codings(variants.patterns), np.zeros(len(variants.patterns), np.intp)

    def leads(blocks: range, floor: float) -> np.ndarray:
        def work(seed: int) -> np.ndarray:
            features, neg_log_p = _null_features(tests, BLOCK, SAMPLES, seed), np.zeros(BLOCK)
            _, best = tests.search(features, codings, np.inf, runs, np.full(BLOCK, floor))
            neg_log_p[best.gene] = best.neg_log_p
            return neg_log_p

        with ordered_map(work, blocks, threads) as results:
            return np.concatenate(list(results))

    permuted = leads(range(shuffled // BLOCK), -np.inf)
    # Leads that would get a P_GENE of over 0.2 are of no interest here.
    chosen = leads(range(shuffled // BLOCK, (shuffled + genes) // BLOCK), np.quantile(permuted, 0.8))
    return chosen, permuted, int(variants.repeats.sum())


def genes(arguments: Namespace, require: Callable[[bool, str], None]) -> pd.DataFrame:
    """Count the null genes that pass each P_GENE, over the promised number, for many sets of permutations."""
    count, sets = (1000, 1) if arguments.tiny else (500_000, 10)
    rows = []
    for name, calls in _panels(arguments):
        chosen, permuted, variants = _null_leads(calls, count, sets * PERMUTATIONS, arguments.threads)
        nowhere, passed = np.tile([1, 0], (count, 1)), []
        for some in np.split(permuted, sets):
            leads = PermutedLeads(np.arange(PERMUTATIONS), np.zeros(PERMUTATIONS, int), some)
            p = leads.p_values(chosen, nowhere, np.full(count, variants))
            passed.append([np.sum(p <= level) for level in LEVELS])
        rows.append([name, variants, *np.mean(passed, axis=0) / (count * np.array(LEVELS))])
        for level, mean in zip(LEVELS, np.mean(passed, axis=0), strict=True):
            most = poisson.isf(CHANCE, TOLERATED * count * level)
            require(mean <= most, f"{name}: {mean:g} genes pass {level:g}, not {most:g}")
    return pd.DataFrame(rows, columns=["variants", "count", *(f"{level:g}" for level in LEVELS)])


def prefilter(arguments: Namespace, require: Callable[[bool, str], None]) -> pd.DataFrame:
    """Give the errors of the first look at the pairs, as shares of the margin that is allowed for them."""
    rng, rows = np.random.default_rng(0), []
    for samples in (50,) if arguments.tiny else (50, 500, 3000):
        calls = rng.binomial(2, rng.uniform(0.01, 0.5, (2000, 1)), (2000, samples)).astype(np.int8)
        calls[::2].sort(axis=1)  # carriers in a row make the largest partial sums
        tests, (patterns, index) = _tests(samples), distinct(calls)
        codings, features = tests.codings(patterns.take(index)), _null_features(tests, 500, samples, 0)
        exact = features.reshape(-1, samples).astype(np.float32) @ codings.additive.T * codings.scale
        whole, remainder = np.hsplit(codings.prefilter.correlations(features, LENGTH) - exact, 2)
        partner = np.abs(exact[:, :1000]) * np.sqrt(samples)
        errors = {"whole": whole, "remainder": remainder[partner < LARGEST_SAFE_Z]}
        errors["remainder of a strong whole"] = remainder[
            (partner > LARGEST_SAFE_Z - 1) & (partner < LARGEST_SAFE_Z)
        ]
        for part, chosen in errors.items():
            rows.append((samples, part, chosen.size, chosen.std() / MARGIN, np.abs(chosen).max() / MARGIN))
            require(rows[-1][3] < 0.2 and rows[-1][4] < 1, f"{samples} samples: the {part} passes the margin")
    return pd.DataFrame(rows, columns=["samples", "part", "products", "SD", "largest"])

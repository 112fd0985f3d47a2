"""One chunk of variants against all genes and permutations, and the totals that the chunks add up to."""

from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mobs_cli.analyses.trans.describe import Describer
from mobs_cli.analyses.trans.distance import Neighbourhoods
from mobs_cli.analyses.trans.genes import RankedGenes
from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.self_check import BINS, COMMON, Tally, p_histogram
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.table import ResultTable
from mobs_cli.stats.association.genome_wide import PermutedLeads
from mobs_cli.stats.association.pair_tests import Codings, TestedPairs
from mobs_cli.stats.bayes_factors.patterns import Patterns

PRODUCT_ROWS = 768
"""Genes x features in one product. With 2,048 variants, its result fits the processor's cache."""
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
    p = genes.tests.p_values(genes.features, codings, chosen, variants, genes.ties)
    # A variant that a test does not apply to would count as deflation.
    weights = (repeats[variants] * applies[variants] for applies in genes.tests.applies(codings))
    return np.array([p_histogram(*own) for own in zip(p, weights, strict=True)])


@dataclass
class ChunkResult:
    """What is costly to know of a chunk, and so what a checkpoint keeps."""

    pairs: bytes
    written: int
    leads: TestedPairs
    """Genes' best rows in the chunk."""
    permuted: PermutedLeads
    histograms: np.ndarray
    """(tests, bins): see `sample_histograms`."""

    def record(self) -> dict[str, Any]:
        return vars(self) | {"permuted": astuple(self.permuted)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ChunkResult":
        leads, permuted = TestedPairs(*record["leads"]), PermutedLeads(*record["permuted"])
        return cls(record["pairs"], record["written"], leads, permuted, record["histograms"])


class KnownLeads(NamedTuple):
    """Of earlier chunks. They spare a search the pairs that could be no lead, and change no result."""

    neg_log_p: np.ndarray
    permuted: PermutedLeads


class TransScan:
    def __init__(self, genes: RankedGenes, near: Neighbourhoods, job: TransJob, table: ResultTable) -> None:
        self.genes, self.near, self.settings = genes, near, job.settings
        self.describer = Describer(genes, job.settings, job.genotypes.soft_calls, table)
        self._threshold = -np.log(job.settings.max_p) if job.settings.max_p < 1 else -np.inf

    def run(
        self, rows: GenotypeBlock, longest: int, known: KnownLeads | None
    ) -> tuple[Tally, np.ndarray, ChunkResult]:
        """Test a chunk, with at most `longest` variants in one product. Without `known` leads, only count it.

        The counts are cheap, so a resumed run makes them again. The array has the variants of each gene.
        """
        tally, distant, written = Tally(), np.zeros(len(self.genes.genes), np.int64), 0
        texts, leads, permuted = [], [], []
        histograms = np.zeros((len(self.genes.tests.names), BINS), np.int64)
        for start, part in rows.cut(longest):
            variants = part.variants(self.settings.filters)
            used = np.flatnonzero(variants.index >= 0)
            places = self.near.places(part.sites[used].tolist())
            contigs = {site.partition(b"\t")[0] for site in part.sites[used]}
            tally.add(Tally.of(variants, contigs={name.decode(errors="replace"): False for name in contigs}))
            distant += self.near.distant(places)
            if known and len(used):
                pairs, best, null, sampled = self._search(variants, used, places, known)
                histograms += sampled
                for text, count in self.describer.pair_lines(pairs, part):
                    texts.append(text)
                    written += count
                leads.append(best._replace(variant=best.variant + start))
                permuted.append(null)
        best = TestedPairs.join(leads)
        result = ChunkResult(
            b"".join(texts), written, best.best(best.gene), PermutedLeads.of(*permuted), histograms
        )
        return tally, distant, result

    def _search(
        self, variants: Variants, used: np.ndarray, places: np.ndarray, known: KnownLeads
    ) -> tuple[TestedPairs, TestedPairs, PermutedLeads, np.ndarray]:
        """The pairs that pass, by row and then gene; the genes' and permutations' leads; the histograms."""
        # Rows with the same calls, in one bin and near the same genes, share a column: that of the first.
        bins = self.near.bins(places)
        alike = np.column_stack([variants.index[used], self.near.zones(places), bins])
        _, firsts, column = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        column, firsts = np.argsort(np.argsort(firsts))[column.ravel()], np.sort(firsts)
        places, bins = places[firsts], bins[firsts]

        tests, features, count = self.genes.tests, self.genes.features, len(self.genes.genes)
        patterns = variants.patterns.take(variants.index[used[firsts]])
        codings = tests.codings(patterns)
        step, whole = PRODUCT_ROWS // len(features), np.zeros(len(places), np.intp)
        passing, leads, permuted = [], [], []
        for start in range(0, count, step):
            genes = slice(start, min(start + step, count))
            near = self.near.near(genes, places)
            pairs, best = tests.search(
                features[:, genes],
                codings,
                self._threshold,
                whole,
                known.neg_log_p[genes],
                near,
                ties=self.genes.ties[genes],
            )
            passing.append(pairs._replace(gene=pairs.gene + start))
            leads.append(best._replace(gene=best.gene + start, variant=used[firsts[best.variant]]))
        runs = np.cumsum(np.diff(bins, prepend=bins[0]) != 0)
        floors = known.permuted.floors(np.unique(bins), self.settings.permutations)
        for start in range(0, len(floors), step):
            some = slice(start, start + step)
            _, best = tests.search(features[:, count:][:, some], codings, np.inf, runs, floors[some])
            permuted.append(PermutedLeads(best.gene + start, bins[best.variant], best.neg_log_p))

        pairs = TestedPairs.join(passing)
        sizes = np.bincount(column)
        repeats = sizes[pairs.variant]
        pairs = pairs.take(np.repeat(np.arange(len(repeats)), repeats))
        within = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        members = np.argsort(column, kind="stable")[(np.cumsum(sizes) - sizes)[pairs.variant] + within]
        pairs = pairs._replace(variant=used[members])
        return (
            pairs.take(np.lexsort((pairs.gene, pairs.variant))),
            TestedPairs.join(leads),
            PermutedLeads.of(*permuted),
            sample_histograms(self.genes, patterns, codings, sizes),
        )


class Totals:
    """Each gene's lead so far, with its genotypes, and the permutations'. Their size is fixed."""

    def __init__(self, ranked: RankedGenes, permutations: int, soft_calls: bool) -> None:
        genes, samples = ranked.ranks.shape
        self.tally = Tally(p_histogram=np.zeros((len(ranked.tests.names), BINS), np.int64))
        self.distant, self.written = np.zeros(genes, np.int64), 0
        self.neg_log_p, self.test = np.full(genes, -np.inf), np.zeros(genes, np.int8)
        soft = np.zeros((genes, samples, 3), np.float32) if soft_calls else None
        self.leads = GenotypeBlock(
            np.full(genes, b"", object), np.zeros(genes, np.int64), np.zeros((genes, samples), np.int8), soft
        )
        self.permuted, self._permutations = PermutedLeads.of(), permutations

    def known(self) -> KnownLeads:
        return KnownLeads(self.neg_log_p.copy(), self.permuted)

    def add(self, rows: GenotypeBlock, result: ChunkResult) -> ChunkResult:
        """Chunks must come in order, as the first of equal leads stays. Gives back the part that was new."""
        leads = result.leads.take(result.leads.neg_log_p > self.neg_log_p[result.leads.gene])
        self.neg_log_p[leads.gene], self.test[leads.gene] = leads.neg_log_p, leads.test
        self.leads.put(leads.gene, rows.take(leads.variant))
        permuted = self.permuted.improvements(result.permuted, self._permutations)
        self.permuted = PermutedLeads.of(self.permuted, permuted)
        self.tally.p_histogram += result.histograms
        self.written += result.written
        return replace(result, leads=leads, permuted=permuted)

"""Test one chunk of variants against all genes and permutations, and add up the chunks."""

from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mobs_cli.analyses.trans.describe import Describer
from mobs_cli.analyses.trans.distance import LinkageSample, Neighbourhoods
from mobs_cli.analyses.trans.genes import RankedGenes
from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.self_check import BINS, COMMON, Tally, p_histogram
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.table import ResultTable
from mobs_cli.stats.association.genome_wide import PermutedLeads
from mobs_cli.stats.association.pair_tests import OF_SPREAD, Codings, TestedPairs
from mobs_cli.stats.bayes_factors.patterns import Patterns

PRODUCT_ROWS = 768
"""One product has so many genes x features. With 2,048 variants, its result fits the processor's cache."""
GENES_A_VARIANT = 2


def sample_histograms(
    genes: RankedGenes, patterns: Patterns, codings: Codings, repeats: np.ndarray
) -> np.ndarray:
    """Return each test's `p_histogram`, for every common variant with a few genes.

    A variant's calls alone choose its genes, so the counts of chunks and of shards add up to the whole run's.
    """
    counts = patterns.counts
    variants = np.flatnonzero(counts.max(axis=1) <= (1 - COMMON) * counts.sum(axis=1)).repeat(GENES_A_VARIANT)
    shifts = np.resize(np.arange(GENES_A_VARIANT, dtype=np.uint64) * np.uint64(16), len(variants))
    chosen = ((patterns.keys[variants] >> shifts) % np.uint64(len(genes.genes))).astype(np.intp)
    p = genes.tests.p_values(genes.features, codings, chosen, variants, genes.ties)
    # A variant that a test does not apply to would count as deflation.
    weights = (repeats[variants] * applies[variants] for applies in genes.tests.applies(codings))
    return np.array([p_histogram(*test) for test in zip(p, weights, strict=True)])


class ChunkCounts(NamedTuple):
    """Holds what is cheap to know of a chunk, and so is worked out again when a run resumes."""

    tally: Tally
    used: np.ndarray
    """These rows passed the filters."""
    places: np.ndarray
    distant: np.ndarray
    """Each gene is tested against so many of them."""


@dataclass
class ChunkResult:
    """Holds what is costly to know of a chunk, and so what a checkpoint keeps."""

    pairs: bytes
    written: int
    leads: TestedPairs
    """These are the genes' best rows in the chunk."""
    families: TestedPairs
    """These are the chunk's `FamilyLeads`. They count only the rows that were used."""
    permuted: PermutedLeads
    histograms: np.ndarray
    """These are the (tests, bins) `sample_histograms`."""

    def record(self) -> dict[str, Any]:
        return vars(self) | {"permuted": astuple(self.permuted)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ChunkResult":
        leads, permuted = TestedPairs(*record["leads"]), PermutedLeads(*record["permuted"])
        return cls(
            record["pairs"],
            record["written"],
            leads,
            TestedPairs(*record["families"]),
            permuted,
            record["histograms"],
        )


@dataclass
class FamilyLeads:
    """Holds, for --independent, each gene's and then each permutation's best pair by family of tests."""

    neg_log_p: np.ndarray
    """This is (2, genes + permutations), for the mean and for the spread."""
    row: np.ndarray
    """It has the same shape, as has `test`, and counts the variants that passed the filters."""
    test: np.ndarray

    @classmethod
    def empty(cls, count: int) -> "FamilyLeads":
        return cls(
            np.full((2, count), -np.inf), np.zeros((2, count), np.int64), np.zeros((2, count), np.int8)
        )

    def pairs(self) -> TestedPairs:
        family, gene = np.nonzero(self.neg_log_p > -np.inf)
        return TestedPairs(gene, *(values[family, gene] for values in (self.row, self.neg_log_p, self.test)))

    def add(self, later: TestedPairs, first_row: int) -> TestedPairs:
        """Take those of the `best_of_families` of later variants that are better, and return them."""
        later = later.take(later.neg_log_p > self.neg_log_p[OF_SPREAD[later.test], later.gene])
        at = OF_SPREAD[later.test], later.gene
        self.neg_log_p[at], self.row[at], self.test[at] = (
            later.neg_log_p,
            first_row + later.variant,
            later.test,
        )
        return later


class KnownLeads(NamedTuple):
    """Holds earlier chunks' leads. They spare a search the pairs that could be none, and change no result."""

    neg_log_p: np.ndarray
    permuted: PermutedLeads
    families: np.ndarray


class TransScan:
    """Holds the genes and permutations that every chunk is tested against."""

    def __init__(self, genes: RankedGenes, near: Neighbourhoods, job: TransJob, table: ResultTable) -> None:
        self.genes, self.near, self.settings = genes, near, job.settings
        self.describer = Describer(genes, job.settings, job.genotypes.soft_calls, table)
        self._threshold = -np.log(job.settings.max_p) if job.settings.max_p < 1 else -np.inf

    def run(
        self, rows: GenotypeBlock, longest: int, known: KnownLeads | None
    ) -> tuple[ChunkCounts, ChunkResult]:
        """Test a chunk, with at most `longest` variants in a product. Without `known` leads, just count."""
        tally, written = Tally(), 0
        all_used, all_places = np.empty((2, 0), np.int64)
        texts, leads, families, permuted = [], [], [], []
        histograms = np.zeros((len(self.genes.tests.names), BINS), np.int64)
        for start, part in rows.cut(longest):
            variants = part.variants(self.settings.filters)
            used = np.flatnonzero(variants.index >= 0)
            places = self.near.places(part.sites[used].tolist())
            contigs = {site.partition(b"\t")[0] for site in part.sites[used]}
            tally.add(Tally.of(variants, contigs={name.decode(errors="replace"): False for name in contigs}))
            if known and len(used):
                pairs, best, null, sampled = self._search(variants, used, places, known)
                histograms += sampled
                for text, count in self.describer.pair_lines(pairs, part):
                    texts.append(text)
                    written += count
                of_genes = best.take(best.gene < len(self.genes.genes))
                leads.append(of_genes._replace(variant=start + used[of_genes.variant]))
                families += [best._replace(variant=len(all_used) + best.variant)] * bool(self.settings.locus)
                permuted.append(null)
            all_used, all_places = np.append(all_used, start + used), np.append(all_places, places)
        best, by_family = TestedPairs.join(leads), TestedPairs.join(families).best_of_families()
        return (
            ChunkCounts(tally, all_used, all_places, self.near.distant(all_places)),
            ChunkResult(
                b"".join(texts),
                written,
                best.best(best.gene),
                by_family,
                PermutedLeads.of(*permuted),
                histograms,
            ),
        )

    def _search(
        self, variants: Variants, used: np.ndarray, places: np.ndarray, known: KnownLeads
    ) -> tuple[TestedPairs, TestedPairs, PermutedLeads, np.ndarray]:
        """Return the pairs that pass, the leads, the permutations' leads by bin, and the histograms.

        The pairs are sorted by row and then by gene. The leads name their variants by their places in `used`,
        and are those of the genes and then of the permutations.
        """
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

        def family_floors(start: int, stop: int) -> np.ndarray | None:
            return known.families[:, start:stop] if self.settings.locus else None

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
                family_floors(genes.start, genes.stop),
                ties=self.genes.ties[genes],
            )
            passing.append(pairs._replace(gene=pairs.gene + start))
            leads.append(best._replace(gene=best.gene + start, variant=firsts[best.variant]))
        runs = np.cumsum(np.diff(bins, prepend=bins[0]) != 0)
        floors = known.permuted.floors(np.unique(bins), self.settings.permutations)
        for start in range(0, len(floors), step):
            some = slice(start, start + step)
            by_family = family_floors(count + start, count + start + step)
            _, best = tests.search(
                features[:, count:][:, some], codings, np.inf, runs, floors[some], None, by_family
            )
            if by_family is not None:
                leads.append(best._replace(gene=best.gene + count + start, variant=firsts[best.variant]))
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
    """Holds each gene's lead so far, with its genotypes, and the permutations'. Their size is fixed."""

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
        self.families, self.linkage = FamilyLeads.empty(genes + permutations), LinkageSample(samples)

    def known(self) -> KnownLeads:
        return KnownLeads(self.neg_log_p.copy(), self.permuted, self.families.neg_log_p.copy())

    def count(self, rows: GenotypeBlock, counts: ChunkCounts) -> None:
        """Count a chunk, after its result has been added."""
        self.tally.add(counts.tally)
        self.distant += counts.distant
        self.linkage.add(rows.calls, counts.used, counts.places)

    def add(self, rows: GenotypeBlock, result: ChunkResult) -> ChunkResult:
        """Add the next chunk's result, and return the part that was new. The first of equal leads stays."""
        leads = result.leads.take(result.leads.neg_log_p > self.neg_log_p[result.leads.gene])
        self.neg_log_p[leads.gene], self.test[leads.gene] = leads.neg_log_p, leads.test
        self.leads.put(leads.gene, rows.take(leads.variant))
        permuted = self.permuted.improvements(result.permuted, self._permutations)
        self.permuted = PermutedLeads.of(self.permuted, permuted)
        self.tally.p_histogram += result.histograms
        self.written += result.written
        families = self.families.add(result.families, self.tally.used)
        return replace(result, leads=leads, families=families, permuted=permuted)

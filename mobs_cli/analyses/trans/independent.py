"""With --independent, `trans` goes on to search the whole genome for the genes whose first pass gave cause.

The first pass leaves a `GenomeSearch`: the stored genotypes, the genes' values, and the best pair of each
gene and permutation for the mean and for the spread. A shard stores its part, and `merge` does the search.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.analyses.trans.genes import shared_response
from mobs_cli.analyses.trans.scan import FamilyLeads
from mobs_cli.analyses.trans.signals import GeneSignals, GeneTrait, describe_signals
from mobs_cli.analyses.trans.store import GenotypeStore
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.signals import q_values_of, write_interactions, write_signals
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.table import Row, as_written, site_cells
from mobs_cli.runtime.checkpoint import Checkpoint, encode_record, read_records
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.genome_wide import GenomeWideNull
from mobs_cli.stats.association.pair_tests import TESTS, PairTests
from mobs_cli.stats.loci.genome import StoredGenome
from mobs_cli.stats.loci.mean_loci import REMOVAL_LEVEL, MeanLoci, select_mean_loci, strong_in_cis
from mobs_cli.stats.loci.spread_loci import SpreadLoci, SpreadNulls, spread_peaks
from mobs_cli.stats.null.kinship import Kinship

log = logging.getLogger(__name__)

MEAN_LEVEL, SPREAD_LEVEL = 0.01, 0.05
"""A gene is searched if it is an eGene, has a strong cis eQTL, or has one of these genome-wide p-values for
the mean or the spread. Any other has too little on its mean to matter, and keeps the first pass's P_SHAPE."""
FEWEST_AT_ONCE, MOST_AT_ONCE, FEWEST_BATCHES = 8, 256, 8
KINSHIP_BYTES = 1 << 28
"""Genes that lack samples each decompose the kinship matrix, and a batch may hold this much of those."""


def cohort_record(cohort: Cohort) -> dict[str, Any]:
    kinship = cohort.kinship and cohort.kinship.matrix
    return {one.name: getattr(cohort, one.name) for one in fields(cohort)} | {"kinship": kinship}


def cohort_of_record(record: dict[str, Any]) -> Cohort:
    kinship = None if record["kinship"] is None else Kinship(record["kinship"])
    tuples: dict[str, Any] = {name: tuple(record[name]) for name in ("conditioned", "reference_levels")}
    return replace(Cohort(**record), kinship=kinship, **tuples)


@dataclass
class GenomeSearch:
    """Holds all that the search needs. The arrays follow the genes that could be tested."""

    run: dict[str, Any]
    """These are the run's settings, as in its summary."""
    store: GenotypeStore
    families: FamilyLeads
    cohort: Cohort
    genes: list[str]
    values: np.ndarray
    """They are (genes, samples), as measured."""
    cis: np.ndarray
    """These are the (genes, 2) first and last places of the genes' neighbourhoods."""

    def records(self, first: bool) -> Iterator[bytes]:
        """Yield a shard's file. All shards have the same genes, so only the `first` stores them."""
        genes = {"cohort": cohort_record(self.cohort), "genes": self.genes, "values": self.values}
        yield encode_record({"families": vars(self.families)} | (genes | {"cis": self.cis} if first else {}))
        yield from map(encode_record, self.store.records())

    @classmethod
    def of_shards(cls, run: dict[str, Any], paths: Sequence[str], store: GenotypeStore) -> "GenomeSearch":
        """Join the files of all the shards, in order, in an empty `store`."""
        shared = next(read_records(paths[0]))
        families = FamilyLeads(**shared["families"])
        for path in paths:
            records = read_records(path)
            families.add(FamilyLeads(**next(records)["families"]).pairs(), len(store))
            for record in records:
                store.add_record(record)
        cohort = cohort_of_record(shared["cohort"])
        return cls(run, store, families, cohort, shared["genes"], shared["values"], shared["cis"])

    @cached_property
    def genome(self) -> StoredGenome:
        return StoredGenome(self.store, self.cohort.null_model(self.run["transform"]).residualiser)

    @cached_property
    def nulls(self) -> SpreadNulls:
        shared = shared_response(self.cohort, self.run["transform"], self.run["seed"])
        maxima = np.sort(self.families.neg_log_p[:, len(self.genes) :])
        means, spreads = (GenomeWideNull(row, len(self.store)) for row in maxima)
        return SpreadNulls(len(shared.y), PairTests(shared.y, shared.null, self.run["tests"]), means, spreads)

    @property
    def tests_spread(self) -> bool:
        return self.run["tests"] == "all"

    def trait(self, gene: int, null: GenomeWideNull) -> GeneTrait:
        """Adjust one gene again. `null` is that of its P_GENE."""
        first, last = self.cis[gene].tolist()
        return GeneTrait.of(self.genes[gene], self.values[gene], self.cohort, self.run, (first, last), null)

    def mean_loci(self, traits: Sequence[GeneTrait]) -> list[MeanLoci]:
        """Select the loci that are removed before the tests of spread."""
        means = [MeanLoci(trait, self.genome, self.nulls.tests.log_weights) for trait in traits]
        select_mean_loci(means, max(REMOVAL_LEVEL, self.run["fdr"]))
        return means


class SearchRun:
    """Takes a `GenomeSearch` through its steps, and fills in the gene table."""

    def __init__(
        self,
        search: GenomeSearch,
        rows: Sequence[Row],
        null_of: Callable[[int], GenomeWideNull],
        threads: int,
        kept: Checkpoint | None,
    ) -> None:
        """`rows` and `null_of` follow the search's genes. Finished batches go to `kept`, for --resume."""
        self._search, self._rows, self._null_of = search, rows, null_of
        self._threads, self._kept = threads, kept
        self._fdr: float = search.run["fdr"]
        self._settings = LocusSettings.of_run(search.run)
        self._tested = [gene for gene, row in enumerate(rows) if row["VARIANTS"]]
        self.signals: dict[int, GeneSignals] = {}

    def _called(self, column: str) -> tuple[set[int], float]:
        """Return the genes whose q-value in `column` passes, and the p-value that this asks of a gene."""
        genes = {gene for gene in self._tested if as_written(self._rows[gene].get(column, 1.0)) <= self._fdr}
        return genes, self._fdr * len(genes) / max(len(self._tested), 1)

    def _map(self, step: str, work: Callable[[list[int]], list[Any]], genes: list[int]) -> Iterator[Any]:
        """Yield the result of each gene. The batches depend on the study alone, as the last bits may."""
        search, kept = self._search, self._kept
        size = int(np.clip(len(genes) // FEWEST_BATCHES, FEWEST_AT_ONCE, MOST_AT_ONCE))
        if search.cohort.kinship and np.isnan(search.values).any():
            size = int(np.clip(KINSHIP_BYTES // (24 * search.values.shape[1] ** 2), 1, size))
        batches = {f"{step} {start}": genes[start : start + size] for start in range(0, len(genes), size)}
        left = [key for key in batches if kept is None or key not in kept]
        with (
            ordered_map(lambda key: work(batches[key]), left, self._threads) as results,
            Progress(step, "genes") as progress,
        ):
            for number, key in enumerate(batches, 1):
                if kept is not None and key in kept:
                    yield from kept[key]
                    continue
                yield from (found := next(results))
                if kept is not None:
                    kept.put(key, found)
                progress.advance(len(found), number / len(batches))

    def _first_pass_p(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each gene's genome-wide p-values for the mean and for the spread, with nothing removed."""
        search = self._search
        means, spreads = search.families.neg_log_p[:, : len(search.genes)]
        p_spreads = search.nulls.spreads.p_values(spreads) if search.tests_spread else np.ones(len(means))
        return search.nulls.means.p_values(means), p_spreads

    def _chosen(self, egenes: set[int]) -> list[int]:
        """List the genes to search."""
        search, (p_means, p_spreads) = self._search, self._first_pass_p()
        if not search.tests_spread:
            return sorted(egenes)
        chosen = egenes | set(
            np.flatnonzero((p_means <= MEAN_LEVEL) | (p_spreads <= max(SPREAD_LEVEL, self._fdr)))
        )
        placed = [
            gene for gene in self._tested if gene not in chosen and search.cis[gene, 0] <= search.cis[gene, 1]
        ]

        def work(genes: list[int]) -> list[bool]:
            return strong_in_cis(search.genome, search.values[genes], search.cis[genes]).tolist()

        chosen |= {
            gene for gene, strong in zip(placed, self._map("cis", work, placed), strict=True) if strong
        }
        return [gene for gene in self._tested if gene in chosen]

    def _find_loci(self, genes: list[int]) -> list[dict[str, Any]]:
        """Give each gene its mean loci and the places where its spread peaks, and test those."""
        search = self._search
        means = search.mean_loci([search.trait(gene, self._null_of(gene)) for gene in genes])
        found: list[dict[str, Any]] = [
            {"loci": [locus.row for locus in one.loci], "peaks": []} for one in means
        ]
        if search.tests_spread:
            spreads = [SpreadLoci(one.trait, search.genome, search.nulls, one.loci) for one in means]
            for entry, spread, peaks in zip(found, spreads, spread_peaks(spreads), strict=True):
                best = [(one.p, one.lead.row, one.kind) for one in spread.examine(peaks, self._fdr)[:1]]
                entry |= {"peaks": peaks, "best": best}
        return found

    def _fill_shapes(self, found: dict[int, dict[str, Any]]) -> None:
        """Fill P_SHAPE, Q_SHAPE and the lead of that test, for every gene."""
        search, p_spreads = self._search, self._first_pass_p()[1]
        for gene in self._tested:
            first_pass = p_spreads[gene], search.families.row[1, gene], TESTS[search.families.test[1, gene]]
            self._rows[gene]["P_SHAPE"] = 1.0  # if every peak belongs to a locus in cis
            for p, row, kind in found[gene]["best"] if gene in found else [first_pass]:
                site = site_cells(search.store.sites(range(row, row + 1))[0])
                self._rows[gene] |= {f"SHAPE_{name}": site[name] for name in ("CHROM", "POS", "ID")}
                self._rows[gene] |= {"P_SHAPE": max(float(p), SMALLEST), "SHAPE_KIND": kind}
        tested = [self._rows[gene] for gene in self._tested]
        for cells, q in zip(tested, q_values_of(tested, "P_SHAPE"), strict=True):
            cells["Q_SHAPE"] = q

    def write(self, output: RunOutput) -> tuple[dict[str, Any], list[str]]:
        """Search, and write the signals. Return the summary's entries and the findings to log."""
        search, (egenes, level) = self._search, self._called("Q_VALUE")
        with threadpool_limits(1):  # these are made before the workers fork
            reach, nulls = search.genome.reach, search.nulls
        chosen = self._chosen(egenes)
        found = dict(zip(chosen, self._map("loci", self._find_loci, chosen), strict=True))
        if search.tests_spread:
            self._fill_shapes(found)
        shaped, shape_level = self._called("Q_SHAPE")

        def describe(genes: list[int]) -> list[dict[str, Any]]:
            called = [
                (
                    search.trait(gene, self._null_of(gene)),
                    found[gene]["loci"],
                    level * (gene in egenes),
                    found[gene]["peaks"],
                    self._fdr * (gene in shaped),
                )
                for gene in genes
            ]
            described = describe_signals(
                called, search.genome, search.store, nulls, self._settings.covariates, shape_level
            )
            return [one.record() for one in described]

        called = sorted(egenes | shaped)
        records = zip(called, self._map("signals", describe, called), strict=True)

        def each_gene() -> Iterator[tuple[Row, Sequence[Any]]]:
            yield from ((self._rows[gene], ()) for gene in self._tested)
            for gene, record in records:
                signals = GeneSignals.of_record(record)
                self._rows[gene]["DISTRIBUTIONS"] = signals.distributions
                yield self._rows[gene], signals.rows
                self.signals[gene] = replace(signals, rows=[])

        counts = write_signals(output, each_gene())
        spread = sum(count for kind, count in counts["kinds"].items() if kind != "mean")
        listed = ", ".join(f"{count:,} {kind}" for kind, count in counts["kinds"].items())
        findings = [f"independent signals: {counts['total']:,}{f' ({listed})' * bool(listed)}"]
        entries: dict[str, Any] = {
            "signals": {"threshold": level} | counts | {"searched": len(chosen), "linked_within": reach}
        }
        if search.tests_spread:
            kinds = Counter(self._rows[gene]["SHAPE_KIND"] for gene in sorted(shaped))
            maxima = [null.maxima.round(3).tolist() for null in (nulls.means, nulls.spreads)]
            entries["shape_genes"] = {"after": dict(kinds.most_common()), "permuted": maxima}
            findings.append(
                f"variance or shape QTLs that neither linked mean effects nor the scale explain: {spread:,}, "
                f"in {len(shaped):,} gene{'s' * (len(shaped) != 1)}"
            )
        if self._settings.covariates:
            rows = [
                {"GENE": self._rows[gene]["GENE"]} | cells
                for gene, signals in self.signals.items()
                for cells in signals.interactions
            ]
            entries["interactions"], lines = write_interactions(
                output, rows, self._settings.covariates, self._fdr
            )
            findings += lines
        return entries, findings

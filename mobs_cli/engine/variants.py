"""Finds the variants of a chunk that pass the filters, and keeps repeated rows of calls once."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.io.genotypes.source import Chunk
from mobs_cli.io.results.pairs import reindex
from mobs_cli.stats.bayes_factors.memberships import (
    Memberships,
    expected_counts,
    genotype_memberships,
    knot_memberships,
)
from mobs_cli.stats.bayes_factors.patterns import Patterns, distinct, distinct_packed, take_samples
from mobs_cli.stats.bayes_factors.weighted import with_weights
from mobs_cli.stats.settings import Filters

SLACK = 1e-9  # so that a share met exactly, such as 0.1 of 30, passes


@dataclass
class Variants:
    """Holds the distinct patterns of a chunk that pass the filters."""

    patterns: Patterns
    index: np.ndarray
    """This gives each row of the chunk its pattern, or -1 if it was skipped."""
    repeats: np.ndarray
    """This counts the rows that have each pattern."""
    skipped: Counter[str]
    unordered: np.ndarray | None = None
    """This marks the patterns whose levels are labels."""
    continuous: np.ndarray | None = None
    """This marks the patterns that are measurements."""

    def are_genotypes(self) -> np.ndarray:
        """Mark the patterns whose levels can be copies of an allele, as a table's predictors may not be."""
        marked = np.count_nonzero(self.patterns.counts[:, 3:], axis=1) == 0
        for other in (self.unordered, self.continuous):
            marked &= True if other is None else ~other
        return marked

    def of_rows(self, rows: slice) -> "Variants":
        """Give what selecting these rows of genotypes alone would give, but for the skipped counts."""
        index = self.index[rows]
        repeats = np.bincount(index[index >= 0], minlength=len(self.patterns))
        kept = repeats > 0
        return Variants(self.patterns.take(kept), reindex(index, kept), repeats[kept], Counter())


@dataclass(frozen=True)
class _WeightedRows:
    """Holds the rows of a chunk that have weights, with what the filters need to know of them."""

    mask: np.ndarray
    memberships: Memberships
    expected: np.ndarray
    """These are the (rows, levels) counts of the called samples."""
    has_alleles: bool


def _minor_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count minor alleles, and all. Past three levels those are samples, all minor but the commonest."""
    called = counts.sum(axis=1)
    alt = counts[:, 1] + 2 * counts[:, 2]
    minor = np.minimum(alt, 2 * called - alt)
    if counts.shape[1] == 3:
        return minor, 2 * called
    wide = counts[:, 3:].any(axis=1)
    return np.where(wide, called - counts.max(axis=1), minor), np.where(wide, called, 2 * called)


def _whole_counts(expected: np.ndarray, levels: int) -> np.ndarray:
    """Round expected counts. Rounding the running sums keeps each row's total."""
    counts = np.zeros((len(expected), levels), np.int32)
    counts[:, : expected.shape[1]] = np.diff(np.rint(expected.cumsum(axis=1)), prepend=0)
    return counts


def _varies(memberships: Memberships) -> np.ndarray:
    steps = memberships.steps
    lowest = steps.view(f"u{steps.itemsize}").min(axis=1)  # as which a missing step is the highest
    varies = steps.max(axis=1) > lowest
    flat = np.flatnonzero(~varies)  # one dosage may still stand for several sets of probabilities
    varies[flat] = np.ptp(memberships.weights[flat], axis=2).any(axis=1)
    return varies


def _select(
    patterns: Patterns,
    index: np.ndarray,
    filters: Filters,
    unordered: np.ndarray | None = None,
    rows: _WeightedRows | None = None,
) -> Variants:
    """Apply the filters. `index` gives each row's place among the distinct `patterns`."""
    weighted, samples = np.zeros(len(patterns), bool), patterns.samples
    if unordered is not None or rows:
        # The same codes can be numbers in one row and labels in another, and each weighted row is its own.
        kinds = 2 * index + (0 if unordered is None else unordered)
        if rows:
            kinds[rows.mask] = 2 * len(patterns) + 2 * np.arange(len(rows.memberships))
        kinds, first, inverse = np.unique(kinds, return_index=True, return_inverse=True)
        weighted, unordered = kinds >= 2 * len(patterns), None if unordered is None else kinds % 2 == 1
        patterns, index = patterns.take(index[first]), inverse
    counts = patterns.counts
    called, (minor, alleles) = counts.sum(axis=1), _minor_counts(counts)
    constant = counts.max(axis=1) == called
    if rows:
        minor, constant[weighted] = minor.astype(np.float64), ~_varies(rows.memberships)
        minor[weighted] = _minor_counts(rows.expected)[0] if rows.has_alleles else np.inf
        counts = np.pad(counts, [(0, 0), (0, max(rows.expected.shape[1] - counts.shape[1], 0))])
        counts[weighted] = _whole_counts(rows.expected, counts.shape[1])
        keys = patterns.keys.copy()  # poorly imputed variants may all round to the same calls
        keys[weighted] += rows.memberships.steps.sum(axis=1).astype(np.uint64)
        patterns = with_weights(replace(patterns, counts=counts, keys=keys), weighted, rows.memberships)
    failures = {  # in order of precedence
        "too_many_missing": samples - called > filters.max_missing * samples + SLACK,
        "one_level": constant,
        "low_mac": minor < filters.min_mac - SLACK,
        "low_maf": minor < filters.min_maf * alleles - SLACK,
    }
    repeats = np.bincount(index, minlength=len(patterns))
    kept = np.ones(len(patterns), bool)
    skipped: Counter[str] = Counter()
    for reason, failed in failures.items():
        skipped[reason] = int(repeats[failed & kept].sum())
        kept &= ~failed
    unordered = None if unordered is None else unordered[kept]
    continuous = weighted[kept] if rows and not rows.has_alleles else None
    return Variants(patterns.take(kept), reindex(index, kept), repeats[kept], +skipped, unordered, continuous)


def select_variants(
    calls: np.ndarray,
    filters: Filters,
    unordered: np.ndarray | None = None,
    probabilities: np.ndarray | None = None,
) -> Variants:
    """Filter a `Chunk`'s arrays. Rows with an uncertain call keep their `probabilities` as weights."""
    rows = None
    if probabilities is not None and len(calls):
        memberships, uncertain = genotype_memberships(probabilities, calls)
        if uncertain.any():
            rows = _WeightedRows(uncertain, memberships, expected_counts(memberships), has_alleles=True)
    return _select(*distinct(calls), filters, unordered, rows)


def select_packed(
    words: np.ndarray, samples: int, filters: Filters, columns: np.ndarray | None = None
) -> Variants:
    """Filter a chunk's `packed` calls of so many samples, on these columns alone if they are given."""
    if columns is not None:
        words, samples = take_samples(words, samples, columns), len(columns)
    return _select(*distinct_packed(words, samples), filters)


def select_chunk(
    chunk: Chunk, filters: Filters, columns: np.ndarray | None = None, knots: int | None = None
) -> Variants:
    """Filter a chunk, on these columns alone if given. Continuous rows need `knots`, which are set there."""

    def chosen(array: np.ndarray) -> np.ndarray:
        return array if columns is None else array.take(columns, axis=1)

    if chunk.values is None or chunk.continuous is None or not chunk.continuous.any():
        probabilities = None if chunk.probabilities is None else chosen(chunk.probabilities)
        return select_variants(chosen(chunk.calls), filters, chunk.unordered, probabilities)
    assert knots and chunk.probabilities is None
    calls = chosen(chunk.calls).copy()
    memberships, calls[chunk.continuous] = knot_memberships(chosen(chunk.values[chunk.continuous]), knots)
    called = (memberships.steps >= 0).mean(axis=1, keepdims=True)
    rows = _WeightedRows(chunk.continuous, memberships, memberships.sizes * called, has_alleles=False)
    return _select(*distinct(calls), filters, chunk.unordered, rows)

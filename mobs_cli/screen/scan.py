"""One baseline against arrays of calls: filter, take a first look, then finish the rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mobs_cli.baseline.stored import Baseline
from mobs_cli.formats.results.variants import Rows, reindex
from mobs_cli.model.association.linear import LinearTest
from mobs_cli.model.bayes_factors.adaptive import AdaptiveScorer, strength_histogram
from mobs_cli.model.bayes_factors.kappa import factor_histogram
from mobs_cli.model.bayes_factors.patterns import Patterns, distinct
from mobs_cli.model.settings import Filters
from mobs_cli.screen.prior import FactorHistograms, Prior

KAPPA_PAIRS = 128_000  # of a variant and a draw, that kappa should rest on
LARGE_COHORT = 10_000
NO_SIGNAL = np.array([1.0, 0, 0, 0])


def _failures(filters: Filters, counts: np.ndarray, samples: int) -> dict[str, np.ndarray]:
    """By reason, in order of precedence. Past three levels, all but the commonest level is minor."""
    called = counts.sum(axis=1)
    alt = counts[:, 1] + 2 * counts[:, 2]
    others = called - counts.max(axis=1)
    wide = counts[:, 3:].any(axis=1)
    minor = np.where(wide, others, np.minimum(alt, 2 * called - alt))
    slack = 1e-9  # so that a share met exactly, such as 0.1 of 30, passes
    return {
        "too_many_missing": samples - called > filters.max_missing * samples + slack,
        "one_level": others == 0,
        "low_mac": minor < filters.min_mac,
        "low_maf": minor < filters.min_maf * called * np.where(wide, 1, 2) - slack,
    }


@dataclass
class Variants:
    """The distinct patterns of a chunk that pass the filters."""

    patterns: Patterns
    index: np.ndarray
    """For each row of the chunk, its pattern, or -1 if it was skipped."""
    repeats: np.ndarray
    """For each pattern, how many rows have it."""
    skipped: Counter[str]
    unordered: np.ndarray | None = None
    """True for patterns whose levels are labels."""


def select_variants(calls: np.ndarray, filters: Filters, unordered: np.ndarray | None = None) -> Variants:
    patterns, index = distinct(calls)
    if unordered is not None:  # the same codes can be numbers in one row and labels in another
        pairs, index = np.unique(2 * index + unordered, return_inverse=True)
        patterns, unordered = patterns.take(pairs // 2), pairs % 2 == 1
    repeats = np.bincount(index, minlength=len(patterns))
    kept = np.ones(len(patterns), bool)
    skipped: Counter[str] = Counter()
    for reason, failed in _failures(filters, patterns.counts, calls.shape[1]).items():
        skipped[reason] = int(repeats[failed & kept].sum())
        kept &= ~failed
    unordered = None if unordered is None else unordered[kept]
    return Variants(patterns.take(kept), reindex(index, kept), repeats[kept], +skipped, unordered)


def restrict(baseline: Baseline, samples: Sequence[str]) -> Baseline:
    """The baseline without the other samples, which is how a missing call is treated too."""
    if list(samples) == baseline.samples:
        return baseline
    place = {name: row for row, name in enumerate(baseline.samples)}
    rows = np.array([place[name] for name in samples])
    response = replace(
        baseline.response, cohort=baseline.response.cohort.take(rows), y=baseline.response.y[rows]
    )
    draws = replace(baseline.draws, allocations=baseline.draws.allocations[:, rows])
    return replace(baseline, response=response, draws=draws)


class GeneScan:
    """The calls' columns must be the baseline's samples, in order."""

    def __init__(self, baseline: Baseline, exact: bool = False) -> None:
        self.gene = baseline.gene
        self.scorer = AdaptiveScorer(baseline.family(), baseline.draws, exact)
        pairs = KAPPA_PAIRS * min(1, LARGE_COHORT / len(baseline.samples))
        self._few = {size: int(pairs / before) for before, size in pairwise(self.scorer.stages)}
        y = baseline.response.linear_response()
        self._linear = None if y is None else LinearTest(y, baseline.response.cohort.covariates)

    def first_look(self, variants: Variants, evidence: FactorHistograms) -> np.ndarray | None:
        """Add the variants to `evidence`. Returns factors for `rows` to reuse, if they are few."""
        scorer, size = self.scorer, self.scorer.stages[0]
        kept = []
        for batch in scorer.batches(len(variants.patterns), size):
            patterns = variants.patterns.take(batch)
            factors = scorer.factors(patterns, size)
            evidence.factors += factor_histogram(factors, variants.repeats[batch])
            evidence.strengths += strength_histogram(
                scorer.cautious_strength(factors, patterns), variants.repeats[batch]
            )
            if len(scorer.stages) > 1:
                kept.append(factors)
        evidence.variants += int(variants.repeats.sum())
        evidence.few.append((variants.patterns, variants.repeats))
        self.prune(evidence)
        return np.concatenate(kept, axis=2) if kept else None

    def prune(self, evidence: FactorHistograms, others: int = 0) -> None:
        """Let go of the patterns once they and so many `others` are too many to need a closer look."""
        if evidence.variants + others >= max(self._few.values(), default=0):
            evidence.few = []

    def look_closer(self, evidence: FactorHistograms, pooled_later: bool = False) -> None:
        """A few draws on a few variants leave kappa noisy, so a small input gets more."""
        sizes = [size for size, limit in self._few.items() if evidence.variants < limit]
        evidence.closer = {}
        for size in sizes if pooled_later else sizes[-1:]:
            histogram = evidence.closer[self._few[size]] = np.zeros_like(evidence.factors)
            for patterns, repeats in evidence.few:
                for batch in self.scorer.batches(len(patterns), size):
                    histogram += factor_histogram(
                        self.scorer.factors(patterns.take(batch), size), repeats[batch]
                    )
        evidence.few = []

    def strengths(self, calls: np.ndarray, cutoff: float | None) -> np.ndarray:
        """LOG10_BF alone, on all draws where it may reach `cutoff`."""
        patterns, index = distinct(calls)
        return self.scorer.score(patterns, NO_SIGNAL, cutoff).log10_bf[index]

    def rows(self, variants: Variants, prior: Prior, first: np.ndarray | None = None) -> Rows:
        patterns = variants.patterns
        scores = self.scorer.score(patterns, prior.kappa, prior.cutoff, first)
        if self._linear is None:
            linear = np.full((3, len(patterns)), np.nan)
        else:
            linear = self._linear.test(patterns.calls(), patterns.counts)
        if variants.unordered is not None:
            linear[:, variants.unordered] = np.nan
        values = (patterns.counts, scores.probabilities, scores.log10_bf, scores.draws, linear)
        return Rows(self.gene, variants.index, *values)


def scan_variants(
    baseline: Baseline, selected: Sequence[Variants], kappa: np.ndarray | None, exact: bool
) -> tuple[list[Rows], Prior]:
    """Both passes over variants that are all in memory. Without `kappa`, they give it."""
    scan, evidence = GeneScan(baseline, exact), FactorHistograms()
    looks = [scan.first_look(variants, evidence) for variants in selected]
    if kappa is None:
        scan.look_closer(evidence)
    prior = evidence.prior()
    prior = prior if kappa is None else Prior(kappa, prior.cutoff)
    return [scan.rows(variants, prior, first) for variants, first in zip(selected, looks, strict=True)], prior

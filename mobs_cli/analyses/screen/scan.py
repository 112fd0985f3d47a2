"""One baseline against arrays of calls: take a first look, then finish the rows."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mobs_cli.analyses.screen.prior import FactorHistograms, Prior
from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.pairs import Rows
from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer, FirstLook, Scores, strength_histogram
from mobs_cli.stats.bayes_factors.control import PermutedControl, variant_classes
from mobs_cli.stats.bayes_factors.kappa import factor_histogram
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.triage import THINNING, estimated_strength
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns, permuted, slopes_of

KAPPA_PAIRS = 128_000  # of a variant and a draw, that kappa should rest on
SMALL_COHORT, LARGE_COHORT = 1000, 10_000  # past these, fewer patterns are held for a closer look
NO_SIGNAL = np.array([1.0, 0, 0, 0])


class GeneScan:
    """The calls' columns must be the baseline's samples, in order."""

    def __init__(self, baseline: Baseline, exact: bool = False) -> None:
        self.gene = baseline.gene
        self.scorer = AdaptiveScorer(baseline.family(), baseline.draws, exact)
        pairs = KAPPA_PAIRS * min(1, LARGE_COHORT / len(baseline.samples))
        self._closer = {size: int(pairs / before) for before, size in pairwise(self.scorer.stages)}
        self.null, self._linear = baseline.response.null, baseline.response.linear_test()
        # Baselines of format 1 have no adjustments, and keep the kappa that they always gave.
        self.control = PermutedControl(self.scorer.kernel) if "adjustments" in baseline.diagnostics else None

    @cached_property
    def _few(self) -> dict[int, int]:
        """For each number of draws, below how many variants kappa is fitted on that many for every one."""
        size, share = self.scorer.stages[0], min(1, SMALL_COHORT / self.scorer.kernel.samples)
        unsampled = {size: int(KAPPA_PAIRS * share * THINNING / size)} if self.scorer.triage else {}
        return unsampled | self._closer

    def first_look(self, variants: Variants, evidence: FactorHistograms) -> FirstLook:
        """Add the variants to `evidence`. What it returns saves `rows` some work."""
        patterns, repeats, triage = variants.patterns, variants.repeats, self.scorer.triage
        evidence.variants += int(repeats.sum())
        evidence.classes += variant_classes(patterns.counts, repeats)
        estimates = triage.estimate(patterns) if triage else None
        weights, strengths = np.ones(len(patterns), np.intp), np.full(len(patterns), np.nan)
        if triage and estimates is not None:
            weights, strengths = triage.kappa_weights(estimates, patterns), estimated_strength(estimates)
        evidence.few.append((patterns, repeats))
        thinned = weights != 1
        if isinstance(patterns, WeightedPatterns):  # they stay thinned, as holding them could take gigabytes
            thinned &= ~patterns.weighted
        evidence.thinned.append((patterns.take(thinned), (repeats * (1 - weights))[thinned]))
        self.prune(evidence)
        scorer, drawn, kept = self.scorer, np.flatnonzero(weights), []
        for batch in scorer.batches(len(drawn), scorer.stages[0]):
            part = patterns.take(batch if len(drawn) == len(patterns) else drawn[batch])
            factors, rows = scorer.factors(part, scorer.stages[0]), drawn[batch]
            evidence.factors += factor_histogram(factors, repeats[rows] * weights[rows])
            if len(scorer.stages) > 1:
                kept.append(factors.compress(np.isnan(strengths[rows]), axis=2))
            strengths[rows] = scorer.cautious_strength(factors, part, strengths[rows])
        evidence.strengths += strength_histogram(strengths, repeats)
        return FirstLook(estimates, np.concatenate(kept, axis=2) if kept else None)

    def prune(self, evidence: FactorHistograms, others: int = 0) -> None:
        """Let go of the patterns once they and so many `others` are too many to need a closer look."""
        if evidence.variants + others >= max(self._closer.values(), default=0):
            evidence.few = []
        if evidence.variants + others >= self._few.get(self.scorer.stages[0], 0):
            evidence.thinned = []

    def look_closer(self, evidence: FactorHistograms, pooled_later: bool = False) -> None:
        """A few draws on a few variants leave kappa noisy, so a small input gets more."""
        sizes = [size for size, limit in self._few.items() if evidence.variants < limit]
        evidence.closer = {}
        for size in sizes if pooled_later else sizes[-1:]:
            anew = size in self._closer  # on the first look's own draws, only its thinning is undone
            histogram = np.zeros_like(evidence.factors) if anew else evidence.factors.copy()
            evidence.closer[self._few[size]] = histogram
            for patterns, repeats in evidence.few if anew else evidence.thinned:
                for batch in self.scorer.batches(len(patterns), size):
                    histogram += factor_histogram(
                        self.scorer.factors(patterns.take(batch), size), repeats[batch]
                    )
        evidence.few, evidence.thinned = [], []

    def _scores(self, patterns: Patterns, prior: Prior, first: FirstLook | None = None) -> Scores:
        triage = self.scorer.triage
        if triage:
            first = (first or FirstLook(triage.estimate(patterns))) if prior.estimating else None
        return self.scorer.score(patterns, prior.kappa, prior.cutoff, first)

    def permuted_strengths(self, patterns: Patterns, order: np.ndarray, prior: Prior) -> np.ndarray:
        """LOG10_BF alone with the samples in this order, on all draws where it may reach the cutoff."""
        return self._scores(permuted(patterns, order), replace(prior, kappa=NO_SIGNAL)).log10_bf

    def rows(self, variants: Variants, prior: Prior, first: FirstLook | None = None) -> Rows:
        patterns = variants.patterns
        scores = self._scores(patterns, prior, first)
        linear = slopes_of(self._linear, patterns)
        if variants.unordered is not None:
            linear[:, variants.unordered] = np.nan
        values = (patterns.counts, scores.probabilities, scores.log10_bf, scores.draws, linear)
        return Rows(self.gene, variants.index, *values)

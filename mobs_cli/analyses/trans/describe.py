"""What is said of the few pairs that are kept: the regression, the kind of change, and the MOBS row."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mobs_cli.analyses.trans.genes import RankedGenes
from mobs_cli.analyses.trans.job import TransSettings
from mobs_cli.engine.baseline.fit import scores_baseline
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.pairs import Rows, pair_lines
from mobs_cli.io.results.table import ResultTable, escape
from mobs_cli.stats.association.kind import kinds_of_change
from mobs_cli.stats.association.linear import LinearTest, slopes
from mobs_cli.stats.association.pair_tests import TESTS, TestedPairs, genotype_rows
from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import slopes_of
from mobs_cli.stats.null.kinship import Kinship
from mobs_cli.stats.settings import Filters

VALUES_AT_ONCE = 1 << 17
KIND_VALUES_AT_ONCE = 1 << 14  # so that its many passes stay in the cache
VARYING = Filters(max_missing=1, min_maf=0, min_mac=0)


def pair_p(neg_log_p: np.ndarray) -> np.ndarray:
    return np.clip(np.exp(-neg_log_p), SMALLEST, 1)


@dataclass(frozen=True)
class Described:
    """Pairs, on the samples that have both a value and a call."""

    variants: Variants
    """With each pair's samples in the order of its gene's ranks. Its `index` is by pair."""
    linear: np.ndarray
    """(3, pairs): BETA, SE and P_LINEAR."""
    kinds: list[str]


class Describer:
    def __init__(
        self, genes: RankedGenes, settings: TransSettings, soft_calls: bool, table: ResultTable
    ) -> None:
        self._table = table
        self._genes, self._kappa = genes, np.array(settings.kappa)
        self._null = genes.shared.null
        self._sorted = np.sort(genes.shared.y)
        # One baseline serves all genes: a pair's calls are put in the order of its gene's ranks.
        baseline = scores_baseline(len(self._sorted), "gaussian", settings.fit)
        self.warnings: list[str] = baseline.diagnostics["warnings"]
        self._scorer = AdaptiveScorer(baseline.family(), baseline.draws, exact=True)
        if soft_calls:
            self._scorer.weighted_kernel()  # once, before the workers fork
        self._names = np.array([escape(gene.id).encode(errors="replace") for gene in genes.genes])
        kinship = self._null.kinship
        self._rotated_basis = kinship.rotate(self._null.basis) if kinship else self._null.basis
        self.at_once = max(1, VALUES_AT_ONCE // len(genes.shared.y))

    def _mixed_model(self, kinship: Kinship, gene: int, dosage: np.ndarray) -> np.ndarray:
        """`MixedModelTest` for one variant, without its samples x samples set-up for each gene.

        A sample without a value gets a covariate of its own, which is the same as leaving it out.
        """
        y = self._genes.linear[gene]
        absent = np.isnan(y)
        root = np.sqrt(kinship.variances(self._genes.heritability[gene]))[:, None]
        design = np.hstack([self._rotated_basis, kinship.spectrum.vectors[absent].T]) / root
        columns = kinship.rotate(np.column_stack([dosage, np.nan_to_num(y)])) / root
        fitted, _, rank, _ = np.linalg.lstsq(design, columns, rcond=1e-6)
        g, y = (columns - design @ fitted).T
        gy, gg, squares = np.array([[g @ y], [g @ g], [dosage @ dosage]])
        return slopes(gy, gg, y @ y, squares, len(y) - rank - 1.0, 1.0)[:, 0]

    def _regressions(self, genes: np.ndarray, patterns: Patterns) -> np.ndarray:
        """Pairs with all the samples are fitted together, and the others by their gene's `LinearTest`."""
        basis, g = np.ascontiguousarray(self._null.basis.T), genotype_rows(patterns, dominance=False)[0]
        y = np.nan_to_num(self._genes.linear[genes])
        # Unlike BLAS, einsum gives a row the same bits whichever rows come with it.
        fitted_g, fitted_y = (np.einsum("pn,kn->pk", rows, basis) for rows in (g, y))
        gy, gg, yy = (
            (a * b).sum(axis=1) - (c * d).sum(axis=1)
            for a, b, c, d in (
                (g, y, fitted_g, fitted_y),
                (g, g, fitted_g, fitted_g),
                (y, y, fitted_y, fitted_y),
            )
        )
        linear = slopes(gy, gg, yy, np.square(g).sum(axis=1), basis.shape[1] - len(basis) - 1.0, 1.0)
        gaps = (patterns.calls() < 0).any(axis=1)
        for gene in np.unique(genes[gaps]):
            own = np.flatnonzero(gaps & (genes == gene))
            linear[:, own] = slopes_of(LinearTest(y[own[0]], self._null), patterns.take(own))
        return linear

    def describe(self, genes: np.ndarray, rows: GenotypeBlock) -> Described:
        """Of each gene with its row. At most `at_once` pairs."""
        absent, ranks = np.isnan(self._genes.linear[genes]), self._genes.ranks[genes]
        present = rows.rearranged(np.arange(ranks.shape[1])[None], absent).variants(VARYING)
        usable = np.flatnonzero(present.index >= 0)
        patterns, linear = present.patterns.take(present.index[usable]), np.full((3, len(genes)), np.nan)
        if kinship := self._null.kinship:
            for pair, dosage in zip(usable, genotype_rows(patterns, dominance=False)[0], strict=True):
                linear[:, pair] = self._mixed_model(kinship, genes[pair], dosage)
        elif len(usable):
            linear[:, usable] = self._regressions(genes[usable], patterns)
        ranked = rows.rearranged(np.argsort(ranks, axis=1), absent)
        kinds: list[str] = []
        for start, part in ranked.cut(max(1, KIND_VALUES_AT_ONCE // ranks.shape[1])):
            y = np.tile(self._sorted, (len(part), 1))
            kinds += kinds_of_change(y, part.calls, linear[2, start : start + len(part)])
        return Described(ranked.variants(VARYING), linear, kinds)

    def pair_lines(self, pairs: TestedPairs, rows: GenotypeBlock) -> Iterator[tuple[bytes, int]]:
        """Write the lines of the table of pairs, and count them. `pairs.variant` are places in `rows`."""
        for start in range(0, len(pairs.gene), self.at_once):
            part = pairs.take(slice(start, start + self.at_once))
            described = self.describe(part.gene, rows.take(part.variant))
            # A variant may not vary among the samples that its gene has.
            kept = np.flatnonzero(described.variants.index >= 0)
            if not len(kept):
                continue
            part, patterns = part.take(kept), described.variants.patterns.take(described.variants.index[kept])
            scores = self._scorer.score(patterns, self._kappa, None)
            values = (scores.probabilities, scores.log10_bf, scores.draws, described.linear[:, kept])
            more = {
                "GENE": self._names[part.gene],
                "KIND": np.array(described.kinds, "S")[kept],
                "P_PAIR": pair_p(part.neg_log_p),
                "TEST": np.array(TESTS, "S")[part.test],
            }
            found = Rows("", np.arange(len(kept)), patterns.counts, *values, more)
            yield pair_lines(self._table, rows.take(part.variant).site_lines(), [found]), len(kept)

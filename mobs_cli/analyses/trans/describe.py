"""The few pairs that `trans` keeps get their statistics and their posterior probabilities here."""

from collections.abc import Iterator, Sequence

import numpy as np

from mobs_cli.analyses.trans.genes import RankedGenes
from mobs_cli.analyses.trans.job import TransSettings
from mobs_cli.engine.baseline.fit import scores_baseline
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.pair_columns import as_cells
from mobs_cli.io.results.columns import PAIR_STATISTICS
from mobs_cli.io.results.pairs import Rows, pair_lines
from mobs_cli.io.results.table import ResultTable, escape
from mobs_cli.stats.association.linear import Regression
from mobs_cli.stats.association.pair_inputs import PreparedVariants
from mobs_cli.stats.association.pair_statistics import PairStatistics, StrongestTest
from mobs_cli.stats.association.pair_tests import TestedPairs
from mobs_cli.stats.bayes_factors.adaptive import AdaptiveScorer
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.settings import Filters

VALUES_AT_ONCE = 1 << 16
VARYING = Filters(max_missing=1, min_maf=0, min_mac=0)


class Describer:
    """Each pair is described on the samples that have both a value and a call."""

    def __init__(
        self, genes: RankedGenes, settings: TransSettings, soft_calls: bool, table: ResultTable
    ) -> None:
        self._genes, self._kappa, self._table = genes, np.array(settings.kappa), table
        # One baseline serves all genes: a pair's calls are put in the order of its gene's ranks.
        baseline = scores_baseline(len(genes.shared.y), "gaussian", settings.fit)
        self.warnings: list[str] = baseline.diagnostics["warnings"]
        self._scorer = AdaptiveScorer(baseline.family(), baseline.draws, exact=True)
        if soft_calls:
            self._scorer.weighted_kernel()  # once, before the workers fork
        self._names = np.array([escape(gene.id).encode(errors="replace") for gene in genes.genes])
        self.at_once = max(1, VALUES_AT_ONCE // len(genes.shared.y))

    def _patterns(
        self, genes: np.ndarray, rows: GenotypeBlock, orders: np.ndarray
    ) -> tuple[np.ndarray, Patterns]:
        """Find the pairs whose variant varies among their gene's samples, and give their calls in order."""
        variants = rows.rearranged(orders, np.isnan(self._genes.linear[genes])).variants(VARYING)
        varying = np.flatnonzero(variants.index >= 0)
        return varying, variants.patterns.take(variants.index[varying])

    def cells(
        self, genes: np.ndarray, rows: GenotypeBlock, names: Sequence[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Compute columns for up to `at_once` genes, each with its row. Also say which pairs have them."""
        varying, patterns = self._patterns(genes, rows, np.arange(rows.calls.shape[1])[None])
        statistics = PairStatistics(self._genes.traits(genes[varying]))
        counts = dict(zip(("N0", "N1", "N2"), patterns.counts.T, strict=False))
        return varying, counts | as_cells(statistics.of_prepared(PreparedVariants(patterns), names))

    def pair_lines(self, pairs: TestedPairs, rows: GenotypeBlock) -> Iterator[tuple[bytes, int]]:
        """Write the lines of the table of pairs, and count them. `pairs.variant` are places in `rows`."""
        for start in range(0, len(pairs.gene), self.at_once):
            part = pairs.take(slice(start, start + self.at_once))
            kept, cells = self.cells(
                part.gene, rows.take(part.variant), (*Regression.columns, *PAIR_STATISTICS)
            )
            if not len(kept):
                continue
            part = part.take(kept)
            block = rows.take(part.variant)
            _, patterns = self._patterns(part.gene, block, np.argsort(self._genes.ranks[part.gene], axis=1))
            scores = self._scorer.score(patterns, self._kappa, None)
            linear = np.array([cells.pop(name) for name in Regression.columns])
            cells |= {"GENE": self._names[part.gene]} | as_cells(
                StrongestTest.of_search(part.neg_log_p, part.test)
            )
            values = (patterns.counts, scores.probabilities, scores.log10_bf, scores.draws, linear, cells)
            yield (
                pair_lines(self._table, block.site_lines(), [Rows("", np.arange(len(kept)), *values)]),
                len(kept),
            )

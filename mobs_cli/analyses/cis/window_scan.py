"""Give `screen`'s rows for a gene's window. Bayes factors are dear, so only those asked for are made."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mobs_cli.analyses.cis.gene_model import GeneModel
from mobs_cli.engine.pair_columns import pair_cells
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.columns import PAIR_STATISTICS
from mobs_cli.io.results.pairs import Rows, reindex
from mobs_cli.stats.bayes_factors.control import variant_classes
from mobs_cli.stats.bayes_factors.kappa import factor_bins, fit_kappa
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import permuted

SAMPLED, PAIRS = 128, 4096
"""kappa rests on so many of a window's patterns, and on so many pairs of a pattern and a draw."""


def stratified_sample(log_factors: np.ndarray, repeats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose some patterns, and say how many variants each stands for.

    The strata are runs in the order of `log_factors`. They start as single patterns, so no strong variant
    is missed or counted for many, and lengthen towards the weak end, where patterns are much alike.
    """
    order, steps = np.argsort(-log_factors, kind="stable"), np.arange(min(SAMPLED, len(log_factors)) + 1)
    edges = steps + np.rint((len(order) - steps[-1]) * (steps / steps[-1]) ** 3).astype(np.intp)
    return order[(edges[:-1] + edges[1:]) // 2], np.add.reduceat(repeats[order], edges[:-1])


class WindowScan:
    """Scores the patterns of one window against one gene's baseline."""

    def __init__(
        self,
        model: GeneModel,
        variants: Variants,
        log_factors: np.ndarray,
        corrected: Callable[[np.ndarray, Sequence[str]], list[str]] | None = None,
    ) -> None:
        """Take each pattern's approximate log factor in the model's MOBS test.

        With --independent, `corrected` turns some patterns' KINDs into those that the gene's signals leave.
        """
        self._corrected = corrected
        self.model, self.variants, self._log_factors = model, variants, log_factors

    def _in_baseline_order(self, patterns: np.ndarray) -> Patterns:
        chosen = self.variants.patterns.take(patterns)
        return chosen if self.model.order is None else permuted(chosen, self.model.order)

    @cached_property
    def kappa(self) -> np.ndarray:
        """Run Algorithm 1 on a `stratified_sample`, or with --exact on every variant and draw."""
        settings, scan, repeats = self.model.settings, self.model.fit.exact, self.variants.repeats
        if settings.kappa:
            return np.array(settings.kappa)
        chosen, weights, size = np.arange(len(repeats)), repeats, scan.scorer.kernel.draws
        if not settings.exact:
            chosen, weights = stratified_sample(self._log_factors, repeats)
            size //= -(-size * len(chosen) // PAIRS)
        pairs = np.hstack(
            [
                factor_bins(scan.scorer.factors(self._in_baseline_order(chosen[at]), size))
                for at in scan.scorer.batches(len(chosen), size)
            ]
        )
        bins, which = np.unique(pairs.ravel(), return_inverse=True)  # a whole histogram would fill the cache
        counts = np.bincount(which, np.tile(weights, size))
        classes = variant_classes(self.variants.patterns.counts, repeats)
        discounts = scan.control.discounts(classes) if scan.control else None
        return fit_kappa(counts, int(repeats.sum()), discounts, bins)

    def linear(self, patterns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return (3, patterns) BETA, SE and P_LINEAR."""
        return self.model.response.statistics.linear(self.variants.patterns.take(patterns))

    def cells(self, wanted: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Compute pair statistics for the patterns that are True in `wanted`. Every KIND comes from here."""
        cells = pair_cells(self.model.response.statistics, self.variants.patterns.take(wanted), names)
        if self._corrected:
            cells["KIND"] = np.array(
                self._corrected(np.flatnonzero(wanted), cells["KIND"].astype(str).tolist()), "S"
            )
        return cells

    def with_statistics(self, rows: Rows) -> Rows:
        """Complete `rows`, which is left until it is known which of them are written."""
        wanted = np.zeros(len(self.variants.patterns), bool)
        wanted[self.variants.index[rows.index >= 0]] = True
        return replace(rows, more=self.cells(wanted, tuple(PAIR_STATISTICS)))

    def rows(self, wanted: np.ndarray, in_full: np.ndarray | None = None) -> Rows:
        """Score the patterns that are True in `wanted`. A row is the same whichever others are asked for.

        Those that are True in `in_full` get all the draws, and the others as many as they need.
        """
        fit, patterns, count = self.model.fit, np.flatnonzero(wanted), int(wanted.sum())
        full = np.zeros(count, bool) if in_full is None else in_full[patterns]
        rows = Rows(
            self.model.response.gene,
            reindex(self.variants.index, wanted),
            self.variants.patterns.counts[patterns],
            np.empty((4, count)),
            np.empty(count),
            np.empty(count, np.int32),
            self.linear(patterns),
        )
        for exact in np.unique(full):
            scorer, part = (fit.exact if exact else fit.adaptive).scorer, full == exact
            scores = scorer.score(self._in_baseline_order(patterns[part]), self.kappa, None)
            rows.probabilities[:, part], rows.log10_bf[part] = scores.probabilities, scores.log10_bf
            rows.draws[part] = scores.draws
        return rows

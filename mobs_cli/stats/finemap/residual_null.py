"""P-values for what is left of a gene, from the permutations that tested the gene itself.

Those permuted rank scores, which are the same numbers for every response. A residual's rank scores therefore
have the same null, but for the few dimensions that its signals took, and need no permutations of their own.
"""

import numpy as np

from mobs_cli.stats.association.gene_p import PermutationNull

MEANS, SPREADS = ("mean", "dominance"), ("variance", "shape")


def log_sum_exp(values: np.ndarray) -> float:
    peak = values.max()
    return float(peak + np.log(np.exp(values - peak).sum()))


class ResidualNull:
    def __init__(self, null: PermutationNull, weights: np.ndarray) -> None:
        """Take the window's null, and the variants' prior weights, which add up to 1."""
        self._null, self.log_weights = null, np.log(weights)

    def evidence(self, effect: str, log_factors: np.ndarray) -> float:
        """ln(weight / p) of one effect over the window: its term in a combined test."""
        return self._null.term(effect, log_sum_exp(log_factors + self.log_weights))

    def p_signal(self, *evidence: float) -> float:
        """The P_GENE that this evidence alone would earn, so that one threshold serves genes and signals."""
        return self._null.p_value(evidence)

    def p_shape(self, *evidence: float) -> float:
        """Of the combined test of `SPREADS`."""
        return self._null.p_value(evidence, SPREADS)

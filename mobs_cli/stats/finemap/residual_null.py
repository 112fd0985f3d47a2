"""P-values for what is left of a gene, from the permutations that tested the gene itself.

Those permuted rank scores, which are the same numbers for every response. A residual's rank scores therefore
have the same null, but for the few dimensions that its signals took, and need no permutations of their own.
"""

from collections.abc import Mapping

import numpy as np

from mobs_cli.stats.association.features import EFFECTS
from mobs_cli.stats.association.gene_p import COUNTED, log_p_values

MEANS, SPREADS = ("mean", "dominance"), ("variance", "shape")
SMALLEST_LOG_P = -690.0  # about 1e-300


def log_sum_exp(values: np.ndarray) -> float:
    peak = values.max()
    return float(peak + np.log(np.exp(values - peak).sum()))


def _ranked(observed: float, ascending: np.ndarray) -> float:
    """The p-value of a weighted sum of 1/p, given as its ln. Beyond the counts its tail falls as 1/x."""
    reached = len(ascending) - int(np.searchsorted(ascending, observed))
    if reached >= COUNTED:
        return (reached + 1) / (len(ascending) + 1)
    tail = np.log((COUNTED + 1) / (len(ascending) + 1)) + ascending[-COUNTED] - observed
    return float(np.exp(max(tail, SMALLEST_LOG_P)))


class ResidualNull:
    def __init__(self, permuted: Mapping[str, np.ndarray], weights: np.ndarray) -> None:
        """Each effect's permuted window statistics, and the variants' prior weights, which add up to 1."""
        self._permuted, self.log_weights = permuted, np.log(weights)
        terms = {name: np.log(EFFECTS[name].weight) - log_p_values(permuted[name]) for name in EFFECTS}
        self._all = np.sort(np.logaddexp.reduce(list(terms.values())))
        self._spreads = np.sort(np.logaddexp.reduce([terms[name] for name in SPREADS]))

    def evidence(self, effect: str, log_factors: np.ndarray) -> float:
        """ln(weight / p) of one effect over the window: its term in a combined test."""
        statistic = log_sum_exp(log_factors + self.log_weights)
        permuted = self._permuted[effect]
        if (reached := np.count_nonzero(permuted >= statistic)) >= COUNTED:  # most are, and need no tail
            log_p = np.log((reached + 1) / (len(permuted) + 1))
        else:
            log_p = log_p_values(np.append(statistic, permuted))[0]
        return float(np.log(EFFECTS[effect].weight) - log_p)

    def p_signal(self, *evidence: float) -> float:
        """The P_GENE that this evidence alone would earn, so that one threshold serves genes and signals."""
        return _ranked(np.logaddexp.reduce(evidence), self._all)

    def p_shape(self, *evidence: float) -> float:
        """Of the combined test of `SPREADS`."""
        return _ranked(np.logaddexp.reduce(evidence), self._spreads)

"""This module removes a covariate's effect on how continuous columns go together.

Each column is adjusted by itself, which leaves a correlation that differs between populations. A joint screen
would take that for an effect of every variant that follows ancestry.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from mobs_cli.stats.null.adjust import winsorised
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.spread import MOST_TERMS, SAMPLES_PER_TERM

LEVEL = 0.05
"""This is the chance that a response whose correlations follow no covariate is adjusted for one."""


def _chosen(y: np.ndarray, terms: np.ndarray) -> list[int]:
    """Select, one by one, the terms that predict the products of all pairs of whitened columns."""
    n, d = y.shape
    white = np.linalg.qr(y - y.mean(axis=0))[0]
    first, second = np.tril_indices(d, -1)
    products = winsorised(white[:, first] * white[:, second])
    chosen: list[int] = []
    while len(chosen) < min(MOST_TERMS, n // (SAMPLES_PER_TERM * d), terms.shape[1]):
        squares = np.einsum("nc,nc->c", terms, terms)
        statistics = n * np.square(products.T @ terms).sum(axis=0) / np.where(squares > 1e-3, squares, np.inf)
        best = int(statistics.argmax())
        if chdtrc(len(first), statistics[best]) * terms.shape[1] > LEVEL:
            break
        chosen.append(best)
        terms = terms - np.outer(terms[:, best], terms[:, best] @ terms / squares[best])
    return chosen


def equalise_dependence(
    y: np.ndarray, confounders: np.ndarray, null: NullModel, rng: np.random.Generator
) -> tuple[np.ndarray, list[int]]:
    """Give standardised (samples, columns) `y` one correlation for all, and list the confounders of it.

    Each column is split into its regression on the columns before it, with slopes that follow the
    confounders, and a rest. It is put together again from the average slopes and the adjusted rest.
    """
    n, d = y.shape
    terms = winsorised(confounders)
    if d < 2 or not (chosen := _chosen(y, terms)):
        return y, []
    plain = replace(null, transform="none", kinship=None)  # `y` has been through both
    factors = np.column_stack([np.ones(n), terms[:, chosen] * np.sqrt(n)])
    result = y.copy()
    for column in range(1, d):
        design = (factors[:, :, None] * y[:, None, :column]).reshape(n, -1)
        rest = y[:, column] - design @ np.linalg.lstsq(design, y[:, column])[0]
        if (adjusted := plain.adjust(rest, rng)) is None:  # collinear columns, which the family will refuse
            return y, []
        shared = result[:, :column] @ np.linalg.lstsq(y[:, :column], y[:, column])[0]
        joined = shared + adjusted.y * np.sqrt(max(1 - shared.var(ddof=1), rest.var()))
        result[:, column] = (joined - joined.mean()) / joined.std(ddof=1)
    return result, chosen

"""Holds patterns of which some rows have weights in place of calls: soft calls, and continuous predictors."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mobs_cli.stats.bayes_factors.memberships import WHOLE, Memberships
from mobs_cli.stats.bayes_factors.patterns import Patterns, distinct


@dataclass(frozen=True, kw_only=True)
class WeightedPatterns(Patterns):
    """Adds weights. A weighted row's `calls` are the nearest levels, and its `counts` are expectations.

    The other rows are computed as plain patterns, and so have the same results to the last bit.
    """

    weighted: np.ndarray
    """This marks the rows that are in `memberships`, which keeps their order."""
    memberships: Memberships

    def take(self, rows: np.ndarray | slice) -> Patterns:
        weighted = self.weighted[rows]
        places = (np.cumsum(self.weighted) - 1)[rows][weighted]
        is_run = len(places) and (np.diff(places) == 1).all()  # a slice copies nothing
        kept = self.memberships.take(slice(places[0], places[-1] + 1) if is_run else places)
        return with_weights(Patterns(**_plain(self)).take(rows), weighted, kept)

    def merged(self, of_certain: Callable[[Patterns], np.ndarray], of_weighted: np.ndarray) -> np.ndarray:
        """Merge (..., rows) results, from a function for the certain rows and those of the weighted ones."""
        if self.weighted.all():
            return of_weighted
        certain = of_certain(self.take(~self.weighted))
        result = np.empty((*certain.shape[:-1], len(self)), certain.dtype)
        result[..., ~self.weighted], result[..., self.weighted] = certain, of_weighted
        return result


def _plain(patterns: Patterns) -> dict[str, Any]:
    return {field.name: getattr(patterns, field.name) for field in fields(Patterns)}


def with_weights(patterns: Patterns, weighted: np.ndarray, memberships: Memberships) -> Patterns:
    """Add the weights, or return plain patterns if no row is `weighted`."""
    if not weighted.any():  # packed calls have three levels, whatever knots were counted beside them
        return (
            patterns if patterns.stored.dtype == np.int8 else replace(patterns, counts=patterns.counts[:, :3])
        )
    return WeightedPatterns(**_plain(patterns), weighted=weighted, memberships=memberships)


def permuted(patterns: Patterns, order: np.ndarray) -> Patterns:
    """Put the rows' samples in this order. An entry of -1 adds a sample that has no call."""
    calls = patterns.calls().take(order, axis=1)
    calls[:, order < 0] = -1
    moved, index = distinct(calls)
    moved = moved.take(index)
    if not isinstance(patterns, WeightedPatterns):
        return moved
    keys = np.where(patterns.weighted, patterns.keys, moved.keys)
    moved = replace(moved, counts=patterns.counts, keys=keys)
    return with_weights(moved, patterns.weighted, patterns.memberships.permuted(order))


def expected_genotypes(patterns: Patterns) -> np.ndarray:
    """Give float32 (2, rows, samples): each sample's expected copies of ALT, and its chance of just one.

    Both are NaN where its call is missing.
    """
    calls = patterns.calls()
    result = np.stack([calls, calls == 1], dtype=np.float32)
    if isinstance(patterns, WeightedPatterns):
        soft = patterns.memberships
        result[0, patterns.weighted] = soft.steps * soft.units[:, None]  # in float64, so that 1 is exactly 1
        result[1, patterns.weighted] = soft.weights[:, 0] / np.float32(WHOLE)
    result[:, calls < 0] = np.nan
    return result

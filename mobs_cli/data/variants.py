"""The variants of a chunk that pass the filters, with repeated rows of calls kept once."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from mobs_cli.formats.results.variants import reindex
from mobs_cli.model.bayes_factors.patterns import Patterns, distinct
from mobs_cli.model.settings import Filters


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

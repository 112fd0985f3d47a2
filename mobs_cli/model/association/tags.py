"""Tag variants: one of each set of near copies stands for the set, which spares permuting the others."""

import numpy as np

from mobs_cli.model.association.regressors import genotype_rows
from mobs_cli.model.bayes_factors.patterns import Patterns

TAG_R2 = 0.9
NEIGHBOURS = 256


def tag_weights(patterns: Patterns, along: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`weights`, with each pattern's moved to its tag. `along` orders the patterns by position.

    The choice is greedy, as in Carlson and others (2004), within each run of NEIGHBOURS. It looks at no
    response, so a permutation test on the tags is as valid as one on all variants.
    """
    tags = np.arange(len(patterns))
    for run in np.split(along, range(NEIGHBOURS, len(along), NEIGHBOURS)):
        rows = genotype_rows(patterns.take(run))[0]
        sums = rows.sum(axis=1, dtype=np.float64)
        products = rows @ rows.T - np.outer(sums, sums / patterns.samples)
        linked = np.square(products) > np.outer(TAG_R2 * products.diagonal(), products.diagonal())
        free, reach = np.ones(len(run), bool), linked.sum(axis=1)
        for tag in np.argsort(-reach, kind="stable")[: np.count_nonzero(reach > 1)]:
            if free[tag]:
                tags[run[linked[tag] & free]] = run[tag]
                free &= ~linked[tag]
    return np.bincount(tags, weights, len(tags))

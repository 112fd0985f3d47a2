"""This module finds duplicated and closely related samples, from the distances between their genotypes."""

from dataclasses import dataclass

import numpy as np

from mobs_cli.stats.null.adjust import unit_columns

BLOCKS_PER_CONTIG, TOLERATED_LINKAGE = 15, 2.0
"""A cross has at most so many blocks on a contig, and its unlinked r^2 is at most this multiple of chance."""
CHI_SQUARE_MEDIAN = 0.455
FEWEST_VARIANTS = 100
ALL_PAIRS = 3_000
"""Among more samples, only pairs that sorting brings together are compared. That finds duplicates."""
BAND = 32
SPACING = 0.607
"""A normal distribution's 10th and 25th percentiles are so many SDs apart."""
SDS = 6.0
FEWEST_PAIRS = 3
FARTHEST, DUPLICATE = 0.65, 0.2
"""These are shares of the usual distance. First-degree relatives are at a half, and duplicates near 0."""


@dataclass(frozen=True)
class Relatedness:
    pairs: np.ndarray
    """These (pairs, 2) samples come closest first."""
    distances: np.ndarray
    """Each pair's distance is a share of the usual one."""


def _sorted_neighbours(g: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair the neighbours in a sort by a band of variants. Also give their distances, and random pairs'."""
    orders = [
        np.lexsort(g[:, start : start + BAND].T) for start in range(0, 8 * BAND, BAND) if g[:, start:].size
    ]
    pairs = np.unique(np.sort(np.vstack([np.column_stack([o[:-1], o[1:]]) for o in orders])), axis=0)
    random = np.random.default_rng(0).permutation(len(g))[:ALL_PAIRS].reshape(-1, 2)
    parts = np.array_split(np.vstack([random, pairs]), 1 + len(pairs) // 4096)
    distances = np.concatenate([np.square(g[part[:, 0]] - g[part[:, 1]]).sum(axis=1) for part in parts])
    return pairs, distances[len(random) :], distances[: len(random)]


def relatedness(calls: np.ndarray) -> Relatedness:
    """Find the close pairs of samples, from (variants, samples) calls of common variants.

    Two populations only add distant pairs, so the usual distance and its SD come from the lower percentiles.
    Linked variants make the SD large: in one locus, strangers may share both haplotypes, and none is named.
    """
    nothing = Relatedness(np.empty((0, 2), np.intp), np.empty(0))
    if len(calls) < FEWEST_VARIANTS or calls.shape[1] < 8:
        return nothing
    means = np.rint(np.maximum(calls, 0).sum(axis=1) / (calls >= 0).sum(axis=1)).astype(np.int8)
    g = np.ascontiguousarray(np.where(calls < 0, means[:, None], calls).T)
    if len(g) > ALL_PAIRS:
        pairs, distances, usual = _sorted_neighbours(g)
    else:
        g = g.astype(np.float32)
        products, pairs = g @ g.T, np.column_stack(np.triu_indices(len(g), 1))
        usual = distances = products.diagonal()[pairs].sum(axis=1) - 2 * products[pairs[:, 0], pairs[:, 1]]
    tenth, quartile = np.quantile(usual, [0.1, 0.25])
    if not tenth:
        return nothing
    # A sum of m independent squares has an SD of about sqrt(2 / m) times its mean.
    sd = max((quartile - tenth) / SPACING, quartile * np.sqrt(1 / len(calls)))
    close = np.flatnonzero(distances < min(tenth - SDS * sd, FARTHEST * quartile))
    if 2 * (quartile / sd) ** 2 < len(calls) / 2 and len(close) < FEWEST_PAIRS:
        # On one chromosome, a distant pair may by chance share as much as siblings do.
        close = close[distances[close] < DUPLICATE * quartile]
    close = close[np.argsort(distances[close], kind="stable")]
    return Relatedness(pairs[close], distances[close] / quartile)


def linkage_blocks(calls: np.ndarray) -> float:
    """Estimate the number of blocks of linked variants, as one over the share of pairs with r^2 above 0.3.

    Ancestry and relatives correlate all variants a little, but hardly any that much.
    """
    g = unit_columns(np.maximum(calls[:512, :1000], 0).T.astype(np.float32))
    linked = np.count_nonzero(np.square(g.T @ g) > 0.3) - np.count_nonzero(g.any(axis=0))
    return min(g.shape[1] ** 2 / max(linked, 1), len(calls))


def is_one_cross(calls: np.ndarray, contigs: int) -> bool:
    """Say whether (variants, samples) calls from so many contigs look like those of one cross.

    Its chromosomes are a few long blocks, and are independent of each other, as they are not where there are
    several families or populations. So a trait that goes with most variants is polygenic, not confounded.
    """
    if linkage_blocks(calls) > min(BLOCKS_PER_CONTIG * contigs, len(calls) / 2):
        return False
    if contigs < 2:
        return True
    g = unit_columns(np.maximum(calls[:512, :1000], 0).T.astype(np.float32))
    r2 = np.square(g.T @ g)[np.triu_indices(g.shape[1], 1)]
    # This is the median of the pairs on different contigs, if those on one contig are all above it.
    unlinked = np.quantile(r2, (1 - 1 / contigs) / 2)
    return bool(unlinked * len(g) < TOLERATED_LINKAGE * CHI_SQUARE_MEDIAN)

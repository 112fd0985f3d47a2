"""Computes a continuous predictor's weights on its knots (the last paragraph of Chen and Dunson)."""

import numpy as np
from scipy.special import ndtri

from mobs_cli.stats.bayes_factors.memberships import WHOLE, Memberships, memberships

OUTER_QUANTILE = 0.05
"""The first knot lies here. Further in, the ends of a U or a fan are lost. Further out, it holds too few."""
STEPS = 1 << 20
"""The linear test has so many steps from a row's lowest value to its highest."""


def knot_scores(knots: int) -> np.ndarray:
    """Place the knots evenly among normal scores, which finds more than even quantiles do."""
    return np.linspace(ndtri(OUTER_QUANTILE), ndtri(1 - OUTER_QUANTILE), knots)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Give the normal score of each value's rank in its row. Ties share their mean rank, and NaN gets 0."""
    rows, n = values.shape
    order = np.argsort(values, axis=1) + n * np.arange(rows)[:, None]  # NaN sorts last
    ordered = values.take(order)
    present = n - np.isnan(ordered).sum(axis=1)
    scores = np.tile(ndtri((np.arange(n) + 0.5) / n), (rows, 1))
    uneven = np.flatnonzero((present < n) | (ordered[:, 1:] == ordered[:, :-1]).any(axis=1))
    if len(uneven):
        ordered = ordered[uneven]
        first = np.ones(ordered.shape, bool)
        first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
        starts = np.flatnonzero(first)
        lengths = np.diff(starts, append=first.size)
        middles = np.repeat(starts % n + lengths / 2, lengths).reshape(first.shape)
        scores[uneven] = ndtri(
            np.where(np.isnan(ordered), 0.5, middles / np.maximum(present[uneven, None], 1))
        )
    result = np.empty(values.shape)
    result.put(order, scores)
    return result


def knot_places(scores: np.ndarray, knots: int) -> np.ndarray:
    """Place scores from 0 to knots - 1. One at 1.25 has the weight 3/4 on knot 1, and 1/4 on knot 2."""
    first, *_, last = knot_scores(knots)
    return np.clip((scores - first) * ((knots - 1) / (last - first)), 0, knots - 1)


def knot_memberships(values: np.ndarray, knots: int) -> tuple[Memberships, np.ndarray]:
    """Weigh float64 (rows, samples), NaN where missing. Also give each sample's nearest knot, or -1."""
    absent = np.isnan(values)
    places = np.rint(knot_places(normal_scores(values), knots) * WHOLE).astype(np.int16)
    places[absent] = 0
    centres = WHOLE * np.arange(1, knots, dtype=np.int16)[:, None]
    weights = np.maximum(WHOLE - np.abs(places[:, None] - centres), 0).astype(np.uint8)
    # In halves, so that no range of finite values overflows.
    halves = values / 2
    low = np.fmin.reduce(halves, axis=1, keepdims=True)
    spans = np.fmax.reduce(halves, axis=1, keepdims=True) - low
    spans = np.where(spans > 0, spans, 1)
    steps = np.where(absent, -1, np.rint((halves - low) / spans * STEPS)).astype(np.int32)
    nearest = np.where(absent, -1, (places + WHOLE // 2) // WHOLE).astype(np.int8)
    return memberships(weights, steps, spans[:, 0] / (STEPS / 2)), nearest

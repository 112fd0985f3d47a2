"""Describes rows in which a sample belongs to each level with a weight: soft calls and knots."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtri

WEIGHT_BITS = 7
WHOLE = 1 << WEIGHT_BITS
"""Weights are whole numbers of 1/128, so that their products with the kernel's features add up exactly."""
FEW = 10.0
"""With fewer samples than about this, a sum is too far from Gaussian for its variance to set its tail."""
HIGHEST_GAIN = 4.0
VALUES_AT_ONCE = 1 << 15

STEPS_PER_ALLELE = 10_000
"""A dosage of up to four decimals is kept exactly, in two bytes."""
OUTER_QUANTILE = 0.05
"""The first knot lies here. Further in, the ends of a U or a fan are lost. Further out, it holds too few."""
STEPS_PER_RANGE = 1 << 20
"""The linear test has so many steps from a row's lowest value to its highest."""


@dataclass(frozen=True)
class Memberships:
    """Holds genotype probabilities, or a continuous predictor's weights on its knots."""

    weights: np.ndarray
    """These are uint8 (rows, levels - 1, samples), in units of 1 / WHOLE.

    Level 0 has what the others leave.
    """
    steps: np.ndarray
    """These whole (rows, samples) give the dosage, or the measurement less its lowest, or -1 if missing."""
    units: np.ndarray
    """This gives the size of each row's step."""
    sizes: np.ndarray
    """These are the (rows, levels) total weights, in samples."""
    gains: np.ndarray
    """These come from `_information`, one for each row, as do `effective_sizes`."""
    effective_sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.units)

    def take(self, rows: np.ndarray | slice) -> "Memberships":
        return Memberships(*(getattr(self, field.name)[rows] for field in fields(self)))

    def permuted(self, order: np.ndarray) -> "Memberships":
        """Put the samples in this order. An entry of -1 adds a missing sample."""
        weights, steps = self.weights.take(order, axis=2), self.steps.take(order, axis=1)
        if order.min() >= 0:
            return replace(self, weights=weights, steps=steps)
        steps[:, order < 0] = -1
        return memberships(weights * (steps >= 0)[:, None], steps, self.units)


def memberships(weights: np.ndarray, steps: np.ndarray, units: np.ndarray) -> Memberships:
    """Fill in the weights of missing samples, which must come as 0, with their row's means.

    Those say nothing of a sample's level, so it counts neither for a difference nor against one.
    """
    rows, others, n = weights.shape
    gaps = np.flatnonzero(steps.min(axis=1, initial=0) < 0)
    if len(gaps):
        absent, known = steps[gaps] < 0, weights[gaps]
        means = known.sum(axis=2) / np.maximum(n - absent.sum(axis=1), 1)[:, None]
        filling = np.diff(np.rint(means.cumsum(axis=1)), prepend=0).astype(np.uint8)  # never above WHOLE
        weights[gaps] = known + absent[:, None] * filling[..., None]
    # Sums of whole numbers, so no order of adding can change them.
    dtype: type[np.floating] = np.float32 if n * WHOLE**2 <= 1 << 24 else np.float64
    totals, products = np.empty((rows, others)), np.empty((rows, others, others))
    step, ones = max(1, VALUES_AT_ONCE // (others * n)), np.ones(n, dtype)
    for start in range(0, rows, step):
        part = weights[start : start + step].astype(dtype)
        totals[start : start + step] = part @ ones
        products[start : start + step] = np.vecdot(part[:, :, None], part[:, None])
    sizes = np.column_stack([n * WHOLE - totals.sum(axis=1), totals]) / WHOLE
    # The sums of squares and products of all levels' weights, about their means. Each row of it sums to 0.
    scatter = np.empty((rows, others + 1, others + 1))
    scatter[:, 1:, 1:] = (products - totals[:, :, None] * totals[:, None] / n) / WHOLE**2
    scatter[:, 0, 1:] = -scatter[:, 1:, 1:].sum(axis=1)
    scatter[:, :, 0] = -scatter[:, :, 1:].sum(axis=2)
    return Memberships(weights, steps, units, sizes, *_information(scatter, sizes, n))


def _largest_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Find the largest eigenvalue of singular symmetric matrices, by two traces for up to three levels."""
    if matrices.shape[1] > 3:
        return np.linalg.eigvalsh(matrices)[:, -1]
    trace, squares = np.trace(matrices, axis1=1, axis2=2), np.square(matrices).sum(axis=2).sum(axis=1)
    return (trace + np.sqrt(np.maximum(2 * squares - trace**2, 0))) / 2


def _information(scatter: np.ndarray, sizes: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute each row's gain, and its levels' effective sizes. Certain calls have 1 and their counts.

    Weights vary less than certain calls with the same counts, by a share that for genotypes is about the
    imputation R2. The levels' weighted sums then differ less, with or without an effect, and the gain of
    1 / share makes up for it, as in Rao and Scott's correction of a chi-square. The share is that of the
    most variable contrast of the levels, so that no contrast ends with more variance than certain calls
    have. The gain fades where few samples hold the information, as their sums have long tails.

    A level's effective size is its sum of squared weights, after the gain: the information on its own
    parameters, which is what a Bayes factor should pay for.
    """
    certain = sizes[:, :, None] * (np.eye(sizes.shape[1]) - sizes[:, None] / n)
    scale = 1 / np.sqrt(sizes + FEW)  # so that one sure sample of a rare level doesn't speak for the row
    scale = scale[:, :, None] * scale[:, None]
    share = _largest_eigenvalue(scatter * scale) / np.maximum(_largest_eigenvalue(certain * scale), 1e-12)
    share = np.clip(share, 1e-12, 1)
    gains = 1 + (np.minimum(1 / share, HIGHEST_GAIN) - 1) * enough(share * (n - sizes.max(axis=1)))
    squares = sizes**2 / n + gains[:, None] * np.diagonal(scatter, axis1=1, axis2=2)
    return gains, np.clip(squares, 0, sizes)


def enough(samples: np.ndarray) -> np.ndarray:
    """Give a ramp from 0, for far fewer than FEW samples, to 1 for far more."""
    return samples**2 / (samples**2 + FEW**2)


def genotype_memberships(probabilities: np.ndarray, calls: np.ndarray) -> tuple[Memberships, np.ndarray]:
    """Weigh and mark the rows of float32 (rows, samples, 3) `probabilities` that hold an uncertain call.

    `calls` are the rounded dosages, with -1 where the probabilities are NaN.
    """
    rows, n = calls.shape
    weights, steps = np.empty((rows, 2, n), np.uint8), np.empty((rows, n), np.int16)
    step = max(1, VALUES_AT_ONCE // n)
    for start in range(0, rows, step):
        part = slice(start, start + step)
        two = np.ascontiguousarray(probabilities[part, :, 2])
        any_ = probabilities[part, :, 1] + two
        if gaps := calls[part].min() < 0:
            two, any_ = np.fmax(two, 0), np.fmax(any_, 0)
        steps[part] = np.rint((any_ + two) * np.float32(STEPS_PER_ALLELE))
        if gaps:
            steps[part] |= calls[part] >> 7
        # Rounding the running sums keeps the three weights from passing WHOLE.
        weights[part, 1] = np.rint(two * np.float32(WHOLE))
        weights[part, 0] = np.rint(any_ * np.float32(WHOLE))
    weights[:, 0] -= weights[:, 1]
    uncertain = (np.maximum(calls * np.int16(STEPS_PER_ALLELE), -1) != steps).any(axis=1)
    whole = np.flatnonzero(~uncertain)  # a dosage of 1 may still be half 0 and half 2
    uncertain[whole] = (weights[whole, 0] != (calls[whole] == 1) * np.uint8(WHOLE)).any(axis=1)
    if not uncertain.all():
        weights, steps = weights[uncertain], steps[uncertain]
    return memberships(weights, steps, np.full(len(steps), 1 / STEPS_PER_ALLELE)), uncertain


def expected_counts(rows: Memberships) -> np.ndarray:
    """Give the called samples' (rows, 3) expected genotypes, whose copies of ALT are the dosages' sum."""
    n = rows.steps.shape[1]
    absent = np.count_nonzero(rows.steps < 0, axis=1) if rows.steps.min() < 0 else np.zeros(len(rows))
    called, alt = n - absent, (rows.steps.sum(axis=1) + absent) / STEPS_PER_ALLELE
    two = np.clip(rows.sizes[:, 2] * called / n, np.maximum(alt - called, 0), alt / 2)
    return np.column_stack([called - alt + two, alt - 2 * two, two])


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
    steps = np.where(absent, -1, np.rint((halves - low) / spans * STEPS_PER_RANGE)).astype(np.int32)
    nearest = np.where(absent, -1, (places + WHOLE // 2) // WHOLE).astype(np.int8)
    return memberships(weights, steps, spans[:, 0] / (STEPS_PER_RANGE / 2)), nearest

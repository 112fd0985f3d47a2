"""Describes rows in which a sample belongs to each level with a weight: soft calls, and predictors on knots."""

from dataclasses import dataclass, fields, replace

import numpy as np

WEIGHT_BITS = 7
WHOLE = 1 << WEIGHT_BITS
"""Weights are whole numbers of 1/128, so that their products with the kernel's features add up exactly."""
FEW = 10.0
"""With fewer samples than about this, a sum is too far from Gaussian for its variance to set its tail."""
HIGHEST_GAIN = 4.0
VALUES_AT_ONCE = 1 << 15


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

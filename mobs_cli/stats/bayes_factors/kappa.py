"""Computes the four hypotheses' posterior probabilities, and fits their prior kappa (Algorithm 1)."""

import numpy as np

BINS = 512
SQUASH = 2.0


def hypothesis_probabilities(factors: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """Give the (4, ...) probabilities of H0, H11, H12 and H13, from (2, ...) ln BF11 and ln BF12."""
    scores = np.empty((4, *factors.shape[1:]))
    scores[0] = 0
    scores[1:3] = factors
    np.add(scores[1], scores[2], out=scores[3])
    with np.errstate(divide="ignore"):
        scores += np.log(kappa).reshape(4, *[1] * (factors.ndim - 1))
    scores -= scores.max(axis=0)
    np.exp(scores, out=scores)
    scores /= scores.sum(axis=0)
    return scores


def squash_bins(values: np.ndarray, bins: int) -> np.ndarray:
    """Bin x / (2 + |x|), which is fine near 0, where the probabilities are sensitive, and has open ends."""
    squashed = values / (np.abs(values) + SQUASH)
    return np.minimum(((squashed + 1) * (bins / 2)).astype(np.int32), bins - 1)


def bin_value(position: np.ndarray | float, bins: int) -> np.ndarray:
    """Invert `squash_bins`: bin i runs from position i to i + 1."""
    squashed = np.asarray(position) * (2 / bins) - 1
    return SQUASH * squashed / (1 - np.abs(squashed))


def factor_bins(factors: np.ndarray) -> np.ndarray:
    """Give each (variant, draw) pair of (2, draws, patterns) its place in flat BINS x BINS."""
    index = squash_bins(factors, BINS)
    return index[0] * BINS + index[1]


def factor_histogram(factors: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Count the pairs in each of the `factor_bins`. Histograms add."""
    flat = factor_bins(factors)
    weights = np.broadcast_to(repeats.astype(np.float64), flat.shape)
    return np.bincount(flat.ravel(), weights.ravel(), BINS * BINS).astype(np.int64)


def fit_kappa(
    histogram: np.ndarray, variants: int, discounts: np.ndarray | None = None, bins: np.ndarray | None = None
) -> np.ndarray:
    """Find the fixed point of kappa = (sum over variants of their probabilities + 1) / (variants + 4).

    The pseudo-variants keep kappa0 below 1 on a gene with no signal. The fixed point maximises a
    concave function, so Newton's method finds it in tens of steps where iterating takes thousands.

    With the `PermutedControl`'s `discounts`, kappa is fitted to the discounted factors. It then takes the
    discounts into itself, so that the factors stay the paper's wherever it is used.

    If `bins` are given, the histogram has the counts of those alone.
    """
    scales = np.ones(4) if discounts is None else np.exp(-np.append(0, discounts))
    occupied = np.flatnonzero(histogram != 0)  # ten times quicker than on the counts
    kappa = np.full(4, 0.25)
    if not len(occupied):
        return kappa
    weights = histogram[occupied] * (variants / histogram[occupied].sum())
    centres = bin_value(np.stack(np.divmod(occupied if bins is None else bins[occupied], BINS)) + 0.5, BINS)
    likelihood = hypothesis_probabilities(centres, kappa * scales)

    products = (likelihood[:, None] * likelihood).reshape(16, -1)

    def objective(x: np.ndarray) -> float:
        return float(weights @ np.log(x @ likelihood) + np.log(x).sum() - (variants + 4) * x.sum())

    kappa = np.array([0.97, 0.01, 0.01, 0.01])  # most fits end near here
    reached = objective(kappa)
    for _ in range(500):
        mixed = kappa @ likelihood
        ratios = weights / mixed
        gradient = kappa * (likelihood @ ratios - (variants + 4)) + 1
        curvature = (products @ (ratios / mixed)).reshape(4, 4) * kappa * kappa[:, None]
        step = np.linalg.solve(curvature + np.eye(4), gradient)  # relative to kappa
        step *= min(1.0, 0.9 / max(-step.min(), 1e-300))
        if gradient @ step > 1e-3:  # closer in, the full step is safe and the gain is lost in rounding
            before = reached
            while (reached := objective(kappa * (1 + step))) < before:
                step /= 2
        kappa = kappa * (1 + step)
        if np.abs(step).max() < 1e-9:
            break
    kappa = kappa * scales
    return kappa / kappa.sum()

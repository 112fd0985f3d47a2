"""Counts over size factors, which are noisier in shallow samples."""

import numpy as np


def count_weights(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """One over the negative binomial variance of count / size, with a moment estimate of the dispersion."""
    rate = counts.sum() / sizes.sum()
    dispersion = max(np.mean((counts / sizes - rate) ** 2 - rate / sizes) / rate**2, 0)
    weights = 1 / (1 / (rate * sizes) + dispersion)
    return weights / weights.mean()

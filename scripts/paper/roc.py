"""How well scores rank the causal predictors. Tied scores count as if put in a random order."""

import numpy as np


def _shares_ahead(scores: np.ndarray, causal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each causal predictor, the share of the others that score more, and that score at least as much."""
    others, own = np.delete(scores, causal), scores[causal, None]
    return (others > own).mean(axis=1), (others >= own).mean(axis=1)


def roc_area(scores: np.ndarray, causal: np.ndarray) -> float:
    return 1 - float(np.mean(_shares_ahead(scores, causal)))


def roc_curve(scores: np.ndarray, causal: np.ndarray, false_rates: np.ndarray) -> np.ndarray:
    """The true-positive rate at each false-positive rate."""
    first, last = _shares_ahead(scores, causal)
    rates = false_rates[:, None]
    partly = np.maximum(rates - first, 0) / np.where(last > first, last - first, 1)
    return np.where(rates >= last, 1, partly).mean(axis=1)

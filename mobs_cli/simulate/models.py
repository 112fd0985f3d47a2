"""The six simulation models of Chen and Dunson's section 4.1. Predictors are 0 or 1.

Models 1 and 2 are linear, 3 and 4 single-index, 5 and 6 mixtures. The even ones have a correlated block.
"""

import numpy as np

MODELS = (1, 2, 3, 4, 5, 6)
KINDS = ("linear", "single-index", "mixture")
COEFFICIENTS = np.array([2.0, 1.0, -2.0, 1.0, -2.0])
MIXTURE_PREDICTORS = 6
CORRELATED_SHARE = 0.3  # 600 of 2,000
RHO = 0.5


def kind(model: int) -> str:
    return KINDS[(model - 1) // 2]


def is_correlated(model: int) -> bool:
    return model % 2 == 0


def draw_causal(model: int, predictors: int, rng: np.random.Generator) -> np.ndarray:
    if kind(model) == "mixture":
        return np.sort(rng.choice(predictors, MIXTURE_PREDICTORS, replace=False))
    return np.arange(len(COEFFICIENTS))


def draw_predictors(model: int, count: int, factor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(count, n) int8. `factor` is the paper's z_i1: n standard normals that the correlated block shares.

    The paper puts z_i1 + a z_ij in the first rho n samples and leaves `a` open. The correlation is then
    1 / (2 + a^2), so only a = 0 gives the stated 0.5. The values are then split at their median.
    """
    n = len(factor)
    predictors = rng.integers(2, size=(count, n), dtype=np.int8)
    if is_correlated(model):
        block = rng.choice(count, int(CORRELATED_SHARE * count + rng.random()), replace=False)
        latent = rng.standard_normal((len(block), n))
        latent[:, : int(RHO * n)] = factor[: int(RHO * n)]
        predictors[block] = latent > np.median(latent, axis=1, keepdims=True)
    return predictors


def draw_response(model: int, causal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`causal` holds the causal predictors' rows."""
    noise = rng.standard_normal(causal.shape[1])
    if kind(model) == "mixture":
        cell, cells = (1 << np.arange(len(causal))) @ causal, 1 << len(causal)
        return rng.uniform(-1, 1, cells)[cell] + rng.uniform(0, 1 / 8, cells)[cell] * noise
    index = 1 + COEFFICIENTS @ causal
    return (index if kind(model) == "linear" else index**2) + noise

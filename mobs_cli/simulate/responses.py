"""Draws responses on which a variant has a known effect: counts, traits, objects and the paper's models.

Each function takes the `effect` on every sample: its ALT count less 1, times the effect's strength. An object
comes as the columns of a long table, whose `sample` is a number from 0.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

Columns = dict[str, np.ndarray]

HOURS = 24
CELLS, NODES = 40, "ABCDE"
LEAF = np.array(
    [(-1, 0), (-0.5, 0.35), (0, 0.45), (0.5, 0.3), (1.2, 0), (0.5, -0.3), (0, -0.45), (-0.5, -0.35)]
)
SUBTYPES = np.array(["basal", "luminal", "stromal"])


def read_counts(means: np.ndarray, dispersions: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Draw negative binomial counts, whose variance is mean + dispersion x mean^2."""
    return rng.poisson(means * rng.gamma(1 / dispersions, dispersions, len(means))).astype(np.float64)


def as_estimated(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add fractions, as when salmon or RSEM share a read between genes. A gene with no read stays at 0."""
    return np.round(counts + np.minimum(counts, 1) * rng.uniform(-0.5, 0.5, len(counts)), 3)


def correlated_pair(correlations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw (2, samples) standard normal values. Neither alone says anything of a sample's correlation."""
    first, noise = rng.standard_normal((2, len(correlations)))
    return np.stack([first, correlations * first + np.sqrt(1 - correlations**2) * noise])


def subtypes(effect: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw three subtypes. The effect fills the middle one, which a regression on 0, 1 and 2 cannot see."""
    middle = rng.random(len(effect)) < 0.45 + 0.3 * effect
    return SUBTYPES[np.where(middle, 1, 2 * rng.integers(2, size=len(effect)))]


def curves(effect: np.ndarray, rng: np.random.Generator, points: np.ndarray | None = None) -> Columns:
    """Draw a daily rhythm at 5 to 10 random hours. The effect delays it, and leaves its average alone."""
    n = len(effect)
    sample = np.repeat(np.arange(n), rng.integers(5, 11, n) if points is None else points)
    hours = rng.uniform(0, HOURS, len(sample))
    hours = hours[np.lexsort((hours, sample))]
    level, height = rng.normal(10, 0.7, n), rng.normal(1.5, 0.3, n)
    delay = 1.8 * effect + rng.normal(0, 1.5, n)
    wave = np.sin(2 * np.pi * (hours - delay[sample]) / HOURS)
    return {
        "sample": sample,
        "time": hours,
        "value": level[sample] + height[sample] * wave + rng.normal(0, 0.4, len(wave)),
    }


def graphs(effect: np.ndarray, rng: np.random.Generator) -> Columns:
    """Draw five genes' correlations over a person's cells. The effect ties A to B, and loosens C from D."""
    n = len(effect)
    cells = rng.standard_normal((n, len(NODES), CELLS))
    for first, sign in ((0, 1), (2, -1)):
        tie = np.clip(0.4 + sign * 0.17 * effect + rng.normal(0, 0.1, n), -0.9, 0.9)[:, None]
        cells[:, first + 1] = tie * cells[:, first] + np.sqrt(1 - tie**2) * cells[:, first + 1]
    cells += rng.uniform(0.2, 0.8, (n, 1, 1)) * rng.standard_normal((n, 1, CELLS))  # what all five share
    cells -= cells.mean(axis=2, keepdims=True)
    cells /= np.linalg.norm(cells, axis=2, keepdims=True)
    one, other = np.array(list(combinations(range(len(NODES)), 2))).T
    names = np.array(list(NODES))
    return {
        "sample": np.repeat(np.arange(n), len(one)),
        "node1": np.tile(names[one], n),
        "node2": np.tile(names[other], n),
        "weight": (cells @ cells.mT)[:, one, other].ravel(),
    }


def shapes(effect: np.ndarray, rng: np.random.Generator) -> Columns:
    """Draw leaves of any place, size and direction. The effect bends them, and leaves their size alone."""
    n, (x, y) = len(effect), LEAF.T
    width, bend, lean = rng.normal(0, [[0.12], [0.08], [0.15]], (3, n))[..., None]
    bend += 0.08 * effect[:, None]
    points = x + lean * y + 1j * (y * (1 + width) + bend * x * x)
    points += rng.normal(0, 0.015, (*points.shape, 2)) @ [1, 1j]
    points *= 20 * np.exp(rng.normal(0, 0.2, (n, 1)) + 2j * np.pi * rng.random((n, 1)))
    points += rng.uniform(50, 500, (n, 1, 2)) @ [1, 1j]
    return {
        "sample": np.repeat(np.arange(n), len(LEAF)),
        "landmark": np.tile(np.arange(1, len(LEAF) + 1), n),
        "x": points.real.ravel(),
        "y": points.imag.ravel(),
    }


OBJECTS: dict[str, Callable[[np.ndarray, np.random.Generator], Columns]] = {
    "curve": curves,
    "graph": graphs,
    "landmarks": shapes,
}


# The six simulation models of Chen and Dunson's section 4.1. Predictors are 0 or 1.
#
# Models 1 and 2 are linear, 3 and 4 single-index, 5 and 6 mixtures. The even ones have a correlated block.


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
    """Draw (count, n) int8. `factor` is the paper's z_i1, the n normals that the correlated block shares.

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
    """Draw the model's response from the rows of its `causal` predictors."""
    noise = rng.standard_normal(causal.shape[1])
    if kind(model) == "mixture":
        cell, cells = (1 << np.arange(len(causal))) @ causal, 1 << len(causal)
        return rng.uniform(-1, 1, cells)[cell] + rng.uniform(0, 1 / 8, cells)[cell] * noise
    index = 1 + COEFFICIENTS @ causal
    return (index if kind(model) == "linear" else index**2) + noise

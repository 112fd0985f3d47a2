"""Estimates a variant's mean ln BF11 and ln BF12 over all draws, without any draw.

A log factor is a sum over levels. To second order, the mean of a level's term depends on its samples only
through their number N and their sums z along a few directions (see `second_order`):

    c(N) + sum over directions of [q(N) z^2 + b(N) z]

The smooth functions c, q and b are fitted to the kernel's own terms for random sets of samples. That takes
in most of the higher orders too.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.memberships import WEIGHT_BITS, WHOLE, Memberships, enough
from mobs_cli.stats.bayes_factors.patterns import Patterns, across_levels
from mobs_cli.stats.bayes_factors.products import packed_product
from mobs_cli.stats.bayes_factors.second_order import strongest_directions, weighted_features
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.special import fixed_sum, snap_to_grid

DRAWS_FOR_DIRECTIONS = 64
MOST_DIRECTIONS = 16
WEAKEST, STRONGEST_LEFT_OUT = 0.04, 0.1
"""These bound the directions' eigenvalues, as shares of the largest."""
SETS, DRAWS_PER_SET = 1280, 32
CONSTANT_DEGREE, SLOPE_DEGREE = 6, 2
HIGHEST_GAIN = 1.4
"""Soft calls with a higher gain are too unlike the certain sets that the fit saw."""
ROWS_AT_ONCE = 16_384


def find_directions(kernel: Kernel, draws: Draws) -> list[np.ndarray] | None:
    """Find (directions, samples) unit rows for ln BF11, and for ln BF12.

    None if there would be too many, as an effect along one that was left out would pass unseen.
    """
    some, k = draws.take(slice(DRAWS_FOR_DIRECTIONS)), draws.weights.shape[1]
    parts = (weighted_features(kernel.family, some.take(slice(at, at + 8))) for at in range(0, len(some), 8))
    features = np.concatenate([part.astype(np.float32) for part in parts])
    rng = np.random.default_rng(0)
    found = [strongest_directions(part, MOST_DIRECTIONS + 1, rng) for part in np.split(features, [k], axis=1)]
    shares = [np.square(lengths / max(lengths[0] for lengths, _ in found)) for lengths, _ in found]
    ranked = np.sort(np.concatenate(shares))[::-1]
    count = min(-(-int(np.sum(ranked >= WEAKEST)) // 4) * 4, MOST_DIRECTIONS)  # BLAS works in fours
    if ranked[count] > STRONGEST_LEFT_OUT:
        return None
    return [
        rows[: max(1, np.sum(part > ranked[count]))] for part, (_, rows) in zip(shares, found, strict=True)
    ]


class FactorEstimate:
    """Estimates a pattern's factors, the same to the last bit whichever patterns are computed with it."""

    def __init__(self, kernel: Kernel, draws: Draws, directions: list[np.ndarray]) -> None:
        n, rng = kernel.samples, np.random.default_rng(0)
        self._columns = snap_to_grid(np.vstack(directions).T, np.float32, spare_bits=WEIGHT_BITS)
        self._totals = self._columns.sum(axis=0)
        # Small components get less of the gain of soft calls, and so do the directions that lie on them.
        some = draws.take(slice(DRAWS_FOR_DIRECTIONS))
        gained = np.take_along_axis(enough(some.members().sum(axis=2)), some.allocations, axis=1).mean(axis=0)
        self._gain_shares = (gained @ np.square(self._columns)).astype(np.float32)
        self._parts = [slice(len(directions[0])), slice(len(directions[0]), None)]

        # A set is the one level of a variant whose other calls are missing. Most are small or nearly whole.
        shares = np.sin(np.linspace(0, np.pi / 2, SETS, dtype=np.float32)) ** 2
        sets = rng.random((SETS, n), np.float32) < np.maximum(shares, 1 / n)[:, None]
        sets = sets[sets.any(axis=1)]
        shifts = np.arange(len(sets)) % (kernel.draws // DRAWS_PER_SET) * DRAWS_PER_SET
        terms = kernel.log_factors(sets.view(np.int8) - 1, range(DRAWS_PER_SET), shifts).mean(axis=1)
        sums = sets.astype(np.float32) @ self._columns

        basis = chebvander(2 * np.log1p(np.arange(n + 1) / 5) / np.log1p(n / 5) - 1, CONSTANT_DEGREE)
        basis[0] = 0  # an empty level adds nothing
        at_sizes, low = basis[np.count_nonzero(sets, axis=1)], slice(SLOPE_DEGREE + 1)
        self._constants = np.empty((2, n + 1), np.float32)
        self._squared, self._linear = slopes = np.empty((2, n + 1, sums.shape[1]), np.float32)
        for factor, part in enumerate(self._parts):
            powers = np.hstack([sums[:, part] ** 2, sums[:, part]])
            design = np.hstack(
                [at_sizes, (powers[:, :, None] * at_sizes[:, None, low]).reshape(len(sets), -1)]
            )
            ridge = 1e-3 * np.eye(design.shape[1])  # few samples give fewer sizes than coefficients
            fit = np.linalg.solve(design.T @ design + ridge, design.T @ terms[factor])
            self._constants[factor] = basis @ fit[: at_sizes.shape[1]]
            slopes[..., part] = basis[:, low] @ fit[at_sizes.shape[1] :].reshape(2, -1, low.stop).swapaxes(
                1, 2
            )

    def __call__(self, patterns: Patterns) -> np.ndarray:
        """Give float32 (2, patterns). Rows with more than three levels, or with vague weights, get NaN."""
        result = np.full((2, len(patterns)), np.nan, np.float32)
        narrow = ~patterns.counts[:, 3:].any(axis=1)
        if isinstance(patterns, WeightedPatterns):
            if patterns.memberships.sizes.shape[1] <= 3:
                result[:, patterns.weighted] = self._of_weights(patterns.memberships)
            narrow &= ~patterns.weighted
        rows = np.flatnonzero(narrow)
        for start in range(0, len(rows), ROWS_AT_ONCE):
            part = patterns.take(some := rows[start : start + ROWS_AT_ONCE])
            result[:, some] = self._of_calls(Patterns.of(part.stored) if part.stored.itemsize == 1 else part)
        return result

    def _of_calls(self, patterns: Patterns) -> np.ndarray:
        one, two = (packed_product(patterns, values, self._columns) for values in ((1, 0, 0), (0, 1, 0)))
        none = self._totals - one - two
        if len(gaps := np.flatnonzero(across_levels(np.add, patterns.counts) < patterns.samples)):
            none[gaps] -= packed_product(patterns.take(gaps), (0, 0, 1), self._columns)
        sizes = patterns.counts.T
        shown = self._by_factor(self._differences([none, one, two], sizes))
        return fixed_sum(self._constants.take(sizes, axis=1), 1) + shown

    def _of_weights(self, rows: Memberships) -> np.ndarray:
        """Estimate as `weighted_kernel` does: differences take the gain, and effective sizes the price."""
        weights, step = rows.weights.reshape(-1, len(self._columns)), max(1, 60_000 // len(self._columns))
        sums = np.empty((len(weights), self._columns.shape[1]), np.float32)
        for start in range(0, len(weights), step):
            sums[start : start + step] = weights[start : start + step].astype(np.float32) @ self._columns
        others = list(sums.reshape(len(rows), -1, sums.shape[1]).swapaxes(0, 1) / WHOLE)
        shown = self._differences([self._totals - sum(others), *others], np.rint(rows.sizes.T).astype(int))
        whole = np.arange(len(self._columns) + 1)
        prices = [np.interp(rows.effective_sizes.T, whole, constants) for constants in self._constants]
        shown = self._by_factor(shown * (1 + np.outer(rows.gains - 1, self._gain_shares)))
        return np.where(rows.gains <= HIGHEST_GAIN, fixed_sum(np.array(prices), 1) + shown, np.nan)

    def _differences(self, sums: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
        """Compute the (patterns, directions) terms in z, from each level's sums, of that shape, and sizes."""
        total = np.zeros_like(sums[0])
        for z, size in zip(sums, sizes, strict=True):
            total += (self._squared.take(size, axis=0) * z + self._linear.take(size, axis=0)) * z
        return total

    def _by_factor(self, terms: np.ndarray) -> np.ndarray:
        by_direction = np.ascontiguousarray(terms.T)
        return np.stack([fixed_sum(by_direction[part]) for part in self._parts])

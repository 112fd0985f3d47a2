"""Computes ln BF11 and ln BF12 where samples belong to levels with weights (docs/method.md).

With f the closed form of certain calls, S a level's weighted sums, and T those of all samples, a level of
size N and effective size M adds

    f(T M/n) + gain x [f(S) - f(T N/n)]

The bracket is what the level's samples show beyond an even share of everyone. The first term is the price
of the level's own parameters. With certain calls the gain is 1 and M is N, which leaves f(S).
"""

from itertools import pairwise

import numpy as np

from mobs_cli.stats.bayes_factors.memberships import WEIGHT_BITS, WHOLE, Memberships, enough
from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import SMALLEST_WEIGHT, Draws
from mobs_cli.stats.special import fixed_sum, log_rising, snap_to_grid

SAMPLES_PER_BLOCK = 640  # float32 sums over one block are exact; blocks add up in float64
WEIGHTS_AT_ONCE = 4_000_000
CELLS_IN_CACHE = 32_000
DRAWS_PER_PRODUCT = 64
SHARES = np.linspace(0, 1, 257) ** 2
"""f(T x share) is tabulated here: closely near 0, where it bends most."""


class WeightedKernel:
    """Computes a row's factors, the same to the last bit whichever rows and draws are computed with it."""

    def __init__(self, family: Family, draws: Draws) -> None:
        self._family, self._tau = family, family.hyper.weight_precision
        self._samples, self._components = draws.allocations.shape[1], draws.weights.shape[1]
        count = -(-self._samples // SAMPLES_PER_BLOCK)
        self._blocks = [slice(*ends) for ends in pairwise(self._samples * np.arange(count + 1) // count)]
        constants = family.cell_constants(draws.parameters)
        self._product_type = family.precision(constants)
        self._type = self._product_type if count == 1 else np.float64
        self._constants = {name: value.astype(self._type)[..., None] for name, value in constants.items()}
        self._build_features(draws)
        self._build_count_table(draws, constants)
        # A small component's samples can all share a level by chance, so its cells get less of the gain.
        self._gain_shares = enough(self._totals[:, 0])
        self._build_even_table(len(draws))

    def _build_features(self, draws: Draws) -> None:
        """Build (draws, statistics, components, samples) features over WHOLE. Statistic 0 is the count."""
        statistics = 1 + self._family.statistics(draws.take(slice(1)).parameters).shape[1]
        shape = (len(draws), statistics, self._components, self._samples)
        self._features, self._totals = (
            np.empty(shape, self._product_type),
            np.zeros((*shape[:3], 1), self._type),
        )
        step = max(1, 100_000 // self._features[0].size)
        for start in range(0, len(draws), step):
            some = slice(start, start + step)
            part = draws.take(some)
            members = part.members()[:, None]
            values = np.concatenate([members, members * self._family.statistics(part.parameters)], axis=1)
            for block in self._blocks:
                snapped = snap_to_grid(values[..., block].T, self._product_type, WEIGHT_BITS).T
                self._features[some, ..., block] = snapped / WHOLE
                self._totals[some] += snapped.sum(axis=3, keepdims=True)

    def _build_count_table(self, draws: Draws, constants: dict[str, np.ndarray]) -> None:
        """Tabulate what each whole count adds to the two factors, and the next steps, by draw and component.

        A fractional count lies on the line between its neighbours. The gamma function would dip between
        them, and so charge a lone sample for being uncertain, when one sample is no evidence at any weight.
        """
        lengths = np.rint(self._totals[:, 0, :, 0]).astype(np.intp) + 2
        self._offsets = (np.cumsum(lengths).reshape(lengths.shape) - lengths)[..., None]
        self._table = np.zeros((lengths.sum(), 4), self._type)
        step = max(1, 30_000 // self._samples)
        for start in range(0, len(draws), step):
            part = slice(start, start + step)
            repeats = lengths[part].ravel()
            index = np.arange(repeats.sum()) + self._offsets[start, 0, 0]
            count = (index - np.repeat(self._offsets[part], repeats)).astype(np.float64)
            weights = np.repeat(np.maximum(draws.weights[part], SMALLEST_WEIGHT), repeats)
            cells = {name: np.repeat(value[part], repeats) for name, value in constants.items()}
            terms = np.column_stack(
                [log_rising(self._tau * weights, count), self._family.count_term(count, cells)]
            )
            self._table[index, :2], self._table[index[:-1], 2:] = terms, np.diff(terms, axis=0)

    def _build_even_table(self, draws: int) -> None:
        """Tabulate f of an even share of all samples, and the part with the gain, as (2, draws, SHARES)."""
        sizes = SHARES * self._samples
        self._even, self._even_gained = np.empty((2, 2, draws, len(SHARES)), self._type)
        step = max(1, CELLS_IN_CACHE // (self._components * len(SHARES)))
        for start in range(0, draws, step):
            some = slice(start, start + step)
            terms = self._terms(self._totals[some] * SHARES.astype(self._type), sizes, some)
            self._even[:, some] = terms.sum(axis=2)
            self._even_gained[:, some] = (terms * self._gain_shares[some]).sum(axis=2)
        self._even[0] += self._level_term(sizes)

    def _level_term(self, sizes: np.ndarray) -> np.ndarray:
        """Give what a level's size adds to ln BF11, with the part that `_terms` took from its cells."""
        return sizes * np.log1p(sizes / self._tau) - log_rising(self._tau, sizes)

    def _terms(self, sums: np.ndarray, sizes: np.ndarray, draws: slice) -> np.ndarray:
        """Compute (2, draws, components, cells) terms of the factors, from (draws, statistics, ...) `sums`.

        A sample of any component raises ln BF11's terms by about ln(1 + size / tau). That is taken out,
        or components with different gains would turn a mere trade of samples into evidence.
        """
        count = sums[:, 0]
        whole = np.floor(count)
        index = whole.astype(np.intp)
        index += self._offsets[draws]
        tabled = np.moveaxis(self._table.take(index, axis=0, mode="wrap"), -1, 0)
        terms = np.multiply(tabled[2:], count - whole, order="C")
        terms += tabled[:2]
        terms[0] -= count * np.log1p(sizes / self._tau).astype(self._type)
        constants = {name: value[draws] for name, value in self._constants.items()}
        terms[1] += self._family.data_term(count, sums[:, 1:], constants)
        return terms

    def log_factors(self, rows: Memberships, draws: range, shifts: np.ndarray) -> np.ndarray:
        """Compute (2, draws, rows) factors. Each row uses the draws that lie its shift beyond `draws`."""
        order = np.argsort(shifts, kind="stable")
        result = np.empty((2, len(draws), len(rows)), self._type)
        longest = max(1, min(512, WEIGHTS_AT_ONCE // (rows.weights.shape[1] * self._samples)))
        for start, stop in pairwise(np.flatnonzero(np.diff(shifts[order], prepend=-1, append=-1)).tolist()):
            shifted = range(draws.start + shifts[order[start]], draws.stop + shifts[order[start]])
            for at in range(start, stop, longest):
                chosen = order[at : min(at + longest, stop)]
                result[:, :, chosen] = self._block(rows, chosen, shifted)
        return result

    def _block(self, rows: Memberships, chosen: np.ndarray, draws: range) -> np.ndarray:
        """Compute the chosen rows' factors, with the cells laid out by level, then by row."""
        levels, count = rows.sizes.shape[1], len(chosen)
        weights = rows.weights[chosen].swapaxes(0, 1).astype(self._product_type, order="C")
        weights = weights.reshape(-1, self._samples)
        sizes, effective = rows.sizes[chosen].T.ravel(), rows.effective_sizes[chosen].T.ravel()
        extra = np.tile(rows.gains[chosen] - 1, levels).astype(self._type)
        result = np.empty((2, len(draws), levels * count), self._type)
        step = max(1, CELLS_IN_CACHE // (self._components * len(sizes)))
        for start in range(0, len(draws), DRAWS_PER_PRODUCT):
            part = draws[start : start + DRAWS_PER_PRODUCT]
            sums = self._sums(weights, count, slice(part.start, part.stop))
            for at in range(0, len(part), step):
                some = slice(part[at], part[at : at + step].stop)
                terms = self._terms(sums[at : at + step], sizes, some)
                terms *= 1 + self._gain_shares[some] * extra
                result[:, some.start - draws.start : some.stop - draws.start] = fixed_sum(terms, 2)
        used = slice(draws.start, draws.stop)
        even, gained = self._at_sizes([self._even[:, used], self._even_gained[:, used]], sizes)
        result += self._at_sizes([self._even[:, used]], effective)[0] - even - extra * gained
        result[0] += self._level_term(sizes)
        return fixed_sum(result.reshape(2, len(draws), levels, count), 2)

    def _sums(self, weights: np.ndarray, rows: int, draws: slice) -> np.ndarray:
        """Compute (draws, statistics, components, cells) sums. Level 0's are what the others leave."""
        features = self._features[draws].reshape(-1, self._samples)
        sums = np.empty((len(features), rows + len(weights)), self._type)
        sums[:, rows:] = features[:, self._blocks[0]] @ weights[:, self._blocks[0]].T
        for block in self._blocks[1:]:
            sums[:, rows:] += features[:, block] @ weights[:, block].T
        np.subtract(self._totals[draws].reshape(-1, 1), sums[:, rows : 2 * rows], out=sums[:, :rows])
        for start in range(2 * rows, sums.shape[1], rows):
            sums[:, :rows] -= sums[:, start : start + rows]
        return sums.reshape(*self._totals[draws].shape[:3], -1)

    def _at_sizes(self, tables: list[np.ndarray], sizes: np.ndarray) -> list[np.ndarray]:
        """Interpolate tables over SHARES to levels of these sizes."""
        shares = sizes / self._samples
        below = np.minimum((np.sqrt(shares) * (len(SHARES) - 1)).astype(np.intp), len(SHARES) - 2)
        beyond = ((shares - SHARES[below]) / (SHARES[below + 1] - SHARES[below])).astype(self._type)
        return [
            table.take(below, axis=2) * (1 - beyond) + table.take(below + 1, axis=2) * beyond
            for table in tables
        ]

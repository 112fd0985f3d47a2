"""Adds up the count and the statistics of every cell: the samples that share a component and a level.

A level is a 0/1 vector over the samples, so its sums are a matrix product, and most of that matrix is 0: in
one draw a sample is in one component. Three routes each skip the zeros that they can. Large components take
a dense product, small components a sparse one, and a level with few carriers is added up sample by sample.
The statistics are rounded so that every partial sum is exact, and so all routes give the same bits.
"""

import numpy as np
from scipy.sparse import csc_array

from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import Draws
from mobs_cli.stats.special import exact_grid

GROUP = 8
"""Draws are stored and computed in groups of this many."""
SAMPLES_PER_BLOCK = 640  # float32 sums over one block are exact; blocks add up in float64
DENSE_BYTES = 300_000_000  # past this, large components take the sparse product too
# Costs in ns, measured with OpenBLAS on AVX2 and AVX-512 alike. They choose routes and change no result.
DENSE_COST = 0.03  # of one multiplication in the dense product
SPARSE_COST = 0.2  # and in the sparse one
CARRIER_COST = 3.0  # of adding one statistic of one carrier in one draw
UNPACK_COST = 0.3  # of turning one packed call into a float

_DRAWS = np.arange(GROUP, dtype=np.uint8)
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)[:, None, None]


def member_statistics(family: Family, draws: Draws) -> np.ndarray:
    """Give each sample's (draws, F, samples) statistics in the component that it belongs to."""
    values = family.statistics(draws.parameters)
    count, size, k, n = values.shape
    places = np.arange(0, values.size, k * n).reshape(count, size, 1)
    return values.ravel().take(places + (draws.allocations * np.intp(n) + np.arange(n))[:, None])


class CellSums:
    """Holds one baseline's statistics, laid out for each of the three routes.

    Below, k counts components, S a cell's sums (its count, then the family's statistics), and D a group's
    draws. Labels mean nothing to a Bayes factor, so in each draw the components go by size, largest first.
    """

    def __init__(self, family: Family, draws: Draws, product_type: type[np.floating]) -> None:
        """Lay out the `draws`, whose number must be a multiple of GROUP."""
        n, k = draws.allocations.shape[1], draws.weights.shape[1]
        self.groups, self._samples, self._product_type = len(draws) // GROUP, n, product_type
        self._blocks = -(-n // SAMPLES_PER_BLOCK)
        self._block = -(-n // (4 * self._blocks)) * 4  # whole bytes of packed calls
        self.type = product_type if self._blocks == 1 else np.float64
        sizes = np.array([np.bincount(row, minlength=k) for row in draws.allocations])
        self.order = np.argsort(-sizes, axis=1, kind="stable")
        """These are the baseline's (draws, k) labels, by size."""
        sizes = np.take_along_axis(sizes, self.order, axis=1)
        self.shape = (k, 1 + family.statistics(draws.take(slice(1)).parameters).shape[1], GROUP)
        width = self.shape[1] * GROUP

        shares = sizes.mean(axis=0) / n
        affordable = DENSE_BYTES // (n * self.groups * width * np.dtype(product_type).itemsize)
        self._large = min(int(np.count_nonzero(shares * SPARSE_COST > DENSE_COST)), affordable)
        product_cost = width * (self._large * DENSE_COST + shares[self._large :].sum() * SPARSE_COST)
        self.few_carriers = int(n * (product_cost + UNPACK_COST) / (width * CARRIER_COST))
        """Up to this many carriers, `add_carriers` is faster than `product`."""

        self._rows = np.empty((self.groups, n, GROUP), np.min_scalar_type(k * width))
        """This says where a sample's count goes among the k x S x D sums."""
        self._values = np.empty((self.shape[1] - 1, self.groups, n, GROUP), product_type)
        self._dense: list[np.ndarray] = []
        self._sparse: list[csc_array] = []
        self.totals = np.empty((self.groups, *self.shape), self.type)
        """These are the sums over all samples."""
        self.totals[:, :, 0] = sizes.reshape(self.groups, GROUP, k).swapaxes(1, 2)
        places = self.order.argsort(axis=1).astype(draws.allocations.dtype)
        for group in range(self.groups):
            part = slice(group * GROUP, (group + 1) * GROUP)
            ranks = np.stack(list(map(np.take, places[part], draws.allocations[part])))
            values = self._rounded(group, ranks, member_statistics(family, draws.take(part)))
            self._rows[group] = (ranks * self._rows.dtype.type(width) + _DRAWS[:, None]).T
            self._values[:, group] = values.swapaxes(1, 2)
            self._dense.append(self._dense_matrix(ranks, values))
            self._sparse.append(self._sparse_matrix(group))

    def _rounded(self, group: int, ranks: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """Round the (S - 1, D, samples) statistics of these (D, samples) components, and set the totals.

        Each cell of each block gets its own grid, as fine as the largest partial sum allows.
        """
        k, n = self.shape[0], self._samples
        cells = np.arange(n) // self._block * (k * GROUP) + _DRAWS[:, None] + ranks * np.intp(GROUP)
        cells, count = cells.ravel(), self._blocks * k * GROUP
        result = np.empty((statistics.shape[1], GROUP, n), self._product_type)
        for statistic, out in enumerate(result):
            values = statistics[:, statistic].ravel()
            signed, absolute = (np.bincount(cells, terms, count) for terms in (values, np.abs(values)))
            grid = exact_grid((absolute + np.abs(signed)) / 2, self._product_type).take(cells)
            out.ravel()[:] = values = np.rint(values / grid) * grid
            sums = np.bincount(cells, values, count).reshape(-1, k, GROUP)
            self.totals[group, :, 1 + statistic] = sums.sum(axis=0)
        return result

    def _dense_matrix(self, ranks: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Build the (blocks, large components x S x D, samples of a block) matrix."""
        dense = np.zeros((self._large, *self.shape[1:], self._blocks * self._block), self._product_type)
        for rank, cell in enumerate(dense[..., : self._samples]):
            cell[0] = ranks == rank
            np.multiply(cell[0], values, out=cell[1:])
        return dense.reshape(-1, self._blocks, self._block).swapaxes(0, 1)

    def _sparse_matrix(self, group: int) -> csc_array:
        """Build a column for each sample. Each block has its own rows, so that no sum spans two blocks."""
        k, size, _ = self.shape
        first, height = self._large * size * GROUP, (k - self._large) * size * GROUP
        entries = np.flatnonzero(self._rows[group].ravel() >= first)
        rows = entries // (GROUP * self._block) * height + self._rows[group].take(entries) - first
        data, indices = np.ones((len(rows), size), self._product_type), np.empty((len(rows), size), np.int32)
        for statistic in range(size):
            indices[:, statistic] = rows + statistic * GROUP
        for statistic, values in enumerate(self._values[:, group], 1):
            data[:, statistic] = values.take(entries)
        starts = np.zeros(self._blocks * self._block + 1, np.int32)
        starts[1:] = size * np.bincount(entries // GROUP, minlength=len(starts) - 1).cumsum()
        return csc_array((data.ravel(), indices.ravel(), starts), (self._blocks * height, len(starts) - 1))

    def as_floats(self, indicators: np.ndarray) -> np.ndarray:
        """Unpack (levels, bytes) indicators into the (samples, levels) floats that `product` takes."""
        quads = self._blocks * self._block // 4
        turned = np.zeros((quads, len(indicators)), np.uint8)
        turned[: indicators.shape[1]] = indicators[:, :quads].T  # while they are small: transposing is slow
        bits = turned >> _SHIFTS
        bits &= 1
        floats = np.empty((quads, 4, len(indicators)), self._product_type)
        floats.swapaxes(0, 1)[:] = bits
        return floats.reshape(-1, len(indicators))

    def product(self, group: int, floats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the (components, S, D, levels) sums of the large components, and of the small ones."""
        levels = floats.shape[1]
        parts = [self._dense[group] @ floats.reshape(self._blocks, -1, levels), self._sparse[group] @ floats]
        if self._blocks > 1:
            parts = [part.reshape(self._blocks, -1).sum(axis=0, dtype=np.float64) for part in parts]
        shape = (-1, self.shape[1], GROUP, levels)
        return parts[0].reshape(shape), parts[1].reshape(shape)

    def add_carriers(
        self, indicators: np.ndarray, groups: np.ndarray, places: np.ndarray, sums: np.ndarray, stride: int
    ) -> None:
        """Add up (levels, bytes) packed indicators, each in several (repeats, levels) `groups`.

        The k x S x D sums of each go into flat `sums`, from its entry of `places` on, `stride` apart.
        """
        occupied = np.flatnonzero(indicators.ravel() != 0)
        bits = np.flatnonzero(np.unpackbits(indicators.take(occupied), bitorder="little").view(bool))
        byte = occupied.take(bits >> 3)
        level = byte // indicators.shape[1]
        sample = 4 * (byte - level * indicators.shape[1]) + ((bits & 7) >> 1)
        entries = (groups.take(level, axis=1) * self._samples + sample).ravel()
        index = self._rows.reshape(-1, GROUP).take(entries, axis=0).ravel() * np.intp(stride)
        index += places.take(level, axis=1).repeat(GROUP)
        np.add.at(sums, index, np.ones(len(index), self.type))
        for statistic, values in enumerate(self._values, 1):
            chosen = values.reshape(-1, GROUP).take(entries, axis=0).ravel().astype(self.type, copy=False)
            np.add.at(sums[statistic * GROUP * stride :], index, chosen)

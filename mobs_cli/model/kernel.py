"""ln BF11 and ln BF12 for many variants and draws: one matrix product, then look-ups and a few passes."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mobs_cli.model.families.base import Family
from mobs_cli.model.patterns import count_levels
from mobs_cli.model.sampler import SMALLEST_WEIGHT, Draws
from mobs_cli.model.special import fixed_sum, log_rising, snap_to_grid

MISSING = -1
SAMPLES_PER_BLOCK = 640  # float32 sums over one block are exact; blocks add up in float64
ROWS_PER_BLOCK = 384
DRAWS_PER_PRODUCT = 32
CELLS_IN_CACHE = 32_000
SPARSE_DENSITY = 0.09
SPARSE_MINIMUM = 8_000  # rows x columns below which a sparse product isn't worth setting up


@dataclass(frozen=True)
class _Slot:
    """The j-th commonest level of each variant, or its missing calls, as indicators per block of samples.

    It covers the variants up to the last that has such a level: first dense rows, then sparse ones.
    """

    columns: slice
    dense: list[np.ndarray]
    sparse: list[Any]


def _even_blocks(start: int, stop: int, longest: int) -> list[slice]:
    count = -(-(stop - start) // longest)
    return [slice(*ends) for ends in pairwise(start + (stop - start) * i // count for i in range(count + 1))]


def _prefix(mask: np.ndarray) -> int:
    """The length of the shortest prefix that holds every True."""
    return len(mask) - int(mask[::-1].argmax()) if mask.any() else 0


def _sparse_rows(mask: np.ndarray, dtype: type[np.floating]) -> Any:
    from scipy.sparse import csr_array

    rows, n = mask.shape
    flat = np.flatnonzero(mask).astype(np.int32)
    starts = np.searchsorted(flat, np.arange(0, (rows + 1) * n, n, dtype=np.int32)).astype(np.int32)
    flat -= flat // np.int32(n) * np.int32(n)
    return csr_array((np.ones(len(flat), dtype), flat, starts), shape=mask.shape)


class Kernel:
    """Everything about one baseline that doesn't depend on the variants.

    A variant's factors are the same to the last bit whichever variants and draws are computed with it.
    """

    def __init__(self, family: Family, draws: Draws) -> None:
        self.family = family
        self.draws, self.samples = draws.allocations.shape
        self._components = draws.weights.shape[1]
        constants = family.cell_constants(draws.parameters)
        self._blocks = _even_blocks(0, self.samples, SAMPLES_PER_BLOCK)
        self._product_type = family.precision(constants)
        self._type = self._product_type if len(self._blocks) == 1 else np.float64
        self._constants = {name: value.astype(self._type)[..., None] for name, value in constants.items()}
        self._build_features(draws)
        self._build_tables(draws, constants)

    def _build_features(self, draws: Draws) -> None:
        """features: samples x (draw, statistic, component), where statistic 0 is the count."""
        first = self.family.statistics(draws.take(slice(1)).parameters)
        self._width = (1 + first.shape[1]) * self._components
        self.features = np.empty((self.samples, self.draws * self._width), self._product_type)
        step = max(4, 100_000 // (self.samples * self._width))
        for start in range(0, self.draws, step):
            part = draws.take(slice(start, start + step))
            members = part.members()[:, None]
            values = np.concatenate([members, members * self.family.statistics(part.parameters)], axis=1)
            values = values.reshape(-1, self.samples).T
            columns = slice(start * self._width, start * self._width + values.shape[1])
            for block in self._blocks:
                self.features[block, columns] = snap_to_grid(values[block], self._product_type)
        block_totals = [self.features[block].sum(axis=0) for block in self._blocks]
        self._totals = np.array(block_totals, self._type).sum(axis=0)

    def _build_tables(self, draws: Draws, constants: dict[str, np.ndarray]) -> None:
        """Ragged tables by (draw, component, count) of what the count alone adds to ln BF11 and ln BF12."""
        tau = self.family.hyper.weight_precision
        sizes = np.rint(self._totals.reshape(self.draws, -1)[:, : self._components]).astype(np.intp) + 1
        self._offsets = (np.cumsum(sizes).reshape(sizes.shape) - sizes)[..., None]
        self._table = np.empty((sizes.sum(), 2), self._type)
        step = max(1, 30_000 // self.samples)
        for start in range(0, self.draws, step):
            part = slice(start, start + step)
            repeats = sizes[part].ravel()
            index = np.arange(repeats.sum()) + self._offsets[start, 0, 0]
            count = (index - np.repeat(self._offsets[part], repeats)).astype(np.float64)
            weights = np.repeat(np.maximum(draws.weights[part], SMALLEST_WEIGHT), repeats)
            cells = {name: np.repeat(value[part], repeats) for name, value in constants.items()}
            self._table[index, 0] = log_rising(tau * weights, count)
            self._table[index, 1] = self.family.count_term(count, cells)
        self._level_term = log_rising(tau, np.arange(self.samples + 1)).astype(self._type)

    def log_factors(
        self,
        calls: np.ndarray,
        draws: range | None = None,
        counts: np.ndarray | None = None,
        shifts: np.ndarray | None = None,
    ) -> np.ndarray:
        """(2, draws, variants): ln BF11 and ln BF12 for int8 `calls`, variants x samples, missing as -1.

        `counts` is `count_levels(calls)`, for callers that have it. With `shifts`, each variant uses the
        draws that lie its own shift beyond `draws`.
        """
        draws = range(self.draws) if draws is None else draws
        counts = count_levels(calls) if counts is None else counts
        shifts = np.zeros(len(calls), np.intp) if shifts is None else shifts
        levels = np.argsort(-counts, axis=1, kind="stable").astype(np.int8)
        sizes = np.take_along_axis(counts, levels, axis=1)
        order = np.argsort((2 * shifts - (sizes[:, 2] > 0)) * self.samples - sizes[:, 1])
        levels, sizes, shifts = levels[order], sizes[order], shifts[order]
        result = np.empty((2, len(draws), len(calls)), self._type)
        edges = np.flatnonzero(np.diff(shifts, prepend=-1, append=-1)).tolist()
        for start, stop in pairwise(edges):
            own = range(draws.start + shifts[start], draws.stop + shifts[start])
            for rows in _even_blocks(start, stop, ROWS_PER_BLOCK):
                result[:, :, rows] = self._block(calls[order[rows]], levels[rows], sizes[rows], own)
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return result.take(back, axis=2)

    def _slot(self, calls: np.ndarray, level: np.ndarray, size: np.ndarray, start: int, draws: int) -> _Slot:
        used = _prefix(size > 0)
        dense = _prefix(size > SPARSE_DENSITY * self.samples)
        if (used - dense) * draws * self._width < SPARSE_MINIMUM:
            dense = used
        mask = calls[:used] == level[:used, None]
        return _Slot(
            slice(start, start + used),
            [mask[:dense, block].view(np.uint8).astype(self._product_type) for block in self._blocks],
            [_sparse_rows(mask[dense:, block], self._product_type) for block in self._blocks if dense < used],
        )

    def _block(self, calls: np.ndarray, levels: np.ndarray, sizes: np.ndarray, draws: range) -> np.ndarray:
        """Cells are laid out as columns: every variant's commonest level, then each slot in turn."""
        variants = end = len(calls)
        slots, cell_sizes = [], [sizes[:, 0]]
        for rank in range(1, np.count_nonzero(sizes.any(axis=0))):
            slots.append(self._slot(calls, levels[:, rank], sizes[:, rank], end, len(draws)))
            cell_sizes.append(sizes[: slots[-1].columns.stop - end, rank])
            end = slots[-1].columns.stop
        absent = self.samples - sizes.sum(axis=1)
        removed = list(slots)
        if absent.any():
            removed.append(self._slot(calls, np.full(variants, MISSING, np.int8), absent, end, len(draws)))
        level_term = self._level_term[np.concatenate(cell_sizes)]
        result = np.empty((2, len(draws), variants), self._type)
        for start in range(0, len(draws), DRAWS_PER_PRODUCT):
            part = draws[start : start + DRAWS_PER_PRODUCT]
            terms = self._terms(self._sums(variants, removed, part)[..., :end], part)
            terms[0] -= level_term
            for slot in slots:
                terms[..., : slot.columns.stop - slot.columns.start] += terms[..., slot.columns]
            result[:, start : start + len(part)] = terms[..., :variants]
        return result

    def _sums(self, variants: int, slots: list[_Slot], draws: range) -> np.ndarray:
        """(draws, statistics, components, columns). The commonest level is what the others leave."""
        features = slice(draws.start * self._width, draws.stop * self._width)
        shape = (len(draws) * self._width, slots[-1].columns.stop if slots else variants)
        sums = np.empty(shape, self._type)
        if self._type is self._product_type and len(self._blocks) == 1:
            self._multiply(0, features, slots, sums)
        else:
            sums[:] = 0
            part = np.zeros(shape, self._product_type)
            for index in range(len(self._blocks)):
                self._multiply(index, features, slots, part)
                sums += part
        sums[:, :variants] = self._totals[features, None]
        for slot in slots:
            sums[:, : slot.columns.stop - slot.columns.start] -= sums[:, slot.columns]
        return sums.reshape(len(draws), -1, self._components, shape[1])

    def _multiply(self, block: int, columns: slice, slots: list[_Slot], out: np.ndarray) -> None:
        features = self.features[self._blocks[block], columns]
        if any(slot.sparse for slot in slots):
            features = np.ascontiguousarray(features)
        for slot in slots:
            target, dense = out[:, slot.columns], slot.dense[block]
            np.matmul(features.T, dense.T, out=target[:, : len(dense)])
            if slot.sparse:
                target[:, len(dense) :] = (slot.sparse[block] @ features).T

    def _terms(self, sums: np.ndarray, draws: range) -> np.ndarray:
        """(2, draws, columns): each column's cells, added over components."""
        result = np.empty((2, len(draws), sums.shape[-1]), self._type)
        step = max(1, CELLS_IN_CACHE // (self._components * sums.shape[-1]))
        for start in range(0, len(draws), step):
            local = slice(start, min(start + step, len(draws)))
            part = slice(draws.start + local.start, draws.start + local.stop)
            count = sums[local, 0]
            index = count.astype(np.intp)
            index += self._offsets[part]
            tabled = fixed_sum(self._table.take(index, axis=0, mode="wrap"), 1)
            constants = {name: value[part] for name, value in self._constants.items()}
            rest = fixed_sum(self.family.data_term(count, sums[local, 1:], constants), 1)
            result[0, local] = tabled[..., 0]
            np.add(tabled[..., 1], rest, out=result[1, local])
        return result

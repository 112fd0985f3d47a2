"""ln BF11 and ln BF12 for many variants and draws: one matrix product, then look-ups and a few passes."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from mobs_cli.model.bayes_factors.patterns import count_levels
from mobs_cli.model.mixture.families.base import Family
from mobs_cli.model.mixture.sampler import SMALLEST_WEIGHT, Draws
from mobs_cli.model.special import fixed_sum, log_rising, snap_to_grid

MISSING = -1
SAMPLES_PER_BLOCK = 640  # float32 sums over one block are exact; blocks add up in float64
ROWS_PER_BLOCK = 700
CALLS_PER_BLOCK = 16_000_000
DRAWS_PER_PRODUCT = 64
CELLS_IN_CACHE = 48_000
UFUNC_BUFFER = 128  # NumPy copies strided rows that are shorter than this, at more cost than gain
SPARSE_DENSITY = 0.06
SPARSE_MINIMUM = 8_000  # rows x columns below which a sparse product isn't worth setting up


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


@dataclass
class _Cells:
    """A product's columns: every variant's second commonest level, then its third, then missing calls."""

    slots: list[slice] = field(default_factory=list)
    """The columns of each of those, which belong to the first so many variants."""
    count: int = 0
    _runs: list[tuple[slice, np.ndarray, bool]] = field(default_factory=list)

    def append(self, mask: np.ndarray, sparse: bool) -> None:
        """More columns, from rows of samples. Neighbours of one kind share a product."""
        start, self.count = self.count, self.count + len(mask)
        if len(mask) and self._runs and self._runs[-1][2] == sparse:
            place, before, _ = self._runs.pop()
            start, mask = place.start, np.concatenate([before, mask])
        if len(mask):
            self._runs.append((slice(start, self.count), mask, sparse))

    def indicators(self, block: slice, dtype: type[np.floating]) -> list[tuple[slice, Any]]:
        """For a block of samples: runs of columns, each with its dense or sparse matrix."""
        return [
            (
                place,
                _sparse_rows(mask[:, block], dtype)
                if sparse
                else mask[:, block].view(np.uint8).astype(dtype),
            )
            for place, mask, sparse in self._runs
        ]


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
        totals = np.array(block_totals, self._type).sum(axis=0)
        self._totals = totals.reshape(self.draws, -1, self._components, 1)

    def _build_tables(self, draws: Draws, constants: dict[str, np.ndarray]) -> None:
        """Ragged tables by (draw, component, count) of what the count alone adds to ln BF11 and ln BF12."""
        tau = self.family.hyper.weight_precision
        sizes = np.rint(self._totals[:, 0, :, 0]).astype(np.intp) + 1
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
        with np.errstate():  # which restores the buffer size
            np.setbufsize(UFUNC_BUFFER)
            for start, stop in pairwise(edges):
                own = range(draws.start + shifts[start], draws.stop + shifts[start])
                for rows in _even_blocks(start, stop, min(ROWS_PER_BLOCK, CALLS_PER_BLOCK // self.samples)):
                    result[:, :, rows] = self._block(calls[order[rows]], levels[rows], sizes[rows], own)
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return result.take(back, axis=2)

    def _minor_cells(self, calls: np.ndarray, levels: np.ndarray, sizes: np.ndarray, draws: int) -> _Cells:
        """A slot covers the variants up to the last that has a level of its rank."""
        absent = self.samples - sizes.sum(axis=1)
        ranks = [(levels[:, rank], sizes[:, rank]) for rank in range(1, sizes.shape[1])]
        cells = _Cells()
        for level, size in [*ranks, (np.full(len(calls), MISSING, np.int8), absent)]:
            if not (used := _prefix(size > 0)):
                continue
            dense = _prefix(size > SPARSE_DENSITY * self.samples)
            if (used - dense) * draws * self._width < SPARSE_MINIMUM:
                dense = used
            start, mask = cells.count, calls[:used] == level[:used, None]
            cells.slots.append(slice(start, start + used))
            cells.append(mask[:dense], sparse=False)
            cells.append(mask[dense:], sparse=True)
        return cells

    def _block(self, calls: np.ndarray, levels: np.ndarray, sizes: np.ndarray, draws: range) -> np.ndarray:
        cells = self._minor_cells(calls, levels, sizes, len(draws))
        slots = cells.slots[: np.count_nonzero(sizes[:, 1:].any(axis=0))]  # missing calls are no level
        end = slots[-1].stop if slots else 0
        indicators = [cells.indicators(block, self._product_type) for block in self._blocks]
        result = np.empty((2, len(draws), len(calls)), self._type)
        minor_terms = np.empty((2, len(draws), end), self._type)
        step = max(1, CELLS_IN_CACHE // (self._components * max(end, len(calls))))
        for start in range(0, len(draws), DRAWS_PER_PRODUCT):
            part = draws[start : start + DRAWS_PER_PRODUCT]
            sums = self._sums(indicators, cells.count, part)
            for at in range(0, len(part), step):
                some, minor = part[at : at + step], sums[at : at + step]
                out = slice(start + at, start + at + len(some))
                self._terms(self._rest(minor, cells.slots, len(calls), some), some, result[:, out])
                self._terms(minor[..., :end], some, minor_terms[:, out])
        result[0] -= self._level_term[sizes[:, 0]]
        for rank, slot in enumerate(slots, 1):
            minor_terms[0, :, slot] -= self._level_term[sizes[: slot.stop - slot.start, rank]]
            result[..., : slot.stop - slot.start] += minor_terms[..., slot]
        return result

    def _sums(self, indicators: list[list[tuple[slice, Any]]], cells: int, draws: range) -> np.ndarray:
        """(draws, statistics, components, cells)."""
        columns = slice(draws.start * self._width, draws.stop * self._width)
        sums = part = np.empty((len(draws) * self._width, cells), self._product_type)
        if len(self._blocks) > 1:
            sums = np.zeros(part.shape, self._type)
        for block, runs in zip(self._blocks, indicators, strict=True):
            features = self.features[block, columns]
            for place, rows in runs:
                if isinstance(rows, np.ndarray):
                    np.matmul(features.T, rows.T, out=part[:, place])
                else:
                    features = np.ascontiguousarray(features)
                    part[:, place] = (rows @ features).T
            if sums is not part:
                sums += part
        return sums.reshape(len(draws), self._width // self._components, self._components, cells)

    def _rest(self, minor: np.ndarray, slots: list[slice], variants: int, draws: range) -> np.ndarray:
        """The sums of each variant's commonest level, which is what the others leave."""
        totals = self._totals[draws.start : draws.stop]
        if slots and slots[0].stop == variants:
            rest, slots = totals - minor[..., slots[0]], slots[1:]
        else:
            rest = totals.repeat(variants, axis=-1)
        for slot in slots:
            rest[..., : slot.stop - slot.start] -= minor[..., slot]
        return rest

    def _terms(self, sums: np.ndarray, draws: range, out: np.ndarray) -> None:
        """Fill (2, draws, cells) with the terms of ln BF11 and ln BF12, added over components."""
        part, count = slice(draws.start, draws.stop), sums[:, 0]
        index = count.astype(np.intp)
        index += self._offsets[part]
        tabled = fixed_sum(self._table.take(index, axis=0, mode="wrap"), 1)
        constants = {name: value[part] for name, value in self._constants.items()}
        out[0] = tabled[..., 0]
        np.add(tabled[..., 1], fixed_sum(self.family.data_term(count, sums[:, 1:], constants), 1), out=out[1])

"""Computes ln BF11 and ln BF12 for many variants and draws from the cells' sums, by look-ups."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mobs_cli.stats.bayes_factors.cell_sums import GROUP, CellSums
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.mixture.families.base import Family, Parameters
from mobs_cli.stats.mixture.sampler import SMALLEST_WEIGHT, Draws
from mobs_cli.stats.special import fixed_sum, log_rising

MISSING = -1
SUMS_IN_CACHE = 120_000  # of one level of a batch: half and twice as many were both slower
CALLS_AT_ONCE = 4_000_000  # bounds the memory of a batch in large cohorts
LARGEST_TABLE = 1 << 22  # past this many entries, a table costs more to fill than it saves


class _Ranked(NamedTuple):
    """Holds variants with their levels by size, largest first, and their missing calls last."""

    rows: np.ndarray
    """These are their places among the patterns."""
    groups: np.ndarray
    """This is their first group of draws."""
    levels: np.ndarray
    """These are (ranks, variants)."""
    sizes: np.ndarray
    """These count the samples at each of `levels`."""

    def take(self, index: np.ndarray | slice) -> "_Ranked":
        return _Ranked(*(values[..., index] for values in self))


def _even_blocks(start: int, stop: int, longest: int) -> list[slice]:
    count = -(-(stop - start) // longest)
    ends = [start + (stop - start) * i // count for i in range(count + 1)] if count else []
    return [slice(*pair) for pair in pairwise(ends)]


class Kernel:
    """Holds everything about one baseline that doesn't depend on the variants.

    A variant's factors are the same to the last bit whichever variants and draws are computed with it.
    """

    def __init__(self, family: Family, draws: Draws) -> None:
        self.family = family
        self.draws, self.samples = draws.allocations.shape
        if self.draws % GROUP:  # fill the last group with copies, whose factors are dropped
            draws = draws.take(np.arange(self.draws + -self.draws % GROUP) % self.draws)
        constants = family.cell_constants(draws.parameters)
        self._sums = sums = CellSums(family, draws, family.precision(constants))

        def by_group(values: np.ndarray) -> np.ndarray:
            """Arrange (draws, k) as (groups, k, D)."""
            ordered = np.take_along_axis(values, sums.order, axis=1)
            return ordered.reshape(sums.groups, GROUP, -1).swapaxes(1, 2)

        tau = family.hyper.weight_precision
        priors = by_group(tau * np.maximum(draws.weights, SMALLEST_WEIGHT))
        constants = {name: by_group(values) for name, values in constants.items()}
        self._level_term = log_rising(tau, np.arange(self.samples + 1)).astype(sums.type)
        self._table: np.ndarray | None = None
        if sums.type == np.float32 and len(draws) * self.samples > 1 << 23:  # float32 can't count that far
            sums.type = np.float64
        if sums.type == np.float32 or len(draws) * self.samples <= LARGEST_TABLE:
            self._table, priors = self._tabulate(priors, constants)
        # What a batch needs of each draw, in one array so that one copy spreads it over the variants:
        # the totals, then the Dirichlet prior (or its place in the table), then the family's constants.
        extras = np.stack([priors, *constants.values()], axis=2)
        self._per_draw = np.concatenate([sums.totals, extras], axis=2).astype(sums.type).transpose(1, 2, 3, 0)
        self._constant_names = list(constants)

    def _count_terms(self, count: np.ndarray, priors: np.ndarray, constants: Parameters) -> np.ndarray:
        """Compute what a cell's count alone adds to ln BF11 and to ln BF12, as (..., 2)."""
        return np.stack([log_rising(priors, count), self.family.count_term(count, constants)], axis=-1)

    def _tabulate(self, priors: np.ndarray, constants: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate `_count_terms` for every count of each component, and say where each one starts."""
        sizes = self._sums.totals[:, :, 0].astype(np.intp) + 1
        starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
        table = np.empty((sizes.sum(), 2), self._sums.type)
        for part in _even_blocks(0, len(sizes), max(1, 2000 // self.samples)):
            repeats, first = sizes[part].ravel(), starts[part.start, 0, 0]
            index = np.arange(first, first + repeats.sum(), dtype=np.float64)
            table[first : first + len(index)] = self._count_terms(
                index - starts[part].repeat(repeats),
                priors[part].repeat(repeats),
                {name: values[part].repeat(repeats) for name, values in constants.items()},
            )
        return table, starts

    def log_factors(
        self, calls: np.ndarray, draws: range | None = None, shifts: np.ndarray | None = None
    ) -> np.ndarray:
        """Compute (2, draws, variants) ln BF11 and ln BF12 for int8 (variants, samples) `calls`."""
        return self.factors(Patterns.of(calls), range(self.draws) if draws is None else draws, shifts)

    def factors(self, patterns: Patterns, draws: range, shifts: np.ndarray | None = None) -> np.ndarray:
        """Compute the `log_factors` of patterns.

        With `shifts`, which are multiples of GROUP, each pattern uses the draws that lie its own shift beyond
        `draws`.
        """
        first, count = draws.start // GROUP, len(patterns)
        groups = -(-draws.stop // GROUP) - first
        variants, plain = self._ranked(patterns, first + (0 if shifts is None else shifts // GROUP))

        # A batch is some variants in some of their groups. Several groups share the cost of unpacking.
        pairs = max(16, SUMS_IN_CACHE // int(np.prod(self._sums.shape)))
        longest = max(1, pairs // min(groups, 4))
        result = np.empty((2, groups, GROUP, count), self._sums.type)
        for rows in _even_blocks(0, plain, longest) + _even_blocks(plain, count, longest):
            batch = variants.take(rows)
            for offsets in _even_blocks(0, groups, max(1, pairs // len(batch.rows))):
                result[:, offsets, :, rows] = self._batch(patterns, batch, offsets).swapaxes(1, 2)
        back = np.empty(count, np.intp)
        back[variants.rows] = np.arange(count)
        wanted = slice(draws.start - first * GROUP, draws.stop - first * GROUP)
        return result.reshape(2, groups * GROUP, count)[:, wanted].take(back, axis=2)

    def _ranked(self, patterns: Patterns, groups: np.ndarray | int) -> tuple[_Ranked, int]:
        """Put the patterns in the order of work, and count those in front with just one small minor level.

        Those need neither a product nor a pass over a third level. Within each part the order is by group
        of draws, and then puts first the variants with most levels that need the product.
        """
        # A size and its level share one integer, as sorting rows is much faster than arg-sorting them.
        keys = np.sort(patterns.counts << 7 | np.arange(patterns.counts.shape[1], dtype=np.int32)).T[::-1]
        sizes = np.empty((len(keys) + 1, len(patterns)), np.int32)
        levels = np.full(sizes.shape, MISSING, np.int8)
        sizes[:-1], levels[:-1] = keys >> 7, keys & 127
        sizes[-1] = self.samples - sizes[:-1].sum(axis=0)
        many = sizes[1:] > self._sums.few_carriers
        busy = many.any(axis=0) | (sizes[2] > 0)
        groups = np.broadcast_to(groups, len(patterns))
        key = ((busy * self._sums.groups + groups + 1) * len(sizes) - many[:-1].sum(axis=0)) * 2 - many[-1]
        order = key.astype(np.min_scalar_type(key.max(initial=0))).argsort(kind="stable")  # a radix sort
        ranked = _Ranked(order, groups[order], levels.take(order, axis=1), sizes.take(order, axis=1))
        return ranked, len(patterns) - int(np.count_nonzero(busy))

    def _batch(self, patterns: Patterns, batch: _Ranked, offsets: slice) -> np.ndarray:
        """Compute (2, D, offsets, variants) log factors, in the groups `offsets` beyond each one's first."""
        ranks = [rank for rank, used in enumerate(batch.sizes.sum(axis=1).tolist()) if rank and used]
        edges = [0, *(np.flatnonzero(np.diff(batch.groups)) + 1).tolist(), len(batch.rows)]
        runs = [(slice(start, stop), int(batch.groups[start])) for start, stop in pairwise(edges)]
        minor = self._minor_sums(patterns, batch, ranks, runs, offsets)

        per_draw = np.empty((*self._per_draw.shape[:3], *minor.shape[-2:]), minor.dtype)
        for run, group in runs:
            per_draw[..., run] = self._per_draw[..., group + offsets.start : group + offsets.stop, None]
        size = minor.shape[2]
        rest, priors = per_draw[:, :size], per_draw[:, size]
        constants = dict(zip(self._constant_names, per_draw[:, size + 1 :].swapaxes(0, 1), strict=True))
        for sums in minor:  # the commonest level is what the others, and the missing calls, leave
            rest -= sums

        result = self._terms(rest, batch.sizes[0], priors, constants)
        for rank, sums in zip(ranks, minor, strict=True):
            if rank < len(batch.sizes) - 1:  # missing calls are no level
                result += self._terms(sums, batch.sizes[rank], priors, constants)
        return result

    def _minor_sums(
        self,
        patterns: Patterns,
        batch: _Ranked,
        ranks: list[int],
        runs: list[tuple[slice, int]],
        offsets: slice,
    ) -> np.ndarray:
        """Compute (ranks, k, S, D, offsets, variants) sums. A run is the variants that start in one group."""
        sums, count, steps = self._sums, len(batch.rows), np.arange(offsets.start, offsets.stop)
        result = np.zeros((len(ranks), *sums.shape, len(steps), count), sums.type)
        if not ranks:
            return result
        levels, sizes = batch.levels[ranks], batch.sizes[ranks]
        indicators = patterns.indicators(np.tile(batch.rows, len(ranks)), levels.ravel())
        indicators = indicators.reshape(len(ranks), count, -1)

        # At each rank, the product takes a run's variants up to the last that has many carriers there.
        ends = np.where(sizes > sums.few_carriers, np.arange(1, count + 1), 0)
        ends = np.maximum.reduceat(ends, [run.start for run, _ in runs], axis=1)
        longest = max(1, CALLS_AT_ONCE // self.samples // len(ranks))
        for (run, group), stops in zip(runs, ends.T.tolist(), strict=True):
            for start in range(run.start, max(stops), longest):
                spans = [slice(start, max(start, min(stop, start + longest))) for stop in stops]
                floats = sums.as_floats(np.concatenate([indicators[place] for place in enumerate(spans)]))
                for step, offset in enumerate(steps.tolist()):
                    (large, small), at = sums.product(group + offset, floats), 0
                    for slot, span in enumerate(spans):
                        columns = slice(at, at := at + span.stop - span.start)
                        result[slot, : len(large), ..., step, span] = large[..., columns]
                        result[slot, len(large) :, ..., step, span] = small[..., columns]
                for slot, span in enumerate(spans):
                    sizes[slot, span] = 0  # done

        slots, variants = np.nonzero(sizes)
        if len(slots):
            groups = batch.groups[variants] + steps[:, None]
            places = slots * result[0].size + variants + count * np.arange(len(steps))[:, None]
            sums.add_carriers(indicators[slots, variants], groups, places, result.ravel(), len(steps) * count)
        return result

    def _terms(
        self, sums: np.ndarray, sizes: np.ndarray, priors: np.ndarray, constants: Parameters
    ) -> np.ndarray:
        """Compute one level's (2, D, offsets, variants) terms of both factors, exactly 0 if it is empty."""
        k, size, *shape = sums.shape
        # Families work element by element, on (draws, components, cells). Here the axes are (k, 1, all).
        sums, priors = sums.reshape(k, size, 1, -1), priors.reshape(k, 1, -1)
        constants = {name: values.reshape(k, 1, -1) for name, values in constants.items()}
        count = sums[:, 0]
        if self._table is None:
            counted = self._count_terms(count, priors, constants)
        else:
            counted = self._table.take((count + priors).astype(np.intp), axis=0, mode="wrap")
        counted = fixed_sum(counted).reshape(*shape, 2)
        data = fixed_sum(self.family.data_term(count, sums[:, 1:], constants)).reshape(shape)
        terms = np.empty((2, *shape), sums.dtype)
        np.subtract(counted[..., 0], self._level_term[sizes], out=terms[0])
        np.add(counted[..., 1], data, out=terms[1])
        return terms

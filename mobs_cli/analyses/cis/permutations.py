"""One set of permutations for all the genes that have a value for every sample.

Once ranked, such genes are the same numbers in different orders, so a permuted variant scores the same for
each of them. It is computed once, and not again for each of the dozens of windows that hold it.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mobs_cli.analyses.cis.gene_model import GeneModel
from mobs_cli.analyses.cis.job import GeneSettings
from mobs_cli.analyses.cis.windows import HeldVariants
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import UnusableResponse, prepare_response
from mobs_cli.engine.targets import Target
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.features import RANK_TESTS, AssociationTest, rank_features
from mobs_cli.stats.association.permutations import Permutations, WindowSums, window_sums
from mobs_cli.stats.association.regressors import Regressors
from mobs_cli.stats.seeds import gene_rng

SLAB = 2048
"""The variants that a worker takes at once: enough for linked ones to repeat, and few enough to share out."""
SUMS_BYTES = 32 << 20


def permutation_seed(settings: GeneSettings, gene: str) -> int:
    return int(gene_rng(settings.fit.seed, gene, "permutations").integers(1 << 62))


@dataclass(frozen=True)
class PermutedWindow:
    """One window's share of `WindowSums`."""

    factors: dict[str, np.ndarray]
    peaks: np.ndarray
    moments: list[np.ndarray]
    """Side by side, `Regressors.moments` for each of its variants that pass the filters."""


class _SlabSums(NamedTuple):
    sums: WindowSums
    positions: np.ndarray
    """Of the variants that pass the filters, as are `moments`."""
    moments: np.ndarray


class SharedNull:
    def __init__(self, cohort: Cohort, settings: GeneSettings, with_rank_tests: bool = False) -> None:
        """Hold the tests of P_GENE under rank-normal, and `with_rank_tests` also `RANK_TESTS`."""
        self._settings, self._null = settings, cohort.null_model("rank-normal")
        self.reach = settings.window
        ranked, tests = cohort.null_model(settings.transform).ranked, dict[str, AssociationTest]()
        features = np.empty((0, 0))
        if ranked or with_rank_tests:
            values = gene_rng(settings.fit.seed, "", "any gene").standard_normal(len(cohort.samples))
            try:
                response = prepare_response("", values, cohort, settings.family, "rank-normal")
                model = GeneModel(response, settings) if ranked else None
                features = model.features if model else rank_features(response.y)
                tests |= {test.name: test for test in model.tests} if model else {}
                tests |= RANK_TESTS if with_rank_tests else {}
            except UnusableResponse:  # too few samples, which every gene will report
                pass
        self._permutations = Permutations(
            list(tests.values()), features, self._null, settings.permutations, permutation_seed(settings, "")
        )
        if tests:
            self._permutations.keep()
        self.most_windows = max(1, SUMS_BYTES // (8 * (len(tests) + 1) * settings.permutations))
        """To ask for at once."""

    def serves(self, target: Target) -> bool:
        """A group needs permutations of its own, which keep the correlation of its members."""
        alone = len(target.phenotypes) == 1 and not np.isnan(target.phenotypes[0].values).any()
        return bool(self._permutations.tests) and target.chrom is not None and alone

    def _slab_sums(self, slab: GenotypeBlock, targets: Sequence[Target]) -> _SlabSums | None:
        settings, variants = self._settings, slab.variants(self._settings.filters)
        if not (used := np.flatnonzero(variants.index >= 0)).size:
            return None
        # In the order of their positions, a block of patterns mostly lies all inside a window or all outside.
        order = np.argsort(np.unique(variants.index[used], return_index=True)[1])
        positions, patterns = slab.positions[used], np.argsort(order)[variants.index[used]]
        weights = np.empty((len(targets), len(order)))
        for row, target in zip(weights, targets, strict=True):
            rows = slice(*np.searchsorted(positions, np.add(target.span(settings.window), [0, 1])))
            row[:] = np.bincount(
                patterns[rows], target.weights(positions[rows], settings.distance_scale), len(order)
            )
        regressors = Regressors(variants.patterns.take(order), self._null)
        sums = window_sums(regressors, weights, self._permutations, self._permutations.batches)
        return _SlabSums(sums, positions, regressors.moments[:, patterns])

    def windows(
        self, targets: Sequence[Target], held: HeldVariants, threads: int
    ) -> dict[str, PermutedWindow]:
        """By ID, for those of `targets` that it `serves`."""
        targets, reach = [target for target in targets if self.serves(target)], self._settings.window
        spans = np.array([target.span(reach) for target in targets]).reshape(-1, 2)
        by_contig = defaultdict(list)
        for place, target in enumerate(targets):
            by_contig[held.key(str(target.chrom))].append(place)
        slabs: list[tuple[list[GenotypeBlock], np.ndarray]] = []
        for places in map(np.array, by_contig.values()):
            first, last = spans[places].T
            for parts in _slabs(held, targets[places[0]].chrom, first, last):
                overlap = (first <= parts[-1].positions[-1]) & (parts[0].positions[0] <= last)
                slabs.append((parts, places[overlap]))

        def work(index: int) -> _SlabSums | None:
            parts, places = slabs[index]
            return self._slab_sums(GenotypeBlock.join(parts), [targets[place] for place in places])

        names = [test.name for test in self._permutations.tests]
        total = WindowSums.empty(len(targets), len(names), self._settings.permutations)
        moments: list[list[np.ndarray]] = [[] for _ in targets]
        with ordered_map(work, range(len(slabs)), max(1, min(threads, len(slabs)))) as results:
            for (_, places), slab in zip(slabs, results, strict=True):
                if slab:
                    total.add(places, slab.sums)
                    for place, ends in zip(
                        places, slab.positions.searchsorted(spans[places] + [0, 1]), strict=True
                    ):
                        moments[place].append(slab.moments[:, slice(*ends)])
        return {
            target.id: PermutedWindow(dict(zip(names, factors, strict=True)), peaks, own)
            for target, factors, peaks, own in zip(targets, total.factors, total.peaks, moments, strict=True)
        }


def _slabs(
    held: HeldVariants, chrom: str | None, first: np.ndarray, last: np.ndarray
) -> list[list[GenotypeBlock]]:
    """The variants inside any of these windows, each once, in runs of up to SLAB."""
    order = np.argsort(first)
    first, last = first[order], np.maximum.accumulate(last[order])
    gaps = np.flatnonzero(first[1:] > last[:-1])
    slabs: list[list[GenotypeBlock]] = []
    room = 0
    for start, end in zip(first[np.append(0, gaps + 1)], last[np.append(gaps, -1)], strict=True):
        for part in held.parts(chrom, start, end):
            done = 0
            while done < len(part.sites):
                if not room:
                    slabs.append([])
                    room = SLAB
                slabs[-1].append(piece := part.take(slice(done, done + room)))
                done, room = done + len(piece.sites), room - len(piece.sites)
    return slabs


ENOUGH_HITS, ALWAYS_FINISHED = 25, 0.025
"""A clear null stops once this many permutations reach its statistic (Besag and Clifford, 1991), which gives
P_GENE to about a fifth of itself. No gene with a P_GENE under ALWAYS_FINISHED stops for that reason."""
FAR_BEYOND, LEAST_SHARE = 0.01, 0.25
"""A clear hit has a P_GENE under FAR_BEYOND / permutations, far below what they could count. It stops
after LEAST_SHARE of them, but for the linear test's peaks, on which its nominal threshold rests."""


class OwnNull:
    def __init__(
        self,
        name: str,
        tests: Sequence[AssociationTest],
        members: Sequence[np.ndarray],
        regressors: Regressors,
        weights: np.ndarray,
        settings: GeneSettings,
    ) -> None:
        """`members` has each phenotype's features, which move alike. `weights` are by pattern."""
        used, null = weights > 0, regressors.null
        if not used.all():
            regressors = Regressors(regressors.patterns.take(used), null, regressors.moments[:, used])
        self._regressors, self._weights = regressors, weights[None, used]
        seed = permutation_seed(settings, name)
        self._members = [Permutations(tests, rows, null, settings.permutations, seed) for rows in members]
        self.batches = self._members[0].batches

    def permute(self, batch: range) -> tuple[np.ndarray, np.ndarray]:
        """(tests, batch) statistics, and the first test's peaks."""
        sums = [window_sums(self._regressors, self._weights, own, [batch]) for own in self._members]
        statistics = np.log(np.mean([own.factors[0] for own in sums], axis=0))
        return statistics, np.max([own.peaks[0] for own in sums], axis=0)


def permute_until_clear(
    linear: OwnNull, others: OwnNull, p_gene: Callable[[np.ndarray], float]
) -> tuple[np.ndarray, np.ndarray]:
    """(tests, permutations) statistics, and the linear test's peaks. `p_gene` is that of the statistics."""
    count, batches = linear.batches[-1].stop, iter(linear.batches)
    statistics, peaks, look_at = [], [], 0.0
    for batch in batches:
        first, more_peaks = linear.permute(batch)
        statistics.append(np.vstack([first, others.permute(batch)[0]]))
        peaks.append(more_peaks)
        if batch.stop < look_at:
            continue
        p, look_at = p_gene(np.hstack(statistics)), 1.4 * batch.stop  # so a million are ranked few times
        if p * batch.stop > max(ENOUGH_HITS, ALWAYS_FINISHED * count):
            break
        if p * count < FAR_BEYOND and batch.stop >= LEAST_SHARE * count:
            peaks += [linear.permute(rest)[1] for rest in batches]
    return np.hstack(statistics), np.concatenate(peaks)

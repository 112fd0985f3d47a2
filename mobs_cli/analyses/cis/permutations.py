"""Run one set of permutations for all the genes that have a value for nearly every sample.

Once ranked, such genes are the same numbers in different orders, so a permuted variant scores the same for
each of them. It is computed once, and not again for each of the dozens of windows that hold it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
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
from mobs_cli.stats.association.gene_p import PermutationNull
from mobs_cli.stats.association.permutations import Permutations, WindowSums, window_sums
from mobs_cli.stats.association.regressors import Regressors
from mobs_cli.stats.seeds import gene_rng

SLAB = 2048
"""A worker takes this many variants at once: enough for linked ones to repeat, but few to share out."""
SUMS_BYTES = 32 << 20
MOST_MISSING = 0.1
"""A gene shares the cohort's null if its missing values take at most this share of the residuals' degrees
of freedom. Its own samples give its z-scores, so the null supplies only their linkage and their tails."""


def permutation_seed(settings: GeneSettings, gene: str) -> int:
    return int(gene_rng(settings.fit.seed, gene, "permutations").integers(1 << 62))


class _SlabSums(NamedTuple):
    sums: WindowSums
    weights: np.ndarray
    """Each window's variants have this total weight."""
    moments: np.ndarray
    rows: list[slice]
    """Each window has these columns of `moments`."""


@dataclass
class PermutedWindow:
    """Adds up what the cohort's permutations give for the variants of one window that pass the filters."""

    permutations: Permutations
    start: int
    """The variants before this position have been added."""
    factors: np.ndarray
    peaks: np.ndarray
    """With `factors`, this is one window's part of `WindowSums`."""
    weight: float = 0.0
    moments: list[np.ndarray] = field(default_factory=list)
    """Side by side, these are the `Regressors.moments` of each variant."""

    def add(self, slab: _SlabSums, row: int) -> None:
        self.factors += slab.sums.factors[row]
        np.maximum(self.peaks, slab.sums.peaks[row], out=self.peaks)
        self.weight += slab.weights[row]
        self.moments.append(slab.moments[:, slab.rows[row]])

    def null(self, tests: Sequence[AssociationTest]) -> PermutationNull | None:
        """Return the null of these tests, if they were all permuted."""
        sums = {test.name: row for test, row in zip(self.permutations.tests, self.factors, strict=True)}
        if not all(test.name in sums for test in tests):
            return None
        return PermutationNull(tests, np.log(np.array([sums[test.name] for test in tests]) / self.weight))


class SharedNull:
    """Permutes the normal scores of the whole cohort, and sums them up for each window."""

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
                _ = model and model.fit.exact  # or else each round's workers would build it anew
                features = model.features if model else rank_features(response.y)
                tests |= {test.name: test for test in model.tests} if model else {}
                tests |= RANK_TESTS if with_rank_tests else {}
            except UnusableResponse:  # too few samples, which every gene will report
                pass
        seed, count = permutation_seed(settings, ""), settings.permutations
        self._permutations = Permutations(list(tests.values()), features, self._null, count, seed)
        if tests:
            self._permutations.keep()
        self.most_windows = max(1, SUMS_BYTES // (8 * (len(tests) + 1) * count))
        """The sums of this many windows fit in memory at once."""
        self._begun: dict[str, PermutedWindow] = {}

    def serves(self, target: Target) -> bool:
        """Tell whether a target can share. A group's permutations must keep its members' correlation."""
        if not self._permutations.tests or target.chrom is None or len(target.phenotypes) > 1:
            return False
        return bool(
            np.isnan(target.phenotypes[0].values).sum() <= MOST_MISSING * self._null.residualiser.freedom
        )

    def _slab_sums(
        self, slab: GenotypeBlock, targets: Sequence[Target], spans: np.ndarray
    ) -> _SlabSums | None:
        """Permute a slab's variants for these targets, each within its row of the (targets, 2) `spans`."""
        variants = slab.variants(self._settings.filters)
        if not (used := np.flatnonzero(variants.index >= 0)).size:
            return None
        # In the order of their positions, a block of patterns mostly lies all inside a window or all outside.
        order = np.argsort(np.unique(variants.index[used], return_index=True)[1])
        positions, patterns = slab.positions[used], np.argsort(order)[variants.index[used]]
        rows = [slice(*ends) for ends in positions.searchsorted(np.add(spans, [0, 1]))]
        weights = np.empty((len(targets), len(order)))
        for place, (target, inside) in enumerate(zip(targets, rows, strict=True)):
            by_variant = target.weights(positions[inside], self._settings.distance_scale)
            weights[place] = np.bincount(patterns[inside], by_variant, len(order))
        regressors = Regressors(variants.patterns.take(order), self._null.residualiser)
        sums = window_sums(regressors, weights, self._permutations, self._permutations.batches)
        return _SlabSums(sums, weights.sum(axis=1), regressors.moments[:, patterns], rows)

    def _window(self, target: Target) -> PermutedWindow:
        shape, first = (len(self._permutations.tests), self._permutations.count), target.span(self.reach)[0]
        return self._begun.pop(target.id, None) or PermutedWindow(
            self._permutations, first, np.zeros(shape), np.zeros(shape[1], np.float32)
        )

    def windows(
        self, targets: Sequence[Target], held: HeldVariants, threads: int, go_on: bool
    ) -> dict[str, PermutedWindow]:
        """Finish the windows of the `targets` that it `serves`, and return them by ID.

        If told to `go_on`, it also takes the windows that have begun as far as they have been read, and keeps
        them for the next round. No variant is then permuted twice.
        """
        finished = list(filter(self.serves, targets))
        begun = list(filter(self.serves, held.begun))[: self.most_windows] if go_on else []
        targets, windows = finished + begun, list(map(self._window, finished + begun))
        ends = [target.span(self.reach)[1] for target in finished] + [held.reached - 1] * len(begun)
        spans = np.array([[window.start for window in windows], ends], np.int64).T
        by_contig = defaultdict(list)
        for place in np.flatnonzero(spans[:, 0] <= spans[:, 1]):
            by_contig[held.key(str(targets[place].chrom))].append(place)
            windows[place].start = ends[place] + 1
        slabs: list[tuple[list[GenotypeBlock], np.ndarray]] = []
        for places in map(np.array, by_contig.values()):
            first, last = spans[places].T
            for parts in _slabs(held, targets[places[0]].chrom, first, last, threads):
                overlap = (first <= parts[-1].positions[-1]) & (parts[0].positions[0] <= last)
                slabs.append((parts, places[overlap]))

        def work(index: int) -> _SlabSums | None:
            parts, places = slabs[index]
            return self._slab_sums(
                GenotypeBlock.join(parts), [targets[place] for place in places], spans[places]
            )

        with ordered_map(work, range(len(slabs)), max(1, min(threads, len(slabs)))) as results:
            for (_, places), slab in zip(slabs, results, strict=True):
                if slab:
                    for row, place in enumerate(places):
                        windows[place].add(slab, row)
        found = {target.id: window for target, window in zip(targets, windows, strict=True)}
        self._begun = {target.id: found.pop(target.id) for target in begun}
        return found


def _slabs(
    held: HeldVariants, chrom: str | None, first: np.ndarray, last: np.ndarray, threads: int
) -> list[list[GenotypeBlock]]:
    """List the variants inside any of these windows, each once, in even runs for the threads."""
    order = np.argsort(first)
    first, last = first[order], np.maximum.accumulate(last[order])
    gaps = np.flatnonzero(first[1:] > last[:-1])
    stretches = zip(first[np.append(0, gaps + 1)], last[np.append(gaps, -1)], strict=True)
    parts = [part for start, end in stretches for part in held.parts(chrom, start, end)]
    total = sum(map(len, parts))
    size = math.ceil(total / (threads * (total // (SLAB * threads) + 1)))
    slabs: list[list[GenotypeBlock]] = []
    room = 0
    for part in parts:
        done = 0
        while done < len(part):
            if not room:
                slabs.append([])
                room = size
            slabs[-1].append(piece := part.take(slice(done, done + room)))
            done, room = done + len(piece), room - len(piece)
    return slabs

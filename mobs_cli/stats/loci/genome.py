"""Give a search its two views of the genotypes: a pass over them all, and the window around one place.

A pass serves many traits with one matrix product, and only nominates peaks. Every p-value then comes from a
window, which is worked out for one trait on its own samples. Neither holds more than a fixed number of calls.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mobs_cli.stats.finemap.conditional import WindowDesign, centred
from mobs_cli.stats.null.residualiser import Residualiser

CONTIG_SPACING = 1 << 44
"""A variant's place is its position plus a multiple of this for its contig, so that no two contigs meet."""
LAST_POSITION = 1 << 42
BLOCK_VARIANTS, BLOCK_CALLS = 2048, 1 << 20
WINDOW_VARIANTS, WINDOW_CALLS = 2048, 1 << 22
"""A window keeps its nearest variants, up to the more generous of these two limits."""
SHORTEST_REACH = 1 << 20
LINKED_R2, SAMPLED_VARIANTS, FEWEST_PAIRS = 0.01, 768, 10
"""Variants at some distance are linked if their mean r² exceeds that of unlinked ones by LINKED_R2."""
BINS_PER_REACH = 8


class VariantSource(Protocol):
    """Holds the variants that passed the filters, and reads any of them by their rows."""

    def __len__(self) -> int: ...

    def places(self, rows: range | np.ndarray) -> np.ndarray:
        """Return where the variants lie."""

    def genotypes(self, rows: range | np.ndarray) -> np.ndarray:
        """Return their (2, variants, samples) `expected_genotypes`, which the caller may overwrite."""


def linkage_reach(places: np.ndarray, dosages: np.ndarray, covariates: Residualiser, shortest: int) -> int:
    """Return the distance in bp beyond which these centred (variants, samples) `dosages` are unlinked.

    It is `shortest`, doubled as often as need be. SHORTEST_REACH is enough for an outbred cohort, and in a
    cross linkage reaches about as far as a chromosome.
    """
    rows = covariates.residuals(dosages)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-6)
    first, second = np.triu_indices(len(rows), 1)
    r2, distances = np.square(rows @ rows.T)[first, second], np.abs(places[first] - places[second])
    apart = distances > LAST_POSITION
    chance = r2[apart].mean() if apart.any() else 1 / covariates.freedom
    doublings = np.frexp(distances[~apart] // shortest)[1]
    pairs, excess = np.bincount(doublings), np.bincount(doublings, r2[~apart] - chance)
    return shortest << int(
        np.flatnonzero((pairs >= FEWEST_PAIRS) & (excess > LINKED_R2 * pairs)).max(initial=0)
    )


@dataclass(frozen=True)
class Window:
    """Holds the variants around one place."""

    rows: np.ndarray
    places: np.ndarray
    codes: np.ndarray
    """These are their (2, variants, samples) `genotype_codes`."""
    centre: int
    radius: int
    """It has every variant within this distance of its centre."""


class StoredGenome:
    """Reads a source in blocks of a fixed size, so that no result depends on how the input was cut."""

    def __init__(self, source: VariantSource, covariates: Residualiser) -> None:
        self.source, self.covariates, self.samples = source, covariates, len(covariates.basis)
        size = int(np.clip(BLOCK_CALLS // self.samples, 128, BLOCK_VARIANTS))
        self._blocks = [range(at, min(at + size, len(source))) for at in range(0, len(source), size)]
        self._ends = np.array([(p.min(), p.max()) for p in map(source.places, self._blocks)])

    @cached_property
    def reach(self) -> int:
        """Give the distance within which variants count as linked."""
        rows = np.unique(np.linspace(0, len(self.source) - 1, SAMPLED_VARIANTS).astype(np.int64))
        dosages = centred(self.source.genotypes(rows))[0]
        return linkage_reach(self.source.places(rows), dosages, self.covariates, SHORTEST_REACH)

    def read(self, rows: range | np.ndarray, present: np.ndarray | None = None) -> np.ndarray:
        """Return the `genotype_codes` of some variants, for the samples `present` or for all."""
        genotypes = self.source.genotypes(rows)
        return centred(genotypes if present is None else genotypes.take(present, axis=2))

    def _overlapping(self, stretches: np.ndarray) -> list[range]:
        """List the blocks that meet any of the (stretches, 2) first and last places."""
        meeting = (self._ends[:, :1] <= stretches[:, 1]) & (self._ends[:, 1:] >= stretches[:, 0])
        return [self._blocks[number] for number in np.flatnonzero(meeting.any(axis=1))]

    def blocks(self, within: np.ndarray | None = None) -> Iterator[tuple[range, np.ndarray, WindowDesign]]:
        """Yield the rows, places and design of each block, or of those that meet some (k, 2) stretches."""
        for rows in self._blocks if within is None else self._overlapping(within):
            yield rows, self.source.places(rows), WindowDesign(self.read(rows), self.covariates)

    def peaks(
        self, score: Callable[[WindowDesign, np.ndarray], np.ndarray], count: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Make one pass, and give each trait the rows and scores of its best `count` peaks, highest first.

        `score` takes a block's design and places, and returns (variants, traits) scores, with -inf to leave
        a variant out. A peak is the best variant of a short stretch.
        """
        best_rows, best_scores = list[np.ndarray](), list[np.ndarray]()
        for rows, places, design in self.blocks():
            scores = np.round(score(design, places), 3)  # so that the first of identical variants wins
            starts = np.flatnonzero(np.diff(places // (self.reach // BINS_PER_REACH), prepend=np.inf))
            parts = zip(starts, np.split(scores, starts[1:]), strict=True)
            tops = np.array([start + part.argmax(axis=0) for start, part in parts])
            both_rows = np.vstack([*best_rows, rows.start + tops])
            both_scores = np.vstack([*best_scores, np.take_along_axis(scores, tops, axis=0)])
            order = np.argsort(-both_scores, axis=0, kind="stable")[:count]
            best_rows, best_scores = (
                [np.take_along_axis(x, order, axis=0)] for x in (both_rows, both_scores)
            )
        return [
            (rows[scores > -np.inf], scores[scores > -np.inf])
            for rows, scores in zip(best_rows[0].T, best_scores[0].T, strict=True)
        ]

    def tiles(self, present: np.ndarray | None) -> Iterator[Window]:
        """Yield windows that hold each variant once, and are no longer than the reach."""
        for block in self._blocks:
            places = self.source.places(block)
            for part in np.split(np.arange(len(block)), np.flatnonzero(np.diff(places // self.reach)) + 1):
                rows, centre = block.start + part, int(np.median(places[part]))
                yield Window(rows, places[part], self.read(rows, present), centre, 0)

    def window(self, centre: int, present: np.ndarray | None = None) -> Window:
        """Read the variants that are linked to a place, in the order of the source."""
        most, radius = max(WINDOW_VARIANTS, WINDOW_CALLS // self.samples), self.reach
        rows, places = np.empty((2, 0), np.int64)
        for block in self._overlapping(np.array([[centre - radius, centre + radius]])):
            rows, places = np.append(rows, block), np.append(places, self.source.places(block))
            distances = np.abs(places - centre)
            if len(distances) > most:
                radius = min(radius, int(np.partition(distances, most - 1)[most - 1]))
            rows, places = rows[distances <= radius], places[distances <= radius]
        return Window(rows, places, self.read(rows, present), centre, radius)

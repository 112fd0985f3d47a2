"""Select each trait's independent effects on the mean, over the whole genome.

A pass nominates the peaks of what a trait's loci leave, and exact regression among those peaks adds several
loci at a time. Linked loci then choose their leads again, each given the others. Passes go on, for just the
traits that gained a locus, until none does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mobs_cli.stats.association.features import DOMINANCE, MEAN, VARIANCE
from mobs_cli.stats.association.genome_wide import GenomeWideNull
from mobs_cli.stats.association.saddlepoint import regression_neg_log_p
from mobs_cli.stats.finemap.conditional import Conditioned, Projected, Whitening, WindowDesign
from mobs_cli.stats.finemap.credible_sets import credible_set, mean_log_factors, posterior
from mobs_cli.stats.loci.genome import StoredGenome, Window
from mobs_cli.stats.null.adjust import rank_normal
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.null.residualiser import Residualiser

BACKGROUND = "background"
"""This names the test of `spread_loci` for a variant that changes the effects of the other loci."""
REMOVAL_LEVEL = 0.5
"""Mean loci only this sure are removed before the tests of spread, as removing a false one is harmless."""
STRONG_SHARE, STRONG_CHI_SQUARE = 0.1, 25
"""A cis eQTL that reaches both of these hides enough of a change in spread to be worth removing."""
MOST_LOCI, SAMPLES_PER_LOCUS = 50, 12
MOST_PASSES, PEAKS_PER_PASS = 10, 64
CLEAR_DOMINANCE = 10
"""Dominance is reported where its chi-square, given the ALT count, is above this."""


@dataclass(frozen=True)
class Trait:
    """Holds a gene or any other trait, on the samples that have a value for it."""

    values: np.ndarray
    """They are as measured."""
    y: np.ndarray
    """These are its normal scores after the covariates."""
    model: NullModel
    heritability: float | None
    present: np.ndarray | None
    """This lists its samples among the cohort's, and is None if it has them all."""
    cis: tuple[int, int]
    """A locus from the first of these places to the second is allowed for, but not reported."""
    null: GenomeWideNull
    """This is the null of its P_GENE, which signals of the mean share."""
    seed: int

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening(self.model.kinship, self.heritability)

    def in_cis(self, places: np.ndarray | int) -> np.ndarray:
        return np.logical_and(self.cis[0] <= places, places <= self.cis[1])

    def padded(self, rows: np.ndarray, samples: int) -> np.ndarray:
        """Widen (..., its samples) rows to all the cohort's `samples`, with 0 for those that it lacks."""
        if self.present is None:
            return rows
        whole = np.zeros((*rows.shape[:-1], samples), rows.dtype)
        whole[..., self.present] = rows
        return whole


@dataclass(frozen=True)
class Marker:
    """Names one variant, with its (2, samples) `genotype_codes` for a trait."""

    row: int
    place: int
    codes: np.ndarray = field(compare=False)

    @classmethod
    def at(cls, window: Window, index: int) -> "Marker":
        return cls(int(window.rows[index]), int(window.places[index]), window.codes[:, index].astype(float))

    @classmethod
    def at_rows(cls, genome: StoredGenome, rows: np.ndarray, present: np.ndarray | None) -> "list[Marker]":
        codes = genome.read(rows, present).astype(float).swapaxes(0, 1)
        return list(map(cls, rows.tolist(), genome.source.places(rows).tolist(), codes))


@dataclass(frozen=True)
class MappedLocus:
    """Describes a signal, with its credible set."""

    lead: Marker
    test: str
    p: float
    """This p-value allows for the whole genome."""
    members: np.ndarray
    """These are the rows of its credible set, with the lead first."""
    probabilities: np.ndarray
    least_r2: float

    @property
    def kind(self) -> str:
        """Name what it changes: mean, variance or shape."""
        return {DOMINANCE.name: MEAN.name, BACKGROUND: VARIANCE.name}.get(self.test, self.test)

    @classmethod
    def of(cls, window: Window, log_factors: np.ndarray, test: str, p: float) -> "MappedLocus":
        """Take each variant's log Bayes factor for being the cause."""
        probabilities = posterior(np.round(log_factors, 3))  # identical variants must tie
        members = credible_set(probabilities)
        dosages = window.codes[0, members]
        squares = np.einsum("vn,vn->v", dosages, dosages)
        least_r2 = min(float((np.square(dosages @ dosages[0]) / (squares * squares[0])).min()), 1.0)
        lead = Marker.at(window, members[0])
        return cls(lead, test, p, window.rows[members], probabilities[members], least_r2)


class _Tests(NamedTuple):
    """Holds some variants' tests of the mean, given the other loci."""

    neg_log_p: np.ndarray
    log_factors: np.ndarray
    dominant: np.ndarray


class MeanLoci:
    """Holds one trait's loci while they are selected."""

    def __init__(self, trait: Trait, genome: StoredGenome, log_weights: dict[str, float]) -> None:
        """Take the `log_weights` of the tests that made P_GENE."""
        self.trait, self.genome, self._log_weights = trait, genome, log_weights
        self.loci: list[Marker] = []
        self._y = trait.whitening.rows(trait.y)
        self._covariates = trait.whitening.covariates(trait.model.residualiser)
        self._most = int(np.clip(self._covariates.freedom // SAMPLES_PER_LOCUS, 1, MOST_LOCI))

    def _given(self, loci: Sequence[Marker]) -> Residualiser:
        if not loci:
            return self._covariates
        return self._covariates.extended(self.trait.whitening.rows(np.vstack([x.codes for x in loci])).T)

    def _tests(self, variants: Conditioned, response: Projected) -> _Tests:
        design, shares = variants.design, variants.shares(response)[..., 0]
        neg_log_p = regression_neg_log_p(shares[0], variants.freedom) + self._log_weights[MEAN.name]
        if DOMINANCE.name in self._log_weights:
            both = regression_neg_log_p(shares.sum(axis=0), variants.freedom, genotypic=True)
            neg_log_p = np.maximum(neg_log_p, both + self._log_weights[DOMINANCE.name])
        squares = np.stack([variants.additive, variants.dominant])
        variances = np.maximum(design.whole[::2], 1e-30) / design.samples
        information = np.where(np.isfinite(squares), squares / variances, 0)
        factors = np.where(variants.tested, mean_log_factors(shares, information, variants.freedom), -np.inf)
        return _Tests(neg_log_p, factors, variants.freedom * shares[1] > CLEAR_DOMINANCE)

    def _design(self, codes: np.ndarray, loci: Sequence[Marker]) -> tuple[WindowDesign, Projected]:
        design = WindowDesign(self.trait.whitening.rows(codes), self._given(loci))
        return design, design.project(self._y[None])

    def _in_window(self, locus: Marker) -> tuple[Window, _Tests]:
        """Test the variants around one of the loci in its place."""
        window = self.genome.window(locus.place, self.trait.present)
        design, response = self._design(window.codes, [other for other in self.loci if other != locus])
        return window, self._tests(Conditioned(design), response)

    def marginal(self, window: Window) -> np.ndarray:
        """Return -ln p of each variant's additive test, with no locus removed."""
        design, response = self._design(window.codes, ())
        return regression_neg_log_p(Conditioned(design).shares(response)[0, :, 0], design.covariates.freedom)

    def residuals(self) -> np.ndarray:
        """Return what the loci leave, in a form whose product with a variant is its score."""
        rest = self.trait.whitening.rows(self._given(self.loci).residuals(self._y))
        return self.trait.padded(rest, self.genome.samples)

    def extend(self, peaks: np.ndarray, level: float) -> bool:
        """Add those of the `peaks` that pass `level`, best first, and say whether any did."""
        least, before = self.trait.null.threshold(level), list(self.loci)
        codes, places = self.genome.read(peaks, self.trait.present), self.genome.source.places(peaks)
        design, response = self._design(codes, before)
        chosen: list[int] = []
        while len(before) + len(chosen) < self._most:
            variants = Conditioned(design, chosen)
            neg_log_p = np.where(variants.tested, self._tests(variants, response).neg_log_p, -np.inf)
            if neg_log_p.max() < least:
                break
            chosen.append(int(neg_log_p.argmax()))
        added = [Marker(int(peaks[at]), int(places[at]), codes[:, at].astype(float)) for at in chosen]
        self.loci += added
        for locus in list(self.loci):
            if any(new != locus and abs(new.place - locus.place) <= self.genome.reach for new in added):
                window, tests = self._in_window(locus)
                self.loci.remove(locus)
                if tests.neg_log_p.max() >= least:
                    self.loci.append(Marker.at(window, int(np.round(tests.log_factors, 3).argmax())))
        return {locus.row for locus in self.loci} != {locus.row for locus in before}

    def _drop_weak(self, least: float) -> None:
        """Drop the weakest locus, given the others, until all reach `least`."""
        design, response = self._design(np.stack([x.codes for x in self.loci], axis=1).astype(np.float32), ())
        kept = list(range(len(self.loci)))
        while kept:
            each = [
                self._tests(Conditioned(design, [at for at in kept if at != one]), response).neg_log_p[one]
                for one in kept
            ]
            if min(each) >= least:
                break
            del kept[int(np.argmin(each))]
        self.loci = [self.loci[at] for at in kept]

    def signals(self, level: float) -> list[MappedLocus]:
        """Keep only the loci that pass `level` given each other, and map them. Those in cis are included."""
        if self.loci:
            self._drop_weak(self.trait.null.threshold(level) - 0.05)  # a window may hold a better variant
        found = []
        for locus in list(self.loci):
            window, tests = self._in_window(locus)
            self.loci.remove(locus)
            if (p := float(self.trait.null.p_values(tests.neg_log_p.max()))) <= level:
                dominant = tests.dominant[np.round(tests.log_factors, 3).argmax()]
                found.append(
                    MappedLocus.of(window, tests.log_factors, (DOMINANCE if dominant else MEAN).name, p)
                )
                self.loci.append(found[-1].lead)
        return found


def select_mean_loci(searches: Sequence[MeanLoci], level: float) -> None:
    """Fill in the `loci` of traits that share a genome."""
    for _ in range(MOST_PASSES):
        if not searches:
            return
        genome, rows = searches[0].genome, np.array([search.residuals() for search in searches])

        def score(design: WindowDesign, _: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
            additive, dominant = Conditioned(design).shares(design.project(rows)) * design.samples
            return np.maximum(additive, additive + dominant - 5)  # about the two tests' gap in chi-square

        peaks = genome.peaks(score, PEAKS_PER_PASS)
        searches = [one for one, (best, _) in zip(searches, peaks, strict=True) if one.extend(best, level)]


def strong_in_cis(genome: StoredGenome, values: np.ndarray, cis: np.ndarray) -> np.ndarray:
    """Mark those of the (traits, samples) `values` that have a strong QTL within their (traits, 2) places."""
    present, scores, shares = ~np.isnan(values), np.zeros(values.shape), np.zeros(len(values))
    for row, known, measured in zip(scores, present, values, strict=True):
        row[known] = rank_normal(measured[known])
    for _, places, design in genome.blocks(cis):
        inside = (cis[:, 0] <= places[:, None]) & (places[:, None] <= cis[:, 1])
        shares = np.maximum(shares, (Conditioned(design).additive_shares(scores) * inside).max(axis=0))
    return (shares >= STRONG_SHARE * present.mean(axis=1)) & (shares * genome.samples >= STRONG_CHI_SQUARE)

"""Find the variant, elsewhere in the genome, whose effect a variance locus changes most.

The test is the robust score of locus x variant in what the mean loci leave, and must hold on both scales of
`spread_loci`. A variant that is unlinked to the locus is exchangeable with respect to locus x residual, so
the permutations that serve the mean test give this scan its genome-wide null too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from mobs_cli.stats.association.features import MEAN, SHAPE
from mobs_cli.stats.finemap.conditional import Conditioned, Whitening, WindowDesign
from mobs_cli.stats.finemap.interaction import interaction_scores
from mobs_cli.stats.loci.mean_loci import BACKGROUND, MappedLocus, Marker
from mobs_cli.stats.loci.spread_loci import ROWS, SCAN_SHARE, SpreadLoci, agreed, z_scores
from mobs_cli.stats.null.residualiser import Residualiser

PEAKS, MOST_WINDOWS = 48, 5
CLOSE = 0.9
CLEAR = 0.05
"""Interactions with this genome-wide p-value compete by the share that they explain."""
TESTS_PER_LOCUS = 3
"""The variants that are linked to a mean locus act as about this many tests of it."""
GRID = (np.arange(64) + 0.5) / 64


@dataclass(frozen=True)
class Partner:
    """Describes the best partner of a variance signal."""

    row: int
    p: float
    """This p-value allows for the whole genome, and for the way in which the signal was found."""
    explained: float
    """The interaction explains this share of the gap in variance. It is nan for a change of shape."""


def robust_scores(
    dosages: np.ndarray, other: np.ndarray, y: np.ndarray, given: Residualiser, whitening: Whitening
) -> np.ndarray:
    """Return the z-scores of (variants, samples) `dosages` x `other`, with 0 where they can't be tested."""
    no_flips, weights = np.empty((0, len(y))), np.ones(len(dosages))
    return np.nan_to_num(interaction_scores(dosages, other, y, given, weights, no_flips, whitening)[0])


def _selection_p(search: SpreadLoci, signal: MappedLocus, z: float, level: float) -> float:
    """Return the chance that some mean locus reaches `z` as a partner because the signal passed `level`.

    The background test adds up the signal's interactions with the mean loci. A signal that passed it by luck
    therefore has some of that luck in each, in proportion to their correlation with the test.
    """
    unlinked, nulls = search.unlinked(signal.lead.place), search.nulls
    if signal.test != BACKGROUND or not unlinked.any():
        return 0.0
    feature = search.stable.features(unlinked)[ROWS[BACKGROUND]][0]
    products = np.array([locus.codes[0] for locus in search.loci])[unlinked] * search.stable.y
    r = np.abs(products @ feature / np.linalg.norm(products, axis=1) / np.linalg.norm(feature))[:, None]
    passing = np.exp(nulls.tests.log_weights[MEAN.name] - nulls.means.threshold(level * SCAN_SHARE)) / 2
    lucky = -ndtri(max(passing, 1e-290) * GRID)  # the test's z-scores, given that it passed
    return TESTS_PER_LOCUS * float(ndtr((r * lucky - z) / np.sqrt(1 - r * r)).mean(axis=1).sum())


def _explained(values: np.ndarray, lead: Marker, partner: Marker, covariates: Residualiser) -> float:
    """Return the share by which fitting the pair narrows the slope of squared `values` on the lead."""
    dosage, alone = lead.codes[0], covariates.extended(lead.codes.T)
    pair = alone.extended(np.vstack([partner.codes, partner.codes * dosage]).T)
    before, after = (np.square(given.residuals(values)) @ dosage for given in (alone, pair))
    return float(np.clip(1 - after / before, 0, 1)) if before else 0.0


def _best_partner(search: SpreadLoci, signal: MappedLocus, peaks: np.ndarray, level: float) -> Partner | None:
    genome, lead, trait = search.genome, signal.lead, search.trait
    given = trait.model.residualiser.extended(lead.codes.T)

    def scores(dosages: np.ndarray) -> np.ndarray:
        both = (
            robust_scores(dosages, lead.codes[0], one.y, given, Whitening())
            for one in (search.stable, search.additive)
        )
        return np.round(np.abs(agreed(*(z[:, None] for z in both))[:, 0]), 3)

    found: list[tuple[float, float, Marker]] = []
    order = np.argsort(-scores(genome.read(peaks, trait.present)[0]), kind="stable")
    for place in genome.source.places(peaks[order]).tolist():
        if all(abs(place - partner.place) > genome.reach // 2 for _, _, partner in found):
            window = genome.window(place, trait.present)
            z = scores(window.codes[0]) * (np.abs(window.places - lead.place) > genome.reach)
            p = search.nulls.one_score(-np.log(2) - log_ndtr(-z.max()))
            # The robust score levels off for a strong interaction, so least squares chooses among the best.
            close = np.flatnonzero(z >= CLOSE * z.max())
            products = WindowDesign(window.codes[:, close] * lead.codes[0].astype(np.float32), given)
            shares = Conditioned(products).additive_shares(search.stable.residuals[None])[:, 0]
            found.append((p, float(z.max()), Marker.at(window, close[np.round(shares, 6).argmax()])))
            if p > CLEAR or len(found) == MOST_WINDOWS:
                break
    # A strong interaction may leave the variance as it is, so of the clear ones the best explains most.
    values, covariates = search.spread(signal), trait.model.residualiser
    clear = [one for one in found if one[0] <= CLEAR] or found
    explained = [_explained(values, lead, partner, covariates) for _, _, partner in clear]
    p, score, partner = clear[int(np.argmax(explained))]
    if not score:
        return None
    p = min(p + _selection_p(search, signal, score, level), 1.0)
    return Partner(partner.row, p, np.nan if signal.test == SHAPE.name else max(explained))


def find_partners(signals: Sequence[tuple[SpreadLoci, MappedLocus]], level: float) -> list[Partner | None]:
    """Make one pass for signals that passed `level`. A signal has no partner if all variants are linked."""
    if not signals:
        return []
    genome = signals[0][0].genome
    places = np.array([signal.lead.place for _, signal in signals])
    rows = np.array(
        [one.trait.padded(signal.lead.codes[0] * one.stable.y, genome.samples) for one, signal in signals]
    )
    rows = genome.covariates.residuals(rows / rows.std(axis=1, keepdims=True))

    def score(design: WindowDesign, others: np.ndarray) -> np.ndarray:
        return np.where(
            np.abs(others[:, None] - places) > genome.reach, np.abs(z_scores(design, rows)), -np.inf
        )

    return [
        _best_partner(search, signal, peaks, level) if len(peaks) else None
        for (search, signal), (peaks, _) in zip(signals, genome.peaks(score, PEAKS), strict=True)
    ]

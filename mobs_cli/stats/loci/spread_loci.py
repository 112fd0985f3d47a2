"""Find the loci that change a trait's variance or shape, beyond what mean effects and the scale explain.

Write a trait as its linked loci, plus the sum S of its other loci, plus a residual e. Only linked loci can
make a phantom, so a genotype's real spread is that of S + e. Three tests look at it:

    variance    e^2, which finds noisier carriers however large S is
    background  e^2 + 2 e S, which finds a locus that changes the effects of other loci. Such a locus may
                leave e^2 the same in all its genotypes. S^2 is left out, as it would only add noise
    shape       polynomials of the rank of e

On the wrong scale every mean locus changes the variance. So a locus must show, in the same direction, both on
the scale where the noise is normal and on one where effects add up whatever the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mobs_cli.stats.association.features import MEAN, SHAPE, VARIANCE, rank_features
from mobs_cli.stats.association.genome_wide import GenomeWideNull
from mobs_cli.stats.association.pair_tests import PairTests, spread_residualiser
from mobs_cli.stats.association.saddlepoint import PermutationTails
from mobs_cli.stats.finemap.conditional import Conditioned, WindowDesign
from mobs_cli.stats.finemap.credible_sets import shape_log_factors, variance_log_factors
from mobs_cli.stats.finemap.scale import MeanEffects, shift_noise, shift_rates, stabilised
from mobs_cli.stats.loci.genome import StoredGenome, Window
from mobs_cli.stats.loci.mean_loci import BACKGROUND, MappedLocus, Marker, Trait
from mobs_cli.stats.null.adjust import rearrange
from mobs_cli.stats.null.residualiser import Residualiser

ROWS = {VARIANCE.name: slice(0, 1), SHAPE.name: slice(1, 5), BACKGROUND: slice(5, 6)}
"""Each test reads these rows of `ScaledResiduals.features`."""
MOST_PEAKS, PEAK_LEVEL = 48, 0.5
"""A pass nominates a trait's highest peak, and the others whose rough genome-wide p-value is this small."""
SCAN_SHARE, LOCI_SHARE = 0.4, 0.2
"""Given mean loci, the scan for variance and shape and that of the background each have the first share of
the level. The background test at the mean loci has the second, as a locus that changes the effects of others
nearly always has an effect itself."""
POLYGENIC = 3
"""From this many mean loci, a trait is taken to have more that were too weak to find."""
EXACT_TAILS = 16
"""So many of a window's highest scores get their exact p-values."""
LOG_OFFSETS, CLEAR_TREND = 2.0 ** np.arange(3, -10, -1), 4.0
"""`additive_scale` tries logarithms of these strengths, if the measured scale fails by this z-score."""


@cache
def _laplace_scores(count: int) -> np.ndarray:
    """Return ascending scores with a variance near 1, whose tails are like those of a product of normals."""
    shares = (2 * np.arange(count) + 1) / count - 1
    return -np.sign(shares) * np.log1p(-np.abs(shares)) / np.sqrt(2)


@dataclass(frozen=True)
class SpreadNulls:
    """Holds the genome-wide nulls that all traits share."""

    samples: int
    tests: PairTests
    means: GenomeWideNull
    """This is for the weighted tests of the mean. It also serves any other test of a single score."""
    spreads: GenomeWideNull
    """This is for the weighted tests of variance and shape."""

    @cached_property
    def _background_tails(self) -> PermutationTails:
        scores = _laplace_scores(self.samples)
        return PermutationTails(scores, rank_features(scores)[SHAPE.features])

    def one_score(self, neg_log_p: float) -> float:
        """Return the genome-wide p-value of a scan that gives each variant one test of one score."""
        return float(self.means.p_values(neg_log_p + self.tests.log_weights[MEAN.name]))

    def neg_log_p(self, test: str, z: np.ndarray, dosages: np.ndarray) -> np.ndarray:
        """Return -ln p of each variant's (variants, k) z-scores, for `dosages` less the covariates."""
        tails, signs = (self._background_tails if test == BACKGROUND else self.tests.tails).of(dosages)
        if test == SHAPE.name:
            return tails.shape(np.square(z).sum(axis=1), np.arange(len(z)))
        return tails.variance(signs * z[:, 0], np.arange(len(z)))

    def genome_wide(self, test: str, neg_log_p: float) -> float:
        if test == BACKGROUND:
            return self.one_score(neg_log_p)
        return float(self.spreads.p_values(neg_log_p + self.tests.log_weights[test]))


def _one_of(p: float, tests: float) -> float:
    """Return the chance that one of so many tests is as small as `p`, by Sidak's rule."""
    return float(-np.expm1(tests * np.log1p(-p))) if p < 1 else 1.0


def _locus_effects(effects: MeanEffects, slopes: np.ndarray, count: int) -> np.ndarray:
    """Return what each of `count` loci adds to each sample, as (loci, samples)."""
    return (slopes[:, None] * effects.rows)[: 2 * count].reshape(2, count, effects.rows.shape[1]).sum(axis=0)


def additive_scale(
    values: np.ndarray, effects: MeanEffects, covariates: Residualiser, others: np.ndarray
) -> np.ndarray:
    """Return the measured values, or their logarithm from the origin that frees the spread of the mean.

    The mean here is `others`, the sum of all loci but the strongest, so that no one locus can choose a scale
    that hides its own change of variance. The noise may have any shape, which `stabilised` does not allow.
    """
    if not (length := np.linalg.norm(others)):
        return values

    def trend(scaled: np.ndarray) -> float:
        rest = covariates.residuals(effects.remove(scaled)[0])
        z = rank_features(rest)[VARIANCE.features] @ others / length
        return float((z / shift_noise(rest)[VARIANCE.features])[0])

    if abs(measured := trend(values)) < CLEAR_TREND:
        return values
    side = np.sign(measured)
    heights = side * values - (side * values).min()
    scales = [
        side * np.log(heights + offset * (np.median(heights) or heights.mean())) for offset in LOG_OFFSETS
    ]
    return min([values, *scales], key=lambda scaled: abs(trend(scaled)))


class ScaledResiduals:
    """Holds a trait on one scale, with its mean loci removed."""

    def __init__(
        self, trait: Trait, effects: MeanEffects, count: int, values: np.ndarray, normal: bool
    ) -> None:
        """Remove the `effects` of `count` loci. Unless the noise is known to be `normal`, allow for skew."""
        rest, residuals, slopes = effects.remove(values)
        unit = np.sqrt(residuals @ residuals / effects.regressors.freedom) or 1.0
        self.effects = trait.model.residualiser.residuals(_locus_effects(effects, slopes, count)) / unit
        """These (loci, samples) are in SDs of the residuals, as are the `residuals`."""
        self.residuals = trait.model.residualiser.residuals(rest) / unit
        # The covariates are adjusted for afterwards, so that a strong effect is not divided by their spread.
        adjusted = trait.model.adjust(rest, np.random.default_rng([trait.seed, 1]))
        self.y = adjusted.y if adjusted else np.zeros(len(values))
        """These are the normal scores of the residuals."""
        self._covariates = spread_residualiser(trait.model.residualiser)
        features = self._scaled(rank_features(self.y), self._covariates)
        self._spreads = features[1:]
        if not normal:
            # In skewed noise ranks take a small shift for a change of spread, so each variant's is taken out.
            rates = shift_rates(self.residuals)[1:, None]
            self._spreads = self._spreads - rates * features[0]
            # That adds noise to every score. With few loci, skew is more often a matter of scale than of the
            # noise, and it would cost too much power to allow for it anywhere but at those loci.
            noisy = self._spreads if count >= POLYGENIC else self._spreads @ effects.span @ effects.span.T
            self._spreads = self._spreads - (1 - 1 / np.hypot(1, rates)) * noisy

    @staticmethod
    def _scaled(rows: np.ndarray, covariates: Residualiser) -> np.ndarray:
        """Regress (k, samples) rows on `covariates`, and give what is left a variance of 1."""
        rows = covariates.residuals(rows)
        return rows * np.sqrt(
            covariates.freedom / np.maximum(np.square(rows).sum(axis=1, keepdims=True), 1e-9)
        )

    def features(self, unlinked: np.ndarray) -> np.ndarray:
        """Return the tests' (6, samples) ROWS, where S is the sum of the loci that are marked `unlinked`."""
        if not unlinked.any():
            return np.vstack([self._spreads, np.zeros(len(self.y))])
        background = self.effects[unlinked].sum(axis=0)
        # Ranks give the product one null distribution for all traits. Its mean then depends on S, which
        # population structure may tie to a variant.
        product = np.sqrt(2) * self._spreads[0] + 2 * self.y * background
        scores = rearrange(_laplace_scores(len(product)), product)
        covariates = self._covariates.extended(np.column_stack([background, np.square(background)]))
        return np.vstack([self._spreads, self._scaled(scores[None], covariates)])


def z_scores(design: WindowDesign, features: np.ndarray) -> np.ndarray:
    """Return the (variants, k) z-scores of (k, samples) features that have lost the covariates."""
    return design.codes[0] @ features.T.astype(np.float32) / np.sqrt(Conditioned(design).additive)[:, None]


def agreed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Shorten (variants, k) z-scores to as far as those of the other scale reach in their direction."""
    lengths = np.maximum(np.square(first).sum(axis=1), 1e-30)
    return first * np.clip((first * second).sum(axis=1) / lengths, 0, 1)[:, None]


class SpreadLoci:
    """Tests one trait for changes of variance and shape, given its mean loci."""

    def __init__(
        self,
        trait: Trait,
        genome: StoredGenome,
        nulls: SpreadNulls,
        loci: Sequence[Marker],
        *more: np.ndarray,
    ) -> None:
        """Remove the mean `loci`, and any `more` regressors."""
        self.trait, self.genome, self.nulls, self.loci = trait, genome, nulls, list(loci)
        self._places = np.array([locus.place for locus in loci], np.int64)
        genotypes = genome.source.genotypes(np.array([locus.row for locus in loci], np.int64))
        if trait.present is not None:
            genotypes = genotypes.take(trait.present, axis=2)
        self.effects = MeanEffects(trait.model.residualiser, genotypes, *more)

    @cached_property
    def stable(self) -> ScaledResiduals:
        """Give the remainder on the scale where the noise is normal."""
        values = self.trait.values
        if len(self.effects):
            values = stabilised(values, self.effects.regressors, np.random.default_rng([self.trait.seed, 0]))
        return ScaledResiduals(self.trait, self.effects, len(self.loci), values, normal=True)

    @cached_property
    def additive(self) -> ScaledResiduals:
        """Give the remainder on the `additive_scale`."""
        effects = self.stable.effects
        others = effects[np.argsort(np.square(effects).sum(axis=1))[:-1]].sum(axis=0)
        values = additive_scale(self.trait.values, self.effects, self.trait.model.residualiser, others)
        return ScaledResiduals(self.trait, self.effects, len(self.loci), values, normal=False)

    def unlinked(self, place: int) -> np.ndarray:
        """Mark the mean loci that are linked to no variant of the window around `place`."""
        return np.abs(self._places - place) > 2 * self.genome.reach

    def window_scores(self, window: Window) -> dict[str, np.ndarray]:
        """Return each test's (variants, k) z-scores, as far as both scales agree on them."""
        unlinked, design = (
            self.unlinked(window.centre),
            WindowDesign(window.codes, self.trait.model.residualiser),
        )
        features = np.vstack([self.stable.features(unlinked), self.additive.features(unlinked)])
        stable, additive = np.hsplit(z_scores(design, features), 2)
        return {test: agreed(stable[:, rows], additive[:, rows]) for test, rows in ROWS.items()}

    def _neg_log_p(self, test: str, z: np.ndarray, dosages: np.ndarray) -> np.ndarray:
        rows = self.trait.model.residualiser.residuals(dosages.astype(np.float64))
        return self.nulls.neg_log_p(test, z, self.trait.padded(rows, self.genome.samples))

    def scans(self, window: Window) -> dict[str, np.ndarray]:
        """Return every variant's -ln p, with shape folded into the variance test by their weights."""
        each = {
            test: self._neg_log_p(test, z, window.codes[0]) for test, z in self.window_scores(window).items()
        }
        shape = each.pop(SHAPE.name) + np.log(SHAPE.weight / VARIANCE.weight)
        return each | {VARIANCE.name: np.maximum(each[VARIANCE.name], shape)}

    def marginal(self, window: Window) -> np.ndarray:
        """Return every variant's -ln p for the plain variance test on the stable scale."""
        features = self.stable.features(np.zeros(0, bool))[ROWS[VARIANCE.name]]
        z = z_scores(WindowDesign(window.codes, self.trait.model.residualiser), features)
        return self._neg_log_p(VARIANCE.name, z, window.codes[0])

    @cached_property
    def _p_at_loci(self) -> np.ndarray:
        """Give the background test's p-value at each mean locus, on the scale of P_SHAPE."""
        p = []
        for locus in self.loci:
            codes = locus.codes[:, None].astype(np.float32)
            z = self.window_scores(
                Window(np.array([locus.row]), np.array([locus.place]), codes, locus.place, 0)
            )
            alone = np.exp(-self._neg_log_p(BACKGROUND, z[BACKGROUND], codes[0])[0])
            p.append(_one_of(alone, len(self.loci) / LOCI_SHARE))
        return np.array(p)

    def _best_in(self, window: Window, level: float) -> MappedLocus:
        z, p = self.window_scores(window), {}
        halves = {test: np.square(scores).sum(axis=1) / 2 for test, scores in z.items()}
        for test, scores in z.items():
            best = np.argsort(-halves[test], kind="stable")[:EXACT_TAILS]
            alone = self.nulls.genome_wide(
                test, self._neg_log_p(test, scores[best], window.codes[0, best]).max()
            )
            p[test] = _one_of(alone, 1 / SCAN_SHARE) if self.loci else alone
        near = np.abs(self._places - window.centre) <= window.radius // 2
        p[BACKGROUND] = float(self._p_at_loci[near].min(initial=p[BACKGROUND]))
        test = min(p, key=p.__getitem__)
        factors = halves[test]
        if test != BACKGROUND and p[test] <= level:  # scores would place a strong effect less well
            dosages = window.codes[0]
            if test == VARIANCE.name:
                likelihoods = variance_log_factors(dosages, self.stable.y)
            else:
                calls = np.rint(dosages - dosages.min(axis=1, keepdims=True)).astype(np.int8)
                likelihoods = shape_log_factors(calls, self.stable.y)
            factors = np.where(factors > factors.max() / 4, likelihoods, -np.inf)
        varies = window.codes[0].any(axis=1)
        return MappedLocus.of(window, np.where(varies, factors, -np.inf), test, p[test])

    def examine(self, places: Sequence[int], level: float) -> list[MappedLocus]:
        """Test the windows around `places` and some mean loci, and return their best loci, surest first.

        They are in trans, and none is linked to another. The first is kept whatever its p-value, and the rest
        if they pass `level`.
        """
        # A pass can't take a variant's linked loci out of S, and so may miss a peak at a major locus.
        order = np.argsort(self._p_at_loci, kind="stable")
        hopeful = self._places[order[self._p_at_loci[order] <= PEAK_LEVEL]].tolist()
        covered, found = list[tuple[int, int]](), []
        for place in (*places, *hopeful):
            if not any(abs(place - centre) <= radius // 2 for centre, radius in covered):
                window = self.genome.window(place, self.trait.present)
                covered.append((place, window.radius))
                if window.codes[0].any():
                    found.append(self._best_in(window, level))
        kept: list[MappedLocus] = []
        for one in sorted(found, key=lambda one: one.p):
            if all(abs(one.lead.place - other.lead.place) > self.genome.reach for other in kept):
                kept.append(one)
        kept = [one for one in kept if not self.trait.in_cis(one.lead.place)]
        return kept[:1] + [one for one in kept[1:] if one.p <= level]

    def spread(self, locus: MappedLocus) -> np.ndarray:
        """Return the values whose spread a locus changes: e, or S + e if the background test found it."""
        background = self.stable.effects[self.unlinked(locus.lead.place)].sum(axis=0)
        return self.stable.residuals + (locus.test == BACKGROUND) * background


def rough_scores(z: np.ndarray, nulls: SpreadNulls) -> dict[str, np.ndarray]:
    """Approximate each test's weighted -ln p from (..., 6) z-scores, by the tail of the chi-square."""
    halves = {test: np.square(z[..., rows]).sum(axis=-1) / 2 for test, rows in ROWS.items()}
    weights = nulls.tests.log_weights | {BACKGROUND: nulls.tests.log_weights[MEAN.name]}
    return {
        test: half + weights[test] + (-np.log1p(half) if test == SHAPE.name else np.log1p(np.pi * half) / 2)
        for test, half in halves.items()
    }


def spread_peaks(searches: Sequence[SpreadLoci]) -> list[list[int]]:
    """Make one pass for traits that share a genome, and give each the places that it should `examine`."""
    genome, nulls = searches[0].genome, searches[0].nulls
    rows = np.vstack(
        [
            one.trait.padded(one.stable.features(np.ones(len(one.loci), bool)), genome.samples)
            for one in searches
        ]
    )
    rows *= np.sqrt(genome.samples / np.maximum(np.count_nonzero(rows, axis=1), 1))[:, None]
    rows = genome.covariates.residuals(rows).astype(np.float32)
    least, least_background = nulls.spreads.threshold(PEAK_LEVEL), nulls.means.threshold(PEAK_LEVEL)

    def score(design: WindowDesign, places: np.ndarray) -> np.ndarray:
        each = rough_scores(z_scores(design, rows).reshape(len(places), len(searches), -1), nulls)
        best = np.maximum(each[VARIANCE.name], each[SHAPE.name]) - least
        in_cis = np.column_stack([one.trait.in_cis(places) for one in searches])
        return np.where(in_cis, -np.inf, np.maximum(best, each[BACKGROUND] - least_background))

    return [
        genome.source.places(peaks[: max(1, np.count_nonzero(scores > 0))]).tolist()
        for peaks, scores in genome.peaks(score, MOST_PEAKS)
    ]

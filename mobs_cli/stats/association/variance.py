"""BETA_VAR, SE_VAR and P_VAR give the size of a change in variance, and test it.

Each genotype's variance is taken about its own mean, so no shift of the mean counts. Its sampling variance
comes from the kurtosis of the data, as in Bonett (2006), and not from the normal distribution's. All of it
follows from each genotype's sums of four powers, which one matrix product gives.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from mobs_cli.stats.association.pair_inputs import (
    OtherColumn,
    PairStatistic,
    PreparedVariants,
)

SMALLEST_GROUP = 5
"""A genotype with fewer samples says nothing of variance or shape."""
ADDITIVE_WEIGHT = 0.7
"""The trend has this share of P_VAR. The rest goes to a test of any difference between the three genotypes,
which sees recessive and overdominant changes."""
ROUNDING = 1e-10
"""A variance below this share of the response's is none."""
COPIES = np.arange(3.0)[:, None]


class GenotypeMoments(NamedTuple):
    """These (3, variants) arrays describe the samples with each genotype."""

    sizes: np.ndarray
    means: np.ndarray
    squares: np.ndarray
    """These sum the squares about the genotype's mean, as `fourths` sum the fourth powers."""
    fourths: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, sums: np.ndarray) -> "GenotypeMoments":
        """Centre the (4, 3, variants) sums of the first four powers."""
        first, second, third, fourth = sums
        means = first / np.maximum(sizes, 1)
        fourths = fourth - means * (4 * third - means * (6 * second - 3 * means * first))
        return cls(sizes, means, np.maximum(second - means * first, 0), fourths)


def _total(rows: np.ndarray) -> np.ndarray:
    """Add the three genotypes' rows, which is quicker than NumPy's sum along so short an axis."""
    return rows[0] + rows[1] + rows[2]


def _trend(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the weighted slope of (3, variants) values on the ALT count, and its inverse variance."""
    (v0, v1, v2), (w0, w1, w2) = values, weights
    low, high, ends = w0 * w1, w1 * w2, w0 * w2
    scatter = low + high + 4 * ends
    return (low * (v1 - v0) + high * (v2 - v1) + 2 * ends * (v2 - v0)) / scatter, scatter / _total(weights)


@cache
def _calibration() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the null distribution of the lesser of the two weighted p-values, as -ln p against -ln p.

    The two z-scores are a point in the plane, which passes if it lies beyond two lines or outside a circle.
    Bonferroni's bound would be valid, but would pile p-values up at 1 and spoil an estimate of pi1.
    """
    levels = np.concatenate([np.linspace(np.log(ADDITIVE_WEIGHT), 8, 200), np.linspace(9, 760, 100)])
    lines = ndtri_exp(np.log(ADDITIVE_WEIGHT / 2) - levels[:, None]) ** 2
    circles = 2 * (levels[:, None] - np.log(1 - ADDITIVE_WEIGHT))
    angles = (np.arange(500) + 0.5) * np.pi / 1000
    radii = np.minimum(lines / np.cos(angles) ** 2, circles)
    return levels, levels - np.log(np.exp(levels[:, None] - radii / 2).mean(axis=1))


class VarianceChange(PairStatistic):
    """BETA_VAR is the change in the natural log of the SD for each ALT copy."""

    columns = ("BETA_VAR", "SE_VAR", "P_VAR")

    @cached_property
    def _exponent(self) -> np.ndarray:
        """Give the power that makes a sample variance least skewed: a third for normal data, else less."""
        present = ~np.isnan(np.asarray(self.traits.adjusted))
        excess, count = self.traits.powers[1] - present, present.sum(axis=1)
        second, third = np.square(excess).sum(axis=1) / count, (excess * excess * excess).sum(axis=1) / count
        exponent = np.clip(1 - third / np.maximum(3 * second * second, 1e-12), -1, 1 / 3)
        return np.where(exponent == 0, 1e-9, exponent)

    def compute(self, variants: PreparedVariants, column: OtherColumn) -> Sequence[np.ndarray]:
        sizes, _, squares, fourths = GenotypeMoments.of(variants.sizes, variants.sums(self.traits.powers))
        used = sizes >= SMALLEST_GROUP
        groups, samples = _total(used.view(np.int8)), _total(sizes * used)
        sizes, within = np.maximum(sizes, SMALLEST_GROUP), _total(squares * used)
        freedom = samples - groups
        with np.errstate(divide="ignore", invalid="ignore"):
            within[within <= ROUNDING * samples] = np.nan
            # Centring each genotype on its own mean hides part of the kurtosis, as if two samples were lost.
            kurtosis = _total(fourths * used) * np.square(samples / within) / (samples - 2 * groups)
            noise = (kurtosis - 3) / sizes + 2 / (sizes - 1)  # the relative variance of a sample variance
            weights, variances = used / noise, squares / (sizes - 1)
            log_ratios = np.log(np.maximum(variances, ROUNDING) * (freedom / within))
            # The log and the root of a sample variance are too low on average, which log1p makes up for.
            slope, information = _trend(log_ratios + np.log1p(noise / 2), weights * (variances > ROUNDING))
            error = np.where(np.isnan(slope), np.nan, 0.5 / np.sqrt(information))
            exponents = np.where(log_ratios > 0, self._exponent, 1 / 3)
            roots = np.expm1(exponents * log_ratios) / exponents + np.log1p(noise / 3)
            return slope / 2, error, self._p_values(roots, weights, groups)

    @staticmethod
    def _p_values(roots: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Test the genotypes' nearly normal (3, variants) roots for a trend, and for any difference."""
        slope, information = _trend(roots, weights)
        trend = slope * slope * information
        bend = np.square(roots[0] - 2 * roots[1] + roots[2]) / (_total(1 / weights) + 3 / weights[1])
        additive, genotypic = -np.log(2) - log_ndtr(-np.sqrt(trend)), (trend + bend) / 2
        best = np.maximum(additive + np.log(ADDITIVE_WEIGHT), genotypic + np.log(1 - ADDITIVE_WEIGHT))
        return np.exp(-np.where(groups == 3, np.interp(best, *_calibration()), additive))

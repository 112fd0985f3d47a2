"""The null model describes the response with no genetic effect. docs/null-model.md explains it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from operator import itemgetter

import numpy as np
from scipy.special import ndtri

from mobs_cli.stats.null.adjust import quantiles, rearrange, tied_share, unit_columns
from mobs_cli.stats.null.donors import RepeatedDonors
from mobs_cli.stats.null.kinship import Kinship
from mobs_cli.stats.null.leftover import LeftoverTest
from mobs_cli.stats.null.residualiser import Residualiser
from mobs_cli.stats.null.spread import LocationScale
from mobs_cli.stats.null.ties import further_tiebreaks

CONSTANT = 1e-10
MATCH_LEVEL, WARNING_LEVEL = 0.01, 1e-5
"""A covariate's groups are matched by rank below the first p-value, and it is warned of below the second."""
SMOOTH_LEVEL = 1e-8
"""Down to this p-value, a continuous covariate's effect is small enough for polynomials to describe it."""
MOST_MATCHES = 6
BLOCK_SAMPLES = 6
HIGHEST_TIED_SHARE = 0.1


@dataclass(frozen=True)
class Adjusted:
    y: np.ndarray
    """This has mean 0 and SD 1. With no genetic effect, any of the null model's permutations is as likely."""
    centre: float
    scale: float
    """centre + scale * y is the adjusted expression in its own units, after any transform."""
    linear: np.ndarray | None = None
    """BETA is measured on these values, where they are not scale * y."""
    tie_ranks: np.ndarray | None = None
    """If ties matter, these are the (tie-breaks, samples) ranks from 0 under each. The first are y's."""
    heritability: float | None = None
    spread: list[str] = field(default_factory=list)
    """These covariates change the spread."""
    shape: list[str] = field(default_factory=list)
    """The groups of these covariates had to be matched by rank."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class NullModel:
    """Every analysis asks it for the adjusted response, the adjusted genotypes and the permutations."""

    covariates: np.ndarray
    """These are (samples, covariates)."""
    transform: str = "none"
    strata: np.ndarray | None = None
    """These whole numbers label the groups within which samples are adjusted and permuted."""
    kinship: Kinship | None = None
    names: Sequence[str] = ()
    conditioned: Sequence[int] = ()
    """These covariates are a variant's genotypes. They adjust the mean alone."""

    @property
    def ranked(self) -> bool:
        return self.transform.endswith("rank-normal")

    @cached_property
    def _strata(self) -> np.ndarray:
        labels = np.zeros(len(self.covariates)) if self.strata is None else self.strata
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def _design(self) -> np.ndarray:
        return np.hstack([self.covariates, self._strata[:, None] == np.arange(1, self._strata.max() + 1)])

    @cached_property
    def residualiser(self) -> Residualiser:
        """Regress on the intercept, the covariates and the strata."""
        return Residualiser.of(self._design)

    @property
    def basis(self) -> np.ndarray:
        """Give the residualiser's (samples, rank) orthonormal columns."""
        return self.residualiser.basis

    @cached_property
    def scores(self) -> np.ndarray:
        """Give the normal scores, ascending, that rank-normal gives every gene. The offset is QTLtools'."""
        return ndtri((np.arange(len(self.covariates)) + 0.5) / len(self.covariates))

    @cached_property
    def _confounders(self) -> list[int]:
        """List the covariates that are removed from the whole distribution."""
        return [column for column in range(self.covariates.shape[1]) if column not in self.conditioned]

    @cached_property
    def _location_scale(self) -> LocationScale:
        return LocationScale(self.residualiser, self.covariates[:, self._confounders], self.scores)

    @cached_property
    def leftover(self) -> LeftoverTest | None:
        return LeftoverTest(self.covariates[:, self._confounders]) if self._confounders else None

    @cached_property
    def rotated_basis(self) -> np.ndarray:
        """Give the basis in the coordinates of the kinship's eigenvectors."""
        return self.kinship.rotate(self.basis) if self.kinship else self.basis

    @cached_property
    def donors(self) -> RepeatedDonors | None:
        """Give the samples' donors, if the kinship shows that samples repeat each other's genotypes."""
        return RepeatedDonors.of(self.kinship) if self.kinship else None

    def name(self, confounder: int) -> str:
        """Name a column among those that are not `conditioned`. The levels of a text column share a name."""
        column = self._confounders[confounder]
        return self.names[column].partition("=")[0] if self.names else f"covariate{column + 1}"

    def _matched(self, y: np.ndarray, groups: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
        """Keep the ranks within each group, and give all groups one distribution: the normal, or else y's."""
        return rearrange(self.scores if self.ranked else np.sort(y), quantiles(y, groups, tiebreak))

    def ranks(self, y: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
        """Rank adjusted values from 0, so that each stratum has the same ranks for every response."""
        ranks = np.empty(len(y), np.int32)
        ranks[np.argsort(quantiles(y, self._strata, tiebreak), kind="stable")] = np.arange(len(y))
        return ranks

    def tie_ranks(self, y: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
        """Give (tie-breaks, samples) `ranks`, under as many tie-breaks as the values call for."""
        ranks = self.ranks(y, tiebreak)
        further = further_tiebreaks(y, self.scores[ranks], self._strata)
        return np.array([ranks, *(self.ranks(y, keys) for keys in further)])

    def _finish(self, y: np.ndarray, tiebreak: np.ndarray) -> np.ndarray:
        return self._matched(y, self._strata, tiebreak) if self.ranked or self.strata is not None else y

    def _without_shape(
        self, versions: list[np.ndarray], tiebreak: np.ndarray
    ) -> tuple[list[np.ndarray], list[str], str | None]:
        """Match the groups of each covariate that still shows in the first version, in all of them.

        The other results name those covariates, and one that shows to the end.
        """
        matched: list[str] = []
        while test := self.leftover:
            worst, p = test.worst(versions[0], tiebreak)
            name = self.name(test.columns[worst][0])
            if p >= MATCH_LEVEL or len(matched) == MOST_MATCHES:
                return versions, list(dict.fromkeys(matched)), name if p < WARNING_LEVEL else None
            if p < SMOOTH_LEVEL or test.categorical[worst]:
                versions = [self._matched(y, test.groups[worst], tiebreak) for y in versions]
            else:
                versions = [rearrange(np.sort(y), test.smoothed(y, tiebreak, worst)) for y in versions]
            versions = [self._finish(y, tiebreak) for y in versions]
            matched.append(name)
        return versions, matched, None

    def _first_ranks(self, y: np.ndarray, tiebreak: np.ndarray) -> list[np.ndarray]:
        """Give the normal scores of the measured values, once for each tie-break that they call for."""
        if self.conditioned:  # ranks would turn the variant's shift into a change of spread
            design = self._design - self._design.mean(axis=0)
            y = y - design[:, self.conditioned] @ np.linalg.lstsq(design, y)[0][list(self.conditioned)]
        scores = self._finish(y, tiebreak)
        return [scores, *(self._finish(y, keys) for keys in further_tiebreaks(y, scores, self._strata))]

    def _whitened(self, y: np.ndarray, kinship: Kinship, heritability: float) -> np.ndarray:
        """Make relatives independent, by the symmetric root, which changes each sample's value least."""
        return kinship.rotate_back(kinship.regress(kinship.rotate(y), self.rotated_basis, heritability)[0])

    def _splits_ties(self, values: np.ndarray, y: np.ndarray) -> str | None:
        """Name the covariate that, on a raw scale, pulls a spike of equal values apart into several modes."""
        if self.ranked or not self._confounders or tied_share(values) <= HIGHEST_TIED_SHARE:
            return None
        levels, sizes = np.unique(values, return_counts=True)
        tied = values == levels[sizes.argmax()]
        pull = np.abs(y[tied] @ unit_columns(self.covariates[np.ix_(tied, self._confounders)]))
        return self.name(int(pull.argmax())) if pull.any() else None

    def adjust(self, values: np.ndarray, rng: np.random.Generator) -> Adjusted | None:
        """Turn one gene's measured values into the response to model, or None if nothing left varies."""
        if self.transform.startswith("log1p"):
            values = np.log1p(values)
        centre = float(values.mean())
        y = linear = values - centre
        adjusting = self.basis.shape[1] > 1
        if adjusting:
            linear = self.residuals(y)
        if linear.std() <= CONSTANT * np.abs(values).max():
            return None
        tiebreak = rng.random(len(y))
        versions, centre = (self._first_ranks(y, tiebreak), 0.0) if self.ranked else ([y], centre)
        spread: list[int] = []
        if adjusting:
            standardised, spread = self._location_scale.standardise(np.array(versions))
            versions = [self._finish(y, tiebreak) for y in standardised]
        split = self._splits_ties(values, versions[0])
        versions, shape, remaining = self._without_shape(versions, tiebreak)
        linear, heritability = np.mean(versions, axis=0) if self.ranked else linear, None
        if kinship := self.kinship:
            heritability = kinship.heritability(kinship.rotate(linear), self.rotated_basis)
            if donors := self.donors:
                versions = [donors.independent(y, tiebreak) for y in versions]
            else:
                versions = [self._whitened(y, kinship, heritability) for y in versions]
            versions = [self._finish(y, tiebreak) for y in versions]
        y = versions[0]
        return Adjusted(
            (y - y.mean()) / (scale := float(y.std(ddof=1))),
            centre,
            scale,
            None if np.array_equal(linear, y) else linear,
            np.argsort(np.argsort(versions)).astype(np.int32) if len(versions) > 1 else None,
            heritability,
            list(dict.fromkeys(map(self.name, spread))),
            shape,
            self._warnings(split, remaining),
        )

    def _warnings(self, split: str | None, remaining: str | None) -> list[str]:
        risk, found = "so variants that follow it can be false hits", []
        if split:
            cause = f"adjusting for the covariate {split} splits a spike of tied values, such as zeros"
            found.append(f"{cause}, {risk}: use --transform rank-normal")
        if remaining and remaining != split:
            cure = "give its groups as --strata" if self.ranked else "use --transform rank-normal or --strata"
            cause = f"the adjusted expression still depends on the covariate {remaining}"
            found.append(f"{cause}, {risk}: {cure}")
        return found

    def joint_warnings(self, columns: np.ndarray) -> list[str]:
        """Warn if a covariate changes how (samples, genes) columns, adjusted one at a time, go together."""
        if not self.leftover or columns.shape[1] < 2:
            return []
        pairs = list(combinations(columns.T, 2))
        worst, p = min((self.leftover.worst(one * other, one) for one, other in pairs), key=itemgetter(1))
        if p * len(pairs) >= MATCH_LEVEL / 10:
            return []
        return [
            f"the covariate {self.name(self.leftover.columns[worst][0])} changes how the columns go "
            "together, so variants that follow it can be false hits: analyse its groups apart, with --samples"
        ]

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """Subtract from (..., samples) genotypes or features their regression on the covariates."""
        return self.residualiser.residuals(rows)

    def blocks(self, first: Sequence[str] = ()) -> np.ndarray:
        """Group the samples that share their stratum, the covariates `first`, and the categorical ones.

        A covariate that would leave too few samples to shuffle in each group is passed over.
        """
        blocks, test = self._strata, self.leftover
        names = [self.name(columns[0]) for columns in test.columns] if test else []
        for index in sorted(range(len(names)), key=lambda index: names[index] not in first):
            if test and (names[index] in first or test.categorical[index]):
                finer = np.unique(blocks * len(blocks) + test.groups[index], return_inverse=True)[1]
                blocks = finer if (finer.max() + 1) * BLOCK_SAMPLES <= len(finer) else blocks
        return blocks

    def permutations(
        self, count: int, rng: np.random.Generator, blocks: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw (count, samples) orders in which the adjusted response was as likely as in the one it has.

        They stay within the strata, or within finer `blocks`.
        """
        blocks = self._strata if blocks is None else blocks
        orders = rng.permuted(np.tile(np.arange(len(blocks)), (count, 1)), axis=1)
        if blocks.any():  # each block's places take its own samples, in the order drawn
            drawn = np.take_along_axis(orders, np.argsort(blocks[orders], axis=1, kind="stable"), axis=1)
            orders[:, np.argsort(blocks, kind="stable")] = drawn
        return orders

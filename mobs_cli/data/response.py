"""One gene's expression, aligned with its covariates and adjusted: what a baseline is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.data.cohort import Cohort
from mobs_cli.errors import MobsError
from mobs_cli.model.association.linear import LinearTest
from mobs_cli.model.association.mixed_model import MixedModelTest
from mobs_cli.model.mixture.families import FAMILIES
from mobs_cli.model.null.adjust import tied_share
from mobs_cli.model.null.counts import count_weights
from mobs_cli.model.null.model import NullModel
from mobs_cli.model.seeds import gene_rng
from mobs_cli.model.settings import DEFAULT_SEED, FAMILY_NAMES, TRANSFORMS

FEWEST_SAMPLES = 5
SPARE_SAMPLES = 3  # beyond the intercept and the covariates


class UnusableResponse(MobsError):
    """This gene can't be fitted, though others in its table may be. `reason` is a short key for summaries."""

    def __init__(self, message: str, reason: str = "unusable") -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True)
class Response:
    gene: str
    cohort: Cohort
    y: np.ndarray
    """As modelled: (n,) or (n, genes) standardised values, or (n,) counts."""
    family: str = "gaussian"
    transform: str = "none"
    centre: np.ndarray = field(default_factory=lambda: np.zeros(()))
    scale: np.ndarray = field(default_factory=lambda: np.ones(()))
    """centre + scale * y is the adjusted expression, in its own units after any transform."""
    tied_share: float = 0.0
    """The largest share of samples that hold one measured value."""
    chrom: str | None = None
    position: int | None = None
    linear: np.ndarray | None = None
    """What BETA is measured on, where `y` has been adjusted further than that."""
    linear_weights: np.ndarray | None = None
    adjustments: dict[str, Any] = field(default_factory=dict)
    """What the null model found: `heritability`, and the covariates that change the `spread` and `shape`."""
    warnings: list[str] = field(default_factory=list)
    """What it could not cure."""

    def take(self, rows: np.ndarray) -> "Response":
        linear, weights = (None if own is None else own[rows] for own in (self.linear, self.linear_weights))
        cohort = self.cohort.take(rows)
        return replace(self, cohort=cohort, y=self.y[rows], linear=linear, linear_weights=weights)

    @property
    def null(self) -> NullModel:
        return self.cohort.null_model(self.transform)

    @property
    def counts(self) -> bool:
        """Whether `y` holds read counts, and not standardised values."""
        return FAMILIES[self.family].counts

    def exchangeable(self) -> np.ndarray:
        """One gene's values with mean 0 and one variance, which the null model's permutations may shuffle."""
        if not self.counts:
            return self.y
        y, weights = self.linear_response(), self.linear_weights
        return (y - np.average(np.asarray(y), weights=weights)) * (1 if weights is None else np.sqrt(weights))

    def linear_test(self) -> LinearTest | MixedModelTest | None:
        if (y := self.linear_response()) is None:
            return None
        if kinship := self.cohort.kinship:
            return MixedModelTest(y, self.null.basis, kinship.whitener(self.adjustments["heritability"]))
        return LinearTest(y, self.null, self.linear_weights)

    def linear_response(self) -> np.ndarray | None:
        """What BETA is measured on, or None for several genes at once."""
        if self.y.ndim > 1:
            return None
        if self.linear is not None:
            return self.linear
        sizes = self.cohort.size_factors
        return self.y * self.scale if sizes is None else self.y / sizes


def _check_choices(family: str, transform: str, cohort: Cohort, genes: int) -> None:
    if family not in FAMILY_NAMES:
        raise MobsError(f"unknown family {family!r}: choose from {', '.join(FAMILY_NAMES)}")
    if transform not in TRANSFORMS:
        raise MobsError(f"unknown transform {transform!r}: choose from {', '.join(TRANSFORMS)}")
    if len(cohort.samples) > limits.MAX_SAMPLES:
        raise MobsError(
            f"{len(cohort.samples):,} samples: the limit is {limits.MAX_SAMPLES:,}; use --samples"
        )
    if genes > limits.MAX_DIMENSIONS:
        raise MobsError(f"{genes} genes in one response: the limit is {limits.MAX_DIMENSIONS}")
    if FAMILIES[family].counts and (transform != "none" or cohort.covariate_names or genes > 1):
        raise MobsError(
            f"--family {family} models one gene's raw counts, with no --transform, --covariates or "
            "--condition: adjust for depth with --size-factors, or use the Gaussian family"
        )
    if FAMILIES[family].counts and (cohort.kinship or cohort.strata is not None):
        raise MobsError(
            f"--family {family} can't allow for --kinship or --strata: use the Gaussian family, with "
            "--transform rank-normal"
        )
    if not FAMILIES[family].counts and cohort.size_factors is not None:
        raise MobsError("--size-factors applies to counts: add --family poisson")


def _reject(
    gene: str, samples: Sequence[str], values: np.ndarray, bad: np.ndarray, what: str, reason: str
) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise UnusableResponse(f"gene {gene}, sample {samples[row]}: {values[row, column]:g} {what}", reason)


def prepare_response(
    gene: str,
    values: np.ndarray,
    cohort: Cohort,
    family: str = "gaussian",
    transform: str = "none",
    seed: int = DEFAULT_SEED,
) -> Response:
    """`values` is (samples,) or (samples, genes) in the cohort's order. Samples with a NaN are left out."""
    values = values.reshape(len(values), -1)
    _check_choices(family, transform, cohort, values.shape[1])
    present = np.flatnonzero(~np.isnan(values).any(axis=1))
    values, cohort = values[present], cohort.take(present)
    if len(values) < FEWEST_SAMPLES:
        message = f"gene {gene} has values for {len(values)} samples: at least {FEWEST_SAMPLES} are needed"
        raise UnusableResponse(message, "too_few_samples")
    cohort = cohort.without_redundant_covariates()
    null, counts = cohort.null_model(transform), FAMILIES[family].counts
    if len(values) < null.basis.shape[1] + SPARE_SAMPLES:
        message = (
            f"gene {gene} has {len(values)} samples for {len(cohort.covariate_names)} covariates: "
            "use fewer covariates"
        )
        raise UnusableResponse(message, "too_few_samples")
    _reject(gene, cohort.samples, values, np.abs(values) > 1e100, "is too large: correct it", "bad_value")
    if transform.startswith("log1p"):
        _reject(gene, cohort.samples, values, values <= -1, "has no log1p: drop --transform", "bad_value")
    if counts:
        bad = (values < 0) | (values != np.rint(values)) | (values > 1e12)
        _reject(gene, cohort.samples, values, bad, f"is not a count: drop --family {family}", "bad_value")
    rng = gene_rng(seed, gene, "ties")
    columns = [adjusted for column in values.T if (adjusted := null.adjust(column, rng))]
    if len(columns) < values.shape[1] or (np.ptp(values, axis=0) == 0).any():
        after = " once the covariates are removed" if np.ptp(values, axis=0).all() else ""
        raise UnusableResponse(f"gene {gene} is constant{after}: choose a gene that varies", "constant")
    if counts:
        sizes = cohort.size_factors
        weights = None if sizes is None else count_weights(values[:, 0], sizes)
        return Response(gene, cohort, values[:, 0], family, linear_weights=weights)
    y = np.column_stack([column.y for column in columns])
    centre, scale = np.array([(column.centre, column.scale) for column in columns]).T
    ties = max(tied_share(column) for column in values.T)
    if len(columns) == 1:
        y, centre, scale = y[:, 0], centre.reshape(()), scale.reshape(())
    adjustments = {
        "heritability": columns[0].heritability if len(columns) == 1 else None,
        "spread": list(dict.fromkeys(name for column in columns for name in column.spread)),
        "shape": list(dict.fromkeys(name for column in columns for name in column.shape)),
    }
    warnings = list(dict.fromkeys(text for column in columns for text in column.warnings))
    linear = columns[0].linear if len(columns) == 1 else None
    return Response(
        gene,
        cohort,
        y,
        family,
        transform,
        centre,
        scale,
        ties,
        linear=linear,
        adjustments=adjustments,
        warnings=warnings,
    )

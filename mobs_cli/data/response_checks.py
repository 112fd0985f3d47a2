"""What a response must meet before it is adjusted: options that its family can honour, and fitting values."""

from collections.abc import Sequence

import numpy as np

from mobs_cli import limits
from mobs_cli.data.cohort import Cohort
from mobs_cli.errors import MobsError
from mobs_cli.model.mixture.families import FAMILIES, family_named
from mobs_cli.model.null.columns import Column
from mobs_cli.model.settings import TRANSFORMS

FEWEST_SAMPLES = 5
SPARE_SAMPLES = 3  # beyond the intercept and the covariates
LARGEST_COUNT = 1e12


class UnusableResponse(MobsError):
    """This gene can't be fitted, though others in its table may be. `reason` is a short key for summaries."""

    def __init__(self, message: str, reason: str = "unusable") -> None:
        super().__init__(message)
        self.reason = reason


def default_columns(name: str, count: int, family: str) -> list[Column]:
    """For a response that comes without types: `count` columns of the family's own kind."""
    if (kind := family_named(family).column_kind) is None:
        raise MobsError(
            f"--family {family} is for one response, in `fit-baseline`: for a study of many genes, use "
            "gaussian or negative-binomial"
        )
    return [Column(name, kind)] * count


def check_choices(family: str, transform: str, cohort: Cohort, columns: Sequence[Column]) -> None:
    """An option that would be ignored is refused."""
    if transform not in TRANSFORMS:
        raise MobsError(f"unknown transform {transform!r}: choose from {', '.join(TRANSFORMS)}")
    if len(cohort.samples) > limits.MAX_SAMPLES:
        raise MobsError(
            f"{len(cohort.samples):,} samples: the limit is {limits.MAX_SAMPLES:,}; use --samples"
        )
    if len(columns) > limits.MAX_DIMENSIONS:
        raise MobsError(f"{len(columns)} genes in one response: the limit is {limits.MAX_DIMENSIONS}")
    if (width := sum(column.width for column in columns)) > limits.MAX_DIMENSIONS:
        raise MobsError(
            f"the columns take {width} dimensions, with one for each further level of a label: the limit is "
            f"{limits.MAX_DIMENSIONS}, so drop a column or join rare levels"
        )
    chosen, kinds = FAMILIES[family], {column.kind for column in columns}
    if chosen.counts and len(columns) > 1:
        raise MobsError(f"--family {family} models one gene's raw counts: for several, use --family mixed")
    if "continuous" not in kinds and transform != "none":
        raise MobsError(
            f"--family {family} models raw counts and labels as they are: drop --transform, or use the "
            "Gaussian family"
        )
    discrete, adjusting = kinds != {"continuous"}, cohort.covariate_names or cohort.strata is not None
    if discrete and adjusting and not chosen.regressed:
        raise MobsError(
            f"--family {family} models one gene's raw counts, with no --covariates, --strata or "
            "--condition: use --family negative-binomial"
        )
    if discrete and cohort.kinship:
        raise MobsError(
            f"--family {family} can't allow for --kinship in counts or labels: use the Gaussian family, "
            "with --transform rank-normal"
        )
    if "count" not in kinds and cohort.size_factors is not None:
        cure = "add --family negative-binomial" if chosen.column_kind else "no column is one, so drop it"
        raise MobsError(f"--size-factors applies to counts: {cure}")


def check_samples(gene: str, cohort: Cohort, transform: str) -> Cohort:
    """The cohort without redundant covariates, if it has enough samples for the others."""
    if (n := len(cohort.samples)) < FEWEST_SAMPLES:
        message = f"gene {gene} has values for {n} samples: at least {FEWEST_SAMPLES} are needed"
        raise UnusableResponse(message, "too_few_samples")
    cohort = cohort.without_redundant_covariates()
    if n < cohort.null_model(transform).basis.shape[1] + SPARE_SAMPLES:
        message = f"gene {gene} has {n} samples for {len(cohort.covariate_names)} covariates"
        raise UnusableResponse(f"{message}: use fewer covariates", "too_few_samples")
    return cohort


def check_values(
    values: np.ndarray, columns: Sequence[Column], samples: Sequence[str], family: str, transform: str
) -> None:
    """Of (samples, columns) `values` without NaN."""
    chosen = FAMILIES[family]
    for own, column in zip(values.T, columns, strict=True):
        faults = {"is too large: correct it": np.abs(own) > 1e100}
        if column.continuous and transform.startswith("log1p"):
            faults["has no log1p: drop --transform"] = own <= -1
        if column.kind == "count":
            cure = (
                f"drop --family {family}" if chosen.column_kind else f"give --type {column.name}=continuous"
            )
            faults[f"is not a count: {cure}"] = (own < 0) | (own > LARGEST_COUNT)
            if not chosen.regressed:
                faults["is not a count: for fractions, use --family negative-binomial"] = own % 1 != 0
        for what, bad in faults.items():
            if bad.any():
                row = int(bad.argmax())
                message = f"gene {column.name}, sample {samples[row]}: {own[row]:g} {what}"
                raise UnusableResponse(message, "bad_value")
        if np.ptp(own) == 0:
            raise UnusableResponse(f"gene {column.name} is constant: choose a gene that varies", "constant")

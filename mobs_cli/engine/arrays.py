"""A notebook's arrays and DataFrames, aligned by sample as files are."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mobs_cli.engine.cohort import Cohort
from mobs_cli.errors import MobsError
from mobs_cli.stats.null.kinship import Kinship


def axis_names(labels: Any) -> list[str] | None:
    """The names on a pandas axis, unless they are the default 0, 1, 2..."""
    if not hasattr(labels, "nlevels") or type(labels).__name__ == "RangeIndex":
        return None
    return [str(label) for label in labels]


def by_sample(name: str, values: Any, samples: list[str], named: bool) -> np.ndarray:
    """Floats with a row for each sample: by name where both sides have names, else by position."""
    own = axis_names(getattr(values, "index", None)) if named else None
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise MobsError(f"{name} must be numbers ({error}): encode categories as 0/1 columns") from error
    if own is not None and own != samples:
        place = {sample: row for row, sample in enumerate(own)}
        if len(place) < len(own) or not place.keys() >= set(samples):
            raise MobsError(f"{name} must have exactly one row for each sample of y: check its index")
        array = array[[place[sample] for sample in samples]]
    if array.ndim not in (1, 2) or len(array) != len(samples):
        raise MobsError(f"{name} has shape {array.shape}: it needs a row for each of {len(samples)} samples")
    return array


def _strata(labels: Any, samples: list[str], named: bool) -> np.ndarray:
    """Numbers for labels of any kind, with NaN where one is missing."""
    import pandas as pd

    if np.ndim(labels) != 1:
        raise MobsError("strata must be one label for each sample")
    codes = pd.factorize(pd.Series(labels))[0]
    series = pd.Series(
        np.where(codes < 0, np.nan, codes), labels.index if isinstance(labels, pd.Series) else None
    )
    return by_sample("strata", series, samples, named)


def _kinship(matrix: Any, samples: list[str], named: bool) -> np.ndarray:
    rows = by_sample("kinship", matrix, samples, named)
    if named and (columns := axis_names(getattr(matrix, "columns", None))) and set(columns) >= set(samples):
        place = {sample: column for column, sample in enumerate(columns)}
        rows = rows[:, [place[sample] for sample in samples]]
    square = rows.shape == (len(samples),) * 2 and np.isfinite(rows).all()
    if not square or np.abs(rows - rows.T).max() > 1e-4 * np.abs(rows).max():
        raise MobsError(
            "kinship must be a symmetric matrix of numbers, with a row and a column for each sample"
        )
    return rows


def array_cohort(
    samples: Sequence[str],
    named: bool,
    covariates: Any = None,
    size_factors: Any = None,
    strata: Any = None,
    kinship: Any = None,
) -> tuple[Cohort, np.ndarray]:
    """The samples that have all their covariates, and their places among `samples`.

    `named` says that `samples` are real names, by which the others' pandas indexes are matched.
    """
    samples = list(samples)
    if len(set(samples)) < len(samples):
        raise MobsError(
            f"sample {Counter(samples).most_common(1)[0][0]} is repeated: give each sample its own name"
        )
    design = np.empty((len(samples), 0))
    if covariates is not None:
        design = by_sample("covariates", covariates, samples, named).reshape(len(samples), -1)
    if np.isinf(design).any():
        raise MobsError("covariates hold an infinite value: correct it, or make it NaN")
    names = axis_names(getattr(covariates, "columns", None))
    sizes = None if size_factors is None else by_sample("size_factors", size_factors, samples, named)
    if sizes is not None and not (sizes.ndim == 1 and np.isfinite(sizes).all() and (sizes > 0).all()):
        raise MobsError("size_factors must be one positive number for each sample")
    groups = np.zeros(len(samples)) if strata is None else _strata(strata, samples, named)
    complete = np.flatnonzero(~np.isnan(design).any(axis=1) & ~np.isnan(groups))
    cohort = Cohort(
        samples,
        design,
        names or [f"covariate{column + 1}" for column in range(design.shape[1])],
        sizes,
        strata=None if strata is None else np.nan_to_num(groups).astype(np.int64),
        strata_name=None if strata is None else "strata",
        kinship=None if kinship is None else Kinship(_kinship(kinship, samples, named)),
    ).take(complete)
    if cohort.kinship:
        cohort.kinship.check("kinship")
    return cohort, complete

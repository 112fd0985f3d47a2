"""Builds a cohort from the keywords of the Python functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import CohortFiles, load_cohort
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.frames import NumberedSamples, axis_names

__all__ = ["array_cohort", "axis_names", "by_sample"]


def by_sample(name: str, values: Any, samples: list[str], named: bool = False) -> np.ndarray:
    """Return (samples,) or (samples, columns) floats, in the order given."""
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise MobsError(f"{name} must be numbers ({error}): encode categories as 0/1 columns") from error
    if array.ndim not in (1, 2) or len(array) != len(samples):
        raise MobsError(f"{name} has shape {array.shape}: it needs a row for each of {len(samples)} samples")
    return array


def array_cohort(
    samples: Sequence[str],
    named: bool,
    covariates: Any = None,
    size_factors: Any = None,
    strata: Any = None,
    kinship: Any = None,
) -> tuple[Cohort, np.ndarray]:
    """Return the samples that have all their covariates, and their places among `samples`.

    `named` says that `samples` are real names, by which the others' pandas indexes are matched.
    """
    files = CohortFiles(covariates=covariates, size_factors=size_factors, strata=strata, kinship=kinship)
    return load_cohort(list(samples) if named else NumberedSamples(len(samples)), "y", files)

"""An object's principal components, and what they keep of it."""

from dataclasses import dataclass

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.stats.null.adjust import residuals

ENOUGH = 0.95
MOST_BY_DEFAULT = 5
"""A joint Gaussian kernel has d (d + 3) / 2 parameters, so each further coordinate costs power."""
SAMPLES_PER_COORDINATE = 15
NEGLIGIBLE = 1e-9


class Irreducible(MobsError):
    """The objects don't vary enough. Whoever read them adds the file's name."""


@dataclass(frozen=True)
class Reduction:
    kind: str
    """One of OBJECT_KINDS."""
    shares: np.ndarray
    """(coordinates,): each one's share of the variance between objects, once covariates are removed."""
    parts: np.ndarray
    """A curve's times, or the names of a graph's edges or of a shape's landmarks."""
    mean: np.ndarray
    """(parts, width): the average object. A landmark is 2 or 3 wide, and any other part 1."""
    modes: np.ndarray
    """(coordinates, parts, width): what one SD of each coordinate adds to it."""


def choose_count(variances: np.ndarray, samples: int, wanted: int | None, kind: str) -> int:
    """How many of the components with these falling `variances` to keep."""
    available = int(np.count_nonzero(variances > NEGLIGIBLE * variances[0]))
    if wanted is None:
        enough = int(np.searchsorted(np.cumsum(variances), ENOUGH * variances.sum())) + 1
        # A curve's first component is often its level, which alone would be a test of its average.
        return min(max(enough, 3), MOST_BY_DEFAULT, max(samples // SAMPLES_PER_COORDINATE, 2), available)
    if wanted > available:
        raise Irreducible(
            f"--coordinates is {wanted}, but the {kind} varies in only {available} ways: lower it"
        )
    return wanted


def with_fixed_signs(directions: np.ndarray) -> np.ndarray:
    """Rows whose largest entry is positive, so that the result doesn't depend on LAPACK's choice."""
    largest = np.abs(directions).round(9).argmax(axis=1)
    return directions * np.sign(directions[np.arange(len(directions)), largest])[:, None]


def principal_coordinates(
    kind: str, parts: np.ndarray, objects: np.ndarray, basis: np.ndarray, wanted: int | None
) -> tuple[np.ndarray, Reduction]:
    """(samples, coordinates) of the (samples, parts, width) `objects`.

    The directions come from the residuals on the null model's `basis`, so that none is spent on a batch
    effect. The coordinates still hold the covariates' effects, for the null model to remove.
    """
    flat = objects.reshape(len(objects), -1)
    _, lengths, directions = np.linalg.svd(residuals(flat, basis), full_matrices=False)
    if lengths[0] <= NEGLIGIBLE * np.linalg.norm(flat):
        raise Irreducible(f"every sample has the same {kind}, apart from covariates: give objects that vary")
    variances = lengths**2 / (len(flat) - basis.shape[1])
    count = choose_count(variances, len(flat), wanted, kind)
    directions, mean = with_fixed_signs(directions[:count]), objects.mean(axis=0)
    modes = (directions * np.sqrt(variances[:count, None])).reshape(count, *mean.shape)
    reduction = Reduction(kind, variances[:count] / variances.sum(), parts, mean, modes)
    return (flat - mean.ravel()) @ directions.T, reduction

"""Reduces curves, graphs and shapes to a few principal coordinates, for the Gaussian family."""

from dataclasses import dataclass

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.stats.null.residualiser import Residualiser

ENOUGH = 0.95
MOST_BY_DEFAULT = 5
"""Caps the coordinates, which cost power, as a joint Gaussian kernel has d (d + 3) / 2 parameters."""
SAMPLES_PER_COORDINATE = 15
NEGLIGIBLE = 1e-9


class Irreducible(MobsError):
    """Says that the objects don't vary enough. Whoever read them adds the file's name."""


@dataclass(frozen=True)
class Reduction:
    kind: str
    """Is one of OBJECT_KINDS."""
    shares: np.ndarray
    """Holds (coordinates,) shares of the variance between objects, once covariates are removed."""
    parts: np.ndarray
    """Holds a curve's times, or the names of a graph's edges or of a shape's landmarks."""
    mean: np.ndarray
    """Holds the (parts, width) average object. A landmark is 2 or 3 wide, and any other part 1."""
    modes: np.ndarray
    """Holds (coordinates, parts, width) changes, which one SD of each coordinate adds to the mean."""


def choose_count(variances: np.ndarray, samples: int, wanted: int | None, kind: str) -> int:
    """Choose how many of the components with these falling `variances` to keep."""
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
    """Make each row's largest entry positive, so that the result doesn't depend on LAPACK's choice."""
    largest = np.abs(directions).round(9).argmax(axis=1)
    return directions * np.sign(directions[np.arange(len(directions)), largest])[:, None]


def principal_coordinates(
    kind: str, parts: np.ndarray, objects: np.ndarray, basis: np.ndarray, wanted: int | None
) -> tuple[np.ndarray, Reduction]:
    """Return the (samples, coordinates) of the (samples, parts, width) `objects`.

    The directions come from the residuals on the null model's `basis`, so that none is spent on a batch
    effect. The coordinates still hold the covariates' effects, for the null model to remove.
    """
    flat = objects.reshape(len(objects), -1)
    _, lengths, directions = np.linalg.svd(Residualiser(basis).residuals(flat.T).T, full_matrices=False)
    if lengths[0] <= NEGLIGIBLE * np.linalg.norm(flat):
        raise Irreducible(f"every sample has the same {kind}, apart from covariates: give objects that vary")
    variances = lengths**2 / (len(flat) - basis.shape[1])
    count = choose_count(variances, len(flat), wanted, kind)
    directions, mean = with_fixed_signs(directions[:count]), objects.mean(axis=0)
    modes = (directions * np.sqrt(variances[:count, None])).reshape(count, *mean.shape)
    reduction = Reduction(kind, variances[:count] / variances.sum(), parts, mean, modes)
    return (flat - mean.ravel()) @ directions.T, reduction


# Curves are seen at different times in each sample. Each is a spline with random coefficients, seen with
# noise (Rice and Wu 2001). Fitting all samples together lets those with few points borrow the others' shapes.
MOST_SPLINES = 8
"""Is enough for a curve that turns three or four times."""
ROUNDS = 200
TIMES_SHOWN = 60


def _splines(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times, and (times, splines) functions that are orthonormal over all points.

    The splines are functions of a time's rank, so their knots follow the points, and doses need no logarithm.
    """
    from scipy.interpolate import BSpline  # slow to import

    distinct, repeats = np.unique(times, return_counts=True)
    values = np.eye(len(distinct)) if len(distinct) <= MOST_SPLINES else None
    if values is None:
        places = np.linspace(0, 1, len(distinct))
        knots = np.pad(np.linspace(0, 1, MOST_SPLINES - 2), 3, mode="edge")
        values = BSpline.design_matrix(places, knots, 3).toarray()
    root = np.linalg.cholesky((values.T * repeats) @ values / len(times))
    return distinct, values @ np.linalg.inv(root).T


def _fit(
    grams: np.ndarray, sums: np.ndarray, squares: float, points: int, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit by EM the coefficients that each sample's covariates predict, their covariance, and the noise.

    With B a sample's splines at its times and y its values, `grams` holds B'B, `sums` B'y, and `squares`
    is the total of y'y.
    """
    n, size = sums.shape
    expected, covariance, noise = np.zeros((n, size)), np.eye(size) / size, 0.1
    for _ in range(ROUNDS):
        # Written without the covariance's inverse, which need not exist.
        posterior = noise * np.linalg.solve(covariance @ grams + noise * np.eye(size), covariance[None])
        gaps = sums - (grams @ expected[..., None])[..., 0]
        coefficients = expected + (posterior @ gaps[..., None])[..., 0] / noise
        expected = basis @ (basis.T @ coefficients)
        before, covariance = (
            covariance,
            ((coefficients - expected).T @ (coefficients - expected) + posterior.sum(axis=0)) / n,
        )
        covariance = (covariance + covariance.T) / 2
        misfit = (
            squares
            - 2 * np.vdot(coefficients, sums)
            + np.vdot(grams, posterior + coefficients[:, :, None] * coefficients[:, None])
        )
        noise = max(misfit / points, 1e-8)
        if np.abs(covariance - before).max() < 1e-5 * np.trace(covariance):
            break
    return expected, covariance, noise


def curve_coordinates(
    samples: np.ndarray, times: np.ndarray, values: np.ndarray, basis: np.ndarray, wanted: int | None
) -> tuple[np.ndarray, Reduction]:
    """Return (samples, coordinates), from points that each have a sample's number, a time and a value.

    `basis` is the null model's. The coordinates come without the covariates' effects on the mean curve.
    """
    n, (distinct, splines) = len(basis), _splines(times)
    rows = splines[np.searchsorted(distinct, times)]
    average = rows.T @ values / len(values)
    y = values - rows @ average
    if (unit := y.std()) <= NEGLIGIBLE * np.abs(values).max():
        raise Irreducible("every sample has the same curve: give curves that vary")
    y /= unit
    sums = np.array([np.bincount(samples, column * y, n) for column in rows.T]).T
    grams = np.array([[np.bincount(samples, one * other, n) for one in rows.T] for other in rows.T]).T
    expected, covariance, noise = _fit(grams, sums, y @ y, len(y), basis)
    variances, directions = np.linalg.eigh(covariance)
    variances, directions = np.maximum(variances[::-1], 0), with_fixed_signs(directions.T[::-1])
    count = choose_count(variances, n, wanted, "curve")
    modes = directions[:count] * np.sqrt(variances[:count, None])

    # A sample's best prediction shrinks more the fewer points it has, so a grid that follows ancestry would
    # look like an effect on the spread. Divided by its SD, it has one distribution on every grid.
    weights = modes @ np.linalg.inv(grams @ covariance + noise * np.eye(len(covariance)))
    predicted = weights @ (sums[..., None] - grams @ expected[..., None])
    scales, axes = np.linalg.eigh(weights @ grams @ modes.T)
    seen = scales > NEGLIGIBLE
    along = (axes.mT @ predicted)[..., 0] / np.sqrt(np.where(seen, scales, 1))
    # Fewer points than coordinates say nothing in some directions. A 0 there would mark the sparse samples.
    along = np.where(seen, along, np.random.default_rng(0).standard_normal(along.shape))

    shown = np.unique(np.linspace(0, len(distinct) - 1, TIMES_SHOWN).round().astype(int))
    mean = splines[shown] @ (average + unit * expected.mean(axis=0))
    shares = variances[:count] / variances.sum()
    reduction = Reduction(
        "curve", shares, distinct[shown], mean[:, None], (unit * modes @ splines[shown].T)[..., None]
    )
    return (axes @ along[..., None])[..., 0], reduction


MOST_ROUNDS, SETTLED = 200, 1e-12


def _rotated(shapes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Rotate each centred shape as close to `target` as it gets. A mirror image stays one."""
    left, _, right = np.linalg.svd(shapes.mT @ target)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    return shapes @ (left @ right)


def _standard_pose(shape: np.ndarray) -> np.ndarray:
    """Rotate a shape so that its landmarks settle its pose: the farthest on the first axis, and so on."""
    axes, rest = [], shape
    for _ in range(shape.shape[1] - 1):
        farthest = rest[np.linalg.norm(rest, axis=1).round(9).argmax()]
        axes.append(farthest)
        rest = rest - np.outer(rest @ farthest, farthest) / max(farthest @ farthest, 1e-300)
    turn, lengths = np.linalg.qr(np.transpose(axes), mode="complete")
    turn[:, :-1] *= np.where(np.diagonal(lengths) < 0, -1, 1)
    turn[:, -1] *= np.linalg.det(turn)
    return shape @ turn


def aligned_shapes(landmarks: np.ndarray) -> np.ndarray:
    """Return (samples, landmarks, 2 or 3) in the plane that touches the space of shapes at their mean.

    This is generalised Procrustes analysis (Gower 1975). No sample's landmarks may all coincide.
    """
    shapes = landmarks - landmarks.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=(1, 2), keepdims=True)
    mean = shapes[0]
    for _ in range(MOST_ROUNDS):
        before, mean = mean, _rotated(shapes, mean).mean(axis=0)
        mean /= np.linalg.norm(mean)
        if np.abs(mean - before).max() < SETTLED:
            break
    mean = _standard_pose(mean)
    shapes = _rotated(shapes, mean)
    # Shapes of size 1 lie on a sphere. Its curve would show as one more, tiny, way for them to vary.
    return shapes + (1 - np.einsum("nld,ld->n", shapes, mean))[:, None, None] * mean

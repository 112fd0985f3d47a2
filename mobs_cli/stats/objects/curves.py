"""Curves that are seen at different times in each sample: functional principal components.

A sample's curve is a spline with random coefficients, seen with noise (Rice and Wu 2001). Fitting all samples
together lets those with few points borrow the shapes of the others' curves.
"""

import numpy as np

from mobs_cli.stats.objects.reduction import (
    NEGLIGIBLE,
    Irreducible,
    Reduction,
    choose_count,
    with_fixed_signs,
)

MOST_SPLINES = 8
"""Enough for a curve that turns three or four times."""
ROUNDS = 200
TIMES_SHOWN = 60


def _splines(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and (times, splines) functions of them that are orthonormal over all points.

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
    """By EM: the coefficients that each sample's covariates predict, their covariance, and the noise.

    With B a sample's splines at its times and y its values, `grams` holds B'B, `sums` B'y, and `squares`
    is the total of y'y.
    """
    n, size = sums.shape
    expected, covariance, noise = np.zeros((n, size)), np.eye(size) / size, 0.1
    for _ in range(ROUNDS):
        # Written without the covariance's inverse, which need not exist.
        doubts = noise * np.linalg.solve(covariance @ grams + noise * np.eye(size), covariance[None])
        gaps = sums - (grams @ expected[..., None])[..., 0]
        own = expected + (doubts @ gaps[..., None])[..., 0] / noise
        expected = basis @ (basis.T @ own)
        before, covariance = covariance, ((own - expected).T @ (own - expected) + doubts.sum(axis=0)) / n
        covariance = (covariance + covariance.T) / 2
        misfit = squares - 2 * np.vdot(own, sums) + np.vdot(grams, doubts + own[:, :, None] * own[:, None])
        noise = max(misfit / points, 1e-8)
        if np.abs(covariance - before).max() < 1e-5 * np.trace(covariance):
            break
    return expected, covariance, noise


def curve_coordinates(
    samples: np.ndarray, times: np.ndarray, values: np.ndarray, basis: np.ndarray, wanted: int | None
) -> tuple[np.ndarray, Reduction]:
    """(samples, coordinates), from points that each have a sample's number, a time and a value.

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
    # look like an effect on the spread. Divided by its own SD, it has one distribution on every grid.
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

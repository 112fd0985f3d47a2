"""What a variant changes: the response's mean, its variance, or the shape that is left without those."""

import numpy as np
from scipy.special import fdtrc

LEVEL = 0.001
SMALLEST_GROUP = 5
"""A genotype with fewer samples says nothing of variance or shape."""
FREQUENCY = 2.0
KINDS = ("mean", "variance", "shape")
ROUNDING = 1e-9
"""In SDs of the response: smaller differences are none."""


def group_moments(y: np.ndarray, calls: np.ndarray) -> tuple[list[float], list[float]]:
    """The mean and SD of `y` for 0, 1 and 2 copies, or nan."""
    groups = [y[calls == level] for level in range(3)]
    means = [float(group.mean()) if len(group) else np.nan for group in groups]
    return means, [float(group.std(ddof=1)) if len(group) > 1 else np.nan for group in groups]


def _group_means(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(rows, samples): each sample's group's mean, for (3, rows, samples) `members`. 0 outside all groups."""
    means = (members * values).sum(axis=2) / np.maximum(members.sum(axis=2), 1)
    return np.einsum("grn,gr->rn", members, means)


def anova_p(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each row's one-way analysis of variance among 0/1 `members`, or 1 with nothing to compare."""
    used, groups = members.sum(axis=0), members.any(axis=2).sum(axis=0)
    count = used.sum(axis=1)
    centred = used * (values - ((used * values).sum(axis=1) / np.maximum(count, 1))[:, None])
    fitted = _group_means(centred, members)
    between, within = np.square(fitted).sum(axis=1), np.square(centred - fitted).sum(axis=1)
    differ = (groups > 1) & (count > groups) & (between > ROUNDING**2 * count)
    with np.errstate(divide="ignore", invalid="ignore"):
        p = fdtrc(groups - 1, count - groups, between / (groups - 1) / (within / (count - groups)))
    return np.where(differ, p, 1.0)


def _shape_p(y: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Compares the characteristic functions of the standardised groups at one frequency.

    The cosine tells one mode from two, the sine tells skewness, and no outlier can sway either.
    """
    centred = y - _group_means(y, members)
    members = members * ((members * centred**2).sum(axis=2, keepdims=True) > ROUNDING**2)
    used = members.sum(axis=0)
    z = used * centred / np.sqrt(np.maximum(_group_means(centred**2, members), ROUNDING**4))
    # Standardising has used up 1, z and z^2, so the waves are regressed on them. 1 and z are orthogonal.
    count = np.maximum(used.sum(axis=1, keepdims=True), 1)
    bend = z * z - used - z * (z * z * z).sum(axis=1, keepdims=True) / count
    bend /= np.sqrt(np.maximum(np.square(bend).sum(axis=1, keepdims=True), ROUNDING))
    p = np.ones(len(y))
    for wave in (used * np.cos(FREQUENCY * z), used * np.sin(FREQUENCY * z)):
        wave -= z * (wave * z).sum(axis=1, keepdims=True) / count
        wave -= bend * (wave * bend).sum(axis=1, keepdims=True)
        p = np.minimum(p, anova_p(wave, members))
    return 2 * p


def kinds_of_change(y: np.ndarray, calls: np.ndarray, p_linear: np.ndarray) -> list[str]:
    """`kind_of_change` for each row of (rows, samples) `y` and `calls`, whatever rows are given with it."""
    order = np.argsort(y, axis=1)
    y, calls = np.take_along_axis(y, order, axis=1), np.take_along_axis(calls, order, axis=1)
    y = (y - y.mean(axis=1, keepdims=True)) / np.maximum(y.std(axis=1, keepdims=True), 1e-300)
    members = calls == np.arange(3)[:, None, None]
    passed = members.cumsum(axis=2, dtype=np.int32)
    sizes, rows = passed[..., -1:], np.arange(len(y))
    low, high = (y[rows, (passed >= middle).argmax(axis=2)] for middle in ((sizes + 1) // 2, sizes // 2 + 1))
    large = (members & (sizes >= SMALLEST_GROUP)).astype(np.float64)
    spread = np.abs(y - (large * ((low + high) / 2)[..., None]).sum(axis=0))
    mean_p = np.fmin(anova_p(y, members.astype(np.float64)), p_linear)
    p = np.column_stack([mean_p, anova_p(spread, large), _shape_p(y, large)])
    return [
        "+".join(KINDS[k] for k in sorted(range(3), key=row.__getitem__) if row[k] < LEVEL) or "none"
        for row in p.tolist()
    ]


def kind_of_change(y: np.ndarray, calls: np.ndarray, p_linear: float = np.nan) -> str:
    """Those of mean, variance (Brown-Forsythe) and shape that differ by genotype, surest first, or `none`.

    `p_linear` counts for the mean: covariates that correlate with the variant hide part of a shift in `y`.
    """
    return kinds_of_change(y[None], calls[None], np.array([p_linear]))[0]

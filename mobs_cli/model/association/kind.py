"""What a variant changes: the response's mean, its variance, or the shape that is left without those."""

import numpy as np

from mobs_cli.model.null.adjust import covariate_basis, residuals

LEVEL = 0.001
SMALLEST_GROUP = 5
"""A genotype with fewer samples says nothing of variance or shape."""
FREQUENCY = 2.0


def group_moments(y: np.ndarray, calls: np.ndarray) -> tuple[list[float], list[float]]:
    """The mean and SD of `y` for 0, 1 and 2 copies, or nan."""
    groups = [y[calls == level] for level in range(3)]
    means = [float(group.mean()) if len(group) else np.nan for group in groups]
    return means, [float(group.std(ddof=1)) if len(group) > 1 else np.nan for group in groups]


def anova_p(groups: list[np.ndarray]) -> float:
    """The one-way analysis of variance, or 1 where there is nothing to compare."""
    from scipy.stats import f_oneway  # slow to import

    if len(groups) < 2 or max(map(len, groups)) < 2 or np.ptp([group.mean() for group in groups]) == 0:
        return 1.0
    return float(f_oneway(*groups).pvalue) if any(map(np.ptp, groups)) else 0.0


def _shape_p(groups: list[np.ndarray]) -> float:
    """Compares the characteristic functions of the standardised groups at one frequency.

    The cosine tells one mode from two, the sine tells skewness, and no outlier can sway either.
    """
    groups = [(group - group.mean()) / group.std() for group in groups if np.ptp(group) > 0]
    if len(groups) < 2:
        return 1.0
    z, edges = np.concatenate(groups), np.cumsum([len(group) for group in groups])[:-1]
    basis, _ = covariate_basis(np.column_stack([z, z * z]))  # standardising has used these up
    waves = (residuals(wave(FREQUENCY * z), basis) for wave in (np.cos, np.sin))
    return 2 * min(anova_p(np.split(np.round(wave, 9), edges)) for wave in waves)


def kind_of_change(y: np.ndarray, calls: np.ndarray, p_linear: float = np.nan) -> str:
    """Those of mean, variance (Brown-Forsythe) and shape that differ by genotype, surest first, or `none`.

    `p_linear` counts for the mean: covariates that correlate with the variant hide part of a shift in `y`.
    """
    groups = [group for level in range(3) if len(group := y[calls == level])]
    large = [group for group in groups if len(group) >= SMALLEST_GROUP]
    p = {
        "mean": float(np.fmin(anova_p(groups), p_linear)),
        "variance": anova_p([np.abs(group - np.median(group)) for group in large]),
        "shape": _shape_p(large),
    }
    return "+".join(name for name in sorted(p, key=p.__getitem__) if p[name] < LEVEL) or "none"

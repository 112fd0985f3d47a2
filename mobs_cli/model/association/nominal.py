"""From a level for genes to a level for a gene's variants, as in FastQTL (Ongen and others, 2016).

The smallest P_LINEAR of a permuted window is close to beta distributed. A quantile of that distribution is
the nominal threshold.
"""

import numpy as np
from scipy.special import betainc, betaincinv, digamma, zeta

SMALLEST_P, LARGEST_P = 1e-300, 1 - 1e-9


def smallest_p_shapes(peaks: np.ndarray, freedom: int) -> tuple[float, float]:
    """The beta distribution's two shapes, by maximum likelihood.

    `peaks` has each permutation's largest z^2 / 2, and `freedom` counts the samples beyond the intercept and
    the covariates. z^2 / freedom is then a squared partial correlation.
    """
    unexplained = np.clip(1 - 2 * peaks.astype(np.float64) / freedom, 0, 1)
    p = np.clip(betainc((freedom - 1) / 2, 0.5, unexplained), SMALLEST_P, LARGEST_P)
    logs = np.array([np.log(p).mean(), np.log1p(-p).mean()])
    if np.ptp(np.log(p)) < 1e-3:  # every permutation alike: there is no spread to fit
        return 1.0, float(max(1 / p[0] - 1, 1))
    shapes = np.array([1.0, -1 / logs[1]])  # the fit for so many independent variants
    for _ in range(200):  # Newton's method on a concave likelihood. zeta(2, x) is the trigamma function.
        gradient = logs - digamma(shapes) + digamma(shapes.sum())
        information = (np.diag(zeta(2, shapes)) - zeta(2, shapes.sum())) * np.outer(shapes, shapes)
        step = np.linalg.lstsq(information, gradient * shapes)[0]  # relative to the shapes
        shapes *= 1 + step * min(1, 0.5 / max(-step.min(), 1e-300))
        if np.abs(step).max() < 1e-8:
            break
    return float(shapes[0]), float(shapes[1])


def nominal_threshold(shapes: tuple[float, float], level: float) -> float:
    """With no effect, some variant of the window has a P_LINEAR under this in a share `level` of genes."""
    return float(betaincinv(*shapes, level))

"""Slow, obvious float64 twins of the fast routines, by other routes than they take."""

import numpy as np
from scipy import stats


def _urn(components, weights, tau):
    """ln BF11 of one level: its samples drawn one by one from a Polya urn, against fixed weights."""
    urn, total = tau * weights, 0.0
    for h in components:
        total += np.log(urn[h] / urn.sum() / weights[h])
        urn[h] += 1
    return total


def _student(r, shape, tau):
    """ln BF12 of one cell: each standardised value predicted from those before it, against N(0, 1)."""
    seen = np.arange(len(r))
    s1, s2 = np.cumsum(r) - r, np.cumsum(r * r) - r * r
    rate = shape + (s2 - s1**2 / (tau + seen)) / 2
    scale = np.sqrt(rate / (shape + seen / 2) * (1 + 1 / (tau + seen)))
    return np.sum(stats.t.logpdf(r, 2 * shape + seen, s1 / (tau + seen), scale) - stats.norm.logpdf(r))


def log_factors(y, draws, hyper, calls):
    """(2, draws, variants): ln BF11 and ln BF12."""
    result = np.zeros((2, len(draws), len(calls)))
    means, variances = draws.parameters["means"], draws.parameters["variances"]
    for s, allocations in enumerate(draws.allocations):
        for j, row in enumerate(calls):
            for level in np.unique(row[row >= 0]):
                here = row == level
                result[0, s, j] += _urn(allocations[here], draws.weights[s], hyper.weight_precision)
                for h in np.unique(allocations[here]):
                    r = (y[here & (allocations == h)] - means[s, h]) / np.sqrt(variances[s, h])
                    result[1, s, j] += _student(r, hyper.tau_sigma / variances[s, h] ** 2, hyper.tau_mu)
    return result


def posterior(factors, kappa):
    """(4, variants), averaged over draws."""
    logs = np.stack([np.zeros_like(factors[0]), factors[0], factors[1], factors[0] + factors[1]]).astype(
        float
    )
    odds = np.exp(logs - logs.max(axis=0)) * np.asarray(kappa)[:, None, None]
    return (odds / odds.sum(axis=0)).mean(axis=1)


def algorithm_one(factors):
    """kappa by plain iteration on all factors in memory, with one pseudo-variant for each hypothesis."""
    kappa = np.array([0.5, 1 / 6, 1 / 6, 1 / 6])
    for _ in range(20_000):
        kappa, before = (posterior(factors, kappa).sum(axis=1) + 1) / (factors.shape[2] + 4), kappa
        if np.abs(kappa / before - 1).max() < 1e-6:
            return kappa
    raise AssertionError("Algorithm 1 did not converge")

"""Judges the chains' convergence, on quantities that don't depend on component labels."""

import numpy as np

from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.sampler import Draws, scaled_densities
from mobs_cli.stats.null.adjust import rank_normal

SHORTEST_CHAIN = 8


def traces(family: Family, draws: Draws) -> dict[str, np.ndarray]:
    """Compute each draw's log-likelihood, and the entropy of its weights."""
    log_likelihood = np.empty(len(draws))
    for start in range(0, len(draws), 16):
        part = slice(start, start + 16)
        density, log_scale = scaled_densities(family, draws.take(part))
        log_likelihood[part] = (np.log(density.sum(axis=1)) + log_scale).sum(axis=1, dtype=np.float64)
    entropy = -(draws.weights * np.log(np.maximum(draws.weights, 1e-300))).sum(axis=1)
    return {"log_likelihood": log_likelihood, "weight_entropy": entropy}


def by_chain(trace: np.ndarray, chains: int) -> np.ndarray:
    """Arrange a trace as (chains, steps), without a last incomplete round."""
    steps = len(trace) // chains
    return trace[: steps * chains].reshape(steps, chains).T


def rhat_and_ess(chains: np.ndarray) -> tuple[float, float]:
    """Give the rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) of (chains, steps)."""
    steps = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :steps], chains[:, -steps:]])
    z = rank_normal(halves.ravel(), 3 / 8).reshape(halves.shape)
    within = z.var(axis=1, ddof=1).mean()
    pooled = within * (steps - 1) / steps + z.mean(axis=1).var(ddof=1)
    spectrum = np.abs(np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * steps)) ** 2
    autocovariance = np.fft.irfft(spectrum)[:, :steps].mean(axis=0) / steps
    rho = 1 - (within - autocovariance) / pooled
    rho[0] = 1
    pairs = rho[: steps // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1  # Geyer's initial monotone sequence
    return float(np.sqrt(pooled / max(within, 1e-12))), float(z.size / max(time, 1))


def convergence(family: Family, draws: Draws, chains: int) -> tuple[float | None, float | None]:
    """Give the worst R-hat and effective sample size over `traces`, or None if the chains are too short."""
    if len(draws) // chains < SHORTEST_CHAIN:
        return None, None
    varying = [trace for trace in traces(family, draws).values() if np.ptp(trace) > 0]
    results = [rhat_and_ess(by_chain(trace, chains)) for trace in varying]
    return max((r for r, _ in results), default=None), min((ess for _, ess in results), default=None)

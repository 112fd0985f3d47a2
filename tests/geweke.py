"""Geweke's (2004) joint-distribution test of a Gibbs sweep."""

import numpy as np
from scipy import stats

from mobs_cli.stats.mixture.sampler import Draws, sweep


def smallest_p_value(make_family, draw_prior, draw_data, summarise, samples, hyper, replicates=600, steps=12):
    """Compares draws of (state, data) from the prior with such draws after alternating sweeps and new data.

    `draw_prior(rng)` gives kernel parameters of shape (1, k, ...), `draw_data(state, rng)` a response, and
    `summarise(state, y)` a list of numbers. If the sweep is right, the two sets have one distribution.
    """
    rng = np.random.default_rng(11)
    k = hyper.components

    def replicate(sweeps):
        weights = rng.dirichlet(np.full(k, hyper.concentration / k))
        state = Draws(rng.choice(k, (1, samples), p=weights).astype(np.uint8), weights[None], draw_prior(rng))
        y = draw_data(state, rng)
        for step in range(sweeps):
            y = draw_data(state, rng) if step else y
            state = sweep(make_family(y), state, rng)
        return summarise(state, y)

    direct = np.array([replicate(0) for _ in range(4 * replicates)])
    swept = np.array([replicate(steps) for _ in range(replicates)])
    return stats.ks_2samp(direct, swept, method="asymp").pvalue.min()

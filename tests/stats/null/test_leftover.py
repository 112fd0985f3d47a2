"""The smooth correction of a covariate's weak effect on the shape."""

import numpy as np

from mobs_cli.stats.null.leftover import LeftoverTest


def test_smoothing_recovers_the_true_quantiles_better_than_the_pooled_ranks():
    """y has the density 1 + x (2y - 1) on (0, 1), so its quantile given x is known."""
    rng = np.random.default_rng(0)
    x, true = rng.uniform(-0.8, 0.8, 2000), rng.random(2000)
    y = (x - 1 + np.sqrt((1 - x) ** 2 + 4 * x * true)) / (2 * x)
    test = LeftoverTest(x[:, None])
    found = test.smoothed(y, y, 0)
    pooled = (y.argsort().argsort() + 0.5) / len(y)
    assert np.std(found - true) < 0.2 * np.std(pooled - true)
    assert test.worst(y, y)[1] < 1e-20 and test.worst(found, y)[1] > 0.5

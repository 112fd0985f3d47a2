"""The kinds of response, one module each."""

import numpy as np

from mobs_cli.model.families.base import Family
from mobs_cli.model.families.gaussian import Gaussian
from mobs_cli.model.settings import Hyperparameters


def make_family(
    name: str, y: np.ndarray, hyper: Hyperparameters, size_factors: np.ndarray | None = None
) -> Family:
    """The family called `name` in FAMILY_NAMES. A Gaussian response with several columns is multivariate."""
    return Gaussian(y, hyper, size_factors)

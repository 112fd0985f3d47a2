"""The kinds of response, one module each."""

import numpy as np

from mobs_cli.model.mixture.families.base import Family
from mobs_cli.model.mixture.families.gaussian import Gaussian
from mobs_cli.model.mixture.families.multivariate import MultivariateGaussian
from mobs_cli.model.mixture.families.poisson import Poisson
from mobs_cli.model.settings import Hyperparameters

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Gaussian, Poisson)}


def make_family(
    name: str, y: np.ndarray, hyper: Hyperparameters, size_factors: np.ndarray | None = None
) -> Family:
    """The family called `name` in FAMILY_NAMES. A Gaussian response with several columns is multivariate."""
    return (FAMILIES[name] if y.ndim == 1 else MultivariateGaussian)(y, hyper, size_factors)

"""Lists the kinds of response, one module each."""

from collections.abc import Sequence

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.mixture.families.gaussian import Gaussian
from mobs_cli.stats.mixture.families.mixed import Mixed
from mobs_cli.stats.mixture.families.negative_binomial import NegativeBinomial
from mobs_cli.stats.mixture.families.poisson import Poisson
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.settings import Hyperparameters

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Gaussian, Poisson, NegativeBinomial, Mixed)
}


def family_named(name: str) -> type[Family]:
    if name not in FAMILIES:
        raise MobsError(f"unknown family {name!r}: choose from {', '.join(FAMILIES)}")
    return FAMILIES[name]


def make_family(
    name: str,
    y: np.ndarray,
    hyper: Hyperparameters,
    size_factors: np.ndarray | None = None,
    columns: Sequence[Column] = (),
) -> Family:
    """Make the family called `name` in FAMILY_NAMES, bound to the response `y`."""
    return FAMILIES[name].suited_to(y, columns)(y, hyper, size_factors, columns)

"""This module holds the model's settings. It is light enough for `--help` to import."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from mobs_cli import limits
from mobs_cli.errors import MobsError

DEFAULT_SEED = 1
FAMILY_NAMES = ("gaussian", "poisson", "negative-binomial", "mixed")
COLUMN_KINDS = ("continuous", "count", "binary", "label")
OBJECT_KINDS = ("curve", "graph", "landmarks")
SCREEN_TESTS = ("promising", "all")
TRANSFORMS = ("none", "log1p", "rank-normal", "log1p-rank-normal")
SMALLEST, LARGEST = 1e-6, 1e12


def _check_count(flag: str, value: int, lowest: int, highest: int) -> None:
    if not lowest <= value <= highest:
        raise MobsError(f"--{flag} is {value}: give a whole number from {lowest} to {highest:,}")


@dataclass(frozen=True)
class Hyperparameters:
    """These are from section 3.2 of Chen and Dunson.

    Where `alpha` or `tau_omega` is None it follows from k.
    """

    components: int = 5
    mu0: float = 0.0
    q: float = 50.0
    a: float = 2.0
    b: float = 0.02
    alpha: float | None = None
    tau_mu: float = 50.0
    tau_sigma: float = 50.0
    tau_omega: float | None = None

    def __post_init__(self) -> None:
        _check_count("components", self.components, 1, limits.MAX_COMPONENTS)
        if not (math.isfinite(self.mu0) and abs(self.mu0) <= 1e3):
            raise MobsError(f"--mu0 is {self.mu0}: give a number from -1000 to 1000, in SDs of the response")
        for name, value in self.resolved().items():
            if name not in ("components", "mu0") and not SMALLEST <= value <= LARGEST:
                flag = name.replace("_", "-")
                raise MobsError(
                    f"--{flag} is {value}: give a positive number from {SMALLEST:g} to {LARGEST:g}"
                )

    @property
    def concentration(self) -> float:
        """It is alpha: the weights' prior is Dirichlet(alpha / k)."""
        return float(self.components) if self.alpha is None else self.alpha

    @property
    def weight_precision(self) -> float:
        """It is tau_omega."""
        k = self.components
        return k**1.5 + 8 * (k - 1) if self.tau_omega is None else self.tau_omega

    def resolved(self) -> dict[str, float]:
        return asdict(self) | {"alpha": self.concentration, "tau_omega": self.weight_precision}


@dataclass(frozen=True)
class Schedule:
    """It asks for `draws` from `chains` that each discard `burn_in` sweeps and then keep every `thin`-th."""

    chains: int = 16
    draws: int = 512
    burn_in: int = 1000
    thin: int = 60

    def __post_init__(self) -> None:
        _check_count("chains", self.chains, 1, limits.MAX_CHAINS)
        _check_count("draws", self.draws, 1, limits.MAX_DRAWS)
        _check_count("burn-in", self.burn_in, 0, 10_000_000)
        _check_count("thin", self.thin, 1, 100_000)


@dataclass(frozen=True)
class Filters:
    """They decide which variants are screened."""

    max_missing: float = 0.1
    min_maf: float = 0.0
    min_mac: int = 0

    def __post_init__(self) -> None:
        for flag, value, highest in (("max-missing", self.max_missing, 1), ("min-maf", self.min_maf, 0.5)):
            if not 0 <= value <= highest:
                raise MobsError(f"--{flag} is {value}: give a share from 0 to {highest}")
        _check_count("min-mac", self.min_mac, 0, limits.MAX_SAMPLES)


def checked_kappa(values: Sequence[float]) -> tuple[float, ...]:
    """Rescale four prior probabilities, whose sum must be 1 but for rounding."""
    if len(values) != 4 or not (
        min(values) >= 0 and 0 < values[0] < math.inf and abs(sum(values) - 1) < 0.011
    ):
        raise MobsError(
            f"kappa is {','.join(map(str, values))}: give four probabilities K0,K11,K12,K13 that sum to 1, "
            "with K0 above 0"
        )
    return tuple(value / sum(values) for value in values)

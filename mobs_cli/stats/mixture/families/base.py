"""Defines the interface between a kind of response and the sampler and screening kernel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.settings import Hyperparameters

Parameters = dict[str, np.ndarray]
"""These are a kernel's parameters by name. Each array starts with the axes (draws or chains, components)."""


class Family(ABC):
    """Binds a mixture kernel and its priors to one response.

    Below, n counts samples, k components, C chains or draws, and a cell is the set of samples that share
    a component and a predictor's level. ln BF12 is the sum over cells of `count_term + data_term`.
    """

    name: ClassVar[str]
    parameter_names: tuple[str, ...]
    column_kind: ClassVar[str | None] = "continuous"
    """Every column of its response holds this. It is None where each column has its own type."""
    counts: ClassVar[bool]
    """If true, the response is one gene's read counts. It follows from `column_kind`."""
    regressed: ClassVar[bool] = False
    """If true, the null model's `columns` say what to expect of each sample's counts and labels."""

    def __init__(
        self,
        y: np.ndarray,
        hyper: Hyperparameters,
        size_factors: np.ndarray | None = None,
        columns: Sequence[Column] = (),
    ) -> None:
        self.y = y
        self.hyper = hyper
        self.size_factors = size_factors
        self.columns = columns

    def __init_subclass__(cls) -> None:
        cls.counts = cls.column_kind == "count"

    @classmethod
    def suited_to(cls, y: np.ndarray, columns: Sequence[Column]) -> type["Family"]:
        """Choose the class that serves this response under the family's name."""
        return cls

    @property
    def kinds(self) -> list[str]:
        """Give one of COLUMN_KINDS for each column of `y`."""
        return [column.kind for column in self.columns] or [str(self.column_kind)] * (
            self.y.size // len(self.y)
        )

    @property
    def points(self) -> np.ndarray:
        """Put the samples on an (n, columns) scale where distance means something, for the chains' starts."""
        return self.y.reshape(len(self.y), -1)

    def components_needed(self) -> int:
        """Say how many components to fit when the user doesn't say."""
        return self.hyper.components

    def unused_priors(self) -> Sequence[str]:
        """Name the hyperparameters that mean nothing for this response, which a user may not set."""
        return ()

    @abstractmethod
    def accepts(self, parameters: Parameters) -> bool:
        """Tell whether finite parameters, as read from a file, have the right trailing shape and support."""

    @abstractmethod
    def sample(self, members: np.ndarray, rng: np.random.Generator) -> Parameters:
        """Draw from the full conditional, given (C, k, n) float indicators of membership.

        A family that has no such draw returns starting values, and overrides `update`.
        """

    def update(self, members: np.ndarray, current: Parameters, rng: np.random.Generator) -> Parameters:
        """Take a step from `current` that leaves the full conditional invariant."""
        return self.sample(members, rng)

    def finish(self, members: np.ndarray, current: Parameters, rng: np.random.Generator) -> Parameters:
        """Complete a draw that is kept, with any parameters that only the Bayes factors need."""
        return current

    @abstractmethod
    def log_density(self, parameters: Parameters) -> np.ndarray:
        """Return each sample's log density under each component, in a fresh (C, k, n) array."""

    @abstractmethod
    def statistics(self, parameters: Parameters) -> np.ndarray:
        """Give what each sample would add to each component's F sufficient statistics, as (C, F, k, n)."""

    @abstractmethod
    def cell_constants(self, parameters: Parameters) -> Parameters:
        """Give the (C, k) arrays that the two terms of ln BF12 need."""

    @abstractmethod
    def count_term(self, count: np.ndarray, constants: Parameters) -> np.ndarray:
        """Compute the part of a cell's ln BF12 that its count settles, by element. It is tabulated once."""

    @abstractmethod
    def data_term(self, count: np.ndarray, sums: np.ndarray, constants: Parameters) -> np.ndarray:
        """Compute the rest, exactly 0 for an empty cell, from (C, k, R) counts and (C, F, k, R) sums.

        The constants come as (C, k, 1). Work element by element, and leave the arguments unchanged.
        """

    def precision(self, constants: Parameters) -> type[np.floating]:
        """Choose the narrowest type in which the statistics and `data_term` keep ln BF12 within 1e-3."""
        return np.float64

    @abstractmethod
    def level_parameters(
        self, parameters: Parameters, members: np.ndarray, rng: np.random.Generator
    ) -> Parameters:
        """Draw a level's own kernels for a plot, given its `members`, under the priors of ln BF12."""

    @abstractmethod
    def below(self, parameters: Parameters, column: int, edges: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give a plot each kernel's (C, k, edges) chance that a sample of `rows` is below each edge."""

    def normal_kernels(self, parameters: Parameters, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Give a plot the (C, k, d) means and (C, k, d, d) covariances of d continuous columns."""
        raise NotImplementedError(f"the {self.name} family has no continuous column")


def per_sample(parameter: np.ndarray, dtype: type[np.floating] = np.float64) -> np.ndarray:
    """Make a (C, k) parameter ready to broadcast over samples."""
    return parameter.astype(dtype)[..., None]


def typical(rows: np.ndarray, order: np.ndarray, most: int = 48) -> np.ndarray:
    """Choose up to `most` of the samples marked in `rows`, spread evenly through their values of `order`."""
    chosen = np.flatnonzero(rows)
    chosen = chosen[np.argsort(order[chosen], kind="stable")]
    return (
        chosen if len(chosen) <= most else chosen[((np.arange(most) + 0.5) * len(chosen) / most).astype(int)]
    )

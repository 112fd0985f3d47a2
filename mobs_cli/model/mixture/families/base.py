"""The interface between a kind of response and the sampler and screening kernel."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from mobs_cli.model.settings import Hyperparameters

Parameters = dict[str, np.ndarray]
"""Kernel parameters by name. Each array starts with the axes (draws or chains, components)."""


class Family(ABC):
    """A mixture kernel with conjugate priors, bound to one response.

    Below, n counts samples, k components, C chains or draws, and a cell is the set of samples that share
    a component and a predictor's level. ln BF12 is the sum over cells of `count_term + data_term`.
    """

    name: ClassVar[str]
    parameter_names: ClassVar[tuple[str, ...]]
    counts: ClassVar[bool] = False
    """Whether it models read counts as they are. Other responses are adjusted and standardised first."""

    def __init__(self, y: np.ndarray, hyper: Hyperparameters, size_factors: np.ndarray | None = None) -> None:
        self.y = y
        self.hyper = hyper
        self.size_factors = size_factors

    @abstractmethod
    def accepts(self, parameters: Parameters) -> bool:
        """Whether finite parameters, as read from a file, have the right trailing shape and support."""

    @abstractmethod
    def sample(self, members: np.ndarray, rng: np.random.Generator) -> Parameters:
        """Draw from the full conditional, given (C, k, n) float indicators of membership."""

    @abstractmethod
    def log_density(self, parameters: Parameters) -> np.ndarray:
        """A fresh (C, k, n) array: each sample's log density under each component."""

    @abstractmethod
    def statistics(self, parameters: Parameters) -> np.ndarray:
        """(C, F, k, n): what each sample would add to the F sufficient statistics of each component."""

    @abstractmethod
    def cell_constants(self, parameters: Parameters) -> Parameters:
        """The (C, k) arrays that the two terms of ln BF12 need."""

    @abstractmethod
    def count_term(self, count: np.ndarray, constants: Parameters) -> np.ndarray:
        """The part of a cell's ln BF12 that its count settles, element by element. It is tabulated once."""

    @abstractmethod
    def data_term(self, count: np.ndarray, sums: np.ndarray, constants: Parameters) -> np.ndarray:
        """The rest, exactly 0 for an empty cell, for (C, k, R) counts and (C, F, k, R) summed statistics.

        The constants come as (C, k, 1). Work element by element, and leave the arguments unchanged.
        """

    def precision(self, constants: Parameters) -> type[np.floating]:
        """The narrowest type in which the statistics and `data_term` keep ln BF12 within 1e-3."""
        return np.float64


def per_sample(parameter: np.ndarray, dtype: type[np.floating] = np.float64) -> np.ndarray:
    """A (C, k) parameter, ready to broadcast over samples."""
    return parameter.astype(dtype)[..., None]

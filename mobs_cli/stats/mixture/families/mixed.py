"""Models a response of continuous, count, binary and label columns. docs/method.md derives it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from mobs_cli.stats.mixture.families.base import Family, Parameters, typical
from mobs_cli.stats.mixture.families.discrete import (
    GRID,
    LARGEST_SHIFT,
    NARROWEST,
    WIDEST,
    CountKernel,
    DiscreteKernel,
    EventKernel,
    Score,
)
from mobs_cli.stats.mixture.families.gaussian import Gaussian
from mobs_cli.stats.mixture.families.multivariate import MultivariateGaussian
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.null.discrete import one_kernel_fits
from mobs_cli.stats.settings import Hyperparameters

COMPONENTS_FOR_COUNTS = 3  # two modes, and the outliers
TINY = 1e-100
CENTRE_PRECISION = 0.1  # a tenth of a level's, so that an empty component's centres stay finite


def curvature(score: Score) -> np.ndarray:
    """Return minus the second derivative of the log likelihood, with the score's square as a third of it.

    That makes exp(t score - t^2 curvature / 2) right to the third order, and keeps its mean at most 1 for
    every t and every distribution (Delyon's inequality), so a few extreme samples can't inflate a factor.
    """
    return (2 * score.information + score.value * score.value) / 3


class Mixed(Family):
    """Multiplies a Gaussian kernel for the continuous columns by `DiscreteKernel`s for the others.

    A level may move each discrete kernel in several directions: its shift, its spread, and its slope on each
    earlier column's residual, which is how the two go together. The directions are orthogonal, and each has
    a normal prior. In units of that prior, let U be a cell's summed score and K its summed `curvature`. The
    direction then adds U^2 / 2(1 + K) - ln(1 + K) / 2 to the Gaussian kernel's ln BF12.
    """

    name = "mixed"
    column_kind: ClassVar[str | None] = None
    regressed = True

    def __init__(
        self,
        y: np.ndarray,
        hyper: Hyperparameters,
        size_factors: np.ndarray | None = None,
        columns: Sequence[Column] = (),
    ) -> None:
        super().__init__(y, hyper, size_factors, columns)
        self._values = values = y.reshape(len(y), -1)
        self._continuous = [place for place, column in enumerate(columns) if column.continuous]
        self.normal = MultivariateGaussian(values[:, self._continuous], hyper) if self._continuous else None
        self.kernels: list[DiscreteKernel] = []
        self._owners: list[int] = []
        """This is each kernel's column. A label of L levels has L - 1 kernels."""
        for place, column in enumerate(columns):
            if column.expected is None:
                continue
            observed, expected = values[:, place], np.ascontiguousarray(column.expected.T)
            if column.levels:
                self.kernels += [EventKernel(observed, level, expected) for level in range(len(expected))]
            else:
                self.kernels.append(CountKernel(observed, *expected))
            self._owners += [place] * (len(self.kernels) - len(self._owners))
        d = len(self._continuous)
        self._normal_statistics = d * (d + 3) // 2
        self._centred = sum(
            kernel.dispersed + d + self._owners.index(owner)
            for kernel, owner in zip(self.kernels, self._owners, strict=True)
        )
        """There are so many directions besides the shifts."""
        self.parameter_names = (
            "shifts",
            "spreads",
            "centres",
            *(self.normal.parameter_names if self.normal else ()),
        )

    @classmethod
    def suited_to(cls, y: np.ndarray, columns: Sequence[Column]) -> type[Family]:
        return Gaussian.suited_to(y, columns) if all(column.continuous for column in columns) else cls

    @cached_property
    def points(self) -> np.ndarray:
        zero = np.zeros(1)
        residuals = [_residual(kernel.scores(zero, zero)[0]) for kernel in self.kernels]
        return np.column_stack([self._values[:, self._continuous], *residuals])

    def components_needed(self) -> int:
        """Ask for few: discrete kernels overlap, so spare ones split samples and effects at random."""
        if self.normal:
            return self.hyper.components
        pairs = zip(self._values.T, self.columns, strict=True)
        fitting = all(column.levels or one_kernel_fits(y, column) for y, column in pairs)
        return 1 if fitting else COMPONENTS_FOR_COUNTS

    def unused_priors(self) -> Sequence[str]:
        dispersed = any(kernel.dispersed for kernel in self.kernels)
        return [] if self.normal else ["mu0", "q", "a", "b"] + ["tau_sigma"] * (not dispersed)

    def _each(self, parameters: Parameters) -> Iterator[tuple[DiscreteKernel, np.ndarray, np.ndarray]]:
        """Give each discrete kernel, with its (C, k, 1) shifts and spreads."""
        for place, kernel in enumerate(self.kernels):
            yield kernel, parameters["shifts"][..., place, None], parameters["spreads"][..., place, None]

    def accepts(self, parameters: Parameters) -> bool:
        shifts, places = parameters["shifts"], np.rint(parameters["spreads"] / GRID)
        return (
            shifts.shape[2:] == places.shape[2:] == (len(self.kernels),)
            and parameters["centres"].shape[2:] == (self._centred,)
            and bool(
                np.abs(shifts).max() < LARGEST_SHIFT and NARROWEST <= places.min() <= places.max() <= WIDEST
            )
            and (self.normal is None or self.normal.accepts(parameters))
        )

    def sample(self, members: np.ndarray, rng: np.random.Generator) -> Parameters:
        shifts = np.stack([kernel.start(members) for kernel in self.kernels], axis=-1)
        return self.update(members, {"shifts": shifts, "spreads": np.zeros_like(shifts)}, rng)

    def update(self, members: np.ndarray, current: Parameters, rng: np.random.Generator) -> Parameters:
        moved = [
            kernel.update(members, shift[..., 0], spread[..., 0], rng)
            for kernel, shift, spread in self._each(current)
        ]
        shifts, spreads = np.moveaxis(np.array(moved), 0, -1)
        return {"shifts": shifts, "spreads": spreads} | (
            self.normal.sample(members, rng) if self.normal else {}
        )

    def log_density(self, parameters: Parameters) -> np.ndarray:
        parts = [kernel.log_mass(shift, spread) for kernel, shift, spread in self._each(parameters)]
        start = self.normal.log_density(parameters) if self.normal else parts.pop()
        return sum(parts, start).astype(np.float32, copy=False)

    def _directions(self, parameters: Parameters) -> tuple[list[np.ndarray], list[Score], list[Score]]:
        """Give the Gaussian statistics, the shifts' scores and the others', all (C, k, n) in prior SDs."""
        normal = list(self.normal.statistics(parameters).swapaxes(0, 1)) if self.normal else []
        d = len(self._continuous)
        residuals, shifts, others = normal[:d], [], []
        for (kernel, shift, spread), owner in zip(self._each(parameters), self._owners, strict=True):
            first, *more = kernel.scores(shift, spread)
            shifts.append(shift_score := _scaled(first, self._shift_precision(first)))
            others += [_scaled(score, self.hyper.tau_sigma / 2) for score in more]
            earlier = residuals[: d + self._owners.index(owner)]
            others += [Score(shift_score.value * r, shift_score.information * r * r) for r in earlier]
            residuals.append(_residual(first))
        return normal, shifts, others

    def _shift_precision(self, score: Score) -> np.ndarray:
        """Make a level's prior worth tau_mu samples of average information, as for a Gaussian mean."""
        return self.hyper.tau_mu * score.information.mean(axis=-1, keepdims=True) + TINY

    def finish(self, members: np.ndarray, current: Parameters, rng: np.random.Generator) -> Parameters:
        """Draw each component's own place, its `centres`, along the directions that the sampler leaves at 0.

        Otherwise a slope that all of a component's samples share would count as an effect of every variant.
        """
        centres = np.empty((*members.shape[:2], self._centred))
        for place, score in enumerate(self._directions(current)[2]):
            total, information = ((members * part).sum(axis=2) for part in score)
            precision = information + CENTRE_PRECISION
            centres[..., place] = total / precision + rng.standard_normal(total.shape) / np.sqrt(precision)
        return current | {"centres": centres}

    def statistics(self, parameters: Parameters) -> np.ndarray:
        """Stack the Gaussian kernel's statistics, each direction's score, and each direction's curvature."""
        normal, scores, others = self._directions(parameters)
        for place, (value, information) in enumerate(others):
            scores.append(Score(value - parameters["centres"][..., place, None] * information, information))
        return np.stack([*normal, *(score.value for score in scores), *map(curvature, scores)], axis=1)

    def cell_constants(self, parameters: Parameters) -> Parameters:
        return self.normal.cell_constants(parameters) if self.normal else {}

    def count_term(self, count: np.ndarray, constants: Parameters) -> np.ndarray:
        return self.normal.count_term(count, constants) if self.normal else np.zeros(count.shape)

    def data_term(self, count: np.ndarray, sums: np.ndarray, constants: Parameters) -> np.ndarray:
        first, directions = self._normal_statistics, len(self.kernels) + self._centred
        total = np.zeros_like(sums[:, 0])
        for place in range(first, first + directions):
            precision = sums[:, place + directions] + 1
            total += np.square(sums[:, place]) / precision - np.log(precision)
        total *= 0.5
        return total + self.normal.data_term(count, sums[:, :first], constants) if self.normal else total

    def precision(self, constants: Parameters) -> type[np.floating]:
        # Under a wide prior K is large, and float32 would lose a small cell's share of it.
        if min(self.hyper.tau_mu, self.hyper.tau_sigma) < 1:
            return np.float64
        return self.normal.precision(constants) if self.normal else np.float32

    def level_parameters(
        self, parameters: Parameters, members: np.ndarray, rng: np.random.Generator
    ) -> Parameters:
        """Draw a level's kernels without the slopes, which to first order move no column's distribution."""
        moved = {name: values.copy() for name, values in parameters.items()}
        for place, (kernel, shift, spread) in enumerate(self._each(parameters)):
            scores = kernel.scores(shift, spread)
            priors = [self._shift_precision(scores[0])[..., 0], self.hyper.tau_sigma / 2]
            for name, score, prior in zip(("shifts", "spreads"), scores, priors, strict=False):
                precision = (members * curvature(score)).sum(axis=2) + prior
                move = (members * score.value).sum(axis=2) / precision
                move += rng.standard_normal(move.shape) / np.sqrt(precision)
                moved[name][..., place] += move.clip(-LARGEST_SHIFT, LARGEST_SHIFT)
        moved["spreads"] = GRID * np.rint(moved["spreads"] / GRID).clip(NARROWEST, WIDEST)
        return moved | (self.normal.level_parameters(parameters, members, rng) if self.normal else {})

    def below(self, parameters: Parameters, column: int, edges: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self.normal and column in self._continuous:
            return self.normal.below(parameters, self._continuous.index(column), edges, rows)
        of_column = [
            each for each, owner in zip(self._each(parameters), self._owners, strict=True) if owner == column
        ]
        most = np.floor(np.maximum(edges, 0))
        samples = typical(rows, np.asarray(self.columns[column].expected)[:, 0], 24)
        above = sum(
            np.prod(
                [kernel.above(most, shift, spread, sample) for kernel, shift, spread in of_column], axis=0
            )
            for sample in samples
        )
        return (1 - above / len(samples)) * (edges > 0)

    def normal_kernels(self, parameters: Parameters, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        if self.normal is None:
            return super().normal_kernels(parameters, columns)
        return self.normal.normal_kernels(parameters, [self._continuous.index(column) for column in columns])


def _residual(score: Score) -> np.ndarray:
    """Standardise a column under its kernel, with 0 for a sample that never reached the event."""
    return score.value / np.sqrt(score.information + TINY)


def _scaled(score: Score, precision: np.ndarray | float) -> Score:
    return Score(score.value / np.sqrt(precision), score.information / precision)

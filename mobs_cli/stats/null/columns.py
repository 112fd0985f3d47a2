"""This module describes a column of a response, and what the null model expects of it in each sample."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    """This is one of COLUMN_KINDS. The values of a binary or label column are places among its `levels`."""
    levels: tuple[str, ...] = ()
    expected: np.ndarray | None = None
    """A count has each sample's mean and negative binomial dispersion here, as (samples, 2).

    A binary or label column has the (samples, levels - 1) log odds of each level against all later ones.
    """

    @property
    def continuous(self) -> bool:
        return self.kind == "continuous"

    @property
    def width(self) -> int:
        """Count the numbers that it takes to state a value."""
        return max(len(self.levels) - 1, 1)

    def take(self, rows: np.ndarray) -> "Column":
        return self if self.expected is None else replace(self, expected=self.expected[rows])

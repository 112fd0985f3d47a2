"""A column of a response, with what the null model expects of it in each sample."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    """One of COLUMN_KINDS. The values of a binary or label column are places among its `levels`."""
    levels: tuple[str, ...] = ()
    expected: np.ndarray | None = None
    """For a count, (samples, 2): its mean and its negative binomial dispersion.

    For a binary or label column, (samples, levels - 1): the log odds of each level against all later ones.
    """

    @property
    def continuous(self) -> bool:
        return self.kind == "continuous"

    @property
    def width(self) -> int:
        """How many numbers it takes to state a value."""
        return max(len(self.levels) - 1, 1)

    def take(self, rows: np.ndarray) -> "Column":
        return self if self.expected is None else replace(self, expected=self.expected[rows])

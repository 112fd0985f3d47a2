"""Every analysis gets the statistics of a pair's row from here, in the form that the tables take."""

from collections.abc import Mapping, Sequence

import numpy as np

from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.table import Row
from mobs_cli.stats.association.pair_statistics import PairStatistics, blank
from mobs_cli.stats.bayes_factors.patterns import Patterns


def as_cells(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Turn text into bytes, and keep p-values from underflowing."""
    return {
        name: values.astype("S")
        if values.dtype == object
        else np.maximum(values, SMALLEST)
        if name.startswith("P_")
        else values
        for name, values in columns.items()
    }


def row_of(cells: Mapping[str, np.ndarray], place: int) -> Row:
    """Pick one pair out of `as_cells`, for a table that is written a row at a time."""
    values = {name: column[place].item() for name, column in cells.items()}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in values.items()}


def pair_cells(
    statistics: PairStatistics, patterns: Patterns, names: Sequence[str], chosen: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Compute these columns for one response. Patterns that are False in `chosen` are left blank."""
    if chosen is None or chosen.all():
        return as_cells(statistics.of(patterns, names))
    cells = as_cells(statistics.of(patterns.take(chosen), names))
    for name, values in cells.items():
        cells[name] = blank(name, 1).astype(values.dtype).repeat(len(patterns))
        cells[name][chosen] = values
    return cells

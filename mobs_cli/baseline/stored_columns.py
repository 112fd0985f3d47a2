"""The part of a baseline file that describes typed columns, and the object behind a set of coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mobs_cli.formats.results.archive import Archive
from mobs_cli.model.mixture.families import FAMILIES
from mobs_cli.model.null.columns import Column
from mobs_cli.model.null.regression import WIDEST_LOG
from mobs_cli.model.objects.reduction import Reduction
from mobs_cli.model.settings import COLUMN_KINDS, OBJECT_KINDS


def column_arrays(columns: Sequence[Column], reduction: Reduction | None) -> dict[str, Any]:
    """What to store. None stands for an array that is left out."""
    arrays: dict[str, Any] = {
        "column_names": [column.name for column in columns] or None,
        "column_kinds": [column.kind for column in columns] or None,
    }
    for number, column in enumerate(columns, 1):
        arrays |= {f"levels{number}": column.levels or None, f"expected{number}": column.expected}
    if reduction:
        arrays["object"] = reduction.kind
        arrays |= {
            f"object_{name}": getattr(reduction, name) for name in ("shares", "parts", "mean", "modes")
        }
    return arrays


def _load_column(archive: Archive, number: int, name: str, kind: str, y: np.ndarray) -> Column:
    if kind == "continuous":
        return Column(name, kind)
    if kind == "count":
        expected = archive.array(f"expected{number}", "f", (len(y), 2))
        archive.require((y >= 0).all(), f"a count of {name} is negative")
        archive.require((expected > 0).all(), f"a mean or dispersion of {name} is not positive")
        return Column(name, kind, (), expected)
    levels = tuple(archive.array(f"levels{number}", "U", (2 if kind == "binary" else None,)).tolist())
    archive.require(
        len(levels) > 1 and np.isin(y, range(len(levels))).all(), f"a value of {name} is no level"
    )
    expected = archive.array(f"expected{number}", "f", (len(y), len(levels) - 1))
    archive.require((np.abs(expected) <= WIDEST_LOG).all(), f"the log odds of {name} are impossible")
    return Column(name, kind, levels, expected)


def load_columns(archive: Archive, y: np.ndarray, family: str) -> tuple[Column, ...]:
    chosen, values = FAMILIES[family], y.reshape(len(y), -1).T
    if "column_names" not in archive and not chosen.regressed:
        return ()
    names, kinds = (
        archive.array(key, "U", (len(values),)).tolist() for key in ("column_names", "column_kinds")
    )
    allowed = [chosen.column_kind] if chosen.column_kind else COLUMN_KINDS
    archive.require(set(kinds) <= set(allowed), f"its column types ({', '.join(kinds)}) don't fit its family")
    columns = zip(names, kinds, values, strict=True)
    return tuple(_load_column(archive, number, *column) for number, column in enumerate(columns, 1))


def load_reduction(archive: Archive, y: np.ndarray) -> Reduction | None:
    if "object" not in archive:
        return None
    kind, coordinates = archive.text("object"), y.size // len(y)
    archive.require(kind in OBJECT_KINDS, f"its object {kind!r} is unknown")
    shares = archive.array("object_shares", "f", (coordinates,))
    archive.require(shares.min() >= 0 and shares.sum() < 1.001, "its coordinates' shares are impossible")
    parts = archive.array("object_parts", "f" if kind == "curve" else "U", (None,))
    mean = archive.array("object_mean", "f", (len(parts), None))
    widths = (2, 3) if kind == "landmarks" else (1,)
    archive.require(len(parts) > 0 and mean.shape[1] in widths, f"`object_mean` has shape {mean.shape}")
    return Reduction(
        kind, shares, parts, mean, archive.array("object_modes", "f", (coordinates, *mean.shape))
    )

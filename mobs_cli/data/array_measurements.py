"""A notebook's DataFrame as a mixed response, or as the long table of an object."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.data.arrays import axis_names
from mobs_cli.data.column_types import declared_kinds
from mobs_cli.data.measurements import MeasuredGenes, MeasuredObjects, ResponseForm
from mobs_cli.errors import MobsError
from mobs_cli.formats.tables.genes import Gene
from mobs_cli.formats.tables.headings import key, kind
from mobs_cli.formats.tables.long import HEADINGS, NAMES, OPTIONAL, LongTable
from mobs_cli.model.settings import OBJECT_KINDS


def as_frame(y: Any) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(y)
    except (TypeError, ValueError) as error:
        raise MobsError(f"y is not a table ({error}): give a DataFrame") from error


def mixed_columns(frame: Any, samples: list[str], form: ResponseForm) -> MeasuredGenes:
    """`frame` has a row for each of `samples`. A categorical column is a label, whatever it holds."""
    names = axis_names(frame.columns) or [f"column{number + 1}" for number in range(frame.shape[1])]
    if len(frame) != len(samples) or not names or len(set(names)) < len(names):
        raise MobsError(
            f"y has shape {frame.shape}: give a row for each sample, and each column its own name"
        )
    genes, words, kinds = [], [], declared_kinds([[name] for name in names], form.types)
    for place, name in enumerate(names):
        column = frame.iloc[:, place]
        cells = [np.nan if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]
        genes.append(
            Gene(name, np.array([cell if isinstance(cell, Real) else np.nan for cell in cells], float))
        )
        words.append(np.array(["" if isinstance(cell, Real) else str(cell) for cell in cells]))
        kinds[place] = kinds[place] or ("label" if column.dtype == "category" else None)
    return MeasuredGenes(samples, genes, words, kinds)


def _in_order(headings: Sequence[str], shape: str) -> list[int]:
    """The columns' places in the usual order: by their names if all are known, and else as they stand."""
    places = [at for at, name in enumerate(headings) if kind(name) in ("sample", "iid", "id")]
    for pattern in HEADINGS[shape].values():
        places += [at for at, name in enumerate(headings) if re.fullmatch(pattern, key(name))]
    return places if sorted(places) == list(range(len(headings))) else list(range(len(headings)))


def long_table(y: Any, name: str, form: ResponseForm) -> MeasuredObjects:
    """Messages count its rows as lines, from 1."""
    import pandas as pd

    if form.object not in OBJECT_KINDS:
        raise MobsError(f"unknown object {form.object!r}: choose from {', '.join(OBJECT_KINDS)}")
    if form.coordinates is not None and form.coordinates not in range(1, limits.MAX_DIMENSIONS + 1):
        raise MobsError(
            f"coordinates is {form.coordinates}: give a whole number from 1 to {limits.MAX_DIMENSIONS}"
        )
    frame, roles = as_frame(y), ["sample", *HEADINGS[form.object]]
    if not len(frame) or not len(roles) - (roles[-1] in OPTIONAL) <= frame.shape[1] <= len(roles):
        raise MobsError(f"y has shape {frame.shape}: give a long table with the columns {', '.join(roles)}")
    frame = frame.iloc[:, _in_order([str(heading) for heading in frame.columns], form.object)]
    named = 1 + sum(role in NAMES for role in roles)
    if frame.iloc[:, :named].isna().any(axis=None):
        raise MobsError(f"y has a row with no {' or '.join(roles[:named])}: fill it in, or drop it")
    try:
        numbers = frame.iloc[:, named:].to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise MobsError(f"y's {', '.join(roles[named:])} must be numbers ({error}): correct them") from error
    texts = frame.iloc[:, :named].astype(str).to_numpy(object)
    (owners, samples), (ends, parts) = pd.factorize(texts[:, 0]), pd.factorize(texts[:, 1:].ravel())
    codes = np.column_stack([owners, ends.reshape(len(frame), named - 1)])
    table = LongTable("y", name, list(samples), list(parts), codes, numbers, np.arange(len(frame)) + 1)
    return MeasuredObjects(table, form.object, form.coordinates)

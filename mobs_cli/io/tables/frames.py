"""Reads a notebook's DataFrames, arrays and AnnData objects as the tables that files would give."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.headings import kind
from mobs_cli.io.tables.text import Input

CELLS_PER_DONOR = 10  # no study has as many bulk samples of one tissue from a donor
FEWEST_DONORS = 3  # a column called `sample` with fewer labels is a condition, such as tumour and normal
_BARCODE = re.compile(r"[ACGT]{12}|(?i:^cell[ _.-]?\d)")


class NumberedSamples(list[str]):
    """Stands for samples that have no names. Other tables in memory are matched to them by position."""

    def __init__(self, count: int) -> None:
        super().__init__(map(str, range(count)))


def as_path(source: Any) -> str | None:
    """Return the path that `source` is, or None if it is a table in memory."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def axis_names(labels: Any) -> list[str] | None:
    """Return the names on a pandas axis, unless they are the default 0, 1, 2..."""
    if not hasattr(labels, "nlevels") or type(labels).__name__ == "RangeIndex":
        return None
    return [str(label) for label in labels]


def as_frame(source: Any, name: str) -> Any:
    """Make a DataFrame of a Series, an array, a list, a dict of columns or a dict of single values."""
    import pandas as pd

    try:
        if isinstance(source, Mapping) and not any(map(pd.api.types.is_list_like, source.values())):
            source = pd.Series(source)
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise MobsError(f"{name} is not a table ({error}): give a DataFrame or a path") from error


def as_cells(column: Any) -> list[str]:
    """Spell a Series as a file would, with no loss of digits. A missing value becomes an empty cell."""
    return ["" if gap else str(cell) for cell, gap in zip(column.tolist(), column.isna(), strict=True)]


def frame_rows(frame: Any) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's number, from 1, and its cells, which begin with its index."""
    columns = [as_cells(frame.index.to_series()), *(as_cells(column) for _, column in frame.items())]
    return enumerate(map(list, zip(*columns, strict=True)), 1)


def with_samples_in_rows(source: Any, name: str, known: Sequence[str]) -> tuple[Any, list[str] | None]:
    """Return a frame with a row for each sample, and their names, or None if it goes by position.

    The `known` samples may be named by the index, by the columns' headings or by one column.
    """
    frame, wanted = as_frame(source, name), set(known)
    if isinstance(known, NumberedSamples):
        return frame, None
    names = axis_names(frame.index)
    found = len(wanted.intersection(names or ()))
    if len(wanted.intersection(across := axis_names(frame.columns) or ())) > max(found, 1):
        return frame.T.infer_objects(), list(across)
    for place, (heading, column) in enumerate(frame.items()):
        # Numbers may match by chance, so they need a heading.
        may_name = column.dtype.kind == "O" or kind(str(heading)) in ("sample", "iid", "id")
        if may_name and len(wanted.intersection(cells := as_cells(column))) > found:
            others = [
                at for at, label in enumerate(frame.columns) if at != place and kind(str(label)) != "fid"
            ]
            return frame.iloc[:, others], cells
    return frame, names


def _donor_columns(obs: Any) -> list[Any]:
    return [column for heading, column in obs.items() if kind(str(heading)) in ("sample", "iid")]


def _refuse_single_cells(obs: Any, name: str) -> None:
    donors = [count for column in _donor_columns(obs) if (count := column.nunique()) >= FEWEST_DONORS]
    barcodes = sum(bool(_BARCODE.search(str(label))) for label in obs.index[:100])
    if (
        len(obs) > limits.MAX_SAMPLES
        or 2 * barcodes > len(obs[:100])
        or (donors and len(obs) >= CELLS_PER_DONOR * max(donors))
    ):
        raise MobsError(
            f"{name}: its {len(obs):,} rows look like cells ({some(list(map(str, obs.index[:4])))}): "
            "aggregate one cell type to a row for each donor first, as with scanpy.get.aggregate"
        )


def read_anndata(source: Any, name: str) -> tuple[Any, Any]:
    """Return the genes x samples DataFrame of an AnnData or .h5ad of pseudobulks, and its `var`."""
    import pandas as pd

    if path := as_path(source):
        try:
            import anndata
        except ImportError as error:
            raise MobsError(f"{name}: .h5ad needs anndata: pip install 'mobs-cli[anndata]'") from error
        try:  # backed, so that a file of cells is refused before it fills the memory
            source = anndata.read_h5ad(path, backed="r")
        except Exception as error:  # anndata and h5py raise many kinds
            if not os.path.isfile(path):
                raise MobsError(f"{name}: there is no such file: check the path") from error
            cause = str(error).partition("\n")[0]
            raise MobsError(f"{name}: not a whole AnnData ({cause}): check the file") from error
    try:
        _refuse_single_cells(source.obs, name)
        values = (source.to_memory() if source.isbacked else source).X
    finally:
        if path:
            source.file.close()
    if values is None:
        raise MobsError(f"{name}: its X is empty: set X to one of its layers ({some(list(source.layers))})")
    samples = list(source.obs_names)
    if samples == NumberedSamples(len(samples)):  # AnnData's default
        samples = next((as_cells(one) for one in _donor_columns(source.obs) if one.is_unique), samples)
    values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    return pd.DataFrame(values.T, source.var_names, samples), source.var


def frame_values(frame: Any, source: Input) -> np.ndarray:
    """Return a DataFrame as float64, with NaN where a value is missing."""
    try:
        return frame.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise MobsError(f"{source.name} must be numbers ({error}): put the IDs in its index") from error

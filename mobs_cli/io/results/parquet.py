"""Writes a large table as Parquet, with the values that its TSV would have."""

import io
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import Any

from mobs_cli.errors import MobsError
from mobs_cli.io.results.table import NO_NUMBERS, ResultTable
from mobs_cli.runtime.output import OutputFile

ROW_GROUP_BYTES = 1 << 24
"""A row group holds this much of the table's text."""


def require_pyarrow(path: str) -> None:
    """Refuse a Parquet file if the optional library is absent."""
    if not find_spec("pyarrow"):
        raise MobsError(f"{path}: Parquet needs pyarrow: run pip install 'mobs-cli[parquet]'")


class _Sink(io.RawIOBase):
    """Gives an `OutputFile` the methods that pyarrow expects."""

    def __init__(self, file: OutputFile) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._file.write(bytes(data))
        return len(data)


def _row_groups(texts: Iterable[bytes]) -> Iterator[bytearray]:
    """Cut some lines at places that depend on the lines alone, so that shards and threads change no byte."""
    held = bytearray()
    for text in texts:
        held += text
        while end := held.find(b"\n", ROW_GROUP_BYTES) + 1:
            yield held[:end]
            del held[:end]
    if held:
        yield held


def write_parquet(file: OutputFile, table: ResultTable, texts: Iterable[bytes]) -> None:
    """Write the table's lines, which come in pieces of any size, one row group at a time."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    schema = pa.schema({name: types[column.type] for name, column in table.columns.items()})
    options = (
        csv.ReadOptions(use_threads=False, column_names=schema.names),
        csv.ParseOptions(delimiter="\t", quote_char=False),
        csv.ConvertOptions(column_types=schema, null_values=NO_NUMBERS),
    )
    with parquet.ParquetWriter(_Sink(file), schema, compression="zstd") as writer:
        for text in _row_groups(texts):
            valid = text if text.isascii() else text.decode(errors="replace").encode()
            writer.write_table(csv.read_csv(pa.BufferReader(valid), *options))

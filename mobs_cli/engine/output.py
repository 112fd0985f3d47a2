"""An analysis writes its tables to files for the shell, or keeps them in memory for Python."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from mobs_cli.io.bgzf.indexed import Bin, tabix_index
from mobs_cli.io.bgzf.writer import BLOCK_BYTES, EOF_BLOCK
from mobs_cli.io.compression import decompressed
from mobs_cli.io.results.pairs import pair_frame
from mobs_cli.io.results.parquet import require_pyarrow, write_parquet
from mobs_cli.io.results.summary import stamp
from mobs_cli.io.results.table import ResultTable, Row
from mobs_cli.runtime.output import OutputFile, Outputs

COPY_BYTES = 1 << 22


class RunOutput(Outputs):
    """It writes each table to the file that is named by the prefix and the table's suffix."""

    def __init__(
        self, prefix: str, summary: str | None, inputs: Sequence[str | None], suffixes: Sequence[str] = ()
    ) -> None:
        """`summary` is that file's path, if there is one. Older files with these `suffixes` are set aside."""
        super().__init__(inputs, [prefix + suffix for suffix in suffixes])
        self.prefix, self._summary_path = prefix, summary
        self._open: dict[str, OutputFile] = {}
        self.header = True
        self.tables: dict[str, ResultTable] = {}
        """These are the tables that the run writes, by name."""
        self.files: dict[str, dict[str, Any]] = {}
        """It describes each finished table for the summary."""

    def reserve(self, tables: Iterable[ResultTable]) -> None:
        """Open all the files at once, so that a bad name fails before the work."""
        self.tables = {table.name: table for table in tables}
        for table in self.tables.values():
            if table.kind == "parquet":
                require_pyarrow(self.prefix + table.suffix)
        self._open = {name: self.open(self.prefix + table.suffix) for name, table in self.tables.items()}
        self._summary = self.open(self._summary_path) if self._summary_path else None

    def write(self, name: str, blocks: Iterable[bytes], contigs: Iterable[str] = ()) -> None:
        """Write a whole table from `blocks` that it has encoded.

        The header waits for the first rows, so that a VCF can declare their contig.
        """
        table, file, blocks = self.tables[name], self._open[name], filter(None, blocks)
        if table.kind == "parquet":
            write_parquet(file, table, _inflated(blocks))
            self.files[name] = stamp(file) | {"kind": table.kind}
            return
        first = next(blocks, b"")
        file.write(table.encode(table.header(contigs)) if self.header else b"")
        header_bytes = file.size
        file.write(first)
        for block in blocks:
            file.write(block)
        file.write(table.footer())
        self.files[name] = stamp(file) | {"header_bytes": header_bytes}

    def write_indexed(self, name: str, bins: Iterable[Bin], columns: tuple[int, int]) -> None:
        """Write a table that is sorted by its `columns` of contig and position. BGZF gets an index."""
        table, sizes = self.tables[name], []

        def blocks() -> Iterator[bytes]:
            for contig, number, data in bins:
                sizes.append((contig, number, len(data)))
                yield data

        self.write(name, blocks() if table.compressed else _inflated(blocks()))
        if "header_bytes" in (entry := self.files[name]):
            suffix, index = tabix_index(sizes, entry["header_bytes"], *columns)
            (file := self.open(self.prefix + table.suffix + suffix)).write(index)
            entry["index"] = stamp(file) | {"suffix": suffix}

    def write_rows(self, name: str, rows: Iterable[Row]) -> None:
        table = self.tables[name]
        self.write(name, [table.encode(table.lines(rows))])

    def write_summary(self, summary: dict[str, Any]) -> None:
        if self._summary:
            self._summary.write_json(summary)


class MemoryOutput(RunOutput):
    """It keeps each table as a DataFrame with all its digits, and touches no file."""

    def __init__(self) -> None:
        super().__init__("", None, ())
        self.frames: dict[str, Any] = {}

    def reserve(self, tables: Iterable[ResultTable]) -> None:
        """Tables of pairs become arrays, and nothing is compressed."""
        kinds = ((table, "arrays" if "P_WEIGHTS" in table.columns else "tsv") for table in tables)
        self.tables = {table.name: replace(table, suffix="", kind=kind) for table, kind in kinds}

    def write(self, name: str, blocks: Iterable[bytes], contigs: Iterable[str] = ()) -> None:
        table, data = self.tables[name], b"".join(blocks)
        if table.kind == "arrays":
            self.frames[name] = pair_frame(table, data)
        else:
            self.frames[name] = table.read(table.header() + data)
        self.files[name] = {}

    def write_rows(self, name: str, rows: Iterable[Row]) -> None:
        self.frames[name], self.files[name] = self.tables[name].frame(rows), {}

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Keep it as JSON would give it back."""
        self.summary = {
            k: v for k, v in json.loads(json.dumps(summary)).items() if k not in ("command", "files")
        }


def _inflated(blocks: Iterable[bytes]) -> Iterator[bytes]:
    return map(bytes, decompressed("the run's scratch", chain(blocks, [EOF_BLOCK])))


def even_blocks(table: ResultTable, texts: Iterable[bytes]) -> Iterator[bytes]:
    """Encode lines in blocks of one size, so that even the compressed bytes don't depend on the chunks."""
    held = b""
    for text in texts:
        held += text
        whole = len(held) - len(held) % BLOCK_BYTES
        yield table.encode(held[:whole])
        held = held[whole:]
    yield table.encode(held)


def stored_blocks(table: ResultTable, path: str, entry: dict[str, Any]) -> Iterator[bytes]:
    """Copy a stored table's bytes between its header and its footer. `entry` describes it in its summary."""
    with open(path, "rb") as file:
        file.seek(entry["header_bytes"])
        end = entry["bytes"] - len(table.footer())
        while data := file.read(min(COPY_BYTES, end - file.tell())):
            yield data


def stored_text(path: str, entry: dict[str, Any] | None = None) -> Iterator[bytes]:
    """Read a stored table's lines in large pieces, without its header. With no `entry`, that is one line."""
    with open(path, "rb") as file:
        file.seek(entry["header_bytes"] if entry else 0)
        pieces = decompressed(path, iter(partial(file.read, COPY_BYTES), b""))
        if not entry:
            yield bytes(next(pieces)).partition(b"\n")[2]
        yield from map(bytes, pieces)

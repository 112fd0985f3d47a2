"""A predictors-by-samples table, as MatrixEQTL takes it, read like genotypes."""

import io
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.formats.genotypes.calls import round_dosages
from mobs_cli.formats.genotypes.source import MISSING, Chunk, ReadOptions, Source, Task, default_chunk_size
from mobs_cli.formats.results.variants import escape
from mobs_cli.formats.tables.cells import clean, is_missing, is_value, mostly_numbers
from mobs_cli.formats.tables.layouts import sample_columns
from mobs_cli.formats.tables.reader import Table, TableOptions
from mobs_cli.formats.tables.text import Line, TextFile

TASK_CHARACTERS = 16 << 20
_NO_DIGIT = -2
_DIGITS = np.full(256, _NO_DIGIT, np.int8)
_DIGITS[list(b"0123456789.")] = [*range(10), MISSING]


class Predictors:
    """The `Source` of a table. The parent cuts it into runs of lines, and workers split and code them."""

    field = "table"

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options = table, options
        columns = sample_columns(table, 1, text_values=True)
        self._values = slice(columns.start, columns.stop)
        self.samples = table.header[self._values]
        self._is_plain = table.is_plain and len(columns) == len(table.header) - 1
        self.contigs: list[str] = []
        self._selected: np.ndarray | slice = slice(None)
        table.check_names(self.samples, table.header_number, "sample")
        table.learn_decimal(columns)
        if not table.first:
            raise table.error(table.header_number, "the table has no predictors: check that it is whole")

    def select(self, samples: Sequence[str]) -> None:
        place = {name: column for column, name in enumerate(self.samples)}
        same = list(samples) == self.samples
        self._selected = slice(None) if same else np.array([place[name] for name in samples], np.intp)

    def tasks(self) -> Iterator[Task]:
        rows, total = self._table.rows(), None
        if self._options.shard:
            part, parts = self._options.shard
            count = sum(1 for _ in rows)
            start, end = count * (part - 1) // parts, count * part // parts
            rows, total = islice(self._table.rows(), start, end), end - start
        most = self._options.chunk_size or default_chunk_size(len(self.samples))
        batch: list[Line] = []
        size = 0
        for count, row in enumerate(rows, 1):
            batch.append(row)
            size += len(row.text)
            if len(batch) >= most or size >= TASK_CHARACTERS:
                yield Task(batch, count / total if total else self._table.file.done)
                batch, size = [], 0
        if batch:
            yield Task(batch, 1.0 if self._table.file.size else None)

    def decode(self, payload: Sequence[Line]) -> Chunk:
        calls = np.empty((len(payload), len(self.samples)), np.int8)
        warnings: set[str] = set()
        names, unordered = self._single_digits(payload, calls), np.zeros(len(payload), bool)
        for place, row in enumerate(payload):
            if not names[place]:
                cells = self._table.cells(row)
                names[place] = escape(clean(cells[0])) or "."
                calls[place], unordered[place] = self._coded(row.number, cells[self._values], warnings)
        sites = "".join(f".\t0\t{name}\t.\t.\n" for name in names).encode()
        calls = np.ascontiguousarray(calls[:, self._selected])
        return Chunk(sites, calls, warnings=warnings, unordered=unordered if unordered.any() else None)

    def _single_digits(self, rows: Sequence[Line], calls: np.ndarray) -> list[str]:
        """Fill in the rows of single digits and NA, all at once. Returns their IDs, and "" for others."""
        delimiter, length = self._table.delimiter, 2 * len(self.samples)
        names, places, texts = [""] * len(rows), [], []
        for place, (_, text) in enumerate(rows if self._is_plain else ()):
            cut = text.find(delimiter)
            name, values = text[:cut], text[cut:]
            if len(values) != length:
                values = values.replace("NA", ".")
            if name.startswith('"') and name.endswith('"') and len(name) > 1:
                name = name[1:-1]
            if len(values) == length and values.isascii() and name.isprintable() and '"' not in name:
                names[place] = clean(name)
                places.append(place)
                texts.append(values)
        pairs = np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(places), length)
        digits = _DIGITS[pairs[:, 1::2]]
        calls[places] = digits
        wrong = (pairs[:, ::2] != ord(delimiter)).any(axis=1) | (digits.min(axis=1) == _NO_DIGIT)
        if self._options.field == "DS":
            wrong |= digits.max(axis=1) > 2
        for index in np.flatnonzero(wrong):
            names[places[index]] = ""
        return names

    def _coded(self, line: int, cells: list[str], warnings: set[str]) -> tuple[np.ndarray, bool]:
        """A row's level codes, and whether they stand for labels."""
        table = self._table
        if self._options.field == "DS":
            dosages = table.numbers(cells, line, self.samples).clip(-10, 10).astype(np.float32)
            return round_dosages(dosages, self._options.dosage_tolerance, warnings), False
        cleaned = {cell: clean(cell) for cell in set(cells)}
        if not all(map(is_value, cleaned.values())) and not mostly_numbers(map(cleaned.__getitem__, cells)):
            labels = {cell: text for cell, text in cleaned.items() if not is_missing(text, among_labels=True)}
            return self._ranked(line, list(map(labels.get, cells))), True
        values = table.numbers(cells, line, self.samples)
        present = values[~np.isnan(values)]
        if (fractions := present[present != np.rint(present)]).size:
            raise table.error(
                line, f"{fractions[0]:g} is not a level: give --field DS to round dosages, or bin the values"
            )
        if ((present >= 0) & (present < limits.MAX_LEVELS)).all():
            return np.nan_to_num(values, nan=MISSING), False
        warnings.add(
            f"{table.name}: rows with numbers outside 0 to {limits.MAX_LEVELS - 1} are read as labels, "
            "with no BETA: if -1 or -9 means missing, write NA"
        )
        return self._ranked(line, [None if value != value else value for value in values.tolist()]), True

    def _ranked(self, line: int, labels: Sequence[str | None] | Sequence[float | None]) -> np.ndarray:
        levels = sorted({label for label in labels if label is not None})
        if len(levels) > limits.MAX_LEVELS:
            raise self._table.error(
                line, f"{len(levels)} levels, past the limit of {limits.MAX_LEVELS}: bin or merge them"
            )
        codes: dict[object, int] = {level: code for code, level in enumerate(levels)}
        return np.array([codes.get(label, MISSING) for label in labels])

    def close(self) -> None:
        self._table.file.close()


def open_predictors(
    path: str, read_options: ReadOptions, table_options: TableOptions, begun: io.RawIOBase | None = None
) -> Source:
    file = TextFile(path, table_options.encoding, begun=begun)
    try:
        if read_options.regions:
            raise MobsError(f"{file.name}: a table of predictors has no positions: drop --region and -R")
        if read_options.shard and file.size is None:
            raise MobsError(f"{file.name}: --shard reads the table twice: give a file, not a pipe")
        return Predictors(Table(file, table_options), read_options)
    except BaseException:
        file.close()
        raise

"""A table with a genotype or another predictor on each line: MatrixEQTL's, a .traw, or one with sites."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Source, Task
from mobs_cli.io.tables import plink
from mobs_cli.io.tables.cells import clean, is_missing, is_number, is_value, mostly_numbers
from mobs_cli.io.tables.headings import POSITION, key, share
from mobs_cli.io.tables.layouts import sample_columns
from mobs_cli.io.tables.levels import ChunkBuilder, single_digits
from mobs_cli.io.tables.margins import drop_summaries, rows_without_totals, settle_row_numbers
from mobs_cli.io.tables.raw import RawGenotypes, is_raw
from mobs_cli.io.tables.reader import Table, TableOptions
from mobs_cli.io.tables.sites import Site, SiteColumns, VariantPositions, describes_site, site_columns
from mobs_cli.io.tables.table_source import TRANSPOSED, TableSamples, TableSource
from mobs_cli.io.tables.text import Line, TextFile
from mobs_cli.runtime.scratch import Extent, Scratch

TASK_CHARACTERS = 16 << 20
SURVEYED_ROWS = 1024
MOST_SITE_COLUMNS = 12
_CALL = re.compile(r"[01.ACGTBHN]([/|]?[01.ACGTBN])?")
_VARIANT_ID = re.compile(r"rs\d+($|_[ACGT])|(chr)?[0-9XY]{1,2}:\d{3}|chr\w\w?_\d{3}")


def _sample_columns(table: Table) -> range:
    """Those between the ones that describe a variant, which may stand before or after them."""

    # Rows of labels have words in every column. Among numbers, a column of words is a note.
    has_numbers = all(mostly_numbers(row[-4:-1]) for row in table.first[:10])

    def describes(column: int) -> bool:
        cells = [row[column] for row in table.first]
        is_note = has_numbers and len(cells) > 2 and not any(map(is_number, cells))
        return describes_site(table.header[column], cells) or (is_note and not all(map(is_missing, cells)))

    start, stop = 1, len(table.header)
    while stop > 2 and describes(stop - 1):
        stop -= 1
    # In a run of site columns, some may have headings of their own, such as an annotation's.
    for column, word in enumerate(map(key, table.header[: min(stop - 1, MOST_SITE_COLUMNS)])):
        start = column + 1 if word == "alt" or POSITION.fullmatch(word) else start
    return sample_columns(table, start, describes)


def _refuse_other_layouts(table: Table) -> None:
    """Name the true cause for a table that has no header of samples over a variant on each line."""
    last = table.header[1:][-20:]
    if {"protlsid", "assaylsid", "qccode"} & set(map(key, table.header[:11])):
        raise MobsError(f"{table.name}: this is a HapMap table: convert it to VCF, as with TASSEL")
    are_calls = all(is_value(cell) or _CALL.fullmatch(cell) for cell in last[len(last) // 2 :])
    if are_calls and (
        2 * len(set(last)) <= len(last) > 3 or any(re.fullmatch(r"[012][.,]\d*[1-9]0*", c) for c in last)
    ):
        raise table.error(
            table.header_number,
            "values where the header should be, as in BIMBAM's files: add a line that names the samples",
        )
    if share(_VARIANT_ID, last) > 0.5:
        raise MobsError(f"{table.name}: {TRANSPOSED}")


class Predictors(TableSource):
    """The parent cuts the table into runs of lines, and workers split and code them."""

    def __init__(self, table: Table, options: ReadOptions, positions: VariantPositions | None) -> None:
        if not table.first:
            raise table.error(table.header_number, "the table has no predictors: check that it is whole")
        _refuse_other_layouts(table)
        settle_row_numbers(table)
        drop_summaries(table, 1)
        columns = _sample_columns(table)
        self._values = slice(columns.start, columns.stop)
        self._lead, self._is_plain = columns.start, table.is_plain and columns.stop == len(table.header)
        described = [*table.header[: columns.start], *table.header[columns.stop :]]
        self._columns = site_columns(table.file, described)
        self._has_tail = len(described) > self._lead
        # `bcftools query -H` heads a column `[6]NA12878:GT`.
        samples = [re.sub(r"^\[\d+\](.*):\w+$", r"\1", name) for name in table.header[self._values]]
        if self._columns.counts_ref:
            samples = plink.without_families(samples, table.file)
        table.check_names(samples, table.header_number, "sample")
        table.learn_decimal(columns)
        samples = TableSamples(samples, {cell for row in table.first for cell in row[:2]})
        super().__init__(table, samples, options, positions, self._columns.chrom is not None)

    def _sites(self, rows: Sequence[Line]) -> list[Site]:
        table, sites = self._table, []
        if self._columns == SiteColumns():  # IDs alone, which is common enough to be worth a short cut
            return [Site(cells[0]) for cells in table.leads(rows, 1)]
        for row, cells in zip(rows, table.leads(rows, self._lead), strict=True):
            if self._has_tail:
                cells += map(clean, table.cells(row)[self._values.stop :])
            try:
                sites.append(self._columns.site(cells))
            except ValueError as error:
                raise table.error(row.number, f"{error}: correct it") from None
        return sites

    def all_sites(self) -> Iterator[Site]:
        rows = rows_without_totals(self._table)
        while batch := list(islice(rows, max(1, min(SURVEYED_ROWS, 2_000_000 // len(self.samples))))):
            yield from self.placed(self._sites(batch))

    def _in_order(self, order: np.ndarray) -> Iterator[Line]:
        """These rows, counted from 0. Unless they ascend, they pass through scratch."""
        wanted = np.zeros(order.max(initial=-1) + 1, bool)
        wanted[order] = True
        rows = (
            row for is_wanted, row in zip(wanted, rows_without_totals(self._table), strict=False) if is_wanted
        )
        if (np.diff(order) > 0).all():
            yield from rows
            return
        with closing(Scratch()) as scratch:
            extents = np.fromiter(map(scratch.put, rows), np.dtype((np.int64, 2)), len(order))
            for place in np.sort(order).searchsorted(order):
                yield scratch.get(Extent(*extents[place].tolist()))

    def tasks(self) -> Iterator[Task]:
        rows = rows_without_totals(self._table) if self.order is None else self._in_order(self.order)
        most = self._options.chunk_rows(len(self.samples))
        batch: list[Line] = []
        size = 0
        for count, row in enumerate(rows, 1):
            batch.append(row)
            size += len(row.text)
            if len(batch) >= most or size >= TASK_CHARACTERS:
                yield Task(batch, self._table.file.done if self.order is None else count / len(self.order))
                batch, size = [], 0
        if batch:
            yield Task(batch, 1.0 if self._table.file.size else None)

    def decode(self, payload: Sequence[Line]) -> Chunk:
        sites = self.placed(self._sites(payload))
        kept = self.usable(sites)
        rows = [payload[place] for place in kept]
        builder = ChunkBuilder(self._table, self.samples, [sites[place] for place in kept], self._options)
        plain = rows if self._is_plain else ()
        done, digits = single_digits(plain, len(self.samples), self._table.delimiter)
        left = np.union1d(np.setdiff1d(np.arange(len(rows)), done), builder.add_digits(done, digits))
        for place in left.tolist():
            builder.add_cells(place, rows[place].number, self._table.cells(rows[place])[self._values])
        return self.finished(builder, sites)


def open_predictors(
    path: str, options: ReadOptions, table_options: TableOptions, begun: io.RawIOBase | None = None
) -> Source:
    # A pipe is copied to scratch if its sites must be surveyed before its rows are read.
    surveyed = bool(options.regions or options.gene_contigs or options.variant_positions)
    file = TextFile(path, table_options.encoding, surveyed, begun)
    try:
        if options.shard and (begun or not os.path.isfile(path)):
            raise MobsError(f"{file.name}: --shard reads the table twice: give a file, not a pipe")
        if options.field not in (None, "GT", "DS"):
            raise MobsError(f"{file.name}: a table has no {options.field}: give --field DS if it has dosages")
        table = Table(file, table_options)
        listed = options.variant_positions
        positions = VariantPositions(listed, table_options) if listed else None
        return (RawGenotypes if is_raw(table.header) else Predictors)(table, options, positions)
    except BaseException:
        file.close()
        raise

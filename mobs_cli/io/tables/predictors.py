"""Reads tables of genotypes or other predictors: MatrixEQTL's, one with sites, a .traw or a .raw."""

import io
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import MISSING, Chunk, ReadOptions, Source, Task
from mobs_cli.io.tables.cells import clean, is_missing, is_number, is_value, mostly_numbers, some
from mobs_cli.io.tables.headings import POSITION, key, share
from mobs_cli.io.tables.layouts import (
    sample_columns,
    without_families,
)
from mobs_cli.io.tables.levels import ChunkBuilder, single_digits
from mobs_cli.io.tables.margins import drop_row_numbers, drop_summaries, rows_without_totals
from mobs_cli.io.tables.reader import Table, TableOptions
from mobs_cli.io.tables.sites import (
    Site,
    SiteColumns,
    VariantPositions,
    describes_site,
    needs_order,
    site_columns,
    wanted_rows,
)
from mobs_cli.io.tables.text import Line, TextFile
from mobs_cli.runtime.scratch import Extent, Scratch

TRANSPOSED = "it has a sample on each line: transpose it, so that each line is a variant"


class TableSamples(list[str]):
    """Lists a header's samples. If the cohort is among the `row_names` instead, the table is transposed."""

    def __init__(self, samples: Sequence[str], row_names: set[str]) -> None:
        super().__init__(samples)
        self.row_names = row_names


class TableSource(ABC):
    """Serves a table as a `Source`. With no index, regions, shards and sorting cost a pass over its sites."""

    field = "table"

    def __init__(
        self,
        table: Table,
        samples: list[str],
        options: ReadOptions,
        positions: VariantPositions | None,
        has_sites: bool,
    ) -> None:
        self._table, self.samples, self._options, self._positions = table, samples, options, positions
        self._selected: np.ndarray | slice = slice(None)
        self.has_positions = has_sites or positions is not None
        self._needs_positions = bool(options.regions) or needs_order(options)
        self.contigs: list[str] = []
        self.order: np.ndarray | None = None
        """Lists the rows to deliver, counted from 0. None means all, as they come."""
        if self._needs_positions and not self.has_positions:
            if needs_order(options):
                return  # the command says what it needs them for
            raise MobsError(
                f"{table.name}: the table has no positions, so it has no regions: give --variant-positions"
            )
        if positions and not any(site.chrom for site in self.all_sites()):
            if any(site.chrom for site in positions.place([Site(name) for name in samples[:100]])):
                raise MobsError(f"{table.name}: {TRANSPOSED}")
            names = [site.id for site in islice(self.all_sites(), 4)]
            raise MobsError(
                f"{positions.name}: it places no variant of {table.name} ({some(names)}): check the IDs"
            )
        if self._needs_positions or options.shard:
            self.order, contigs = wanted_rows(self.all_sites(), options, table.name)
            # Not for shards alone, whose headers must be those of the whole run, which makes no survey.
            self.contigs = contigs if self._needs_positions else []

    @abstractmethod
    def all_sites(self) -> Iterator[Site]:
        """Yield every row's site, already `placed`."""

    @abstractmethod
    def tasks(self) -> Iterator[Task]: ...

    @abstractmethod
    def decode(self, payload: Any) -> Chunk: ...

    def select(self, samples: Sequence[str]) -> None:
        place = {name: column for column, name in enumerate(self.samples)}
        same = list(samples) == self.samples
        self._selected = slice(None) if same else np.array([place[name] for name in samples], np.intp)

    def placed(self, sites: list[Site]) -> list[Site]:
        return self._positions.place(sites) if self._positions else sites

    def usable(self, sites: Sequence[Site]) -> list[int]:
        """Return the rows to screen. One without a position stays, unless regions or genes call for one."""
        return [row for row, site in enumerate(sites) if site.chrom or not self._needs_positions]

    def finished(self, builder: ChunkBuilder, sites: Sequence[Site]) -> Chunk:
        chunk = builder.chunk(self._selected)
        if lost := len(sites) - len(chunk.calls):
            chunk.skipped["no_position"] = lost
        if self.has_positions and not all(site.chrom for site in sites):
            fate = "are skipped" if lost else "have . for CHROM"
            where = f" in {self._positions.name}" if self._positions else ""
            chunk.warnings.add(f"{self._table.name}: rows that have no position{where} {fate}")
        return chunk

    def close(self) -> None:
        self._table.file.close()


TILE_VARIANTS = 1024
HELD_CELLS = 16_000_000
_LEAD = re.compile(r"(#?FID )?#?IID (SID )?PAT MAT SEX PHENO(TYPE)? ")
_HEADING = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")  # rs1_A, or with include-alt rs1_A(/G)


def is_raw(header: Sequence[str]) -> bool:
    return bool(_LEAD.match(" ".join(header[:8]).upper()))


def _site(heading: str) -> Site:
    """Parse a .raw's heading. plink2 counts REF and names ALT in brackets, or else names only one allele."""
    if not (parts := _HEADING.fullmatch(heading)):
        return Site(heading)
    return Site(parts[1], None, 0, parts[2], parts[3], True) if parts[3] else Site(parts[1], alt=parts[2])


class RawGenotypes(TableSource):
    """Transposes PLINK's .raw, which has a sample on each line, through tiles in a scratch file."""

    def __init__(self, table: Table, options: ReadOptions, positions: VariantPositions | None) -> None:
        words = [name.lstrip("#").upper() for name in table.header[:8]]
        lead = words.index("SEX") + 2
        # `--export AD` follows each variant with a column that marks its heterozygotes.
        self._kept = np.array([c for c, name in enumerate(table.header[lead:]) if not name.endswith("_HET")])
        self._sites = [_site(table.header[lead + column]) for column in self._kept.tolist()]
        self._tiles: list[list[Extent]] = [[] for _ in range(0, len(self._sites), TILE_VARIANTS)]
        self._scratch = Scratch()
        try:
            samples = self._transpose(table, lead, words.index("IID"))
            self._sites = positions.place(self._sites) if positions else self._sites
            super().__init__(table, samples, options, positions, has_sites=False)
        except BaseException:
            self._scratch.close()
            raise

    def _transpose(self, table: Table, lead: int, ids: int) -> list[str]:
        samples, lines, names = [], [], table.header[lead:]
        table.learn_decimal(range(lead, len(table.header)))
        rows = islice(table.rows(), limits.MAX_SAMPLES + 1)
        while True:
            held = []
            for row in islice(rows, max(1, HELD_CELLS // len(names))):
                samples.append(clean(table.lead(row, lead)[ids]))
                lines.append(row.number)
                _, digits = single_digits([row] if table.is_plain else [], len(names), table.delimiter)
                if len(digits):
                    held.append(digits[0, self._kept])
                else:
                    values = table.numbers(table.cells(row)[lead:], row.number, names)[self._kept]
                    held.append(np.nan_to_num(values.clip(-10, 10), nan=MISSING).astype(np.float32))
            if not held:
                break
            block = np.array(held)  # int8 if all are hard calls, and else float32
            for number, tiles in enumerate(self._tiles):
                tile = block[:, number * TILE_VARIANTS : (number + 1) * TILE_VARIANTS]
                tiles.append(self._scratch.put(np.ascontiguousarray(tile.T)))
        table.check_names(samples, lines, "sample")
        return samples

    def all_sites(self) -> Iterator[Site]:
        return iter(self._sites)

    def tasks(self) -> Iterator[Task]:
        order = np.arange(len(self._sites)) if self.order is None else self.order
        most = min(self._options.chunk_rows(len(self.samples)), max(1, HELD_CELLS // len(self.samples)))
        for start in range(0, len(order), most):
            yield Task(order[start : start + most], min(1.0, (start + most) / len(order)))

    def decode(self, payload: np.ndarray) -> Chunk:
        sites = [self._sites[row] for row in payload.tolist()]
        rows = payload[self.usable(sites)]
        kept = [self._sites[row] for row in rows.tolist()]
        builder = ChunkBuilder(self._table, self.samples, kept, self._options)
        numbers, offsets = np.divmod(rows, TILE_VARIANTS)
        for number in np.unique(numbers).tolist():
            places = np.flatnonzero(numbers == number)
            values = np.hstack([self._scratch.get(tile)[offsets[places]] for tile in self._tiles[number]])
            left = builder.add_digits(places, values) if values.dtype == np.int8 else places
            for place, row in zip(left.tolist(), values[places.searchsorted(left)], strict=True):
                counted = np.where(row == MISSING, np.nan, row.astype(float))
                alts = 2 - counted if kept[place].counts_ref else counted
                builder.add_numbers(place, self._table.header_number, alts)
        return self.finished(builder, sites)

    def close(self) -> None:
        self._scratch.close()
        super().close()


TASK_CHARACTERS = 16 << 20
SURVEYED_ROWS = 1024
MOST_SITE_COLUMNS = 12
_CALL = re.compile(r"[01.ACGTBHN]([/|]?[01.ACGTBN])?")
_VARIANT_ID = re.compile(r"rs\d+($|_[ACGT])|(chr)?[0-9XY]{1,2}:\d{3}|chr\w\w?_\d{3}")


def _sample_columns(table: Table) -> range:
    """Return the columns between those that describe a variant, which may stand before or after them."""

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
    """Reads a table with a predictor on each line. The parent cuts it into runs, and workers code them."""

    def __init__(self, table: Table, options: ReadOptions, positions: VariantPositions | None) -> None:
        if not table.first:
            raise table.error(table.header_number, "the table has no predictors: check that it is whole")
        _refuse_other_layouts(table)
        drop_row_numbers(table)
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
            samples = without_families(samples, table.file)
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
        """Yield these rows, counted from 0. Unless they ascend, they pass through scratch."""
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

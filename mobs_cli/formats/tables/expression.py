"""Genes and their values, from an expression table in any layout."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.formats.tables import plink
from mobs_cli.formats.tables.cells import clean, is_missing, shown, some
from mobs_cli.formats.tables.gene_ids import resolve_ids, unversioned
from mobs_cli.formats.tables.headings import kind
from mobs_cli.formats.tables.layouts import Layout, find_layout, is_unnamed
from mobs_cli.formats.tables.reader import Table, TableOptions, open_table
from mobs_cli.formats.tables.text import Line

__all__ = ["Expression", "Gene", "open_expression", "read_genes", "resolve_ids"]

_UNPARSED = np.empty(0)
_STRANDS = {"+": "+", "1": "+", "+1": "+", "-": "-", "-1": "-", "\u2212": "-"}
_PLINK_CURE = "--layout plink if it is missing, or --layout samples-by-genes if it is a value"


@dataclass(frozen=True, eq=False)
class Gene:
    id: str
    values: np.ndarray
    """float64 in the table's sample order, NaN where missing. Empty in an index."""
    chrom: str | None = None
    start: int | None = None
    end: int | None = None
    """From 1, both ends included."""
    strand: str | None = None

    @property
    def anchor(self) -> int | None:
        """The transcription start site, on which a cis window centres."""
        return self.end if self.strand == "-" else self.start


def _several_genes(table: Table, genes: Sequence[str]) -> MobsError:
    return MobsError(f"{table.name}: the table has several genes ({some(genes)}): choose one with --gene")


class GenesInRows:
    """A table with a gene on each line. Only the lines that are wanted are split."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._layout, self.layout = table, layout, layout.name
        self.samples = table.header[layout.start :]
        table.check_names(self.samples, table.header_number, "sample")

    def _rows(self) -> Iterator[tuple[Line, list[str]]]:
        """Each gene's line and its cells before the values."""
        table, layout, count, last = self._table, self._layout, 0, self._table.header_number
        for row in islice(table.rows(), layout.skipped_rows, None):
            count, last = count + 1, row.number
            yield row, table.lead(row, layout.start)
        if not count:
            raise table.error(last, "the table has no genes: check that it is whole")
        if layout.gene_count not in (None, count):
            raise table.error(
                last,
                f"the GCT ends after {count} genes but declares {layout.gene_count}: "
                "copy the file again, or correct its second line",
            )

    def _position(self, row: Line, cell: str) -> int:
        # R writes 100000 as 1e+05, and pandas as 100000.0
        if not re.fullmatch(r"[0-9]{1,15}([.,]0+)?|[0-9]([.,][0-9]+)?[eE]\+0?[5-9]", cell):
            raise self._table.error(row.number, f"{shown(cell)} is not a position: give a whole number")
        return round(float(cell.replace(",", ".")))

    def _described(self, row: Line, lead: Sequence[str]) -> Gene:
        table, layout = self._table, self._layout
        if not layout.name.startswith("bed") or all(map(is_missing, lead[1:3])):
            return Gene(lead[layout.ids], _UNPARSED)
        start, end = self._position(row, lead[1]), self._position(row, lead[2])
        if end < start or not lead[0]:
            raise table.error(row.number, f"{lead[0]}:{start}-{end} is not an interval: correct it")
        strand = "." if layout.strand is None else lead[layout.strand]
        if strand not in _STRANDS and strand != "*" and not is_missing(strand):
            raise table.error(
                row.number, f"{shown(strand)} is not a strand: write +, - or ., or check --layout"
            )
        end = max(end, 1)
        return Gene(lead[layout.ids], _UNPARSED, lead[0], min(start + 1, end), end, _STRANDS.get(strand))

    def _parsed(self, row: Line, lead: Sequence[str]) -> Gene:
        values = self._table.numbers(self._table.cells(row)[self._layout.start :], row.number, self.samples)
        return replace(self._described(row, lead), values=values)

    def index(self) -> list[Gene]:
        """Every gene's ID and position, without values. Duplicate IDs are an error."""
        found = [(row.number, self._described(row, lead)) for row, lead in self._rows()]
        self._table.check_names([gene.id for _, gene in found], [line for line, _ in found], "gene")
        return [gene for _, gene in found]

    def genes(self, wanted: set[str] | None = None) -> Iterator[Gene]:
        """In file order. None means all."""
        for row, lead in self._rows():
            if wanted is None or lead[self._layout.ids] in wanted:
                yield self._parsed(row, lead)

    def pick(self, typed: Sequence[str]) -> list[Gene]:
        """The typed genes, or else the only one, in one pass."""
        table, column, wanted = self._table, self._layout.ids, set(typed)
        known: list[str] = []
        kept = []
        for row, lead in self._rows():
            known.append(gene := lead[column])
            if not typed or gene in wanted or unversioned(gene) in wanted:
                kept.append((row, lead))
            if not typed and len(known) > 3:
                break
        if not typed and len(known) > 1:
            raise _several_genes(table, known)
        ids = resolve_ids(typed, known, table.name) or known
        kept = [(row, lead) for row, lead in kept if lead[column] in ids]
        table.check_names([lead[column] for _, lead in kept], [row.number for row, _ in kept], "gene")
        if repeated := [gene for gene, count in Counter(known).items() if count > 1]:
            table.file.say(f"other genes have duplicate IDs: {some(repeated)}", logging.WARNING)
        genes = {lead[column]: self._parsed(row, lead) for row, lead in kept}
        return [genes[gene] for gene in ids]


class GenesInColumns:
    """A table with a sample on each line. Only the columns that are wanted are kept."""

    def __init__(self, table: Table, layout: Layout, guessed: bool) -> None:
        self._table, self._layout, self._guessed, self.layout = table, layout, guessed, layout.name
        is_plink = plink.id_column(table.header) is not None
        self._columns = (
            plink.value_columns(table.header, layout.ids)
            if is_plink
            else range(layout.start, len(table.header))
        )
        self._ids = [table.header[column] for column in self._columns]
        if not self._ids:
            raise table.error(table.header_number, "the table has no column of values: check --layout")

    @cached_property
    def samples(self) -> list[str]:
        return self._read([])[0]

    def _read(self, columns: Sequence[int]) -> tuple[list[str], list[Gene]]:
        table, ids = self._table, self._layout.ids
        names = [table.header[column] for column in columns]
        table.check_names(names or ["none"], table.header_number, "gene")
        samples, lines, rows = [], [], []
        for row in islice(table.rows(), limits.MAX_SAMPLES + 1):
            cells = table.cells(row) if columns else table.lead(row, ids + 1)
            samples.append(clean(cells[ids]))
            lines.append(row.number)
            rows.append(table.numbers([cells[column] for column in columns], row.number, names))
        table.check_names(samples, lines, "sample")
        values = list(np.stack(rows, axis=1))
        if self.layout == "plink":
            cure = _PLINK_CURE if self._guessed else None
            values = [plink.mask_missing(table, *gene, cure) for gene in zip(names, values, strict=True)]
        return samples, list(map(Gene, names, values))

    def _holding(self, wanted: set[str] | None) -> list[int]:
        return [c for c in self._columns if wanted is None or self._table.header[c] in wanted]

    def index(self) -> list[Gene]:
        self._table.check_names(self._ids, self._table.header_number, "gene")
        return [Gene(gene, _UNPARSED) for gene in self._ids]

    def genes(self, wanted: set[str] | None = None) -> Iterator[Gene]:
        yield from self._read(self._holding(wanted))[1]

    def pick(self, typed: Sequence[str]) -> list[Gene]:
        table = self._table
        if not typed and len(self._ids) > 1:
            raise _several_genes(table, self._ids)
        only_names = len(self._ids) == len(typed) == 1 and is_unnamed(self._ids[0])
        ids = resolve_ids(typed, self._ids, table.name) if typed and not only_names else self._ids
        self.samples, found = self._read(self._holding(set(ids)))
        doubtful = self._guessed and self.layout == "samples-by-genes" and kind(table.header[0]) != "sample"
        if doubtful and (both := [gene for gene in ids if gene in self.samples]):
            raise MobsError(
                f"{table.name}: {both[0]} names both a row and a column: "
                "give --layout genes-by-samples or samples-by-genes"
            )
        genes = {gene.id: gene for gene in found}
        return [replace(found[0], id=typed[0])] if only_names else [genes[gene] for gene in ids]


Expression = GenesInRows | GenesInColumns


def _expression(table: Table, options: TableOptions, typed: Sequence[str] = ()) -> Expression:
    layout = find_layout(table, options.layout, typed)
    if layout.genes_are_rows:
        return GenesInRows(table, layout)
    return GenesInColumns(table, layout, guessed=options.layout is None)


@contextmanager
def open_expression(path: str, options: TableOptions) -> Iterator[Expression]:
    """For many genes. It may be read several times, so a pipe is first copied to scratch."""
    with open_table(path, options, again=True) as table:
        yield _expression(table, options)


def read_genes(path: str, ids: Sequence[str], options: TableOptions) -> tuple[list[str], list[Gene]]:
    """The samples, and the genes for the typed `ids` in that order. With none, the table's only gene."""
    typed = [clean(name) for name in ids]
    with open_table(path, options) as table:
        expression = _expression(table, options, typed)
        genes = expression.pick(typed)
        table.file.say(f"read as {expression.layout}, with {len(expression.samples):,} samples")
        return expression.samples, genes

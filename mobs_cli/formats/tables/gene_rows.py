"""Expression tables with a gene on each line: BED, GCT and genes by samples."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from mobs_cli.formats.tables.cells import is_missing, shown, some
from mobs_cli.formats.tables.genes import UNPARSED, Gene, resolve_ids, several_genes, unversioned
from mobs_cli.formats.tables.layouts import Layout
from mobs_cli.formats.tables.reader import Table
from mobs_cli.formats.tables.text import Line

STRANDS = {"+": "+", "1": "+", "+1": "+", "-": "-", "-1": "-", "\u2212": "-"}


class GenesInRows:
    """Only the lines that are wanted are split."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._layout, self.layout = table, layout, layout.name
        self._values = slice(layout.values[0], layout.values[-1] + 1)
        self.samples = table.header[self._values]
        table.check_names(self.samples, table.header_number, "sample")

    def _rows(self) -> Iterator[tuple[Line, list[str]]]:
        """Each gene's line and its cells before the values."""
        table, layout, count, last = self._table, self._layout, 0, self._table.header_number
        for row in islice(table.rows(), layout.skipped_rows, None):
            count, last = count + 1, row.number
            yield row, table.lead(row, self._values.start)
        if not count:
            raise table.error(last, "the table has no genes: check that it is whole")
        if layout.gene_count not in (None, count):
            raise table.error(
                last,
                f"the GCT ends after {count} genes but declares {layout.gene_count}: "
                "copy the file again, or correct its second line",
            )

    def _position(self, row: Line, lead: Sequence[str], column: int) -> int:
        """R writes 100000 as 1e+05, pandas as 100000.0 and a spreadsheet as 100,000."""
        cell, table = lead[column], self._table
        is_plain = cell.isdecimal() and cell.isascii()
        position = (
            float(cell) if is_plain else float(table.numbers([cell], row.number, table.header[column])[0])
        )
        if not (0 <= position < 1e15 and position.is_integer()):
            raise table.error(row.number, f"{shown(cell)} is not a position: give a whole number from 0")
        return int(position)

    def _described(self, row: Line, lead: Sequence[str]) -> Gene:
        table, layout = self._table, self._layout
        if not layout.name.startswith("bed") or all(map(is_missing, lead[1:3])):
            return Gene(lead[layout.ids], UNPARSED)
        start, end = self._position(row, lead, 1), self._position(row, lead, 2)
        if end < start or not lead[0]:
            raise table.error(row.number, f"{lead[0]}:{start}-{end} is not an interval: correct it")
        strand = "." if layout.strand is None else lead[layout.strand]
        if strand not in STRANDS and strand != "*" and not is_missing(strand):
            raise table.error(
                row.number, f"{shown(strand)} is not a strand: write +, - or ., or check --layout"
            )
        end = max(end, 1)
        return Gene(lead[layout.ids], UNPARSED, lead[0], min(start + 1, end), end, STRANDS.get(strand))

    def _parsed(self, row: Line, lead: Sequence[str]) -> Gene:
        values = self._table.numbers(self._table.cells(row)[self._values], row.number, self.samples)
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
            raise several_genes(table.name, known)
        ids = resolve_ids(typed, known, table.name) or known
        kept = [(row, lead) for row, lead in kept if lead[column] in ids]
        table.check_names([lead[column] for _, lead in kept], [row.number for row, _ in kept], "gene")
        if repeated := [gene for gene, count in Counter(known).items() if count > 1]:
            table.file.say(f"other genes have duplicate IDs: {some(repeated)}", logging.WARNING)
        genes = {lead[column]: self._parsed(row, lead) for row, lead in kept}
        return [genes[gene] for gene in ids]

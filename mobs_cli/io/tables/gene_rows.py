"""Expression tables with a gene on each line: BED, GCT and genes by samples."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from mobs_cli.io.tables.cells import contig_name, is_missing, shown, some
from mobs_cli.io.tables.genes import STRANDS, UNPARSED, Gene, resolve_ids, several_genes, unversioned
from mobs_cli.io.tables.headings import GENE_NAME, is_total, key, may_be_summary, may_be_trait, summaries
from mobs_cli.io.tables.layouts import Layout
from mobs_cli.io.tables.margins import sums_up
from mobs_cli.io.tables.reader import Table
from mobs_cli.io.tables.text import Line


class GenesInRows:
    """Only the lines that are wanted are split."""

    def __init__(self, table: Table, layout: Layout, typed: Sequence[str] = ()) -> None:
        self._table, self._layout, self.layout, self.name = table, layout, layout.name, table.name
        self._typed = set(typed)
        self._values = slice(layout.values[0], layout.values[-1] + 1)
        self.samples = table.header[self._values]
        table.check_names(self.samples, table.header_number, "sample")
        # The column of names such as TP53. GTEx keeps them in a GCT's Description.
        headings = [key(name).replace("description", "symbol") for name in table.header[: self._values.start]]
        self._names = next((c for c, name in enumerate(headings) if GENE_NAME.fullmatch(name)), layout.ids)

    def _label(self, lead: Sequence[str]) -> str:
        """What tells a gene from a row such as `Total`. In a BED, whatever has a position is a gene."""
        name = lead[self._layout.ids]
        if name in self._typed or (self.layout.startswith("bed") and lead[1][:1].isdigit() and name):
            return "" if not is_total(lead[0]) or lead[0] == name else lead[0]
        return name or next(filter(None, lead), "")

    @cached_property
    def _total(self) -> tuple[np.ndarray, int]:
        """Sum the values of the rows that are surely genes, and count them."""
        total, count = np.zeros(len(self.samples)), 0
        for row, lead in self._lines():
            if not may_be_summary(self._label(lead)):
                total, count = total + np.nan_to_num(self._numbers(row)), count + 1
        return total, count

    def _is_trait(self, label: str, row: Line) -> bool:
        """Tell by its values whether a row such as `Avg_Counts` is a trait. A pipe has no second pass."""
        return may_be_trait(label) and not (
            self._table.file.size and sums_up(self._numbers(row), *self._total)
        )

    def _numbers(self, row: Line) -> np.ndarray:
        return self._table.numbers(self._table.cells(row)[self._values], row.number, self.samples)

    def _rows(self) -> Iterator[tuple[Line, list[str]]]:
        """Each gene's line and its cells before the values."""
        held: list[tuple[Line, list[str]]] = []  # what may be summaries, depending on what follows them
        any_gene = False
        for row, lead in self._lines():
            if may_be_summary(label := self._label(lead)) and not self._is_trait(label, row):
                held.append((row, lead))
                continue
            yield from self._without_summaries(held, [""]) if held else ()
            yield row, lead
            held, any_gene = [], True
        yield from self._without_summaries(held, []) if any_gene else held

    def _without_summaries(
        self, rows: list[tuple[Line, list[str]]], after: list[str]
    ) -> Iterator[tuple[Line, list[str]]]:
        labels = ["", *(self._label(lead) for _, lead in rows), *after]
        places = summaries(labels, of_genes=True)
        for place, (row, lead) in enumerate(rows, 1):
            if place in places:
                message = f"line {row.number} ({labels[place]}) is not a gene, and is left out"
                self._table.file.say(message, logging.WARNING)
            else:
                yield row, lead

    def _lines(self) -> Iterator[tuple[Line, list[str]]]:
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
            return Gene(lead[layout.ids], UNPARSED, name=lead[self._names])
        start, end = self._position(row, lead, 1), self._position(row, lead, 2)
        if end < start or not lead[0]:
            raise table.error(row.number, f"{lead[0]}:{start}-{end} is not an interval: correct it")
        strand = "." if layout.strand is None else lead[layout.strand].lower()
        if strand not in STRANDS and strand != "*" and not is_missing(strand):
            raise table.error(
                row.number, f"{shown(strand)} is not a strand: write +, - or ., or check --layout"
            )
        end = max(end, 1)
        first, name = min(start + 1, end), lead[self._names]
        return Gene(lead[layout.ids], UNPARSED, contig_name(lead[0]), first, end, STRANDS.get(strand), name)

    def _parsed(self, row: Line, lead: Sequence[str]) -> Gene:
        return replace(self._described(row, lead), values=self._numbers(row))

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
        kept, names = [], {}
        for row, lead in self._rows():
            known.append(gene := lead[column])
            names[gene] = lead[self._names]
            if not typed or not wanted.isdisjoint((gene, unversioned(gene), names[gene])):
                kept.append((row, lead))
            if not typed and len(known) > 3:
                break
        if not typed and len(known) > 1:
            raise several_genes(table.name, known)
        ids = resolve_ids(typed, known, table.name, names) or known
        kept = [(row, lead) for row, lead in kept if lead[column] in ids]
        table.check_names([lead[column] for _, lead in kept], [row.number for row, _ in kept], "gene")
        if repeated := [gene for gene, count in Counter(known).items() if count > 1]:
            table.file.say(f"other genes have duplicate IDs: {some(repeated)}", logging.WARNING)
        genes = {lead[column]: self._parsed(row, lead) for row, lead in kept}
        return [genes[gene] for gene in ids]

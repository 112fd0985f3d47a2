"""Opens expression in any layout: a table with genes in rows or in columns, a DataFrame or an AnnData."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import clean, contig_name, is_missing, is_number, shown, some
from mobs_cli.io.tables.frames import NumberedSamples, as_path, axis_names, frame_values, read_anndata
from mobs_cli.io.tables.genes import STRANDS, UNPARSED, Gene, resolve_ids, several_genes, unversioned
from mobs_cli.io.tables.headings import (
    GENE_NAME,
    is_total,
    key,
    kind,
    may_be_summary,
    may_be_trait,
    summaries,
)
from mobs_cli.io.tables.layouts import (
    Layout,
    find_layout,
    is_unnamed,
    mask_plink_missing,
)
from mobs_cli.io.tables.margins import sums_up
from mobs_cli.io.tables.reader import Table, TableOptions, open_table
from mobs_cli.io.tables.text import Input, Line, TextFile


class GenesInRows:
    """Reads a BED, a GCT or genes by samples, and splits only the lines that are wanted."""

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
        """Return the cell that tells a gene from a row such as `Total`. A BED's placed rows are all genes."""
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
        """Yield each gene's line and its cells before the values."""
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
        """Parse a position by the table's decimal mark. R writes 100000 as 1e+05, and pandas as 100000.0."""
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
        """List every gene's ID and position, without values. Duplicate IDs are an error."""
        found = [(row.number, self._described(row, lead)) for row, lead in self._rows()]
        self._table.check_names([gene.id for _, gene in found], [line for line, _ in found], "gene")
        return [gene for _, gene in found]

    def genes(self, wanted: set[str] | None = None) -> Iterator[Gene]:
        """Yield the wanted genes, or all, in the file's order."""
        for row, lead in self._rows():
            if wanted is None or lead[self._layout.ids] in wanted:
                yield self._parsed(row, lead)

    def pick(self, typed: Sequence[str]) -> list[Gene]:
        """Read the typed genes, or else the only one, in one pass."""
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


_PLINK_CURE = "--layout plink if it is missing, or --layout samples-by-genes if it is a value"


class GenesInColumns:
    """Reads samples by genes, two columns or PLINK's layout, and keeps only the columns that are wanted."""

    def __init__(self, table: Table, layout: Layout, guessed: bool) -> None:
        self._table, self._layout, self._guessed, self.layout = table, layout, guessed, layout.name
        self.name = table.name
        self._ids = [table.header[column] for column in layout.values]

    @cached_property
    def samples(self) -> list[str]:
        return self._read([])[0]

    def _read(self, columns: Sequence[int]) -> tuple[list[str], list[Gene]]:
        table, ids = self._table, self._layout.ids
        names = [table.header[column] for column in columns]
        if columns:
            table.check_names(names, table.header_number, "gene")
        samples: list[str] = []
        lines, rows, doubtful = [], [], {}
        for row in islice(table.rows(), limits.MAX_SAMPLES + 1):
            cells = table.cells(row) if columns else table.lead(row, ids + 1)
            name = clean(cells[ids]) or next(filter(may_be_summary, map(clean, cells[:ids])), "")
            values = [cells[column] for column in columns]
            if may_be_summary(name):  # its cells may be anything, so they wait
                doubtful[len(samples)], values = values, [""] * len(values)
            samples.append(name)
            lines.append(row.number)
            rows.append(table.numbers(values, row.number, names))
        left_out = summaries(samples)
        for place in doubtful.keys() - left_out:
            rows[place] = table.numbers(doubtful[place], lines[place], names)
        for place in reversed(left_out):
            message = f"line {lines[place]} ({samples[place]}) is not a sample, and is left out"
            table.file.say(message, logging.WARNING)
            del samples[place], lines[place], rows[place]
        table.check_names(samples, lines, "sample")
        genes = list(np.stack(rows, axis=1))
        if self.layout == "plink":
            cure = _PLINK_CURE if self._guessed else None
            genes = [mask_plink_missing(table.file, *gene, cure) for gene in zip(names, genes, strict=True)]
        return samples, list(map(Gene, names, genes))

    def _holding(self, wanted: set[str] | None) -> list[int]:
        return [c for c in self._layout.values if wanted is None or self._table.header[c] in wanted]

    def index(self) -> list[Gene]:
        self._table.check_names(self._ids, self._table.header_number, "gene")
        return [Gene(gene, UNPARSED) for gene in self._ids]

    def genes(self, wanted: set[str] | None = None) -> Iterator[Gene]:
        yield from self._read(self._holding(wanted))[1]

    def pick(self, typed: Sequence[str]) -> list[Gene]:
        table = self._table
        if not typed and len(self._ids) > 1:
            raise several_genes(table.name, self._ids)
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


class GenesInMemory:
    """Serves a genes x samples DataFrame as a file's reader would. `annotation` is an AnnData's `var`."""

    def __init__(self, frame: Any, name: str, annotation: Any = None) -> None:
        if not hasattr(frame, "columns") or frame.empty:
            raise MobsError(f"{name} must be a pandas DataFrame of genes x samples, an AnnData or a path")
        source, self.name, self.annotation = Input(name), name, annotation
        self.layout = "genes-by-samples" if annotation is None else "AnnData"
        self.samples = axis_names(frame.columns) or NumberedSamples(frame.shape[1])
        self._ids = [str(gene) for gene in frame.index]
        source.check_names(self.samples, None, "sample")
        source.check_names(self._ids, None, "gene")
        self._values = frame_values(frame, source)
        if (infinite := np.isinf(self._values)).any():
            row, column = np.argwhere(infinite)[0]
            raise MobsError(
                f"{name}: gene {self._ids[row]}, sample {self.samples[column]} is infinite: "
                "correct it (a log of zero?), or make it NaN"
            )

    def index(self) -> list[Gene]:
        return [Gene(gene, UNPARSED) for gene in self._ids]

    def genes(self, wanted: set[str] | None = None) -> Iterator[Gene]:
        for gene, values in zip(self._ids, self._values, strict=True):
            if wanted is None or gene in wanted:
                yield Gene(gene, np.array(values))

    def pick(self, typed: Sequence[str]) -> list[Gene]:
        if not typed and len(self._ids) > 1:
            raise several_genes(self.name, self._ids)
        ids = resolve_ids(typed, self._ids, self.name) or self._ids
        genes = {gene.id: gene for gene in self.genes(set(ids))}
        return [genes[gene] for gene in ids]


Expression = GenesInRows | GenesInColumns | GenesInMemory


def _table_reader(table: Table, options: TableOptions, typed: Sequence[str]) -> GenesInRows | GenesInColumns:
    typed = [clean(name) for name in typed]
    layout = find_layout(table, options.layout, typed)
    if layout.genes_are_rows:
        return GenesInRows(table, layout, typed)
    return GenesInColumns(table, layout, guessed=options.layout is None)


@contextmanager
def open_expression(
    source: Any, options: TableOptions, typed: Sequence[str] = (), again: bool = True
) -> Iterator[Expression]:
    """Open a path, a genes x samples DataFrame, or an AnnData of donors x genes.

    With `again` it may be read several times, so a pipe is first copied to scratch. `typed` are genes that
    the user named, which help to tell which way round a plain matrix is.
    """
    path = as_path(source)
    if hasattr(source, "var_names") or (path and path.lower().endswith(".h5ad")):
        if options.layout:
            raise MobsError(f"{path or 'expression'}: an AnnData is always donors x genes: drop --layout")
        frame, annotation = read_anndata(source, path or "expression")
        yield GenesInMemory(frame, path or "expression", annotation)
    elif path is None:
        yield GenesInMemory(source, "expression")
    else:
        with open_table(path, options, again) as table:
            yield _table_reader(table, options, typed)


WORD = 2.0**700
"""Carries words through the layouts' readers, which take floats: the nth word is n times this."""


class _TableWithWords(Table):
    def __init__(self, file: TextFile, options: TableOptions) -> None:
        super().__init__(file, options)
        self.words = {"": 0}

    def numbers(
        self, cells: Sequence[str], lines: Sequence[int] | int, names: Sequence[str] | str
    ) -> np.ndarray:
        texts = [clean(cell) for cell in cells]
        words = ["" if is_number(text) or is_missing(text, among_labels=True) else text for text in texts]
        values = super().numbers(
            ["" if word else text for word, text in zip(words, texts, strict=True)], lines, names
        )
        codes = np.array([self.words.setdefault(word, len(self.words)) for word in words])
        return np.where(codes, codes * WORD, np.minimum(values, WORD / 2))


def read_labelled(
    path: str, typed: Sequence[str], options: TableOptions
) -> tuple[list[str], list[Gene], list[np.ndarray], str]:
    """Return the samples, the genes, each gene's words, and the layout.

    A cell that is a word is NaN among the gene's values, and any other cell is empty among its words.
    """
    with closing(TextFile(path, options.encoding)) as file:
        table, typed = _TableWithWords(file, options), [clean(name) for name in typed]
        expression = _table_reader(table, options, typed)
        genes, known = expression.pick(typed), np.array(list(table.words))
        words = [
            known[np.where(gene.values >= WORD, gene.values / WORD, 0).astype(np.intp)] for gene in genes
        ]
        genes = [replace(gene, values=np.where(gene.values >= WORD, np.nan, gene.values)) for gene in genes]
        return expression.samples, genes, words, expression.layout

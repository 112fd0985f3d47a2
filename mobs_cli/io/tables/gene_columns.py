"""Expression tables with a sample on each line: samples by genes, two columns and PLINK."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables import plink
from mobs_cli.io.tables.cells import clean
from mobs_cli.io.tables.genes import UNPARSED, Gene, resolve_ids, several_genes
from mobs_cli.io.tables.headings import kind, may_be_summary, summaries
from mobs_cli.io.tables.layouts import Layout, is_unnamed
from mobs_cli.io.tables.reader import Table

_PLINK_CURE = "--layout plink if it is missing, or --layout samples-by-genes if it is a value"


class GenesInColumns:
    """Only the columns that are wanted are kept."""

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
            genes = [plink.mask_missing(table.file, *gene, cure) for gene in zip(names, genes, strict=True)]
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

"""Genes and traits whose cells may be words, from a table in any layout of the expression."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from mobs_cli.io.tables.cells import clean, is_missing, is_number
from mobs_cli.io.tables.gene_columns import GenesInColumns
from mobs_cli.io.tables.gene_rows import GenesInRows
from mobs_cli.io.tables.genes import Gene
from mobs_cli.io.tables.layouts import find_layout
from mobs_cli.io.tables.reader import Table, TableOptions
from mobs_cli.io.tables.text import TextFile

WORD = 2.0**700
"""The readers of the layouts carry floats, so the nth word travels through them as n times this."""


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
    """The samples, the genes, each gene's words, and the layout.

    A cell that is a word is NaN among the gene's values, and any other cell is empty among its words.
    """
    with closing(TextFile(path, options.encoding)) as file:
        table, typed = _TableWithWords(file, options), [clean(name) for name in typed]
        layout = find_layout(table, options.layout, typed)
        expression = (
            GenesInRows(table, layout, typed)
            if layout.genes_are_rows
            else GenesInColumns(table, layout, guessed=options.layout is None)
        )
        genes, known = expression.pick(typed), np.array(list(table.words))
        words = [
            known[np.where(gene.values >= WORD, gene.values / WORD, 0).astype(np.intp)] for gene in genes
        ]
        genes = [replace(gene, values=np.where(gene.values >= WORD, np.nan, gene.values)) for gene in genes]
        return expression.samples, genes, words, layout.name

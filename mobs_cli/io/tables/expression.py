"""Genes and their values, from an expression table in any layout."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mobs_cli.io.tables.cells import clean
from mobs_cli.io.tables.gene_columns import GenesInColumns
from mobs_cli.io.tables.gene_rows import GenesInRows
from mobs_cli.io.tables.genes import Gene, resolve_ids
from mobs_cli.io.tables.layouts import find_layout
from mobs_cli.io.tables.reader import TableOptions, open_table

__all__ = ["Expression", "Gene", "open_expression", "read_genes", "resolve_ids"]

Expression = GenesInRows | GenesInColumns


@contextmanager
def open_expression(
    path: str, options: TableOptions, typed: Sequence[str] = (), again: bool = True
) -> Iterator[Expression]:
    """With `again` it may be read several times, so a pipe is first copied to scratch.

    `typed` are genes that the user named, which help to tell which way round a plain matrix is.
    """
    with open_table(path, options, again) as table:
        typed = [clean(name) for name in typed]
        layout = find_layout(table, options.layout, typed)
        if layout.genes_are_rows:
            yield GenesInRows(table, layout, typed)
        else:
            yield GenesInColumns(table, layout, guessed=options.layout is None)


def read_genes(path: str, ids: Sequence[str], options: TableOptions) -> tuple[list[str], list[Gene]]:
    """The samples, and the genes for the typed `ids` in that order. With none, the table's only gene."""
    with open_expression(path, options, ids, again=False) as expression:
        genes = expression.pick([clean(name) for name in ids])
        return expression.samples, genes

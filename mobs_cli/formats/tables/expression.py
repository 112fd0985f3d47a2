"""Genes and their values, from an expression table in any layout."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mobs_cli.formats.tables.cells import clean
from mobs_cli.formats.tables.gene_columns import GenesInColumns
from mobs_cli.formats.tables.gene_rows import GenesInRows
from mobs_cli.formats.tables.genes import Gene, resolve_ids
from mobs_cli.formats.tables.layouts import find_layout
from mobs_cli.formats.tables.reader import Table, TableOptions, open_table

__all__ = ["Expression", "Gene", "open_expression", "read_genes", "resolve_ids"]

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

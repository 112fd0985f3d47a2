"""Opens expression in any layout: a file, a DataFrame or an AnnData."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import clean
from mobs_cli.io.tables.frames import NumberedSamples, as_path, axis_names, frame_values, read_anndata
from mobs_cli.io.tables.gene_columns import GenesInColumns
from mobs_cli.io.tables.gene_rows import GenesInRows
from mobs_cli.io.tables.genes import UNPARSED, Gene, resolve_ids, several_genes
from mobs_cli.io.tables.layouts import find_layout
from mobs_cli.io.tables.reader import TableOptions, open_table
from mobs_cli.io.tables.text import Input

__all__ = ["Expression", "Gene", "open_expression", "read_genes", "resolve_ids"]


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
            typed = [clean(name) for name in typed]
            layout = find_layout(table, options.layout, typed)
            if layout.genes_are_rows:
                yield GenesInRows(table, layout, typed)
            else:
                yield GenesInColumns(table, layout, guessed=options.layout is None)


def read_genes(path: str, ids: Sequence[str], options: TableOptions) -> tuple[list[str], list[Gene]]:
    """Return the samples, and the genes for the typed `ids` in that order, or else the table's only gene."""
    with open_expression(path, options, ids, again=False) as expression:
        genes = expression.pick([clean(name) for name in ids])
        return expression.samples, genes

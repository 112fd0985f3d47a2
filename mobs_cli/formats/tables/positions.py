"""`--positions`: where the genes lie, for expression tables that don't say."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from mobs_cli.errors import MobsError
from mobs_cli.formats.tables.cells import clean, is_missing, shown, some
from mobs_cli.formats.tables.gene_rows import STRANDS
from mobs_cli.formats.tables.genes import Gene, unversioned
from mobs_cli.formats.tables.header import trimmed
from mobs_cli.formats.tables.reader import Delimited, TableOptions
from mobs_cli.formats.tables.text import TextFile

FORMS = "give a BED with IDs in column 4, or the columns GENE CHROM START [END] [STRAND]"
_NUMBER = re.compile(r"[0-9]{1,15}([.,]00?)?|[0-9]([.,][0-9]+)?[eE]\+0?[0-9]")  # 5.000 may be 5000
_ID_COLUMNS = {"gene-first": 0, "bed": 3}

Row = tuple[int, list[str]]


def _number(cell: str) -> int:
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"{shown(cell)} is not a position")
    return round(float(cell.replace(",", ".")))


def _place(gene: Gene, cells: list[str], form: str) -> Gene:
    """BED counts starts from 0, and the other form from 1."""
    if form == "bed":
        chrom, first, last = cells[:3]
        rest = cells[5:6]
    else:
        chrom, first, *rest = [*cells[1:5], ""] if len(cells) > 1 else ["", ""]
        last = first if rest[:1] in ([], [""], ["+"], ["-"], ["."]) else rest.pop(0)
    if is_missing(first) and len(cells) > 2:
        return gene
    start, end = _number(first), _number(last)
    if end < start or not chrom:
        raise ValueError(f"{chrom}:{start}-{end} is not an interval")
    end = max(end, 1)
    start = min(max(start + (form == "bed"), 1), end)
    return replace(gene, chrom=chrom, start=start, end=end, strand=STRANDS.get(rest[0]) if rest else None)


def _matching(genes: Sequence[Gene], rows: Sequence[Row], column: int) -> dict[str, list[Row]]:
    """Each gene's rows: by its whole ID, or else without the version."""
    exact: dict[str, list[Row]] = {}
    loose: dict[str, list[Row]] = {}
    for line, cells in rows:
        if len(cells) > column:
            exact.setdefault(cells[column], []).append((line, cells))
            loose.setdefault(unversioned(cells[column]), []).append((line, cells))
    found = {}
    for gene in genes:
        stem = unversioned(gene.id)
        # AC0123.1 and AC0123.2 are two genes, but an Ensembl ID's suffix is only a version.
        inexact = loose if stem == gene.id or stem.startswith("ENS") else exact
        if matches := exact.get(gene.id) or inexact.get(stem):
            found[gene.id] = matches
    return found


def place_genes(genes: Sequence[Gene], path: str, options: TableOptions) -> list[Gene]:
    """The genes with the file's positions in place of their own. Those that it lacks have none."""
    with closing(TextFile(path, options.encoding)) as file:
        table = Delimited(file, options)
        rows = [
            (line.number, trimmed([clean(cell) for cell in table.split(line, 6)[:6]]))
            for line in table.lines()
        ]
    by_form = {form: _matching(genes, rows, column) for form, column in _ID_COLUMNS.items()}
    form = max(by_form, key=lambda name: len(by_form[name]))
    if not by_form[form]:
        raise MobsError(f"{table.name}: it names none of the genes ({some([g.id for g in genes])}): {FORMS}")
    placed = []
    for gene in genes:
        found = bare = replace(gene, chrom=None, start=None, end=None, strand=None)
        for line, cells in by_form[form].get(gene.id, []):
            try:
                again = _place(bare, cells, form)
            except ValueError as error:
                raise table.error(line, f"{error}: {FORMS}") from error
            if found is not bare and (found.chrom, found.anchor) != (again.chrom, again.anchor):
                raise table.error(line, f"gene {gene.id} has a second position: keep one")
            found = again
        placed.append(found)
    return placed

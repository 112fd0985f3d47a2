"""Reads `--positions`, which says where the genes lie and what they are called."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.annotation import GTF_HEADER, NumberedCells, parse_position, read_annotation
from mobs_cli.io.tables.cells import contig_name, is_missing, shown, some
from mobs_cli.io.tables.expression import Expression, GenesInMemory
from mobs_cli.io.tables.frames import as_frame, as_path, frame_rows
from mobs_cli.io.tables.genes import STRANDS, Gene, select_genes, unversioned
from mobs_cli.io.tables.headings import GENE_NAME, POSITION, key, kind
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.tables.text import Input, TextFile

FORMS = "give a GTF, a BED with IDs in column 4, or the columns GENE CHROM START [END] [STRAND]"
_TSS = re.compile("tss(pos|position|bp)?|transcriptionstartsite(tss)?")
_VERSIONED = re.compile(r"((gene|transcript|rna)[:-])?(ENS|[NX][MR]_)")
# MatrixEQTL's two spellings, and plain English
_OTHER_NAMES = {"left": "start", "s1": "start", "from": "start", "right": "end", "s2": "end", "to": "end"}


@dataclass(frozen=True)
class _Columns:
    chrom: int
    start: int
    end: int | None = None
    strand: int | None = None
    tss: int | None = None
    """Gives the column of the transcription start, where the file has it besides the gene's ends."""
    name: int | None = None
    from_zero: bool = False


def _cell(cells: Sequence[str], column: int | None) -> str:
    return cells[column] if column is not None and column < len(cells) else ""


def _role(heading: str) -> str | None:
    word = key(heading)
    if _TSS.fullmatch(word) or POSITION.fullmatch(word):
        return "tss"
    return "name" if GENE_NAME.fullmatch(word) else _OTHER_NAMES.get(word) or kind(heading)


def _strand_column(rows: Sequence[NumberedCells], columns: range) -> int | None:
    """Find the first column that holds nothing but strands. A column of 1s alone might be anything."""
    for column in columns:
        found = {cell for _, cells in rows if not is_missing(cell := _cell(cells, column))} - {"*"}
        if found - {"1"} and found <= STRANDS.keys() - {"f", "r"}:
            return column
    return None


def _columns(file: Input, header: list[str], rows: Sequence[NumberedCells], ids: int) -> _Columns:
    """Find the columns by their headings, or else as in a BED or as GENE CHROM START [END]."""
    # The first of each kind, but a gene's ends before a transcript's.
    ranked = sorted(range(len(header)), key=lambda column: key(header[column]).startswith("transcript"))
    named = {_role(header[column]): column for column in reversed(ranked)}
    width = max(len(cells) for _, cells in rows)
    strand = named.get("strand", _strand_column(rows, range(2, width)))
    if "chrom" in named and (start := named.get("start", named.get("tss"))) is not None:
        first = key(header[named["chrom"]])
        like_bed = (named["chrom"], start, named.get("end")) == (ids - 3, ids - 2, ids - 1)
        from_zero = header is not GTF_HEADER and (
            header[start] in ("chromStart", "txStart")  # UCSC's
            or (like_bed and first in ("chr", "chrom", "chromosome", "contig"))
        )
        tss = named.get("tss") if "start" in named else None
        end = named.get("end") if "start" in named else None
        return _Columns(named["chrom"], start, end, strand, tss, named.get("name"), from_zero)
    if ids == 3:
        found = _Columns(0, 1, 2, strand, from_zero=True)
    else:
        rest = [column for column in range(ids + 1, ids + 5) if column != strand]
        has_end = any(_cell(cells, rest[2])[:1].isdigit() for _, cells in rows)
        if strand is None and {_cell(cells, rest[2]) for _, cells in rows} == {"1"}:
            strand, has_end = rest[2], False
        found = _Columns(rest[0], rest[1], rest[2] if has_end else None, strand)
    taken = {"chrom": found.chrom, "start": found.start, "end": found.end}
    if any(_role(_cell(header, column)) not in (None, role) for role, column in taken.items()):
        raise MobsError(
            f"{file.name}: its header ({some(header, 8)}) does not say where the genes lie: "
            "call the columns chrom, start, end and strand"
        )
    if header:
        readings = (f"{shown(_cell(header, c))} as the {role}" for role, c in taken.items() if c is not None)
        file.say(f"unknown headings, so it reads {', '.join(readings)}", logging.WARNING)
    return found


def _place(gene: Gene, cells: list[str], columns: _Columns) -> Gene:
    """Return the gene where this row puts it, or raise ValueError."""
    chrom, first, text = (_cell(cells, c) for c in (columns.chrom, columns.start, columns.strand))
    if is_missing(first) and (len(cells) > columns.start or is_missing(chrom)):
        return gene
    strand = STRANDS.get(text.lower())
    if strand is None and not is_missing(text) and text not in ("*", "0"):
        raise ValueError(f"{shown(text)} is not a strand (give + or -)")
    start = parse_position(first)
    end = start if columns.end is None else parse_position(_cell(cells, columns.end))
    if end < start and not columns.from_zero and strand != "+":  # from 5' to 3', as SGD has them
        start, end, strand = end, start, "-"
    if end < start or is_missing(chrom):
        raise ValueError(f"{chrom}:{start}-{end} is not an interval")
    start += columns.from_zero and (columns.end is None or start < end)
    if not is_missing(tss := _cell(cells, columns.tss)):
        start = end = parse_position(tss)
    return replace(gene, chrom=contig_name(chrom), start=max(start, 1), end=max(end, start, 1), strand=strand)


def _matching(
    genes: Sequence[Gene], rows: Sequence[NumberedCells], column: int
) -> dict[str, list[NumberedCells]]:
    """Find each gene's rows: by its whole ID, or else without the version."""
    exact: dict[str, list[NumberedCells]] = defaultdict(list)
    loose: dict[str, list[NumberedCells]] = defaultdict(list)
    for row in rows:
        exact[name := _cell(row[1], column)].append(row)
        loose[unversioned(name)].append(row)
    found = {}
    for gene in genes:
        stem = unversioned(gene.id)
        # AC0123.1 and AC0123.2 are two genes, but an Ensembl or RefSeq ID's suffix is only a version.
        inexact = loose if stem == gene.id or _VERSIONED.match(stem) else exact
        if matches := exact.get(gene.id) or inexact.get(stem):
            found[gene.id] = matches
    return found


def _id_column(genes: Sequence[Gene], header: list[str], rows: Sequence[NumberedCells]) -> int:
    """Find the column that names most genes. With numeric IDs, contigs and row numbers may name some too."""
    stems = {unversioned(gene.id) for gene in genes}
    columns = [c for c, name in enumerate(header) if _role(name) not in ("chrom", "start", "end", "tss")]
    if header and not header[0] and all(cells[0].isdecimal() for _, cells in rows):
        columns = [c for c in columns if _role(header[c]) in ("gene", "id", "name")] or columns

    def named(column: int) -> int:
        return len(stems.intersection(unversioned(_cell(cells, column)) for _, cells in rows))

    return max(columns or (0, 3), key=named)


def _is_copy(gene: Gene) -> bool:
    """Tell whether this is a gene's repeat on Y's pseudo-autosomal part, a patch or another haplotype."""
    return bool(
        re.fullmatch(
            r"(?i)(chr)?Y|(NC_000024|N[TW]_).*|.*_(alt|fix|hap\d*|patch)|(CHR_)?(HSCHR|HG\d).*",
            gene.chrom or "",
        )
    )


class GenePositions:
    """Holds the rows of `--positions` for each gene of a table, and checks only those that are asked for."""

    def __init__(self, genes: Sequence[Gene], source: Any, options: TableOptions) -> None:
        self._file: Input
        if path := as_path(source):
            with closing(TextFile(path, options.encoding, again=True)) as file:
                header, unread = read_annotation(file, options)
                self._file, rows = file, list(unread)
        else:
            frame, self._file = as_frame(source, "positions"), Input("positions")
            header, rows = [str(frame.index.name or ""), *map(str, frame.columns)], list(frame_rows(frame))
        ids = _id_column(genes, header, rows)
        self._rows = _matching(genes, rows, ids)
        if not self._rows:
            raise MobsError(
                f"{self._file.name}: it names none of the genes ({some([g.id for g in genes])}): {FORMS}"
            )
        self._columns = _columns(
            self._file, header, [row for found in self._rows.values() for row in found], ids
        )
        if not path:  # a DataFrame is no BED, whatever the order of its columns
            self._columns = replace(self._columns, from_zero=False)
        self._is_gtf = header is GTF_HEADER

    def name(self, gene: Gene) -> Gene:
        names = (_cell(cells, self._columns.name) for _, cells in self._rows.get(gene.id, ()))
        return replace(gene, name=next((name for name in names if not is_missing(name)), gene.name))

    def _places(self, gene: Gene, columns: _Columns) -> list[tuple[int, Gene]]:
        """Return the gene's distinct places, each with its line."""
        found: dict[tuple[str, int | None], tuple[int, Gene]] = {}
        for line, cells in self._rows.get(gene.id, ()):
            try:
                placed = _place(gene, cells, columns)
            except ValueError as error:
                raise self._file.error(line, f"{error}: {FORMS}") from error
            if placed.chrom:
                found.setdefault((placed.chrom, placed.anchor), (line, placed))
        return sorted(
            [one for one in found.values() if not _is_copy(one[1])] or found.values(), key=itemgetter(0)
        )

    def place(self, genes: Sequence[Gene]) -> list[Gene]:
        """Give the genes the file's positions in place of any they had. Those that it lacks get none."""
        placed, doubtful = [], []
        for gene in genes:
            bare = replace(self.name(gene), chrom=None, start=None, end=None, strand=None)
            found = self._places(bare, self._columns)
            if len(found) > 1 and self._columns.tss is not None:  # BioMart's has one for each transcript
                found = self._places(bare, replace(self._columns, tss=None))
            if len(found) > 1 and not self._is_gtf:
                raise self._file.error(found[1][0], f"gene {gene.id} has a second position: keep one")
            doubtful += [gene.id] * (len(found) > 1)
            placed.append(found[0][1] if len(found) == 1 else bare)
        if doubtful:
            self._file.say(
                f"{len(doubtful)} genes lie in several places, and get no position: {some(doubtful)}",
                logging.WARNING,
            )
        if self._columns.strand is None and any(gene.strand for gene in placed):
            self._file.say("a start that is after the end is read as the - strand")
        return placed


def chosen_genes(
    expression: Expression, typed: Sequence[str], source: Any, options: TableOptions
) -> list[Gene]:
    """Return the genes that `typed` gives by ID or name, or all, in the table's order and without values.

    `source` is the path of their positions, a DataFrame whose positions count from 1, or None.
    """
    genes = expression.index()
    if source is None and isinstance(expression, GenesInMemory) and expression.annotation is not None:
        roles = {_role(str(heading)) for heading in expression.annotation.columns}
        source = expression.annotation if "chrom" in roles and roles & {"start", "tss"} else None
    if source is None or as_path(source) == "":
        return select_genes(genes, typed, expression.name)
    positions = GenePositions(genes, source, options)
    return positions.place(select_genes([positions.name(gene) for gene in genes], typed, expression.name))

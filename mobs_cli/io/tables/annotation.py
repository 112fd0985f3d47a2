"""Files that say where genes or variants lie, as rows of cells under a header: tables, GTF and GFF3."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from urllib.parse import unquote

from mobs_cli.io.tables.cells import clean, is_value, shown
from mobs_cli.io.tables.header import trimmed
from mobs_cli.io.tables.headings import IDENTIFYING, kind
from mobs_cli.io.tables.reader import Delimited, TableOptions
from mobs_cli.io.tables.text import TextFile

NumberedCells = tuple[int, list[str]]

TITLE_LINES = 8
GTF_HEADER = ["gene_id", "gene_name", "chrom", "start", "end", "strand"]
_RECORD = re.compile(r"([^\t]+)\t[^\t]*\t([^\t]+)\t(\d{1,15})\t(\d{1,15})\t[^\t]*\t([-+.?])\t[012.]\t(.*)")
_GTF_GENE = re.compile(r'\bgene_id "*([^";]*)')
_GTF_ATTRIBUTE = re.compile(r'(\w+) +"*([^";]*)')
_GFF_ATTRIBUTE = re.compile(r"(\w+)=([^;]*)")
_WHOLE = re.compile(r"[0-9]{1,15}([.,]00?)?|[0-9]([.,][0-9]+)?[eE]\+?[01]?[0-9]")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,.' \xa0\u2019\u202f])[0-9]{3}(\1[0-9]{3}){0,3}")


def parse_position(cell: str) -> int:
    """R writes 100000 as 1e+05, pandas as 100000.0 and a spreadsheet as 100,000. Raises ValueError."""
    if cell.isascii() and cell.isdecimal() and len(cell) < 16:
        return int(cell)
    if _WHOLE.fullmatch(cell) and abs((number := float(cell.replace(",", "."))) - round(number)) < 1e-3:
        return round(number)
    if _GROUPED.fullmatch(cell) and not re.fullmatch(r"\d+\.\d+", cell):  # 5.000 may be megabases
        return int(re.sub(r"\D", "", cell))
    raise ValueError(f"{shown(cell)} is not a position in base pairs")


@dataclass
class _Feature:
    line: int
    name: str
    start: int
    end: int
    strand: str
    whole: bool
    """Whether it has a record of its own. If not, it spans its parts, as in UCSC's files of exons."""


def _identities(feature: str, attributes: str) -> Iterator[tuple[str, str, bool]]:
    """The ID and name of each gene or transcript that a record belongs to, and whether it is all of it."""
    is_gene, is_transcript = feature.endswith("gene"), feature.endswith(("transcript", "RNA"))
    if match := _GTF_GENE.search(attributes):
        # Most records are exons of a gene that is already known, so the rest is parsed only on need.
        has_name = is_gene or is_transcript
        found = dict(_GTF_ATTRIBUTE.findall(attributes)) if has_name else {}
        yield match[1], found.get("gene_name") or found.get("gene", ""), is_gene
        if is_transcript and found.get("transcript_id") not in (None, "", match[1]):
            yield found["transcript_id"], "", True
    elif is_gene or is_transcript:
        found = {name: unquote(value.strip()) for name, value in _GFF_ATTRIBUTE.findall(attributes)}
        # Ensembl and RefSeq put `gene:` or `gene-` before the ID.
        own = re.sub(r"^(gene|transcript|rna)[:-]", "", found.get("ID", ""))
        name = found.get("gene_name") or found.get("gene") or found.get("Name", "")
        yield own or name, name if is_gene else "", True


def _features(file: TextFile) -> Iterator[NumberedCells]:
    """The genes and transcripts of a GTF or GFF3, under `GTF_HEADER`."""
    found: dict[tuple[str, str], _Feature] = {}
    for number, text in file.lines():
        if text.startswith(("##FASTA", ">")):
            break
        if text.startswith(("#", "track ", "browser ")) or not text.strip():
            continue
        if not (record := _RECORD.match(text)):
            raise file.error(number, "this is not a GTF or GFF3 record: check that the file is whole")
        chrom, feature, first, last, strand, attributes = record.groups()
        for name, symbol, whole in _identities(feature, attributes):
            known = found.get((name, chrom))
            if known is None or (whole and not known.whole):
                if not symbol and not whole:
                    symbol = dict(_GTF_ATTRIBUTE.findall(attributes)).get("gene_name", "")
                found[name, chrom] = _Feature(number, symbol, int(first), int(last), strand, whole)
            elif whole:  # a second place on one contig, which the caller refuses if it wants this gene
                yield number, [name, symbol, chrom, first, last, strand]
            elif not known.whole:
                known.start, known.end = min(known.start, int(first)), max(known.end, int(last))
    for (name, chrom), one in found.items():
        yield one.line, [name, one.name, chrom, str(one.start), str(one.end), one.strand]


def is_gtf(file: TextFile) -> bool:
    records = (line.text for line in file.lines() if line.text.strip() and not line.text.startswith("#"))
    return any(map(_RECORD.match, islice(records, 3)))


def read_annotation(file: TextFile, options: TableOptions) -> tuple[list[str], Iterator[NumberedCells]]:
    """The header, which is empty if there is none, and the rows. `file` must be open for several passes."""
    if is_gtf(file):
        return GTF_HEADER, _features(file)
    table = Delimited(file, options)
    rows = (
        (line.number, [clean(cell) for cell in table.split(line)])
        for line in table.lines()
        if not line.text.startswith(("##", "#!", "track ", "browser "))
    )
    top = list(islice(rows, TITLE_LINES + 3))

    def is_data(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 1 and any(cell[:1].isdigit() and is_value(cell) for cell in cells[1:])

    start = next((place for place, (_, cells) in enumerate(top) if is_data(cells)), None)
    if start is None:  # the caller names the fault, in the row where it is
        start = int(any(kind(cell) == "chrom" for cell in top[0][1])) if top else 0
    above = [trimmed(cells) for _, cells in top[:start] if sum(map(bool, cells)) > 2]
    named = [cells for cells in above if any(kind(cell) in IDENTIFYING for cell in cells)]
    header = (named or [cells for cells in above if len(cells) == len(trimmed(top[start][1]))] or [[]])[-1]
    if header and {len(trimmed(cells)) for _, cells in top[start:] if is_data(cells)} == {len(header) + 1}:
        header = ["", *header]  # R leaves its row names without a heading
    body = chain(top[start:], rows)
    return header, (row for row in body if not row[1][0].startswith("#") and trimmed(row[1]) != header)

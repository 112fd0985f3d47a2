"""Reads files that say where genes or variants lie, as rows of cells under a header: tables, GTF and GFF3."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from urllib.parse import unquote

from mobs_cli.io.tables.cells import clean, is_value, shown
from mobs_cli.io.tables.dialect import trimmed
from mobs_cli.io.tables.headings import IDENTIFYING, kind
from mobs_cli.io.tables.reader import Delimited, TableOptions
from mobs_cli.io.tables.text import TextFile

NumberedCells = tuple[int, list[str]]

TITLE_LINES = 8
GTF_HEADER = ["gene_id", "gene_name", "ID", "attribute", "Entrez", "chrom", "start", "end", "strand"]
"""Heads a gene's or transcript's row. An expression table may use any of its first five columns."""
COPIES_APART = 100_000  # transcripts of one gene that lie further apart are separate copies of it
_RECORD = re.compile(r"([^\t]+)\t[^\t]*\t([^\t]+)\t(\d{1,15})\t(\d{1,15})\t[^\t]*\t([-+.?])\t[012.]\t(.*)")
# A pattern that starts with its word, and looks behind only then, is found several times faster.
_GTF_GENE = re.compile(r'gene_id(?<!\wgene_id) "*([^";]*)')
_GTF_TRANSCRIPT = re.compile(r'transcript_id(?<!\wtranscript_id) "*([^";]*)')
_GTF_ATTRIBUTE = re.compile(r'(\w+) +"*([^";]*)')
_GFF_ATTRIBUTE = re.compile(r"(\w+)=([^;]*)")
_GFF_ID = re.compile(r"\bID=([^;]*)")
_GFF_GENE = re.compile(r"\b(?:gene_id|geneID|gene|gene_name)=([^;]*)")
_GFF_PARENT = re.compile(r"Parent=(?<!\wParent=)([^;]*)")
_PREFIX = re.compile(r"^(gene|transcript|rna)[:-]", re.IGNORECASE)  # Ensembl and RefSeq put it before an ID
_COPY = re.compile(r"[NX][MR]_[0-9.]+_\d+|.*_dup\d+")  # how UCSC names a transcript's further copies
_WHOLE = re.compile(r"[0-9]{1,15}([.,]00?)?|[0-9]([.,][0-9]+)?[eE]\+?[01]?[0-9]")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,.' \xa0\u2019\u202f])[0-9]{3}(\1[0-9]{3}){0,3}")


def parse_position(cell: str) -> int:
    """Parse a position, or raise ValueError. R writes 100000 as 1e+05, and a spreadsheet as 100,000."""
    if cell.isascii() and cell.isdecimal() and len(cell) < 16:
        return int(cell)
    if _WHOLE.fullmatch(cell) and abs((number := float(cell.replace(",", "."))) - round(number)) < 1e-3:
        return round(number)
    if _GROUPED.fullmatch(cell) and not re.fullmatch(r"\d+\.\d+", cell):  # 5.000 may be megabases
        return int(re.sub(r"\D", "", cell))
    raise ValueError(f"{shown(cell)} is not a position in base pairs")


@dataclass
class _Feature:
    """Holds a gene or a transcript, from a record of its own or from the records of its parts."""

    id: str
    line: int
    chrom: str
    start: int
    end: int
    strand: str
    attributes: str
    has_record: bool = True

    def widen(self, part: "_Feature") -> None:
        self.start, self.end = min(self.start, part.start), max(self.end, part.end)

    @cached_property
    def parsed(self) -> dict[str, str]:
        if _GTF_GENE.search(self.attributes):
            return dict(_GTF_ATTRIBUTE.findall(self.attributes))
        return {name: unquote(value.strip()) for name, value in _GFF_ATTRIBUTE.findall(self.attributes)}

    def gene_id(self) -> str:
        """Name the gene that this transcript belongs to."""
        found = self.parsed
        keys = ("gene_id", "geneID", "Parent" if self.has_record else "", "gene", "gene_name")
        return next((found[key] for key in keys if found.get(key)), "")

    def names(self, is_gene: bool) -> list[str]:
        """Return its ID without a prefix, its symbol, its whole ID, an ID attribute and its Entrez ID."""
        found = self.parsed
        name = (
            found.get("gene_name") or found.get("gene") or (found.get("Name", "") if self.has_record else "")
        )
        other = (found.get("gene_id") or found.get("locus_tag")) if is_gene else found.get("transcript_id")
        entrez = re.search(r"GeneID:(\d+)", self.attributes) if is_gene else None
        plain = self.id if _GTF_GENE.search(self.attributes) else _PREFIX.sub("", self.id)
        return [plain or name, name if is_gene else "", self.id, other or "", entrez[1] if entrez else ""]

    def row(self, names: list[str]) -> NumberedCells:
        return self.line, [*names, self.chrom, str(self.start), str(self.end), self.strand]


def _genes_and_transcripts(file: TextFile) -> tuple[list[_Feature], list[_Feature]]:
    """Return a GTF's or GFF3's gene records, and its transcripts. One without a record spans its exons."""
    genes, recorded = [], []
    known: dict[tuple[str, str, str, str], _Feature] = {}
    for number, text in file.lines():
        if text.startswith(("##FASTA", ">")):
            break
        if text.startswith(("#", "track ", "browser ")) or not text.strip():
            continue
        if not (record := _RECORD.match(text)):
            raise file.error(number, "this is not a GTF or GFF3 record: check that the file is whole")
        chrom, feature, first, last, strand, attributes = record.groups()
        is_gene, is_transcript = feature.endswith("gene"), feature.endswith(("transcript", "RNA", "segment"))
        gene = _GTF_GENE.search(attributes)
        if gene:
            match = gene if is_gene else _GTF_TRANSCRIPT.search(attributes)
            ids = [match[1] if match else ""]
        else:
            match = (_GFF_ID if is_gene or is_transcript else _GFF_PARENT).search(attributes)
            ids = [unquote(name.strip()) for name in match[1].split(",")] if match else [""]
        for name in ids:
            # Parts that name no transcript are gathered by their gene.
            owner = None if name else gene or _GFF_GENE.search(attributes)
            key = (name, chrom, strand, owner[1] if owner else "")
            whole = known.get(key)
            if whole and whole.has_record and not (is_gene or is_transcript):
                continue  # most records are exons of a known transcript
            one = _Feature(
                name, number, chrom, int(first), int(last), strand, attributes, is_gene or is_transcript
            )
            if is_gene:
                genes.append(one)
            elif is_transcript:
                known[key] = one
                recorded.append(one)
            elif whole:
                whole.widen(one)
            elif name or owner:
                known[key] = one
    return genes, [*recorded, *(one for one in known.values() if not one.has_record)]


def _copies(gene: str, transcripts: list[_Feature]) -> list[_Feature]:
    """Return the span of each separate copy of a gene that has no record, from its transcripts."""
    copies: list[_Feature] = []
    reach = 0 if any(_COPY.fullmatch(one.id) for one in transcripts) else COPIES_APART
    for one in sorted(transcripts, key=lambda one: (one.strand, one.start)):
        if copies and copies[-1].strand == one.strand and one.start <= copies[-1].end + reach:
            copies[-1].widen(one)
        else:
            copies.append(replace(one, id=gene, has_record=False))
    return copies


def _features(file: TextFile) -> Iterator[NumberedCells]:
    """Yield the genes and transcripts of a GTF or GFF3, under `GTF_HEADER`."""
    genes, transcripts = _genes_and_transcripts(file)
    placed = {(name, gene.chrom) for gene in genes for name in gene.names(is_gene=True)[:4]}
    parents = [one.gene_id() for one in transcripts]
    # The parent of a mature miRNA is another transcript.
    placed |= {(one.id, one.chrom) for one, gene in zip(transcripts, parents, strict=True) if one.id != gene}
    orphans = defaultdict(list)
    for one, gene in zip(transcripts, parents, strict=True):
        if gene and (gene, one.chrom) not in placed:
            orphans[gene, one.chrom].append(one)
    genes += [copy for (gene, _), parts in orphans.items() for copy in _copies(gene, parts)]
    yield from (gene.row(gene.names(is_gene=True)) for gene in genes)
    # An ID that a gene and a transcript share, as RefSeq's gene-MIR99 and rna-MIR99 do, means the gene.
    taken = {name for gene in genes for name in (gene.id, gene.names(is_gene=True)[0])}
    for one in transcripts:
        if one.id and one.id not in taken:
            yield one.row(["" if name in taken else name for name in one.names(is_gene=False)])


def is_gtf(file: TextFile) -> bool:
    records = (line.text for line in file.lines() if line.text.strip() and not line.text.startswith("#"))
    return any(map(_RECORD.match, islice(records, 3)))


def read_annotation(file: TextFile, options: TableOptions) -> tuple[list[str], Iterator[NumberedCells]]:
    """Return the header, or an empty one, and the rows. `file` must be open for several passes."""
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

"""Finds where a table's variants lie, from its columns or from the file of `--variant-positions`."""

import logging
import re
from array import array
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.compression import without_compression_suffix
from mobs_cli.io.genotypes.contigs import contig_key, contig_matcher
from mobs_cli.io.genotypes.regions import region_set
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.io.results.pairs import escape
from mobs_cli.io.tables.annotation import parse_position, read_annotation
from mobs_cli.io.tables.cells import contig_name, is_missing, is_number, some
from mobs_cli.io.tables.dialect import trimmed
from mobs_cli.io.tables.headings import POSITION, key, kind
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.tables.text import TextFile

# The headings of two columns of alleles, and whether the values count the first. It becomes REF either way.
_ALLELE_PAIRS = (
    ("counted", "alt", True),
    ("ref|refallele|reference|referenceallele", "alt|altallele|alternate|alternative(allele)?", False),
    ("otherallele|noneffectallele|oa|nea", "effectallele|ea", False),
    ("a2", "a1", False),  # as in PLINK's dosage files
)
# Other columns that describe a variant, besides those that may describe any row.
_DESCRIBING = re.compile(
    "cm|qual|filter|info|format|maf|af|altfreq|r2|rsq|alleles?[012ab]?|counted|provisionalref|"
    "(ref|reference|alt|alternate|alternative|other|noneffect|effect|minor|major)allele|reference|alternat(e|ive)"
)
_ALLELE = re.compile(r"(?i)[ACGTN*,]+|<.*>|[DIR.-]")
_NO_ALLELE = {"": ".", "NA": "."}
DIGEST = "S12"  # 96 bits of an ID stand for it, so that long IDs take no more memory than short ones


class Site(NamedTuple):
    id: str
    chrom: str | None = None
    position: int = 0
    ref: str = "."
    alt: str = "."
    counts_ref: bool = False
    """Says whether the table's values are copies of REF, so that they must be taken from 2."""


def site_lines(sites: Sequence[Site]) -> bytes:
    """Spell the sites as `Chunk.sites` has them."""
    fields = [(chrom or ".", str(place), name or ".", ref, alt) for name, chrom, place, ref, alt, _ in sites]
    if not "".join(chain.from_iterable(fields)).isprintable():
        fields = [tuple(map(escape, row)) for row in fields]  # type: ignore[misc]
    return "\n".join([*map("\t".join, fields), ""]).encode()


@lru_cache(maxsize=256)
def _contig(cell: str) -> str | None:
    return None if is_missing(cell) else contig_name(cell)


@dataclass(frozen=True)
class SiteColumns:
    id: int | None = 0
    chrom: int | None = None
    position: int | None = None
    ref: int | None = None
    alt: int | None = None
    counts_ref: bool = False
    from_zero: bool = False

    def site(self, cells: Sequence[str]) -> Site:
        """Parse a row's site, or raise ValueError. PLINK excludes a variant by a negative position."""
        name = "." if self.id is None else cells[self.id]
        ref = alt = "."
        if self.ref is not None and self.alt is not None:
            ref, alt = cells[self.ref], cells[self.alt]
            ref, alt = _NO_ALLELE.get(ref, ref), _NO_ALLELE.get(alt, alt)
        if self.chrom is not None and self.position is not None:
            chrom, position = _contig(cells[self.chrom]), cells[self.position]
            if chrom and (position.isdecimal() or not (is_missing(position) or re.match(r"-\d", position))):
                return Site(name, chrom, parse_position(position) + self.from_zero, ref, alt, self.counts_ref)
        return Site(name, None, 0, ref, alt, self.counts_ref)


def describes_site(heading: str, cells: Sequence[str]) -> bool:
    """Tell whether a column is no sample. A1 and A2 may be a plate's wells, so they must hold alleles."""
    word = key(heading)
    if word in ("a0", "a1", "a2", "ea", "oa", "nea"):
        return all(map(_ALLELE.fullmatch, cells))
    return bool(kind(heading) not in (None, "sample", "iid") or POSITION.fullmatch(word)) or bool(
        _DESCRIBING.fullmatch(word)
    )


def site_columns(file: TextFile, headings: Sequence[str]) -> SiteColumns:
    """Find the sites' columns among the headings that are not samples, in any order."""
    words, kinds = [key(name) for name in headings], [kind(name) for name in headings]

    def find(pattern: str | re.Pattern[str], among: Sequence[str | None] = words) -> int | None:
        return next((i for i, word in enumerate(among) if word and re.fullmatch(pattern, word)), None)

    def first(*columns: int | None) -> int | None:
        return next((column for column in columns if column is not None), None)

    chrom, position = find("chrom", kinds), first(find(POSITION), find("start", kinds))
    ids = first(find("row", kinds), find("id|gene", kinds), None if 0 in (chrom, position) else 0)
    if chrom is None or position is None:
        chrom = position = None
    # Only a BED has contig, start and end first, and it counts from 0.
    from_zero = (chrom, position) == (0, 1) and kinds[1:3] == ["start", "end"] and words[0] != "seqnames"
    for ref_name, alt_name, counts_ref in _ALLELE_PAIRS:
        if (ref := find(ref_name)) is not None and (alt := find(alt_name)) is not None:
            if alt_name == "a1":
                file.say("the values are taken to count A1, which is reported as ALT", logging.WARNING)
            return SiteColumns(ids, chrom, position, ref, alt, counts_ref, from_zero)
    if find("allele[012ab]|a[012]") is not None:
        file.say(
            "it is not clear which allele the values count, so none is reported: call that one ALT, and "
            "the other REF",
            logging.WARNING,
        )
    return SiteColumns(ids, chrom, position, from_zero=from_zero)


def _digest(name: str) -> bytes:
    return blake2b(name.encode(errors="replace"), digest_size=12).digest()


def _unheaded(cells: Sequence[str], path: str) -> SiteColumns:
    """Recognise PLINK's .bim and .map, BIMBAM's ID POS CHROM, a BED, or else MatrixEQTL's ID CHROM POS."""
    is_bed = without_compression_suffix(path).endswith(".bed")
    if len(cells) in (4, 6) and is_number(cells[2]) and not is_number(cells[1]) and is_number(cells[3]):
        return SiteColumns(1, 0, 3, 5, 4) if len(cells) == 6 else SiteColumns(1, 0, 3)
    if len(cells) > 3 and is_number(cells[1]) and is_number(cells[2]) and is_bed:
        return SiteColumns(3, 0, 1, from_zero=True)
    if len(cells) > 2 and is_number(cells[1]) and not is_number(cells[2]) and len(cells[2]) > 2:
        return SiteColumns(2, 0, 1, *((3, 4) if len(cells) > 4 else ()))
    return SiteColumns(0, 1, 2)


class VariantPositions:
    """Holds `--variant-positions` as text with a sorted index, in about 50 bytes a variant."""

    def __init__(self, path: str, options: TableOptions) -> None:
        self._text, self._ends, digests = bytearray(), array("q", [0]), bytearray()
        with closing(TextFile(path, options.encoding, again=True)) as file:
            self.name = file.name
            header, rows = read_annotation(file, options)
            top = list(islice(rows, 100))
            if not top:
                raise MobsError(f"{file.name}: it lists no variants: check the step that wrote it")
            columns = self._columns(file, header, [cells for _, cells in top], path)
            for number, cells in chain(top, rows):
                try:
                    site = columns.site(cells)
                except (ValueError, IndexError) as error:
                    fault = error if isinstance(error, ValueError) else "the line is too short"
                    raise file.error(number, f"{fault}: give the columns ID, CHROM and POS") from None
                if site.chrom:
                    self._text += f"{site.chrom}\n{site.position}\n{site.ref}\n{site.alt}".encode()
                    self._ends.append(len(self._text))
                    digests += _digest(site.id)
        self._rows = np.argsort(np.frombuffer(digests, DIGEST), kind="stable")
        self._digests = np.frombuffer(digests, DIGEST)[self._rows]

    @staticmethod
    def _columns(file: TextFile, header: list[str], top: list[list[str]], path: str) -> SiteColumns:
        if header:
            columns = site_columns(file, header)
            if columns.chrom is None or columns.id is None:
                raise MobsError(
                    f"{file.name}: its header ({some(header, 8)}) does not say where the variants lie: "
                    "call the columns snp, chr and pos"
                )
            return columns
        columns = _unheaded(trimmed(top[0]), path)
        if columns == SiteColumns(0, 1, 2) and all(len(cells) > 2 for cells in top):
            contigs, places = (len({cells[column] for cells in top}) for column in (1, 2))
            return SiteColumns(0, 2, 1) if contigs > places else columns
        return columns

    def place(self, sites: Sequence[Site]) -> list[Site]:
        """Return the same variants where this file puts them. Alleles that the table gave are kept."""
        digests = np.array([_digest(site.id) for site in sites], DIGEST)
        firsts, lasts = (self._digests.searchsorted(digests, side).tolist() for side in ("left", "right"))
        placed = []
        for site, first, last in zip(sites, firsts, lasts, strict=True):
            found = {
                bytes(self._text[self._ends[row] : self._ends[row + 1]]) for row in self._rows[first:last]
            }
            if len(found) > 1:
                raise MobsError(f"{self.name}: variant {site.id} is listed twice: give each its own ID")
            if not found:
                placed.append(site._replace(chrom=None, position=0))
                continue
            chrom, position, ref, alt = found.pop().decode().split("\n")
            site = site._replace(chrom=chrom, position=int(position))
            if site.ref == "." and site.alt in (".", ref, alt) and alt != ".":
                # A .raw names only the allele that it counts.
                site = site._replace(ref=ref, alt=alt, counts_ref=site.alt == ref != ".")
            placed.append(site)
        return placed


def needs_order(options: ReadOptions) -> bool:
    """Tell whether genes are matched with the variants, which must then be genotypes in genome order."""
    return options.absent_contigs_ok or bool(options.gene_contigs)


def wanted_rows(sites: Iterable[Site], options: ReadOptions, name: str) -> tuple[np.ndarray, list[str]]:
    """Return the rows to deliver, in order, given the regions and the shard; and the table's contigs.

    Rows without a position come last where order matters, so that they are counted as skipped.
    """
    numbers: dict[str | None, int] = {None: 0}
    codes, places = array("i"), array("q")
    for site in sites:
        codes.append(numbers.setdefault(site.chrom, len(numbers)))
        places.append(site.position)
    contig, positions = np.frombuffer(codes, np.int32), np.frombuffer(places, np.int64)
    contigs = [chrom for chrom in numbers if chrom]
    keep = np.ones(len(contig), bool)
    if regions := region_set(options, contigs):
        absent = regions.names.keys() - set(map(regions.key, contigs))
        if absent and not options.absent_contigs_ok:
            raise MobsError(
                f"{name}: there is no contig {some(sorted(regions.names[chrom] for chrom in absent))} "
                f"(it has {some(contigs)}): check the region"
            )
        keep = regions.contain(["", *contigs], contig, positions, set()) | (contig == 0)
    rows = np.flatnonzero(keep)
    if needs_order(options):
        same = contig_matcher(contigs, options.gene_contigs) if options.gene_contigs else contig_key
        ranks: dict[str, int] = {}
        rank = np.array([len(numbers), *(ranks.setdefault(same(chrom), len(ranks)) for chrom in contigs)])
        rows = rows[np.lexsort((positions[rows], rank[contig[rows]]))]
    part, parts = options.shard or (1, 1)
    return rows[len(rows) * (part - 1) // parts : len(rows) * part // parts], contigs

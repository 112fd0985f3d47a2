"""Finds the three files of a PLINK set, and reads its two text files: the samples and the variants."""

import codecs
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io import byte_ranges
from mobs_cli.io.compression import COMPRESSION_SUFFIXES, Stream, is_compressed
from mobs_cli.io.genotypes.contigs import bare_name
from mobs_cli.io.genotypes.file import check_sample_count, pedigree_names
from mobs_cli.io.genotypes.partitions import Partition, Sites
from mobs_cli.io.tables.text import TextFile
from mobs_cli.limits import MAX_LINE_BYTES

MAGIC = b"\x6c\x1b"
_BIM, _PVAR, _FAM, _PSAM = (
    tuple(suffix + compression for compression in ("", *COMPRESSION_SUFFIXES))
    for suffix in (".bim", ".pvar", ".fam", ".psam")
)
_COMPANIONS = {".pgen": (_PVAR + _BIM, _PSAM + _FAM), ".bed": (_BIM + _PVAR, _FAM + _PSAM)}
_CALLS_OF = dict.fromkeys(_PVAR + _PSAM, ".pgen") | dict.fromkeys(_BIM + _FAM, ".bed")

log = logging.getLogger(__name__)
PARTITION_BYTES = 1 << 20
MALE, FEMALE = 1, 2
_SEXES = dict.fromkeys(("1", "m", "male"), MALE) | dict.fromkeys(("2", "f", "female"), FEMALE)
_MOST_ALLELES = 255
_SITE_COLUMNS = ("#CHROM", "POS", "ID", "REF", "ALT")
_FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX"]
_POWER = re.compile(rb"\t[1-9](?:\.\d+)?e\+0\d(?=\s)")  # R writes 100000 as 1e+05
_BIM_COLUMNS = ("#CHROM", "ID", "CM", "POS", "ALT", "REF")


class Fileset(NamedTuple):
    """Holds the paths of the three files of a set."""

    calls: str
    variants: str
    samples: str


def _has_magic(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def find_fileset(path: str) -> Fileset | None:
    """Find a set from any of its files, or their prefix.

    Its other files need not exist. A .bed that lacks PLINK's first bytes is some other kind of BED.
    """
    named = next((suffix for suffix in (*_COMPANIONS, *_CALLS_OF) if path.endswith(suffix)), "")
    prefix = path.removesuffix(named)
    if path == "-":
        return None
    if not os.path.exists(path) or os.path.isdir(path):
        prefix, kind = path, next((suffix for suffix in _COMPANIONS if os.path.isfile(path + suffix)), "")
    else:
        kind = _CALLS_OF.get(named) or (named if os.path.isfile(path) and _has_magic(path) else "")
    if _CALLS_OF.get(named) == ".bed" and not os.path.isfile(prefix + ".bed"):
        kind = ".pgen" if os.path.isfile(prefix + ".pgen") else kind  # as --make-bpgen writes
    if not kind:
        return None
    variants, samples = (
        prefix + next((suffix for suffix in choices if os.path.isfile(prefix + suffix)), choices[0])
        for choices in _COMPANIONS[kind]
    )
    return Fileset(prefix + kind, variants, samples)


def read_samples(path: str) -> tuple[list[str], np.ndarray]:
    """Read the samples' names and their sexes: MALE, FEMALE, or 0 if unknown."""
    rows: list[list[str]] = []
    columns = _FAM_COLUMNS
    with closing(TextFile(path)) as file:
        for number, text in file.lines():
            cells = text.split()
            if not rows and cells[:1] in (["#FID"], ["#IID"]):
                columns = [cell.lstrip("#").upper() for cell in cells]
                columns = columns if "IID" in columns else _FAM_COLUMNS
            elif cells and (rows or not text.startswith("#")):
                row = dict(zip(columns, cells, strict=False))
                if "IID" not in row:
                    raise file.error(number, "there is no IID: mend the line")
                rows.append([row.get("FID", "0"), row["IID"], row.get("SEX", "")])
                check_sample_count(path, len(rows))
    samples = pedigree_names(path, [row[0] for row in rows], [row[1] for row in rows])
    return samples, np.array([_SEXES.get(row[2].lower(), 0) for row in rows])


def _open_seekable(path: str) -> IO[bytes]:
    """Open the file, or a decompressed copy in scratch, as workers read the sites from anywhere in it."""
    with open(path, "rb") as file, ExitStack() as undo:
        if not is_compressed(os.pread(file.fileno(), 4, 0)):
            return open(path, "rb")
        copy = undo.enter_context(tempfile.TemporaryFile())
        try:
            copy.writelines(Stream(path, file.fileno()).content())
            copy.seek(0)
        except OSError as error:
            raise MobsError(
                f"{path}: cannot decompress it to scratch ({error.strerror}): set TMPDIR"
            ) from None
        undo.pop_all()
    return copy


def _contig_codes(species: bytes) -> dict[str, str]:
    """Give the meaning of the numbers past the autosomes, from a ##chrSet line. The default is human."""
    found = re.search(rb"autosomePairCt=(\d+)", species)
    autosomes = int(found[1]) if found else 22
    return {str(autosomes + place): name for place, name in enumerate(("X", "Y", "XY", "MT"), 1)}


class VariantTable:
    """Cuts a .bim or .pvar into partitions, and reads the sites of any of them."""

    def __init__(self, path: str, expected: int | None) -> None:
        """Count the variants. Newlines will do if they give `expected`, and otherwise blanks are sought."""
        self.path = path
        self.contigs: list[str] = []
        self._file = _open_seekable(path)
        try:
            lines, start = self._read_header(), self._file.tell()
            for careful in (False, True):
                self.partitions = list(self._partitions(start, lines, careful))
                self.variants = sum(partition.variants for partition in self.partitions)
                if self.variants == expected:
                    break
            if (
                self.partitions
                and os.pread(self._file.fileno(), 1, self._file.seek(-1, os.SEEK_END)) != b"\n"
            ):
                log.warning(f"{path}: the last line has no newline: check that the file is whole")
        except BaseException:
            self.close()
            raise

    def _read_header(self) -> int:
        """Read the header, and return how many lines it has."""
        lines, names, species = 0, None, b""
        start = len(codecs.BOM_UTF8) if self._file.read(3) == codecs.BOM_UTF8 else 0
        self._file.seek(start)
        while (line := self._file.readline(MAX_LINE_BYTES)).startswith(b"#"):
            lines, start = lines + 1, start + len(line)
            self.contigs += map(byte_ranges.text_of, re.findall(rb"^##contig=<ID=([^,>]+)", line))
            species = line if line.startswith(b"##chrSet") else species
            names = byte_ranges.text_of(line).split() if line.startswith(b"#CHROM") else names
        self._file.seek(start)
        self.has_header, self.is_haploid = bool(names), b"haploidAutosomeCt" in species
        self._codes = _contig_codes(species) if names else {}  # a .bim cannot name its species
        names = names or [name for name in _BIM_COLUMNS if name != "CM" or len(line.split()) != 5]
        if lacking := [name for name in _SITE_COLUMNS if name not in names]:
            raise MobsError(f"{self.path}: the header has no {lacking[0]} column: add it")
        self._columns = np.array([names.index(name) for name in _SITE_COLUMNS])
        return lines

    def haploid_contig(self, contig: str) -> str | None:
        """Return X, Y or MT if a contig is one of these, under any spelling or code."""
        name = bare_name(contig).upper().lstrip("0")
        return {"X": "X", "Y": "Y", "M": "MT", "MT": "MT"}.get(self._codes.get(name, name))

    def _partitions(self, offset: int, line: int, careful: bool) -> Iterator[Partition]:
        first, wanted = 0, PARTITION_BYTES
        while data := os.pread(self._file.fileno(), wanted, offset):
            length = data.rfind(b"\n") + 1 if len(data) == wanted else len(data)
            if not length:
                if (wanted := 2 * wanted) > 2 * MAX_LINE_BYTES:
                    raise MobsError(f"{self.path}: line {line + 1} is past the limit of length: check it")
                continue
            lines = byte_ranges.count_lines(data) + (data[length - 1] != byte_ranges.NEWLINE)
            variants = len(re.findall(rb"\S.*", data[:length])) if careful else lines
            if variants:
                yield Partition(offset, length, first, variants, line)
            offset, line, first, wanted = offset + length, line + lines, first + variants, PARTITION_BYTES

    def sites(self, partition: Partition) -> Sites:
        """Read a partition. Unless it has single tabs and plain positions, it is first rewritten so."""
        data = os.pread(self._file.fileno(), partition.length, partition.offset)
        data += b"" if data.endswith(b"\n") else b"\n"
        sites, bad = (None, 0) if b" " in data else self._split(data)
        if sites is None:
            data = re.sub(rb"(?m)^\t", b"", re.sub(rb"[ \t]{2,}| ", b"\t", data))
            sites, bad = self._split(_POWER.sub(lambda found: b"\t%d" % float(found[0]), data))
        if sites is None or len(sites.positions) != partition.variants:
            raise MobsError(
                f"{self.path}: line {partition.line + bad + 1}: a column is missing, "
                "or the position is not a whole number: mend the line"
            )
        return sites

    def _split(self, data: bytes) -> tuple[Sites | None, int]:
        """Return the sites, or else None and the first line that is amiss."""
        buffer = np.frombuffer(data, np.uint8)
        starts, ends = byte_ranges.lines(data)
        lines = np.flatnonzero(ends > starts)
        starts, ends = starts[lines], ends[lines]
        count = self._columns.max() + 1
        width = len(b"\t".join(data[: data.find(b"\n")].split(b"\t")[:count])) + 8
        tabs = byte_ranges.leading_tabs(buffer, starts, ends, count, width)
        edges = np.vstack([starts - 1, np.minimum(tabs.T, ends)])  # columns x lines, to keep rows long
        starts, ends = (edges[self._columns] + 1).T, edges[self._columns + 1].T
        negative = buffer.take(starts[:, 1], mode="clip") == ord("-")  # PLINK's mark of an excluded variant
        positions = byte_ranges.integers(buffer, starts[:, 1] + negative, ends[:, 1])
        if (bad := (positions < 0) | (np.diff(edges, axis=0) <= 1).any(axis=0)).any():
            return None, int(lines[bad][0])
        return Sites(buffer, starts, ends, np.where(negative, -1, positions)), 0

    @cached_property
    def _alleles(self) -> np.ndarray:
        counts = (np.clip(self.sites(partition).alts + 1, 2, _MOST_ALLELES) for partition in self.partitions)
        return np.concatenate([np.zeros(1, np.uint8), *(each.astype(np.uint8) for each in counts)])

    def allele_offsets(self) -> np.ndarray:
        """Return what pgenlib needs to tell ALT alleles apart."""
        return np.cumsum(self._alleles, dtype=np.uintp)

    def close(self) -> None:
        self._file.close()

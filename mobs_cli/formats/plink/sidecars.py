"""The text half of a PLINK fileset: samples in .fam or .psam, variants in .bim or .pvar."""

import codecs
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.formats import byte_ranges
from mobs_cli.formats.tables.text import TextFile
from mobs_cli.formats.vcf.header import check_sample_count, check_samples
from mobs_cli.limits import MAX_LINE_BYTES

log = logging.getLogger(__name__)

BLOCK_BYTES = 1 << 18
_MOST_ALLELES = 255
_SITE_COLUMNS = ("#CHROM", "POS", "ID", "REF", "ALT")
_BIM_COLUMNS = ("#CHROM", "ID", "CM", "POS", "ALT", "REF")


def read_samples(path: str) -> list[str]:
    """The IID column."""
    samples: list[str] = []
    column = 1
    with closing(TextFile(path)) as file:
        for number, text in file.lines():
            cells = text.split()
            if not samples and cells[:1] in (["#FID"], ["#IID"]):
                column = int(cells[0] == "#FID")
            elif cells and (samples or not text.startswith("#")):
                if len(cells) <= column:
                    raise file.error(number, "there is no IID: mend the line")
                samples.append(cells[column])
                check_sample_count(path, len(samples))
    check_samples(path, samples)
    return samples


class Block(NamedTuple):
    """Whole lines of the variants' file."""

    offset: int
    length: int
    line: int
    """How many lines come before it."""
    first: int
    """How many variants come before it."""
    variants: int


class Sites(NamedTuple):
    buffer: np.ndarray
    starts: np.ndarray
    """Variants x (CHROM, POS, ID, REF, ALT), as are `ends`."""
    ends: np.ndarray
    positions: np.ndarray
    alts: np.ndarray

    def contigs(self) -> tuple[list[str], np.ndarray]:
        return byte_ranges.labels(self.buffer, self.starts[:, 0], self.ends[:, 0])


def _decompressed(path: str) -> IO[bytes]:
    """The sites of a .pvar.zst as a scratch file. pgenlib is the only reader of zstd at hand."""
    import pgenlib

    try:
        reader = pgenlib.PvarReader(os.fsencode(path), omit_chrom=False, omit_pos=False)
    except RuntimeError as error:
        raise MobsError(f"{path}: it cannot be read ({str(error).strip()}): make it again") from None
    file = tempfile.TemporaryFile()  # noqa: SIM115
    file.write("\t".join(_SITE_COLUMNS).encode() + b"\n")
    with closing(reader):
        for row in range(reader.get_variant_ct()):
            ref, *alts = (reader.get_allele_code(row, each) for each in range(reader.get_allele_ct(row)))
            place = (reader.get_variant_chrom(row), reader.get_variant_pos(row), reader.get_variant_id(row))
            file.write(b"%b\t%d\t%b\t%b\t%b\n" % (*place, ref, b",".join(alts)))
    file.seek(0)
    return file


class VariantTable:
    def __init__(self, path: str) -> None:
        self.path = path
        self.contigs: list[str] = []
        self._file = _decompressed(path) if path.endswith(".zst") else open(path, "rb")  # noqa: SIM115
        try:
            self.blocks = list(self._blocks(self._read_header()))
        except BaseException:
            self.close()
            raise
        self.variants = sum(block.variants for block in self.blocks)

    def _read_header(self) -> int:
        """Returns how many lines it has."""
        lines, names = 0, None
        start = len(codecs.BOM_UTF8) if self._file.read(3) == codecs.BOM_UTF8 else 0
        self._file.seek(start)
        while (line := self._file.readline(MAX_LINE_BYTES)).startswith(b"#"):
            lines, start = lines + 1, start + len(line)
            self.contigs += map(byte_ranges.text_of, re.findall(rb"^##contig=<ID=([^,>]+)", line))
            names = byte_ranges.text_of(line).split() if line.startswith(b"#CHROM") else names
        self._file.seek(start)
        names = names or [name for name in _BIM_COLUMNS if name != "CM" or len(line.split()) != 5]
        if lacking := [name for name in _SITE_COLUMNS if name not in names]:
            raise MobsError(f"{self.path}: the header has no {lacking[0]} column: add it")
        self._columns = np.array([names.index(name) for name in _SITE_COLUMNS])
        return lines

    def _blocks(self, line: int) -> Iterator[Block]:
        offset, first = self._file.tell(), 0
        while data := self._file.read(BLOCK_BYTES) + self._file.readline(MAX_LINE_BYTES):
            if len(data) >= BLOCK_BYTES + MAX_LINE_BYTES:
                raise MobsError(
                    f"{self.path}: after line {line}: a line is past the limit of length: check it"
                )
            starts, ends = byte_ranges.lines(np.frombuffer(data.removesuffix(b"\n") + b"\n", np.uint8))
            variants = int(np.count_nonzero(ends > starts))
            if not data.endswith(b"\n"):
                log.warning(f"{self.path}: the last line has no newline: check that the file is whole")
            if variants:
                yield Block(offset, len(data), line, first, variants)
            offset, line, first = offset + len(data), line + len(ends), first + variants

    def sites(self, block: Block) -> Sites:
        data = os.pread(self._file.fileno(), block.length, block.offset).removesuffix(b"\n") + b"\n"
        if b" " in data:
            data = re.sub(rb"(?m)^\t(?=\S)", b"", re.sub(rb"[ \t]{2,}| ", b"\t", data))
        buffer = np.frombuffer(data, np.uint8)
        starts, ends = byte_ranges.lines(buffer)
        lines = np.flatnonzero(ends > starts)
        starts, ends = starts[lines, None], ends[lines, None]
        tabs = byte_ranges.leading_tabs(buffer, starts[:, 0], ends[:, 0], self._columns.max() + 1, 64)
        edges = np.hstack([starts - 1, np.minimum(tabs, ends)])
        starts, ends = edges[:, self._columns] + 1, edges[:, self._columns + 1]
        positions = byte_ranges.integers(buffer, starts[:, 1], ends[:, 1])
        if (bad := (positions < 0) | (ends <= starts).any(axis=1)).any():
            raise MobsError(
                f"{self.path}: line {block.line + lines[bad][0] + 1}: a column is missing, "
                "or the position is not a whole number: mend the line"
            )
        alts = byte_ranges.count_alts(buffer, starts[:, 4], ends[:, 4])
        alts[(ends[:, 4] - starts[:, 4] == 1) & (buffer[starts[:, 4]] == byte_ranges.ZERO)] = (
            0  # PLINK 1's missing
        )
        return Sites(buffer, starts, ends, positions, alts)

    @cached_property
    def _alleles(self) -> np.ndarray:
        counts = (np.clip(self.sites(block).alts + 1, 2, _MOST_ALLELES) for block in self.blocks)
        return np.concatenate([np.zeros(1, np.uint8), *(each.astype(np.uint8) for each in counts)])

    def allele_offsets(self) -> np.ndarray:
        """What pgenlib needs to tell ALT alleles apart."""
        return np.cumsum(self._alleles, dtype=np.uintp)

    def close(self) -> None:
        self._file.close()

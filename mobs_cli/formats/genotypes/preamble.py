"""Telling VCF from BCF by content, and reading as far as the first record."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from mobs_cli.errors import MobsError
from mobs_cli.formats.genotypes.blocks import COPY_AGAIN
from mobs_cli.formats.genotypes.codec import TOO_LONG, Codec
from mobs_cli.formats.genotypes.header import parse_header
from mobs_cli.formats.genotypes.source import ReadOptions
from mobs_cli.formats.genotypes.vcf import VcfCodec
from mobs_cli.formats.genotypes.volumes import Piece
from mobs_cli.limits import MAX_LINE_BYTES

SIGNATURE_BYTES = 64
_BCF_MAGIC = b"BCF\x02"
_VCF = re.compile(rb"\s*(?:##fileformat=VCF|(?:##.*\s*)*#CHROM\s+POS\s+ID\s+REF\s+ALT\s+QUAL)", re.IGNORECASE)


class Preamble(NamedTuple):
    codec: Codec
    header: bytes
    body: bytes
    """What was read after the header."""


def holds_records(head: bytes) -> bool:
    """Whether content that starts like this is VCF or BCF."""
    return head.startswith(_BCF_MAGIC) or bool(_VCF.match(head.removeprefix(codecs.BOM_UTF8)))


class _Reader:
    def __init__(self, name: str, pieces: Iterator[Piece]) -> None:
        self.data = bytearray()
        self._name, self._pieces = name, pieces

    def reach(self, length: int) -> bool:
        """Read until there are so many bytes. False if the input ends first."""
        while len(self.data) < length:
            if (piece := next(self._pieces, None)) is None:
                return False
            self.data += piece
        return True

    def line_end(self, start: int) -> int:
        """The place after the next newline, or the end of the input."""
        searched = start
        while (at := self.data.find(b"\n", searched)) < 0:
            searched = len(self.data)
            if searched - start > MAX_LINE_BYTES:
                line = self.data.count(b"\n") + 1
                raise MobsError(f"{self._name}: line {line}: {TOO_LONG}")
            if not self.reach(searched + 1):
                return searched
        return at + 1


def _too_long(name: str) -> MobsError:
    return MobsError(
        f"{name}: the header is longer than the limit of {MAX_LINE_BYTES >> 20} MB: check the file"
    )


def _vcf(name: str, reader: _Reader, options: ReadOptions) -> Preamble:
    end = len(codecs.BOM_UTF8) if reader.data.startswith(codecs.BOM_UTF8) else 0
    first = end
    while True:
        start, end = end, reader.line_end(end)
        if end > MAX_LINE_BYTES:
            raise _too_long(name)
        if re.search(rb"\r#CHROM", reader.data[start:end]):
            raise MobsError(f"{name}: its lines end in CR alone: convert them with tr '\\r' '\\n'")
        if reader.data[end - 1 : end] != b"\n" or start == end:
            line = reader.data.count(b"\n") + 1
            raise MobsError(f"{name}: truncated at line {line}, inside the header: {COPY_AGAIN}")
        if not reader.data.startswith(b"##", start) and reader.data[start:end].strip():
            break
    header, start = parse_header(name, bytes(reader.data[first:end])), end
    while (
        start < (stop := reader.line_end(start)) <= end + MAX_LINE_BYTES and reader.data[start:stop].isspace()
    ):
        start = stop
    body = bytes(reader.data[end:])
    return Preamble(VcfCodec(name, header, body, options), bytes(reader.data[:end]), body)


def read_preamble(name: str, pieces: Iterator[Piece], options: ReadOptions) -> Preamble:
    reader = _Reader(name, pieces)
    reader.reach(len(_BCF_MAGIC))
    return _vcf(name, reader, options)

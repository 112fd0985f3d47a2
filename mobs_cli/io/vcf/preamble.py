"""Tells VCF from BCF by content, and reads as far as the first record."""

import codecs
import re
from collections.abc import Iterator

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf.blocks import COPY_AGAIN
from mobs_cli.io.bgzf.random_access import Buffer
from mobs_cli.io.byte_ranges import NEWLINE
from mobs_cli.io.genotypes.codec import BATCH_BYTES, Lookahead, Preamble, RecordError
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.io.vcf.bcf import BcfCodec
from mobs_cli.io.vcf.bcf_records import LENGTHS
from mobs_cli.io.vcf.header import parse_header
from mobs_cli.io.vcf.text import VcfCodec
from mobs_cli.limits import MAX_LINE_BYTES

SIGNATURE_BYTES = 64
_BCF_MAGIC = b"BCF\x02"
_BCF_TEXT_AT = 9
_VCF = re.compile(
    rb"\s*(?:##fileformat=VCF|(?:##.*+\s*+)*+#CHROM\s+POS\s+ID\s+REF\s+ALT\s+QUAL)", re.IGNORECASE
)


def holds_records(head: bytes) -> bool:
    """Tell whether content that starts like this is VCF or BCF."""
    return head.startswith(_BCF_MAGIC) or bool(_VCF.match(head.removeprefix(codecs.BOM_UTF8)))


def _too_long(name: str) -> MobsError:
    return MobsError(
        f"{name}: the header is longer than the limit of {MAX_LINE_BYTES >> 20} MB: check the file"
    )


def _line_end(ahead: Lookahead, start: int) -> int:
    return ahead.find(b"\n", start) + 1 or len(ahead.data)


def _vcf(name: str, ahead: Lookahead, options: ReadOptions) -> Preamble:
    first = end = len(codecs.BOM_UTF8) if ahead.data.startswith(codecs.BOM_UTF8) else 0
    line = bytearray()
    while line.startswith(b"##") or not line.strip():
        start, end = end, _line_end(ahead, end)
        if end > MAX_LINE_BYTES:
            raise _too_long(name)
        line = ahead.data[start:end]
        if b"\r#CHROM" in line:
            raise MobsError(f"{name}: its lines end in CR alone: convert them with tr '\\r' '\\n'")
        if not line.endswith(b"\n"):
            raise RecordError(f"truncated inside the header: {COPY_AGAIN}", start)
    header, start = parse_header(name, bytes(ahead.data[first:end])), end
    while (stop := _line_end(ahead, start)) <= end + BATCH_BYTES and ahead.data[start:stop].isspace():
        start = stop
    body = bytes(ahead.data[end:])
    return Preamble(VcfCodec(name, header, body, options), bytes(ahead.data[:end]), body)


def _bcf(name: str, ahead: Lookahead, options: ReadOptions) -> Preamble:
    ahead.reach(_BCF_TEXT_AT)
    end = _BCF_TEXT_AT + int.from_bytes(ahead.data[_BCF_TEXT_AT - 4 : _BCF_TEXT_AT], "little")
    if end > MAX_LINE_BYTES:
        raise _too_long(name)
    if not ahead.reach(end):
        raise MobsError(f"{name}: truncated inside the header: {COPY_AGAIN}")
    header = parse_header(name, bytes(ahead.data[_BCF_TEXT_AT:end]))
    if ahead.reach(end + LENGTHS.size):
        length = LENGTHS.size + sum(LENGTHS.unpack_from(ahead.data, end))
        ahead.reach(end + length if length <= MAX_LINE_BYTES else 0)
    body = bytes(ahead.data[end:])
    return Preamble(
        BcfCodec(name, header, bytes(ahead.data[:end]), body, options), bytes(ahead.data[:end]), body
    )


def read_preamble(name: str, buffers: Iterator[Buffer], options: ReadOptions) -> Preamble:
    ahead = Lookahead(buffers)
    ahead.reach(len(_BCF_MAGIC))
    try:
        return (_bcf if ahead.data.startswith(_BCF_MAGIC) else _vcf)(name, ahead, options)
    except RecordError as error:
        raise MobsError(f"{name}: line {ahead.data.count(NEWLINE, 0, error.at) + 1}: {error}") from None

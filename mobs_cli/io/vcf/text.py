"""Turns lines of VCF text into rows. `text_fields.py` reads their sample columns."""

import re

import numpy as np

from mobs_cli.io import byte_ranges
from mobs_cli.io.byte_ranges import shown
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.codec import TOO_LONG, LineCodec
from mobs_cli.io.genotypes.source import Chunk, ReadOptions
from mobs_cli.io.vcf import fields
from mobs_cli.io.vcf.header import VcfHeader
from mobs_cli.io.vcf.text_fields import SampleColumns, TextFields, line_fault
from mobs_cli.limits import MAX_LINE_BYTES

CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO, FORMAT = range(9)
_HEAD = re.compile(rb"\s*(?:[^\t\n]*\t){8}([^\t\n]*)\t")
WHOLE_LAST_CALL = re.compile(rb"\t[/|]?(?:\.|\d+)[/|](?:\.|\d+)\s*\Z")


class _Lines:
    """Holds the records of a batch, with their nine leading columns found and checked."""

    def __init__(self, data: bytes) -> None:
        self.data, self.buffer = data, np.frombuffer(data, np.uint8)
        starts, ends = byte_ranges.lines(data)
        if len(data) > MAX_LINE_BYTES and (long := ends - starts > MAX_LINE_BYTES).any():
            raise line_fault(data, starts[long][0], TOO_LONG)
        starts, ends = starts[ends > starts], ends[ends > starts]
        head = _HEAD.match(data)
        # The nine columns are sought in a little more than the first line's took.
        width = min(head.end() * 5 // 4 + 8 if head else 64, 2 * len(data) // max(len(starts), 1) + 1)
        tabs = byte_ranges.leading_tabs(self.buffer, starts, ends, FORMAT + 1, width)
        positions = byte_ranges.integers(self.buffer, tabs[:, CHROM] + 1, tabs[:, POS])
        sound = (tabs[:, FORMAT] < ends) & (positions >= 0) & (self.buffer[starts] != ord("#"))
        sound &= (tabs[:, CHROM] > starts) & (np.diff(tabs.T[POS : ALT + 1], axis=0) > 1).all(axis=0)
        for start, end in zip(starts[~sound].tolist(), ends[~sound].tolist(), strict=True):
            if data[start:end].strip():
                raise line_fault(data, start, _diagnose(data[start:end]))
        kept = slice(None) if sound.all() else sound
        self.starts, self.ends, self.tabs, self.positions = (
            starts[kept],
            ends[kept],
            tabs[kept],
            positions[kept],
        )
        self.contigs, self.contig = byte_ranges.labels(self.buffer, self.starts, self.tabs[:, CHROM])


def _diagnose(line: bytes) -> str:
    columns = line.split(b"\t", FORMAT + 1)
    if line.startswith(b"#"):
        return (
            "a header line is among the records: give several files as separate arguments, not concatenated"
        )
    if len(columns) <= FORMAT + 1:
        return (
            f"the line has only {len(columns)} tab-separated columns, and no samples: "
            "the file is truncated or corrupt, so mend the line or make the file again"
        )
    if b"" in columns[: ALT + 1]:
        return f"column {columns.index(b'') + 1} is empty: write . for a missing value"
    return f"POS is {shown(columns[POS])}, which is not a whole number: mend the line"


def _first_format(data: bytes) -> list[str]:
    head = _HEAD.match(data)
    return byte_ranges.text_of(head[1]).split(":") if head else []


class VcfCodec(LineCodec):
    """Parses the lines of a VCF."""

    kind = "vcf"

    def __init__(self, name: str, header: VcfHeader, body: bytes, options: ReadOptions) -> None:
        field = fields.choose_field(name, options, _first_format(body), header.formats.values())
        super().__init__(header.samples, header.contigs, field, body, options)

    def contigs_in(self, data: bytes) -> list[str]:
        names = dict.fromkeys(re.findall(rb"\n([^\t\n]+)\t", b"\n" + data))
        return [byte_ranges.text_of(name) for name in names]

    def parse(self, data: bytes) -> tuple[Chunk, int]:
        chunk, used = calls.empty_chunk(len(self.samples)), data.rfind(b"\n") + 1
        if not used:
            return chunk, 0
        lines = _Lines(data)
        texts, which = byte_ranges.labels(lines.buffer, lines.tabs[:, INFO] + 1, lines.tabs[:, FORMAT])
        formats, usable = [text.split(":") for text in texts], set(fields.usable_fields(self.field))
        has_field = np.array([not usable.isdisjoint(keys) for keys in formats], bool)[which]
        inside = self.inside(lines.contigs, lines.contig, lines.positions, chunk)
        alts = byte_ranges.count_alts(lines.buffer, lines.tabs[:, REF] + 1, lines.tabs[:, ALT])
        if not len(kept := fields.keep_records(inside, alts, has_field, self.field, chunk)):
            return chunk, used
        alts, starts = alts[kept], lines.starts[kept]
        fields.check_rows(alts, len(self.samples), starts)
        columns = SampleColumns(
            data, starts, lines.tabs[kept, FORMAT], lines.ends[kept], formats, which[kept]
        )
        values = TextFields(columns, self.samples, alts, self.rounding(chunk), self.options.reader)
        sites = calls.split_alts(byte_ranges.join_lines(lines.buffer, starts, lines.tabs[kept, ALT]), alts)
        fields.read_rows(values, self.field, lines.contigs, lines.contig[kept], sites, chunk)
        return chunk, used

    def parse_last(self, data: bytes) -> Chunk:
        """Take a last line without its newline only if its last call cannot have been cut short."""
        chunk, _ = self.parse(data + b"\n")
        if not data.strip():
            return chunk
        if (
            _first_format(data) != ["GT"]
            or not WHOLE_LAST_CALL.search(data[-50:])
            or len(chunk.calls) > 9  # then 0/1 may be what is left of 0/12
        ):
            raise line_fault(
                data, 0, "the last line has no newline, so the file looks truncated: if it is whole, add one"
            )
        chunk.warnings.add("the VCF's last line has no newline: check that the file is whole")
        return chunk

"""Lines of VCF text into rows. Each record goes to the fastest reader that can vouch for it."""

import re
from collections.abc import Iterable

import numpy as np

from mobs_cli.formats import byte_ranges
from mobs_cli.formats.bgzf.random_access import Buffer
from mobs_cli.formats.genotypes import calls
from mobs_cli.formats.genotypes.source import Chunk
from mobs_cli.formats.vcf.cells import Cells, binary_calls, fixed_genotypes
from mobs_cli.formats.vcf.codec import TOO_LONG, Codec, RecordError
from mobs_cli.formats.vcf.plain import PlainRecord, shown
from mobs_cli.limits import MAX_LINE_BYTES

CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO, FORMAT = range(9)
_HEAD = re.compile(rb"\s*(?:[^\t\n]*\t){8}([^\t\n]*)\t")
_WHOLE_LAST_CALL = re.compile(rb"\t[/|]?(?:\.|\d+)[/|](?:\.|\d+)\s*\Z")


def _fault(data: bytes, start: int, message: str) -> RecordError:
    site = re.match(rb"([^\s#]{1,60})\t(\d{1,18})\t", data[start : start + 80])
    return RecordError(
        f"at {byte_ranges.text_of(site[1])}:{int(site[2])}, {message}" if site else message, start
    )


class _Lines:
    """The records of a batch, with their nine leading columns found and checked."""

    def __init__(self, data: bytes) -> None:
        self.data, self.buffer = data, np.frombuffer(data, np.uint8)
        starts, ends = byte_ranges.lines(self.buffer)
        if len(data) > MAX_LINE_BYTES and (long := ends - starts > MAX_LINE_BYTES).any():
            raise _fault(data, starts[long][0], TOO_LONG)
        starts, ends = starts[ends > starts], ends[ends > starts]
        head = _HEAD.match(data)
        width = min(head.end() * 5 // 4 + 8 if head else 64, 2 * len(data) // max(len(starts), 1) + 1)
        tabs = byte_ranges.leading_tabs(self.buffer, starts, ends, FORMAT + 1, width)
        positions = byte_ranges.integers(self.buffer, tabs[:, CHROM] + 1, tabs[:, POS])
        sound = (tabs[:, FORMAT] < ends) & (positions >= 0) & (self.buffer[starts] != ord("#"))
        sound &= (tabs[:, CHROM] > starts) & (np.diff(tabs[:, POS : ALT + 1]) > 1).all(axis=1)
        for start, end in zip(starts[~sound].tolist(), ends[~sound].tolist(), strict=True):
            if data[start:end].strip():
                raise _fault(data, start, _diagnose(data[start:end]))
        self.starts, self.ends, self.tabs = starts[sound], ends[sound], tabs[sound]
        self.positions = positions[sound]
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


class _Batch:
    """Records on their way to rows. Each reader takes record numbers, and returns those that it left."""

    def __init__(self, codec: Codec, lines: _Lines, kept: np.ndarray, alts: np.ndarray, chunk: Chunk) -> None:
        self._codec, self._lines, self._alts, self._warnings = codec, lines, alts, chunk.warnings
        self._line_starts, self._starts, self._ends = (
            lines.starts[kept],
            lines.tabs[kept, FORMAT],
            lines.ends[kept],
        )
        self.parts: list[tuple[np.ndarray, np.ndarray]] = []
        self.haploid = np.zeros(len(kept), bool)

    def _cells(self, records: np.ndarray) -> Cells:
        return Cells(self._lines.data, self._starts[records], self._ends[records], self._codec.samples)

    def _count(self, records: np.ndarray, vouched: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        if not vouched.all():
            records, first, second = records[vouched], first[vouched], second[vouched]
        self.parts.append((records, calls.count_alleles(first, second, self._alts[records])))

    def _is_fixed(self, records: np.ndarray) -> np.ndarray:
        return self._ends[records] - self._starts[records] == 4 * self._codec.samples

    def read_binary(self, records: np.ndarray) -> np.ndarray:
        tried = self._is_fixed(records) & (self._alts[records] == 1)
        if len(some := records[tried]):
            vouched, rows = binary_calls(self._lines.buffer, self._starts[some], self._codec.samples)
            self.parts.append((some[vouched], rows))
            tried[tried] = vouched
        return records[~tried]

    def read_fixed(self, records: np.ndarray) -> np.ndarray:
        tried = self._is_fixed(records)
        if len(some := records[tried]):
            vouched, first, second = fixed_genotypes(
                self._lines.buffer, self._starts[some], self._codec.samples, self._alts[some]
            )
            self._count(some, vouched, first, second)
            tried[tried] = vouched
        return records[~tried]

    def read_genotypes(self, records: np.ndarray) -> np.ndarray:
        if not len(records):
            return records
        vouched, first, second, self.haploid[records] = self._cells(records).genotypes(self._alts[records])
        self._count(records, vouched, first, second)
        return records[~vouched]

    def read_dosages(self, records: np.ndarray, place: int) -> np.ndarray:
        single = self._alts[records] == 1
        if len(some := records[single]):
            vouched, dosages = self._cells(some).dosages(place)
            rows = calls.round_dosages(dosages[vouched], self._codec.tolerance, self._warnings)
            self.parts.append((some[vouched], rows))
            single[single] = vouched
        return records[~single]

    def read_plainly(self, record: int, place: int) -> None:
        text, codec = self._lines.data[self._starts[record] + 1 : self._ends[record]], self._codec
        try:
            plain = PlainRecord(text, place, codec.header.samples, int(self._alts[record]))
            if codec.field == "GT":
                rows, self.haploid[record] = plain.genotypes(self._warnings)
            else:
                rows = plain.dosages(codec.tolerance, self._warnings)
        except RecordError as error:
            raise _fault(self._lines.data, self._line_starts[record], str(error)) from None
        self.parts.append((np.array([record]), rows))

    def read(self, places: np.ndarray) -> None:
        """`places` is where the field stands in each record's FORMAT."""
        left = []
        for place in sorted(set(places.tolist())):
            records = np.flatnonzero(places == place)
            if self._codec.field == "DS":
                records = self.read_dosages(records, place)
            elif place == 0:
                records = self.read_genotypes(self.read_fixed(self.read_binary(records)))
            left += records.tolist()
        for record in sorted(left):
            self.read_plainly(record, int(places[record]))


class VcfCodec(Codec):
    has_lines = True

    def first_format(self, data: bytes) -> list[str]:
        head = _HEAD.match(data)
        return byte_ranges.text_of(head[1]).split(":") if head else []

    def typical_length(self, data: bytes) -> int:
        return (data.rfind(b"\n") + 1) // max(data.count(b"\n"), 1)

    def contigs_in(self, data: bytes) -> list[str]:
        names = dict.fromkeys(re.findall(rb"\n([^\t\n]+)\t", b"\n" + data))
        return [byte_ranges.text_of(name) for name in names]

    def next_record(self, pieces: Iterable[Buffer]) -> int | None:
        passed = 0
        for piece in pieces:
            if (at := piece.find(b"\n")) >= 0:
                return passed + at + 1
            if (passed := passed + len(piece)) > MAX_LINE_BYTES:
                raise RecordError(TOO_LONG)
        return None

    def cut(self, data: bytes, start: int, step: int) -> int:
        return data.find(b"\n", start + step - 1) + 1 or data.rfind(b"\n", start) + 1 or start

    def parse(self, data: bytes) -> tuple[Chunk, int]:
        chunk, used = calls.empty_chunk(self.samples), data.rfind(b"\n") + 1
        if not used:
            return chunk, 0
        lines = _Lines(data)
        formats, which = byte_ranges.labels(lines.buffer, lines.tabs[:, INFO] + 1, lines.tabs[:, FORMAT])
        keys = [text.split(":") for text in formats]
        places = np.array([each.index(self.field) if self.field in each else -1 for each in keys], int)[which]
        inside = self.inside(lines.contigs, lines.contig, lines.positions, chunk)
        alts = byte_ranges.count_alts(lines.buffer, lines.tabs[:, REF] + 1, lines.tabs[:, ALT])
        kept = calls.keep_usable(inside, alts, places >= 0, self.field, chunk)
        alts = alts[kept]
        calls.check_rows(alts, self.samples, lines.starts[kept])
        batch = _Batch(self, lines, kept, alts, chunk)
        batch.read(places[kept])
        sites = byte_ranges.join_fields(lines.buffer, lines.starts[kept, None], lines.tabs[kept, ALT, None])
        chunk.sites = calls.split_alts(sites, alts)
        chunk.calls = calls.interleave(batch.parts, alts, self.samples)
        chunk.warnings |= calls.ploidy_warnings(lines.contigs, lines.contig[kept], self.field, batch.haploid)
        return chunk, used

    def parse_last(self, data: bytes) -> Chunk:
        """A last line without its newline is taken only if its last call cannot have been cut short."""
        chunk, _ = self.parse(data + b"\n")
        if not data.strip():
            return chunk
        if (
            self.first_format(data) != ["GT"]
            or not _WHOLE_LAST_CALL.search(data[-50:])
            or len(chunk.calls) > 9
        ):
            raise _fault(
                data, 0, "the last line has no newline, so the file looks truncated: if it is whole, add one"
            )
        chunk.warnings.add("the VCF's last line has no newline: check that the file is whole")
        return chunk

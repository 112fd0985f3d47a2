"""Turns BCF records into rows, many at once.

With 358 samples this takes 2 µs a record, and cyvcf2 takes 7.
"""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from mobs_cli.io import byte_ranges
from mobs_cli.io.bgzf.blocks import COPY_AGAIN
from mobs_cli.io.bgzf.random_access import Buffer
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.codec import Codec, Lookahead, RecordError
from mobs_cli.io.genotypes.source import Chunk, ReadOptions
from mobs_cli.io.vcf import bcf_records, fields, htslib
from mobs_cli.io.vcf.bcf_records import (
    FIXED_BYTES,
    FLOAT,
    INT8,
    INT32,
    LENGTHS,
    SAMPLES_AT,
    Records,
    Vectors,
)
from mobs_cli.io.vcf.fields import Fields, GtCalls
from mobs_cli.io.vcf.header import VcfHeader
from mobs_cli.limits import MAX_LINE_BYTES


class BcfCodec(Codec):
    """Finds and parses the records of a BCF."""

    kind = "vcf"
    has_lines = False

    def __init__(self, name: str, header: VcfHeader, raw_header: bytes, body: bytes, options: ReadOptions):
        self.header, self.raw_header, first = header, raw_header, []
        with contextlib.suppress(RecordError):  # `parse` will report it, with its place
            records = Records(body[: self.cut(body, 0, 1)], header)
            first = [key for key in header.formats.values() if records.field(key).counts.any()]
        field = fields.choose_field(name, options, first, header.formats.values())
        super().__init__(header.samples, header.contigs, field, body, options)

    def typical_length(self, data: bytes) -> int:
        return sum(LENGTHS.unpack_from(data)) + LENGTHS.size if len(data) >= LENGTHS.size else 0

    def contigs_in(self, data: bytes) -> list[str]:
        with contextlib.suppress(RecordError):
            return [
                self.header.contigs[each]
                for each in dict.fromkeys(Records(data, self.header).contig.tolist())
            ]
        return []

    def next_record(self, buffers: Iterable[Buffer]) -> int | None:
        """Find the first place where a whole and sound record stands, as records have no separator.

        A wrong guess cannot pass unseen: the task before would be left with part of a record.
        """
        ahead, signature, at = Lookahead(iter(buffers)), len(self.samples).to_bytes(3, "little"), SAMPLES_AT
        while (at := ahead.find(signature, at)) >= 0:
            if self._is_record(ahead, at - SAMPLES_AT):
                return at - SAMPLES_AT
            at += 1
        return None

    def _is_record(self, ahead: Lookahead, start: int) -> bool:
        length = sum(LENGTHS.unpack_from(ahead.data, start)) + LENGTHS.size
        if not FIXED_BYTES < length <= MAX_LINE_BYTES or not ahead.reach(start + FIXED_BYTES + 1):
            return False
        contig = int.from_bytes(ahead.data[start + LENGTHS.size : start + LENGTHS.size + 4], "little")
        if contig not in self.header.contigs or ahead.data[start + FIXED_BYTES] & 0xF != bcf_records.CHAR:
            return False
        with contextlib.suppress(RecordError):
            if ahead.reach(start + length):
                records = Records(bytes(ahead.data[start : start + length]), self.header)
                records.field(self.field)
                records.texts()
                return True
        return False

    def cut(self, data: bytes, start: int, step: int) -> int:
        return int(bcf_records.record_edges(data, start, start + step)[-1])

    def parse(self, data: bytes) -> tuple[Chunk, int]:
        chunk, records = calls.empty_chunk(len(self.samples)), Records(data, self.header)
        has_field = np.any(
            [records.field(key).counts > 0 for key in fields.usable_fields(self.field)], axis=0
        )
        contig = np.searchsorted(records.numbers, records.contig)
        contigs = [self.header.contigs[number] for number in records.numbers.tolist()]
        inside = self.inside(contigs, contig, records.positions, chunk)
        if len(kept := fields.keep_records(inside, records.alleles - 1, has_field, self.field, chunk)):
            fields.check_rows(records.alleles[kept] - 1, len(self.samples), records.starts[kept])
            sites, values = (
                bcf_records.site_lines(records, kept, contigs, contig[kept]),
                _BcfFields(self, records, kept, chunk),
            )
            fields.read_rows(values, self.field, contigs, contig[kept], sites, chunk)
        return chunk, records.length

    def parse_last(self, data: bytes) -> Chunk:
        raise RecordError(f"a record is truncated: {COPY_AGAIN}")


class _BcfFields(Fields):
    """Supplies the FORMAT values of a batch of BCF records."""

    def __init__(self, codec: BcfCodec, records: Records, kept: np.ndarray, chunk: Chunk) -> None:
        super().__init__(codec.samples, records.alleles[kept] - 1, codec.rounding(chunk))
        self._codec, self._records, self._kept = codec, records, kept

    def has(self, key: str) -> np.ndarray:
        return self._records.field(key).counts[self._kept] > 0

    def fault(self, record: int, message: str) -> RecordError:
        at = self._kept[record]
        return RecordError(f"at {self._records.site(at)}, {message}", int(self._records.starts[at]))

    def _vectors(self, key: str, records: np.ndarray) -> Vectors:
        kinds, counts, starts = (each[self._kept[records]] for each in self._records.field(key))
        numeric = ((kinds >= INT8) & (kinds <= INT32)) | ((kinds == FLOAT) & (key != "GT"))
        self._records.check(
            self._kept[records], numeric, f"holds {key} as text, as when the VCF header does not declare it"
        )
        return Vectors(kinds, counts, starts)

    def _blocks(self, key: str, records: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (records, samples, values) as stored. Vectors of one type and length are copied together."""
        kinds, counts, starts = self._vectors(key, records)
        shapes = counts << 4 | kinds
        for shape in (shapes[:1] if (shapes == shapes[0]).all() else np.unique(shapes)).tolist():
            same, count, kind = shapes == shape, shape >> 4, shape & 0xF
            dtype = "<f4" if kind == FLOAT else f"<i{1 << kind - 1}"
            block = byte_ranges.gather(self._records.buffer, starts[same], len(self.samples) * count, dtype)
            yield records[same], block.reshape(-1, len(self.samples), count)

    def _by_htslib(self, key: str, records: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        self._vectors(key, records)  # cyvcf2 would exit on a GT that is text
        kept, whole = self._kept[records], self._records
        data = (
            whole.buffer[start:end].data
            for start, end in zip(whole.starts[kept], whole.ends[kept], strict=True)
        )
        try:
            groups = htslib.parse(b"".join([self._codec.raw_header, *data]), key, len(records))
        except htslib.HtslibError as error:
            raise self.fault(records[error.record], f"or soon after, {error}: {COPY_AGAIN}") from None
        return ((records[some], values) for some, values in groups)

    def genotypes(self, records: np.ndarray) -> Iterator[GtCalls]:
        """Read GT, whose values are (allele + 1) << 1 | phased, 0 if missing, and negative as padding."""
        if self._codec.options.reader == "htslib":
            yield from htslib.genotypes(self, self._by_htslib("GT", records))
            return
        kinds, counts, starts = self._vectors("GT", records)
        left = (kinds != INT8) | (counts != 2) | (self.alts[records] != 1)
        if len(tried := np.flatnonzero(~left)):
            vouched, rows = _binary_calls(self._records.buffer, starts[tried], len(self.samples))
            left[tried] = ~vouched
            yield GtCalls(records[tried[vouched]], rows)
        for some, block in self._blocks("GT", records[left]) if left.any() else ():
            alleles = list(block.transpose(2, 0, 1))
            if block.itemsize == 1 and block.shape[2] == 2:  # arithmetic is much faster than strided copies
                pairs = block.view("<u2")[:, :, 0]
                alleles = [pairs.astype(np.int8), (pairs >> 8).astype(np.int8)]
            yield self.count(some, *((each >> 1) - 1 for each in alleles))

    def numbers(self, key: str, records: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for some, block in (self._by_htslib if self._codec.options.reader == "htslib" else self._blocks)(
            key, records
        ):
            if block.dtype.kind == "i":  # the two least values mean missing and padding
                block = np.where(block <= np.iinfo(block.dtype).min + 1, np.nan, block).astype(np.float32)
            # BCF's own NaNs are of the signalling kind, on which NumPy's arithmetic warns.
            yield some, np.where(np.isnan(block), np.float32("nan"), block)


def _binary_calls(buffer: np.ndarray, starts: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark the records of two bytes a call that have only alleles 0 and 1, and give their calls."""
    vouched, rows = np.empty(len(starts), bool), np.empty((len(starts), samples), np.int8)
    for some in byte_ranges.cached_rows(len(starts), 2 * samples):
        pairs = byte_ranges.gather(buffer, starts[some], samples, "<u2")
        pairs -= 0x0202  # each byte is now allele << 1 | phased
        vouched[some] = byte_ranges.lack_bits(pairs, 0xFCFC)
        pairs &= 0x0202
        pairs *= 0x0101  # adds the first allele's byte to the second's
        pairs >>= 9
        rows[some] = pairs
    return vouched, rows if vouched.all() else rows[vouched]

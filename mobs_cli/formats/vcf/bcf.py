"""BCF records into rows."""

import contextlib
from collections.abc import Iterable

import numpy as np

from mobs_cli.formats import byte_ranges
from mobs_cli.formats.bgzf.blocks import COPY_AGAIN
from mobs_cli.formats.bgzf.random_access import Buffer
from mobs_cli.formats.genotypes import calls
from mobs_cli.formats.genotypes.source import Chunk
from mobs_cli.formats.vcf import bcf_records
from mobs_cli.formats.vcf.bcf_records import FIXED_BYTES, FLOAT, INT32, LENGTHS, SAMPLES_AT, Records, Vectors
from mobs_cli.formats.vcf.codec import Codec, Lookahead, RecordError
from mobs_cli.limits import MAX_LINE_BYTES

_POS_DIGITS = 10


class BcfCodec(Codec):
    has_lines = False

    def first_format(self, data: bytes) -> list[str]:
        with contextlib.suppress(RecordError):  # `parse` will report it, with its place
            records = Records(data[: self.cut(data, 0, 1)], self.header)
            return [key for key in self.header.formats.values() if records.field(key).counts.any()]
        return []

    def typical_length(self, data: bytes) -> int:
        return sum(LENGTHS.unpack_from(data)) + LENGTHS.size if len(data) >= LENGTHS.size else 0

    def contigs_in(self, data: bytes) -> list[str]:
        with contextlib.suppress(RecordError):
            return [
                self.header.contigs[each]
                for each in dict.fromkeys(Records(data, self.header).contig.tolist())
            ]
        return []

    def next_record(self, pieces: Iterable[Buffer]) -> int | None:
        """Records have no separator, so this takes the first place where a whole sound one stands.

        A wrong guess cannot pass unseen: the task before would be left with part of a record.
        """
        ahead, signature, at = Lookahead(iter(pieces)), self.samples.to_bytes(3, "little"), SAMPLES_AT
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
        return bcf_records.record_edges(data, start, start + step)[-1]

    def parse(self, data: bytes) -> tuple[Chunk, int]:
        chunk, records = calls.empty_chunk(self.samples), Records(data, self.header)
        values = records.field(self.field)
        numbers, contig = np.unique(records.contig, return_inverse=True)
        contigs = [self.header.contigs[number] for number in numbers.tolist()]
        inside = self.inside(contigs, contig, records.positions, chunk)
        kept = calls.keep_usable(inside, records.alleles - 1, values.counts > 0, self.field, chunk)
        if len(kept):
            chunk.sites = _sites(records, kept, contigs, contig[kept])
            chunk.calls, haploid = self._calls(records, kept, values, chunk.warnings)
            chunk.warnings |= calls.ploidy_warnings(contigs, contig[kept], self.field, haploid)
        return chunk, records.length

    def parse_last(self, data: bytes) -> Chunk:
        raise RecordError(f"a record is truncated: {COPY_AGAIN}")

    def _calls(
        self, records: Records, kept: np.ndarray, values: Vectors, warnings: set[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows, and which records have haploid calls. Vectors of one shape are read together."""
        alts, haploid, parts = records.alleles[kept] - 1, np.zeros(len(kept), bool), []
        calls.check_rows(alts, self.samples, records.starts[kept])
        kinds, shapes = values.kinds[kept], values.counts[kept] << 4 | values.kinds[kept]
        numeric = ((kinds > 0) & (kinds <= INT32)) | ((kinds == FLOAT) & (self.field == "DS"))
        records.check(
            kept, numeric, f"holds {self.field} as text, as when the VCF header does not declare it"
        )
        for shape in set(shapes.tolist()):
            some, count, kind = np.flatnonzero(shapes == shape), shape >> 4, shape & 0xF
            dtype = "<f4" if kind == FLOAT else f"<i{1 << kind - 1}"
            block = byte_ranges.gather(records.buffer, values.starts[kept[some]], self.samples * count, dtype)
            block = block.reshape(len(some), self.samples, count)
            if self.field == "GT":
                rows, haploid[some] = _genotypes(records, kept[some], block, warnings)
            else:
                rows = calls.round_dosages(_dosages(records, kept[some], block), self.tolerance, warnings)
            parts.append((some, rows))
        return calls.interleave(parts, alts, self.samples), haploid


def _genotypes(
    records: Records, some: np.ndarray, block: np.ndarray, warnings: set[str]
) -> tuple[np.ndarray, np.ndarray]:
    """A value is (allele + 1) << 1 | phased, with 0 for a missing allele and negative values as padding."""
    alts, ploidy = records.alleles[some] - 1, block.shape[2]
    if block.itemsize == 1 and ploidy == 2:  # contiguous arithmetic is much faster than strided copies
        pairs = block.view("<i2")[:, :, 0]
        first, second = pairs.astype(np.int8), (pairs >> 8).astype(np.int8)
    else:
        first, second = block[:, :, 0], block[:, :, min(1, ploidy - 1)]
    haploid = np.zeros(len(some), bool)
    if ploidy == 1 or second.min() < 0:
        single = (second < 0) | (ploidy == 1)
        haploid, second = (single & (first > 1)).any(axis=1), np.where(single, first, second)
    first, second = (first >> 1) - 1, (second >> 1) - 1
    if max(first.max(), second.max()) > alts.min():
        records.check(
            some, np.maximum(first, second).max(axis=1) <= alts, "calls an allele that ALT does not list"
        )
    if ploidy > 2 and (polyploid := block[:, :, 2] >= 0).any():
        warnings.add(calls.POLYPLOID)
        first[polyploid] = -1
    return calls.count_alleles(first, second, alts), haploid


def _dosages(records: Records, some: np.ndarray, block: np.ndarray) -> np.ndarray:
    """float32, a row per ALT. Missing values and padding are NaN."""
    alts, count = records.alleles[some] - 1, block.shape[2]
    if block.dtype.kind == "i":
        block = np.where(block <= np.iinfo(block.dtype).min + 1, np.float32("nan"), block).astype(np.float32)
    if count == 1 and (alts == 1).all():
        return block[:, :, 0]
    blank = np.isnan(block).all(axis=(1, 2))
    records.check(some, blank | (alts == count), "does not have one DS for each ALT allele")
    allele = np.minimum(byte_ranges.ramps(np.zeros_like(alts), alts), count - 1)
    return block[np.repeat(np.arange(len(some)), alts), :, allele]


def _sites(records: Records, kept: np.ndarray, contigs: list[str], contig: np.ndarray) -> bytes:
    """A line per ALT. Its fields are gathered from the records' texts, with names and digits appended."""
    starts, ends = records.texts()
    texts = np.append(records.buffer[byte_ranges.ramps(starts, ends - starts)], np.uint8(byte_ranges.DOT))
    lengths = ends - starts
    starts = np.where(lengths > 0, np.cumsum(lengths) - lengths, len(texts) - 1)
    ends = starts + np.maximum(lengths, 1)
    if (texts < ord(" ")).any():
        owners = np.repeat(np.repeat(records.all, records.alleles + 1), lengths)
        records.check(owners, texts[:-1] >= ord(" "))
    names = [name.encode() for name in contigs]
    name_edges = len(texts) + np.cumsum([0, *map(len, names)])
    positions, powers = (
        records.positions[kept].astype(np.uint32),
        10 ** np.arange(_POS_DIGITS, dtype=np.uint32),
    )
    digits = (positions // powers[::-1, None] % 10 + byte_ranges.ZERO).astype(np.uint8).T.ravel()
    digit_ends = name_edges[-1] + _POS_DIGITS * np.arange(1, len(kept) + 1)
    digit_starts = digit_ends - np.maximum(np.searchsorted(powers, positions, "right"), 1)
    ids = (np.cumsum(records.alleles + 1) - records.alleles - 1)[kept]
    alts = records.alleles[kept] - 1
    rows, alt = np.repeat(np.arange(len(kept)), alts), byte_ranges.ramps(ids + 2, alts)
    first, last = (
        np.column_stack([name[contig[rows]], digit[rows], text[ids[rows]], text[ids[rows] + 1], text[alt]])
        for name, digit, text in ((name_edges[:-1], digit_starts, starts), (name_edges[1:], digit_ends, ends))
    )
    return byte_ranges.join_fields(
        np.concatenate([texts, np.frombuffer(b"".join(names), np.uint8), digits]), first, last
    )

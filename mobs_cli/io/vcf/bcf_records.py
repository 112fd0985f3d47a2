"""Follows the layout of many BCF 2 records at once, checking each step, and writes their sites as text."""

import struct
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mobs_cli.io import byte_ranges
from mobs_cli.io.bgzf.blocks import COPY_AGAIN
from mobs_cli.io.byte_ranges import DOT, NEWLINE, TAB, ZERO, gather
from mobs_cli.io.genotypes.codec import TOO_LONG, RecordError
from mobs_cli.io.vcf.header import VcfHeader
from mobs_cli.limits import MAX_LINE_BYTES

# A vector starts with a byte of count << 4 | type.
INT8, INT16, INT32, FLOAT, CHAR = 1, 2, 3, 5, 7
FIXED_BYTES = 32
SAMPLES_AT = 28
LENGTHS = struct.Struct("<II")
_ITEM_BYTES = np.array([0, 1, 2, 4, -1, 4, -1, 1, *[-1] * 8])
_LONG_VECTOR = 15  # this count means that the true one follows, as a typed integer

_POWERS = 10 ** np.arange(10)  # a position has 32 bits
_LONG = 32


class Vectors(NamedTuple):
    """Locates one typed vector for each of some records."""

    kinds: np.ndarray
    counts: np.ndarray
    starts: np.ndarray


def record_edges(data: bytes, start: int, stop: int) -> np.ndarray:
    """Return `start` and the end of each whole record after it, up to the first to reach `stop`.

    Each record tells where the next is, so this one loop cannot be vectorised. The checks follow it.
    """
    found, unpack = [start], LENGTHS.unpack_from
    stop = min(stop, len(data) - LENGTHS.size + 1)
    while start < stop:
        shared, individual = unpack(data, start)
        found.append(start := start + shared + individual + 8)
    edges = np.fromiter(found, np.int64, len(found))
    shared = gather(np.frombuffer(data, np.uint8), edges[:-1], 1, "<u4")[:, 0]
    if (odd := (shared < FIXED_BYTES - 8) | (np.diff(edges) > MAX_LINE_BYTES)).any():
        at = odd.argmax()
        why = TOO_LONG if shared[at] >= FIXED_BYTES else f"a record is corrupt: {COPY_AGAIN}"
        raise RecordError(why, int(edges[at]))
    return edges if start <= len(data) else edges[:-1]


class Records:
    """Holds the whole records that some bytes start with."""

    def __init__(self, data: bytes, header: VcfHeader) -> None:
        edges = record_edges(data, 0, len(data))
        self.buffer, self.length = np.frombuffer(data, np.uint8), int(edges[-1])
        self.starts, self.ends, self._header = edges[:-1], edges[1:], header
        # Eight words: two lengths, contig, POS from 0, extent, QUAL, alleles << 16, formats << 24 | samples.
        fixed = gather(self.buffer, self.starts, FIXED_BYTES // 4, "<i4").T.astype(np.int64, order="C")
        self.contig, self.positions = fixed[2], fixed[3] + 1
        self.alleles, self._formats = fixed[6] >> 16 & 0xFFFF, fixed[7] >> 24 & 0xFF
        self._middles = self.starts + LENGTHS.size + fixed[0]
        self.all = np.arange(len(self.starts))
        self.check(self.all, fixed[7] & 0xFFFFFF == len(header.samples), "has the wrong number of samples")
        self.check(self.all, (self.positions >= 0) & (self.alleles > 0))
        same = len(self.contig) and (self.contig == self.contig[0]).all()
        self.numbers = self.contig[:1] if same else np.unique(self.contig)
        """These are the contigs that occur."""
        for number in set(self.numbers.tolist()) - header.contigs.keys():
            self.check(self.all, self.contig != number, "is on a contig that the header lacks")

    def site(self, record: int) -> str:
        return f"{self._header.contigs.get(int(self.contig[record]), '?')}:{self.positions[record]}"

    def check(self, records: np.ndarray, sound: np.ndarray, what: str = "is corrupt") -> None:
        if not sound.all():
            record = records[sound.argmin()]
            raise RecordError(
                f"the record at {self.site(record)} {what}: {COPY_AGAIN}", int(self.starts[record])
            )

    def _integers(self, records: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read the typed integer at each place, which may not be negative, and the place after it."""
        kinds = self.buffer.take(at, mode="clip") - 0x10
        self.check(records, (kinds >= INT8) & (kinds <= INT32))
        widths, values = _ITEM_BYTES[kinds], np.zeros(len(at), np.int64)
        for byte in range(widths.max(initial=0)):
            values |= (
                self.buffer.take(at + 1 + byte, mode="clip") * (byte < widths).astype(np.int64) << 8 * byte
            )
        self.check(records, values >> 8 * widths - 1 == 0)
        return values, at + 1 + widths

    def _vectors(self, records: np.ndarray, at: np.ndarray, repeats: int) -> tuple[Vectors, np.ndarray]:
        """Locate the vector at each place, whose values come `repeats` times, and the place after it."""
        types = self.buffer.take(at, mode="clip").astype(np.int64)
        kinds, counts, starts = types & 0xF, types >> 4, at + 1
        if (long := counts == _LONG_VECTOR).any():
            counts[long], starts[long] = self._integers(records[long], starts[long])
        ends = starts + counts * _ITEM_BYTES[kinds] * repeats
        self.check(records, (ends >= starts) & (ends <= self.ends[records]))
        return Vectors(kinds, counts, starts), ends

    def texts(self) -> tuple[np.ndarray, np.ndarray]:
        """Find the starts and ends of each record's ID and then its alleles, record after record."""
        counts = self.alleles + 1
        firsts = np.cumsum(counts) - counts
        self.check(self.all, counts <= self._middles - self.starts)
        starts, ends = np.empty((2, counts.sum()), np.int64)
        records, at = self.all, self.starts + FIXED_BYTES
        for place in range(counts.max(initial=0)):
            if not (more := counts[records] > place).all():
                records, at = records[more], at[more]
            vectors, at = self._vectors(records, at, 1)
            self.check(records, (vectors.kinds == CHAR) & (at <= self._middles[records]))
            starts[firsts[records] + place], ends[firsts[records] + place] = vectors.starts, at
        return starts, ends

    @cached_property
    def _fields(self) -> list[tuple[np.ndarray, np.ndarray, Vectors]]:
        """List, for each place in FORMAT, the records that have one, their key there, and its values."""
        found, at = [], self._middles.copy()
        for place in range(self._formats.max(initial=0)):
            records = np.flatnonzero(self._formats > place)
            keys, after = self._integers(records, at[records])
            vectors, at[records] = self._vectors(records, after, len(self._header.samples))
            found.append((records, keys, vectors))
        self.check(self.all, at == self.ends)
        return found

    def field(self, key: str) -> Vectors:
        """Locate each record's values of a FORMAT key. The count is 0 where it has none."""
        wanted = next((number for number, name in self._header.formats.items() if name == key), -1)
        found = np.zeros((3, len(self.all)), np.int64)
        for records, keys, vectors in self._fields:
            if (same := keys == wanted).all() and len(records) == len(self.all):
                return vectors
            found[:, records[same]] = np.array(vectors)[:, same]
        return Vectors(*found)


@cache
def _four_digits() -> np.ndarray:
    return (np.arange(10_000)[:, None] // _POWERS[3::-1] % 10 + ZERO).astype(np.uint8).view(np.uint32).ravel()


def _digits(positions: np.ndarray) -> np.ndarray:
    """Write (positions, 12) characters, with NUL for leading zeros."""
    high, low = np.divmod(positions.astype(np.uint32), np.uint32(10_000))
    digits = _four_digits().take(np.column_stack([*np.divmod(high, np.uint32(10_000)), low])).view(np.uint8)
    digits *= np.tri(12, dtype=np.uint8)[:, ::-1].take(
        np.searchsorted(_POWERS[1:], positions, "right"), axis=0
    )
    return digits


def site_lines(records: Records, kept: np.ndarray, contigs: list[str], contig: np.ndarray) -> bytes:
    """Write a line per ALT. Each field gets a fixed width, filled out with NULs that are then deleted.

    The few texts too long for that are left as a byte of 1, and put in afterwards.
    """
    starts, ends = records.texts()
    ids, alts = (np.cumsum(records.alleles + 1) - records.alleles - 1)[kept], records.alleles[kept] - 1
    rows = np.repeat(np.arange(len(kept)), alts)
    texts = np.stack([ids[rows], ids[rows] + 1, byte_ranges.ramps(ids + 2, alts)])  # (ID, REF, ALT) x rows
    starts, lengths = starts[texts], (ends - starts)[texts]
    long = (lengths > _LONG) | (starts + _LONG > len(records.buffer))
    names = np.array([name.encode() + b"\t" for name in contigs])
    columns = [names[contig[rows], None].view(np.uint8), _digits(records.positions[kept[rows]])]
    tabs = np.full((len(rows), 1), TAB, np.uint8)
    for start, length, aside in zip(starts, lengths * ~long, long, strict=True):
        width = max(int(length.max()), 1)
        cells = byte_ranges.gather(records.buffer, start * ~aside, width)
        inside = np.tri(width + 1, width, -1, np.uint8).take(length, axis=0)
        if (control := (cells < ord(" ")) & inside.view(bool)).any():
            records.check(kept[rows], ~control.any(axis=1))
        cells *= inside
        cells[length == 0, 0], cells[aside, 0] = DOT, 1
        columns += [tabs, cells]
    text = np.hstack([*columns, np.full_like(tabs, NEWLINE)]).tobytes().translate(None, b"\0")
    if not long.any():
        return text
    parts = text.split(b"\1")
    for place, (row, field) in enumerate(np.argwhere(long.T).tolist()):
        cell = records.buffer[starts[field, row] :][: lengths[field, row]]
        records.check(np.full(len(cell), kept[rows[row]]), cell >= ord(" "))
        parts[place] += cell.tobytes() or b"."
    return b"".join(parts)

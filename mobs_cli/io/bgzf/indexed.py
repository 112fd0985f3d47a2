"""Indexes sorted tables for tabix as they are written, and merges them.

Every 16 kb bin of the genome, which is tabix's finest, starts a new BGZF block. So bins can be compressed
side by side, the index needs only where each starts, and the bytes do not depend on who compressed what.
"""

import heapq
import itertools
import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from zlib_ng import gzip_ng

from mobs_cli.io.bgzf.index import read_index
from mobs_cli.io.bgzf.writer import EOF_BLOCK, compress

BIN_BITS = 14
TBI_DEPTH = 5
"""A .tbi has this many levels of bins, which reach 2^29 bases. Longer contigs need a .csi."""


class Bin(NamedTuple):
    """Holds the rows of one bin of a contig as whole BGZF blocks."""

    contig: str
    number: int
    blocks: bytes


def bin_numbers(positions: np.ndarray) -> np.ndarray:
    """Return the bin of each position, which counts from 1."""
    return np.maximum(positions - 1, 0) >> BIN_BITS


def tabix_index(
    sizes: Iterable[tuple[str, int, int]], start: int, contig_column: int, position_column: int
) -> tuple[str, bytes]:
    """Return the suffix and the content of the index of a table that has one header line.

    `sizes` has each bin's contig, number and bytes, and the first bin is at `start`. Columns count from 0.
    """
    contigs: dict[str, list[tuple[int, int, int]]] = {}
    for contig, number, size in sizes:
        # A virtual offset keeps its low 16 bits for a place inside a block.
        contigs.setdefault(contig, []).append((number, start << 16, (start + size) << 16))
        start += size
    names = b"".join(name.encode() + b"\0" for name in contigs)
    columns = (contig_column + 1, position_column + 1, position_column + 1)
    layout = struct.pack("<7i", 0, *columns, ord("#"), 1, len(names)) + names  # skips one header line
    last = max((spans[-1][0] for spans in contigs.values()), default=0)
    depth = max(TBI_DEPTH, -(-last.bit_length() // 3))
    if depth == TBI_DEPTH:
        suffix, head = ".tbi", struct.pack("<4si", b"TBI\1", len(contigs)) + layout
    else:
        suffix, head = ".csi", struct.pack("<4s3i", b"CSI\1", BIN_BITS, depth, len(layout)) + layout
        head += struct.pack("<i", len(contigs))
    return suffix, compress(head + b"".join(_contig_index(s, depth) for s in contigs.values())) + EOF_BLOCK


def _contig_index(spans: Sequence[tuple[int, int, int]], depth: int) -> bytes:
    """Encode the number, start and end of each bin of a contig, as the SAM specification lays them out."""
    first, count = (8**depth - 1) // 7, struct.pack("<i", len(spans))
    if depth > TBI_DEPTH:
        return count + b"".join(
            struct.pack("<IQiQQ", first + n, start, 1, start, end) for n, start, end in spans
        )
    bins = b"".join(struct.pack("<IiQQ", first + n, 1, start, end) for n, start, end in spans)
    numbers, starts, _ = np.array(spans, "<i8").T
    linear = starts[np.searchsorted(numbers, np.arange(numbers[-1] + 1))]
    return count + bins + struct.pack("<i", len(linear)) + linear.tobytes()


def merged_bins(parts: Sequence[tuple[str, str]], position_column: int) -> Iterator[Bin]:
    """Yield the bins of files, which are each given with their `tabix_index`, as one table.

    Rows of one position keep the order of the parts. A bin that only one part has is copied as it is.
    """
    indexes = [read_index(index, {}) for _, index in parts]
    for contig in dict.fromkeys(itertools.chain.from_iterable(indexes)):
        spans = [
            zip(
                (index[contig].lows >> BIN_BITS).tolist(),
                itertools.repeat(part),
                (index[contig].starts >> 16).tolist(),
                (index[contig].ends >> 16).tolist(),
            )
            for part, index in enumerate(indexes)
            if contig in index
        ]
        for number, found in itertools.groupby(heapq.merge(*spans), lambda span: span[0]):
            pieces = [_read(parts[part][0], start, end) for _, part, start, end in found]
            if len(pieces) > 1:
                rows = gzip_ng.decompress(b"".join(pieces)).splitlines(keepends=True)
                rows.sort(key=lambda row: int(row.split(b"\t", position_column + 1)[position_column]))
                pieces = [compress(b"".join(rows))]
            yield Bin(contig, number, pieces[0])


def _read(path: str, start: int, end: int) -> bytes:
    """Open the file anew for each range, as a run may have more shards than a process has descriptors."""
    with open(path, "rb") as file:
        return os.pread(file.fileno(), end - start, start)

"""Reads tabix and CSI indexes for what a filter on POS needs: one range of the file for each region."""

import os
import struct
from dataclasses import dataclass

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.byte_ranges import text_of
from mobs_cli.io.compression import open_decompressed
from mobs_cli.io.genotypes.regions import RegionSet, merge_ranges

# Both formats bin a contig in levels, each eight times as fine as the last.
_TBI_SHIFT, _TBI_DEPTH = 14, 5
_LARGEST_INDEX = 256 << 20


class UnusableIndex(Exception):
    """Says why an index cannot be used. The genotypes can still be read without it."""


def index_files(path: str) -> list[str]:
    """List the indexes that lie beside a file, the newest first."""
    found = [path + suffix for suffix in (".csi", ".tbi") if os.path.isfile(path + suffix)]
    return sorted(found, key=os.path.getmtime, reverse=True)


@dataclass
class ContigIndex:
    """Holds the positions that each bin covers, from 0, and where its records start and end in the file."""

    lows: np.ndarray
    highs: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    def file_ranges(self, ranges: np.ndarray) -> list[tuple[int, int]]:
        """Find each range in the file. As that is sorted, a range lies between the bins wholly beside it."""
        order = np.argsort(self.highs)
        after = np.maximum.accumulate(np.append(self.starts.min(), self.ends[order]))
        starts = after[np.searchsorted(self.highs[order], ranges[:, 0] - 1, "right")]
        order = np.argsort(self.lows)
        before = np.minimum.accumulate(np.append(self.starts[order], self.ends.max())[::-1])[::-1]
        ends = before[np.searchsorted(self.lows[order], np.maximum(ranges[:, 1] - 1, 1))]
        return list(zip(starts.tolist(), ends.tolist(), strict=True))


class _Cursor:
    """Reads the fields of an index one after another."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, layout: str) -> tuple[int, ...]:
        values = struct.unpack_from(layout, self.data, self.at)
        self.at += struct.calcsize(layout)
        return values

    def names(self) -> list[str]:
        (size,) = self.take("<24xI")
        self.at += size
        return [text_of(name) for name in self.data[self.at - size : self.at].split(b"\0")[:-1]]

    def contig(self, tabix: bool, shift: int, depth: int) -> ContigIndex | None:
        head, bins = struct.Struct("<II" if tabix else "<I8xI"), []
        firsts = (8 ** np.arange(depth + 2) - 1) // 7  # each level's first bin; those past them hold counts
        for _ in range(self.take("<I")[0]):
            number, count = head.unpack_from(self.data, self.at)
            offsets = struct.unpack_from(f"<{2 * count}q", self.data, self.at + head.size)
            self.at += head.size + 16 * count
            if count and number < firsts[-1]:
                bins.append((number, min(offsets), max(offsets)))
        if tabix:
            self.take(f"<{8 * self.take('<I')[0]}x")
        if not bins:
            return None
        numbers, starts, ends = np.array(bins).T
        levels = np.searchsorted(firsts, numbers, "right") - 1
        widths = 1 << shift + 3 * (depth - levels)
        lows = (numbers - firsts[levels]) * widths
        return ContigIndex(lows, lows + widths, starts, ends)


def _parse(data: bytes, declared: dict[int, str]) -> dict[str, ContigIndex]:
    cursor, tabix = _Cursor(data), data.startswith(b"TBI\x01")
    if tabix:
        (count,), shift, depth = cursor.take("<4xI"), _TBI_SHIFT, _TBI_DEPTH
        names = dict(enumerate(cursor.names()))
    else:
        shift, depth, extra = cursor.take("<4xIII")
        if not data.startswith(b"CSI\x01") or shift + 3 * depth > 60:
            raise UnusableIndex("is corrupt")
        end = cursor.at + extra
        names = dict(enumerate(cursor.names())) if extra else declared
        cursor.at = end
        (count,) = cursor.take("<I")
    contigs = {number: contig for number in range(count) if (contig := cursor.contig(tabix, shift, depth))}
    if not contigs.keys() <= names.keys():
        raise UnusableIndex("is of another file")
    return {names[number]: contig for number, contig in contigs.items()}


def read_index(path: str, declared: dict[int, str]) -> dict[str, ContigIndex]:
    """Read the index of each contig that has records.

    A BCF's index has no names, so `declared` gives them.
    """
    try:
        with open_decompressed(path) as file:
            return _parse(file.read(_LARGEST_INDEX), declared)
    except (OSError, MobsError, struct.error):
        raise UnusableIndex("cannot be read") from None


def file_ranges(index: dict[str, ContigIndex], regions: RegionSet) -> list[tuple[int, int]]:
    """Return the ranges of the file that hold the regions, in order and without overlaps."""
    return merge_ranges(
        each for name, contig in index.items() for each in contig.file_ranges(regions.ranges(name))
    )

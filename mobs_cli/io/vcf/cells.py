"""Parses the sample columns of many ordinary VCF records at once.

Each parser also marks the records that it vouches for. The others go to a slower one.
"""

from functools import cached_property

import numpy as np

from mobs_cli.io.byte_ranges import (
    COLON,
    COMMA,
    DOT,
    PADDING,
    TAB,
    ZERO,
    cached_rows,
    decimals,
    gather,
    lack_bits,
)

SLASH, BAR = b"/|"


def _byte(words: np.ndarray, place: int) -> np.ndarray:
    return (words >> 8 * place if place else words).astype(np.uint8)


def _alleles(
    first: np.ndarray, second: np.ndarray, valid: np.ndarray, alts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn characters into allele numbers. In ASCII the digits come straight after `.` and `/`."""
    valid &= (first != SLASH) & (second != SLASH)
    highest = np.minimum(alts, 9).astype(np.uint8) + (ZERO - DOT)
    codes = np.maximum(first - DOT, second - DOT)
    if valid.all() and codes.max(initial=0) <= highest.min(initial=255):
        vouched = np.ones(len(alts), bool)
    else:
        vouched = (valid & (codes <= highest[:, None])).all(axis=1)
    return vouched, (first - ZERO).view(np.int8), (second - ZERO).view(np.int8)


def binary_calls(buffer: np.ndarray, starts: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Parse the records whose calls are all of alleles 0 and 1, and phased as the first one is."""
    zeros = int.from_bytes(b"\t0|0" if buffer[starts[0] + 2] == BAR else b"\t0/0", "little")
    vouched, calls = np.empty(len(starts), bool), np.empty((len(starts), samples), np.int8)
    for some in cached_rows(len(starts), 4 * samples):
        words = gather(buffer, starts[some], samples, "<u4")
        words ^= zeros  # leaves one bit for each allele, if the cell is such a call
        vouched[some] = lack_bits(words, 0xFEFFFEFF)
        pairs = (words.view(np.uint16) != 0).view("<u2")
        pairs *= 0x0101  # adds the first allele's byte to the second's
        pairs >>= 8
        calls[some] = pairs
    return vouched, calls if vouched.all() else calls[vouched]


def fixed_genotypes(
    buffer: np.ndarray, starts: np.ndarray, samples: int, alts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parse both alleles of the records in which each call and the tab before it fill one 32-bit word."""
    words = gather(buffer, starts, samples, "<u4")
    first, second = _byte(words, 1), _byte(words, 3)
    words &= 0x00FF00FF
    return _alleles(first, second, (words == TAB | BAR << 16) | (words == TAB | SLASH << 16), alts)


class Cells:
    """Parses the cells of any width of some records. `starts` are the tabs before their first samples."""

    def __init__(self, data: bytes, starts: np.ndarray, ends: np.ndarray, samples: int) -> None:
        view = memoryview(data)
        texts = [view[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        self._text = b"".join([*texts, b"\t", PADDING])
        self._buffer = np.frombuffer(self._text, np.uint8)
        self._edges = np.concatenate(([0], np.cumsum(ends - starts)))
        self._samples = samples

    @cached_property
    def _tabs(self) -> np.ndarray:
        return np.flatnonzero(self._buffer == TAB)

    @cached_property
    def _marks(self) -> tuple[np.ndarray, np.ndarray]:
        """Find the separator before each field, and which of these are the tabs."""
        marks = np.flatnonzero((self._buffer == TAB) | (self._buffer == COLON))
        return marks, np.flatnonzero(self._buffer.take(marks) == TAB)

    def _by_record(self, tabs: np.ndarray, *values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Mark the records with the right number of cells, and shape all `values` as (records, samples)."""
        firsts = np.searchsorted(tabs, self._edges)
        whole = np.diff(firsts) == self._samples
        if not whole.all():
            cells = firsts[:-1, None] + np.arange(self._samples)
            values = tuple(each.take(cells, mode="clip") for each in values)
        return whole, *(each.reshape(-1, self._samples) for each in values)

    def whole(self) -> np.ndarray:
        """Mark the records that have a cell for each sample, and no more."""
        return self._by_record(self._tabs)[0]

    def all_paired(self) -> np.ndarray:
        """Mark the records with / or | second in every cell. It is asked before a later field is read."""
        marks, cells = self._marks
        tabs = marks.take(cells)
        whole, second = self._by_record(tabs, self._buffer[2:].take(tabs[:-1]))
        return whole & ((second == SLASH) | (second == BAR)).all(axis=1)

    def has_leading_phases(self) -> bool:
        first = self._buffer[1:].take(self._tabs)
        return bool(((first == SLASH) | (first == BAR)).any())

    def has_empty_values(self) -> bool:
        marks = self._buffer[: -len(PADDING)]
        marks = (marks == TAB) | (marks == COLON) | (marks == COMMA)
        return bool((marks[1:] & marks[:-1]).any())

    def genotypes(self, alts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Parse a leading GT into the vouched records, their two alleles, and the calls with only one."""
        characters = (self._buffer[place:].take(self._tabs[:-1], mode="wrap") for place in range(1, 5))
        whole, first, between, second, after = self._by_record(self._tabs, *characters)
        single = (between == TAB) | (between == COLON)
        valid = single | (((between == SLASH) | (between == BAR)) & ((after == TAB) | (after == COLON)))
        if single.any():
            second += (first - second) * single
        vouched, first, second = _alleles(first, second, valid, alts)
        return vouched & whole, first, second, single

    def numbers(self, place: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Parse each cell's field `place` into the vouched records and float32 (records, samples, `count`).

        NaN stands for what a cell leaves out: the field, or its last numbers.
        """
        if place == 0 and b":" not in self._text:
            tabs = self._tabs
            starts, ends = tabs[:-1] + 1, tabs[1:]
        else:
            marks, cells = self._marks
            tabs, fields = marks.take(cells), cells[:-1] + place
            starts, ends = marks.take(fields, mode="clip") + 1, marks.take(fields + 1, mode="clip")
            ends[fields >= cells[1:]] = 0  # dropped, which gives a negative length
        whole, starts, ends = self._by_record(tabs, starts, ends)
        values, valid = np.full((starts.size, count), np.nan, np.float32), np.ones(starts.size, bool)
        given = (starts <= ends).ravel()  # plink2 leaves the field out of most cells
        at = slice(None) if given.all() else np.flatnonzero(given)
        starts, ends = starts.ravel()[at], ends.ravel()[at]
        for number in range(count):
            # The last number takes the rest of the field, so that one too many is no valid number.
            stops = ends if number == count - 1 else np.minimum(self._next_comma(starts), ends)
            values[at, number], sound = decimals(self._buffer, starts, stops - starts)
            valid[at] &= sound
            starts = stops + 1 if count > 1 else starts
        return whole & valid.reshape(len(whole), -1).all(axis=1), values.reshape(len(whole), -1, count)

    def _next_comma(self, starts: np.ndarray) -> np.ndarray:
        """Find the first comma within 16 bytes of each place, or else a place past every field."""
        found = starts + _bytes_before_comma(self._buffer, starts)
        if (far := found - starts == 8).any():
            more = _bytes_before_comma(self._buffer, found[far])
            found[far] = np.where(more < 8, found[far] + more, len(self._buffer))
        return found


def _bytes_before_comma(buffer: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Count up to 8 bytes. Less 1, a word whose lowest set bit is in byte k has the 8k bits below set."""
    commas = (gather(buffer, starts.ravel(), 8) == COMMA).view("<u8").reshape(starts.shape)
    return np.bitwise_count((commas - np.uint64(1)) & ~commas) >> 3

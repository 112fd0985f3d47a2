"""The sample columns of many ordinary VCF records at once. Each reader says which records it vouches for."""

import numpy as np

from mobs_cli.formats.byte_ranges import COLON, DOT, TAB, ZERO, gather
from mobs_cli.formats.vcf.plain import dosage

SLASH, BAR = b"/|"
_CACHED_CELLS = 1 << 15
_ONES = 0x0101010101010101


def _byte(words: np.ndarray, place: int) -> np.ndarray:
    return (words >> 8 * place if place else words).astype(np.uint8)


def _alleles(
    first: np.ndarray, second: np.ndarray, valid: np.ndarray, alts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From characters to allele numbers. In ASCII the digits come straight after `.` and `/`."""
    valid &= (first != SLASH) & (second != SLASH)
    highest = np.minimum(alts, 9).astype(np.uint8) + (ZERO - DOT)
    codes = np.maximum(first - DOT, second - DOT)
    if valid.all() and codes.max(initial=0) <= highest.min(initial=255):
        vouched = np.ones(len(alts), bool)
    else:
        vouched = (valid & (codes <= highest[:, None])).all(axis=1)
    return vouched, (first - ZERO).view(np.int8), (second - ZERO).view(np.int8)


def binary_calls(buffer: np.ndarray, starts: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Vouched records and their calls, where all are of alleles 0 and 1, and phased as the first one is."""
    words = gather(buffer, starts, samples, "<u4")
    words ^= int.from_bytes(b"\t0|0" if buffer[starts[0] + 2] == BAR else b"\t0/0", "little")
    vouched = np.bitwise_or.reduce(words, axis=1) & 0xFEFFFEFF == 0
    if not vouched.all():
        words = words[vouched]
    words *= 0x00010001  # adds the first allele's byte to the second's
    words >>= 24
    return vouched, words.astype(np.int8)


def fixed_genotypes(
    buffer: np.ndarray, starts: np.ndarray, samples: int, alts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vouched records and their two alleles, where each call and the tab before it fill one 32-bit word."""
    words = gather(buffer, starts, samples, "<u4")
    first, second = _byte(words, 1), _byte(words, 3)
    words &= 0x00FF00FF
    return _alleles(first, second, (words == TAB | BAR << 16) | (words == TAB | SLASH << 16), alts)


class Cells:
    """The cells of any width of some records. `starts` are the tabs before their first samples."""

    def __init__(self, data: bytes, starts: np.ndarray, ends: np.ndarray, samples: int) -> None:
        view = memoryview(data)
        texts = [view[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        self._text = b"".join([*texts, b"\t", bytes(8)])
        self._buffer = np.frombuffer(self._text, np.uint8)
        self._edges = np.concatenate(([0], np.cumsum(ends - starts)))
        self._samples = samples

    def _by_record(self, tabs: np.ndarray, *values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Which records have the right number of cells, then each of `values` as records x samples."""
        firsts = np.searchsorted(tabs, self._edges)
        whole = np.diff(firsts) == self._samples
        if not whole.all():
            cells = firsts[:-1, None] + np.arange(self._samples)
            values = tuple(each.take(cells, mode="clip") for each in values)
        return whole, *(each.reshape(-1, self._samples) for each in values)

    def genotypes(self, alts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Vouched records, their two alleles, and those with haploid calls, where GT leads each cell."""
        tabs = np.flatnonzero(self._buffer == TAB)
        characters = (self._buffer[place:].take(tabs[:-1], mode="wrap") for place in range(1, 5))
        whole, first, between, second, after = self._by_record(tabs, *characters)
        single = (between == TAB) | (between == COLON)
        valid = single | (((between == SLASH) | (between == BAR)) & ((after == TAB) | (after == COLON)))
        haploid = np.zeros(len(alts), bool)
        if single.any():
            second += (first - second) * single
            haploid = (single & (first != DOT)).any(axis=1)
        vouched, first, second = _alleles(first, second, valid, alts)
        return vouched & whole, first, second, haploid

    def dosages(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Vouched records and their float32 dosages, where each cell has one number as its field `place`."""
        if place == 0 and b":" not in self._text:
            tabs = np.flatnonzero(self._buffer == TAB)
            whole, starts, lengths = self._by_record(tabs, tabs[:-1], np.diff(tabs) - 1)
        else:
            marks = np.flatnonzero((self._buffer == TAB) | (self._buffer == COLON))
            cells = np.flatnonzero(self._buffer.take(marks) == TAB)
            fields = cells[:-1] + place
            starts = marks.take(fields, mode="clip")
            lengths = marks.take(fields + 1, mode="clip") - starts - 1
            lengths[fields >= cells[1:]] = -1  # a dropped field
            whole, starts, lengths = self._by_record(marks.take(cells), starts, lengths)
        values, valid = np.empty(starts.shape, np.float32), np.empty(starts.shape, bool)
        for at in range(0, starts.size, _CACHED_CELLS):
            some = slice(at, at + _CACHED_CELLS)
            values.ravel()[some], valid.ravel()[some] = self._numbers(
                starts.ravel()[some], lengths.ravel()[some]
            )
        return whole & valid.all(axis=1), values

    def _numbers(self, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number after each separator. Those like 1 or 0.123456 are read as one 64-bit word each."""
        words = gather(self._buffer[1:], starts, 1, "<u8").ravel()
        missing = (lengths < 0) | ((lengths == 1) & (_byte(words, 0) == DOT))
        words ^= int.from_bytes(b"0.000000", "little")
        words &= ~(np.uint64(2**64 - 1) << (lengths << 3).view(np.uint64))
        over_nine = (words + (0x76 * _ONES + 0x0900) | words) & 0x80 * _ONES  # the point's byte must be 0
        valid = (over_nine == 0) & (lengths > 0) & (lengths <= 8)
        words += (words & 0xFF) * 0xFF  # the units move over the point, leaving seven digits in a row
        for factor, bits, mask in ((10, 8, 0x00FF00FF00FF00FF), (100, 16, 0x0000FFFF0000FFFF)):
            words *= factor << bits | 1
            words >>= bits
            words &= mask
        words *= 10_000 << 32 | 1
        words >>= 32
        values = words.astype(np.int32).astype(np.float32) / np.float32(1e6)
        values[missing] = np.nan
        valid |= missing
        odd = np.flatnonzero(~valid)
        spans = zip(starts[odd].tolist(), lengths[odd].tolist(), strict=True)
        numbers = [dosage(self._text[start + 1 : start + 1 + length]) for start, length in spans]
        valid[odd] = [number is not None for number in numbers]
        with np.errstate(over="ignore"):
            values[odd] = [number or 0 for number in numbers]
        return values, valid

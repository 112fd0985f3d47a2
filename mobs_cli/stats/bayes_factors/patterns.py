"""Finds the distinct rows of a matrix of calls. Linked variants repeat, and each pattern is computed once.

Calls are packed as plink2 packs them: sample i takes bits 2i and 2i + 1 of a row of uint64 words, which
hold its copies of ALT, or 3 if it is missing. Spare bits at the end of a row are 0.
"""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

_LOW_BITS = np.uint64(0x5555555555555555)
BYTES_IN_CACHE = 1 << 18


def pack(calls: np.ndarray) -> np.ndarray:
    """Pack the low two bits of every int8 call, in uint64 words. Missing (-1) becomes 3."""
    rows, n = calls.shape
    width = -(-n // 32) * 32
    packed = np.empty((rows, width // 4), np.uint8)
    step = max(1, BYTES_IN_CACHE // width)
    padded = np.zeros((min(step, rows), width), np.int8)
    for start in range(0, rows, step):
        part = calls[start : start + step]
        padded[: len(part), :n] = part
        quads = padded[: len(part)].view("<u4") & np.uint32(0x03030303)
        quads *= np.uint32(0x01041040)  # gathers the four pairs of bits in the top byte
        quads >>= np.uint32(24)
        packed[start : start + step] = quads
    return packed.view("<u8")


@cache
def _calls_of_bytes() -> np.ndarray:
    """Tabulate each byte's four int8 calls as one uint32."""
    pairs = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
    return np.array([0, 1, 2, -1], np.int8)[pairs].view(np.uint32).ravel()


def unpack(words: np.ndarray, n: int) -> np.ndarray:
    """Restore the int8 calls that `pack` took, for `n` samples."""
    calls = np.empty((len(words), words.shape[1] * 8), np.uint32)
    step = max(1, BYTES_IN_CACHE // (64 * words.shape[1]))
    for start in range(0, len(words), step):
        part = slice(start, start + step)
        _calls_of_bytes().take(words[part].view(np.uint8), out=calls[part], mode="wrap")
    return calls.view(np.int8)[:, :n]


def take_samples(words: np.ndarray, n: int, columns: np.ndarray) -> np.ndarray:
    """Keep the packed calls of these `columns` of `n` samples, in order. Few rows are unpacked at once."""
    parts = np.array_split(words, 1 + words.nbytes // BYTES_IN_CACHE)
    return np.concatenate([pack(unpack(part, n).take(columns, axis=1)) for part in parts])


def _mix(x: np.ndarray) -> np.ndarray:
    x = x * np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing
    x ^= x >> np.uint64(32)
    return x


def _hash(words: np.ndarray) -> np.ndarray:
    """Make a key for each row. Folding a word first lets its high bits reach the low bits of the product."""
    multipliers = _mix(_mix(np.arange(1, words.shape[1] + 1, dtype=np.uint64))) | np.uint64(1)
    keys = np.empty(len(words), np.uint64)
    step = max(1, BYTES_IN_CACHE // (8 * words.shape[1]))
    for start in range(0, len(words), step):
        part = words[start : start + step]
        folded = part >> np.uint64(31)
        folded ^= part
        np.matmul(folded, multipliers, out=keys[start : start + step])
    return _mix(_mix(keys))


def _count_packed(words: np.ndarray, n: int) -> np.ndarray:
    counts = np.empty((len(words), 3), np.int32)
    ones = np.ones(words.shape[1], np.float32)  # BLAS adds up short rows far faster than sum does
    step = max(1, BYTES_IN_CACHE // (16 * words.shape[1]))
    for start in range(0, len(words), step):
        part = words[start : start + step]
        low, high = part & _LOW_BITS, part >> np.uint64(1) & _LOW_BITS
        odd, upper, missing = (np.bitwise_count(bits) @ ones for bits in (low, high, low & high))
        counts[start : start + step].T[:] = n - odd - upper + missing, odd - missing, upper - missing
    return counts


def across_levels(operation: np.ufunc, counts: np.ndarray) -> np.ndarray:
    """Do `operation.reduce(counts, axis=1)`, which NumPy does ten times more slowly on so short an axis."""
    return reduce(operation, counts.T)


def count_levels(calls: np.ndarray) -> np.ndarray:
    """Count the (rows, levels) samples at each of three or more levels. Missing calls are in none."""
    levels = max(3, int(calls.max(initial=0)) + 1)
    return np.stack([(calls == level).sum(axis=1, dtype=np.int32) for level in range(levels)], axis=1)


@cache
def _sample_bits(n: int) -> np.ndarray:
    """Make a packed row with 1 for each of `n` samples."""
    return pack(np.ones((1, n), np.int8))


@dataclass(frozen=True)
class Patterns:
    """Holds rows of calls compactly, with their counts and a key that depends on the calls alone."""

    stored: np.ndarray
    """This has two bits a call in uint64 words, or plain int8 where a level is above 2."""
    samples: int
    counts: np.ndarray
    keys: np.ndarray

    @classmethod
    def of(cls, calls: np.ndarray) -> "Patterns":
        """Take every row of int8 `calls`, repeated or not."""
        words, n = pack(calls), calls.shape[1]
        if calls.max(initial=0) > 2:
            return cls(calls, n, count_levels(calls), _hash(words))
        return cls(words, n, _count_packed(words, n), _hash(words))

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: np.ndarray | slice) -> "Patterns":
        if isinstance(rows, slice):
            return Patterns(self.stored[rows], self.samples, self.counts[rows], self.keys[rows])
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        # On short rows, take is several times faster than indexing.
        return Patterns(self.stored.take(rows, 0), self.samples, self.counts.take(rows, 0), self.keys[rows])

    def calls(self) -> np.ndarray:
        return self.stored if self.stored.dtype == np.int8 else unpack(self.stored, self.samples)

    def indicators(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Pack a 1 for the samples of each of `rows` that are at its entry of `levels` (-1 is missing)."""
        stored = self.stored.take(rows, axis=0)
        if stored.dtype == np.int8:
            return pack((stored == levels[:, None]).view(np.int8)).view(np.uint8)
        # Both bits of a sample are set after this if, and only if, it has the level.
        stored ^= ((~levels & 3).astype(np.uint64) * _LOW_BITS)[:, None]
        stored &= stored >> np.uint64(1)
        stored &= _sample_bits(self.samples)
        return stored.view(np.uint8)


def _first_of_each(stored: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give one row of each kind, and for every row the place of its kind among those."""
    unique, inverse = np.unique(keys, return_inverse=True)
    first = np.empty(len(unique), np.intp)
    first[inverse] = np.arange(len(keys))
    repeats = np.flatnonzero(first[inverse] != np.arange(len(keys)))
    step = max(1, BYTES_IN_CACHE // (stored.itemsize * stored.shape[1]))
    for start in range(0, len(repeats), step):
        rows = repeats[start : start + step]
        differs = stored.take(rows, axis=0) != stored.take(first[inverse[rows]], axis=0)
        if differs.any():  # equal keys, different calls
            clashes = rows[differs.any(axis=1)]
            inverse[clashes] = len(first) + np.arange(len(clashes))
            first = np.concatenate([first, clashes])
    return first, inverse


def distinct_packed(words: np.ndarray, samples: int) -> tuple[Patterns, np.ndarray]:
    """Find the distinct rows of packed calls, and each row's index among them."""
    keys = _hash(words)
    first, inverse = _first_of_each(words, keys)
    stored = words.take(first, axis=0)
    return Patterns(stored, samples, _count_packed(stored, samples), keys[first]), inverse


def distinct(calls: np.ndarray) -> tuple[Patterns, np.ndarray]:
    """Find the distinct rows of int8 `calls` (missing is -1), and each row's index among them."""
    if calls.max(initial=0) <= 2:
        return distinct_packed(pack(calls), calls.shape[1])
    keys = _hash(pack(calls))
    first, inverse = _first_of_each(calls, keys)
    return Patterns(calls[first], calls.shape[1], count_levels(calls[first]), keys[first]), inverse

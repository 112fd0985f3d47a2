"""The distinct rows of a matrix of calls. Linked variants repeat, and each pattern is computed once."""

from dataclasses import dataclass

import numpy as np

_LOW_BITS = np.uint64(0x5555555555555555)
_ROWS_AT_ONCE_BYTES = 1 << 18


def _pack(calls: np.ndarray) -> np.ndarray:
    """The low two bits of every call, in uint64 words. Missing (-1) becomes 3."""
    rows, n = calls.shape
    width = -(-n // 32) * 32
    packed = np.empty((rows, width // 4), np.uint8)
    step = max(1, _ROWS_AT_ONCE_BYTES // width)
    padded = np.zeros((step, width), np.int8)
    for start in range(0, rows, step):
        part = calls[start : start + step]
        padded[: len(part), :n] = part
        quads = padded[: len(part)].view("<u4") & np.uint32(0x03030303)
        quads *= np.uint32(0x01041040)  # gathers the four pairs of bits in the top byte
        quads >>= np.uint32(24)
        packed[start : start + step] = quads
    return packed.view("<u8")


def _unpack(words: np.ndarray, n: int) -> np.ndarray:
    pairs = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
    table = np.array([0, 1, 2, -1], np.int8)[pairs].view(np.uint32).ravel()
    calls = np.empty((len(words), words.shape[1] * 8), np.uint32)
    step = max(1, _ROWS_AT_ONCE_BYTES // (32 * words.shape[1]))
    for start in range(0, len(words), step):
        part = slice(start, start + step)
        table.take(words[part].view(np.uint8), out=calls[part], mode="wrap")
    return calls.view(np.int8)[:, :n]


def _mix(x: np.ndarray) -> np.ndarray:
    x = x * np.uint64(0x9E3779B97F4A7C15)
    x ^= x >> np.uint64(32)
    return x


def _hash(words: np.ndarray) -> np.ndarray:
    multipliers = _mix(_mix(np.arange(1, words.shape[1] + 1, dtype=np.uint64))) | np.uint64(1)
    return _mix(_mix((words ^ words >> np.uint64(31)) @ multipliers))


def _count_packed(words: np.ndarray, n: int) -> np.ndarray:
    low, high = words & _LOW_BITS, words >> np.uint64(1) & _LOW_BITS
    ones = np.ones(words.shape[1])
    odd, upper, missing = (np.bitwise_count(bits) @ ones for bits in (low, high, low & high))
    return np.stack([n - odd - upper + missing, odd - missing, upper - missing], axis=1).astype(np.int32)


def count_levels(calls: np.ndarray) -> np.ndarray:
    """(rows, levels) samples at each level, with at least three levels. Missing calls are in none."""
    levels = max(3, int(calls.max(initial=0)) + 1)
    return np.stack([(calls == level).sum(axis=1, dtype=np.int32) for level in range(levels)], axis=1)


@dataclass(frozen=True)
class Patterns:
    """Rows of calls, compact enough to spool, with their counts and a key that depends on the calls alone."""

    stored: np.ndarray
    """Two bits a call in uint64 words, or plain int8 where a level is above 2."""
    samples: int
    counts: np.ndarray
    keys: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: np.ndarray | slice) -> "Patterns":
        return Patterns(self.stored[rows], self.samples, self.counts[rows], self.keys[rows])

    def calls(self) -> np.ndarray:
        return self.stored if self.stored.dtype == np.int8 else _unpack(self.stored, self.samples)


def distinct(calls: np.ndarray) -> tuple[Patterns, np.ndarray]:
    """The distinct rows of int8 `calls` (missing is -1), and each row's index among them."""
    words = _pack(calls)
    keys = _hash(words)
    wide = calls.max(initial=0) > 2
    stored = calls if wide else words
    unique, inverse = np.unique(keys, return_inverse=True)
    first = np.empty(len(unique), np.intp)
    first[inverse] = np.arange(len(keys))
    differs = stored != stored[first[inverse]]
    if differs.any():  # equal keys, different calls
        clashes = np.flatnonzero(differs.any(axis=1))
        inverse[clashes] = len(first) + np.arange(len(clashes))
        first = np.concatenate([first, clashes])
    stored, n = stored[first], calls.shape[1]
    counts = count_levels(stored) if wide else _count_packed(stored, n)
    return Patterns(stored, n, counts, keys[first]), inverse

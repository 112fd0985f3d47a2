"""Columns of numbers as text, by table look-up. The floats read as printf's %.6g would write them.

A value is a few words: up to eight bytes of text in a uint64, padded with zero bytes. A column of words takes
the width of its longest, and the zero bytes that are left are deleted at the end.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

SMALLEST, LARGEST = 1e-300, 1e300
ROWS_AT_ONCE = 2048
_EXPONENTS = range(-301, 302)


def _words(texts: Sequence[bytes] | np.ndarray) -> np.ndarray:
    return np.asarray(texts, "S8").view("<u8")


def _three_digits(whole: int, last: bool) -> np.ndarray:
    """000 to 999 with a point after `whole` digits (none if negative), less trailing zeros if `last`."""
    digits = (np.arange(1000)[:, None] // [100, 10, 1] % 10 + ord("0")).astype(np.uint8)
    if whole >= 3:
        return digits.view("S3").ravel()
    text = np.insert(digits, whole, ord("."), axis=1).view("S4") if whole >= 0 else digits.view("S3")
    if not last:
        return text.ravel()
    # Not np.strings.rstrip: in NumPy 2.0.0 it also drops a lone digit that should stay.
    return np.array([cell.rstrip(b"0").rstrip(b".") for cell in text.ravel().tolist()])


@cache
def _float_tables() -> tuple[np.ndarray, ...]:
    """Tables by exponent, and by the number of digits before the point (0 for 0.00ddd) and three digits."""
    high = [_three_digits(whole or -1, last) for whole in range(7) for last in (False, True)]
    leads = [b"0." + b"0" * (-e - 1) if -4 <= e < 0 else b"" for e in _EXPONENTS]
    return (
        np.array([float(f"1e{5 - e}") for e in _EXPONENTS]),
        np.array([max(e + 1, 0) if -4 <= e < 6 else 1 for e in _EXPONENTS]),
        _words([sign + lead for lead in leads for sign in (b"", b"-")]),
        _words(np.concatenate(high)),
        _words(np.concatenate([_three_digits(whole - 3, True) for whole in range(7)])) << np.uint64(32),
        _words([b"" if -4 <= e < 6 else b"e%+03d" % e for e in _EXPONENTS]),
    )


def _float_words(values: np.ndarray, missing: bytes) -> list[np.ndarray]:
    """Sizes are held within 1e-300 to 1e300, as awk misreads subnormals."""
    scales, wholes, leads, highs, lows, tails = _float_tables()
    size = np.abs(values)
    special = np.flatnonzero(~(size > 0))
    size[special] = 1
    np.clip(size, SMALLEST, LARGEST, out=size)
    exponent = (np.log10(size) - _EXPONENTS.start).astype(np.intp)
    digits = np.rint(size * scales.take(exponent)).astype(np.intp)
    carried = np.flatnonzero(digits >= 1_000_000)
    digits[carried] = 100_000
    exponent[carried] += 1
    high = digits // 1000
    low = digits - high * 1000
    whole = wholes.take(exponent) * 1000
    number = highs.take(2 * whole + (low == 0) * 1000 + high) | lows.take(whole + low)
    number[special] = _words([b"0", missing]).take(np.isnan(values[special]))
    return [leads.take(2 * exponent + (values < 0)), number, tails.take(exponent)]


@cache
def _integer_table(size: int) -> np.ndarray:
    return _words(np.arange(size))


def _words_of(piece: bytes | np.ndarray, rows: slice, missing: bytes) -> Sequence[np.ndarray]:
    if isinstance(piece, bytes):
        return [_words([piece[start : start + 8]]) for start in range(0, len(piece), 8)]
    if piece.dtype.kind == "S":
        words = -(-piece.itemsize // 8)
        return list(piece[rows].astype(f"S{8 * words}").view("<u8").reshape(-1, words).T)
    if piece.dtype.kind == "f":
        return _float_words(piece[rows], missing)
    return [_integer_table(1 << int(piece[rows].max()).bit_length()).take(piece[rows])]  # counts are small


def format_rows(pieces: Sequence[bytes | np.ndarray], missing: str = "nan") -> list[bytes]:
    """One line per row, newline included: literal pieces as they are, and one value from each column."""
    count = next(len(piece) for piece in pieces if isinstance(piece, np.ndarray))
    lines: list[bytes] = []
    for start in range(0, count, ROWS_AT_ONCE):
        rows = slice(start, min(start + ROWS_AT_ONCE, count))
        columns = [words for piece in (*pieces, b"\n") for words in _words_of(piece, rows, missing.encode())]
        widths = [-(-int(words.max()).bit_length() // 8) for words in columns]
        place, stride = 0, sum(widths) + 7
        text = bytearray((rows.stop - start) * stride)
        for words, width in zip(columns, widths, strict=True):
            if width:
                np.ndarray(rows.stop - start, "<u8", text, place, stride)[:] = words
            place += width
        lines += bytes(text).translate(None, b"\0").splitlines(keepends=True)
    return lines

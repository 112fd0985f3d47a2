"""Writes columns of numbers as text, by table look-up. The floats read as printf's %.6g would write them.

A value is a few words. A word is a uint64 with up to seven bytes of text, and their count in its last byte.
Each word is copied whole to the end of its line, where the next one overwrites all but its text.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

SMALLEST, LARGEST = 1e-300, 1e300
ROWS_AT_ONCE = 4096
_EXPONENTS = range(-301, 302)
_LONGEST_NUMBER = len("-1.23456e-100")


def _words(texts: Sequence[bytes] | np.ndarray, after: int = 0) -> np.ndarray:
    """Make a word of each text. One that starts `after` some bytes can be added to a word of that length."""
    texts = np.asarray(texts, "S8")
    return texts.view("<i8") << 8 * after | np.strings.str_len(texts) << 56


def _three_digits(whole: int, last: bool) -> np.ndarray:
    """Write 000 to 999 with a point after `whole` digits (none if negative). The `last` lose final zeros."""
    digits = (np.arange(1000)[:, None] // [100, 10, 1] % 10 + ord("0")).astype(np.uint8)
    if whole >= 3:
        return digits.view("S3").ravel()
    text = np.insert(digits, whole, ord("."), axis=1) if whole >= 0 else digits
    if last:
        padding = np.logical_and.accumulate(text[:, ::-1] <= ord("0"), axis=1)[:, ::-1]
        text[:, max(whole, 0) :] *= ~padding[:, max(whole, 0) :]
    return text.view(f"S{text.shape[1]}").ravel()


@cache
def _float_tables() -> tuple[np.ndarray, ...]:
    """Tabulate by exponent, and by the number of digits before the point (0 for 0.00ddd) and three digits."""
    highs = [_three_digits(whole or -1, last) for whole in range(7) for last in (False, True)]
    lows = [_words(_three_digits(whole - 3, True), after=4 if whole in (1, 2) else 3) for whole in range(7)]
    return (
        np.array([float(f"1e{5 - e}") for e in _EXPONENTS]),
        np.array([max(e + 1, 0) if -4 <= e < 6 else 1 for e in _EXPONENTS]) * 1000,
        _words(np.concatenate(highs)),
        np.concatenate(lows),
        _words([b"" if -4 <= e < 6 else b"e%+03d" % e for e in _EXPONENTS]),
    )


@cache
def _leads(separator: bytes) -> np.ndarray:
    """Tabulate what stands before the first significant digit, by exponent and sign."""
    zeros = [b"0." + b"0" * (-e - 1) if -4 <= e < 0 else b"" for e in _EXPONENTS]
    return _words([separator + sign + lead for lead in zeros for sign in (b"", b"-")])


@cache
def _four_digits() -> np.ndarray:
    """Tabulate 0 to 9999 as they start a number, then as they continue one, and last the empty word."""
    plain = np.arange(10_000).astype("S4")
    return _words(np.concatenate([plain, np.strings.zfill(plain, 4), [b""]]))


class _Lines:
    """Holds some lines as they grow, each in a row of a matrix of zero bytes."""

    def __init__(self, rows: np.ndarray) -> None:
        self._text, self._starts = rows.ravel(), np.arange(0, rows.size, rows.shape[1])
        self._ends = self._starts.copy()

    def _add(self, texts: np.ndarray, lengths: np.ndarray | int, rows: np.ndarray | slice) -> None:
        places = np.ndarray(len(self._text) - texts.itemsize + 1, texts.dtype, self._text.data, strides=(1,))
        places[self._ends[rows]] = texts
        self._ends[rows] += lengths

    def add_words(self, words: np.ndarray, rows: np.ndarray | slice = slice(None)) -> None:
        self._add(words, words >> 56, rows)

    def add_literal(self, text: bytes) -> None:
        if text:
            self._add(np.array([text]), len(text), slice(None))

    def add_texts(self, texts: np.ndarray) -> None:
        self._add(texts, np.strings.str_len(texts), slice(None))

    def add_integers(self, values: np.ndarray) -> None:
        if values.min() < 0:
            self.add_words(_words([b"-"]) * (values < 0))
            values = np.abs(values)
        if (largest := int(values.max())) < 10_000:
            return self.add_words(_four_digits().take(values))
        for power in reversed(range(0, len(str(largest)), 4)):
            upper = values // 10**power
            places = upper % 10_000 + 10_000 * (upper >= 10_000)
            self.add_words(_four_digits().take(np.where(upper, places, -1) if power else places))

    def add_floats(self, separator: bytes, values: np.ndarray, missing: bytes) -> None:
        """Add one byte or none, then a value. Sizes stay within 1e-300 to 1e300: awk misreads subnormals."""
        scales, wholes, highs, lows, tails = _float_tables()
        size = np.abs(values)
        rows: np.ndarray | slice = slice(None)
        if not (usual := size > 0).all():
            plain = _words([separator + b"0", separator + missing])
            self.add_words(np.where(np.isnan(values), plain[1], plain[0] * ~usual))
            rows = np.flatnonzero(usual)
            size, values = size[rows], values[rows]
        np.clip(size, SMALLEST, LARGEST, out=size)
        exponent = (np.log10(size) - _EXPONENTS.start).astype(np.intp)
        digits = np.rint(size * scales.take(exponent)).astype(np.intp)
        if (carried := digits >= 1_000_000).any():
            digits[carried] = 100_000
            exponent += carried
        high = digits // 1000
        low = digits - high * 1000
        whole = wholes.take(exponent)
        self.add_words(_leads(separator).take(2 * exponent + (values < 0)), rows)
        self.add_words(highs.take(2 * whole + (low == 0) * 1000 + high) + lows.take(whole + low), rows)
        if (powers := tails.take(exponent)).any():
            self.add_words(powers, rows)

    def finish(self, text: bytes) -> np.ndarray:
        """End each line with this text, and give the lines' lengths. Zeros clear the last word's rest."""
        self._add(np.array([text], f"S{len(text) + 8}"), len(text), slice(None))
        return self._ends - self._starts


class PaddedLines(NamedTuple):
    """Holds lines in the rows of a matrix of bytes, with zeros after each."""

    text: np.ndarray
    lengths: np.ndarray


def padded_rows(pieces: Sequence[bytes | np.ndarray], missing: str) -> PaddedLines:
    """Write one line per row, newline included: literal pieces as they are, and a value from each column.

    A column holds floats, integers of up to twelve digits, or text as bytes.
    """
    columns = [piece for piece in pieces if isinstance(piece, np.ndarray)]
    width = 9 + sum(len(piece) for piece in pieces if isinstance(piece, bytes))
    width += sum(column.itemsize if column.dtype.kind == "S" else _LONGEST_NUMBER for column in columns)
    result = PaddedLines(np.zeros((len(columns[0]), width), np.uint8), np.empty(len(columns[0]), np.intp))
    for start in range(0, len(columns[0]), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        lines, literal = _Lines(result.text[rows]), b""
        for piece in pieces:
            if isinstance(piece, bytes):
                literal += piece
                continue
            values = piece[rows]
            if values.dtype.kind == "f":
                lines.add_literal(literal[:-1])
                lines.add_floats(literal[-1:], values, missing.encode())
            elif values.dtype.kind == "S":
                lines.add_literal(literal)
                lines.add_texts(values)
            else:
                lines.add_literal(literal)
                lines.add_integers(values)
            literal = b""
        result.lengths[rows] = lines.finish(literal + b"\n")
    return result


def format_rows(pieces: Sequence[bytes | np.ndarray], missing: str = "nan") -> list[bytes]:
    """Give the `padded_rows` as a list."""
    text, lengths = padded_rows(pieces, missing)
    longest = lengths.max(initial=1)
    return text[:, :longest].view(f"S{longest}")[:, 0].tolist()

"""Columns of numbers as text, by table look-up. The floats read as printf's %.6g would write them.

Each value fills a fixed-width slot padded with zero bytes, which are deleted at the end.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

SMALLEST, LARGEST = 1e-300, 1e300
ROWS_AT_ONCE = 2048
_EXPONENTS = range(-301, 302)


def _words(texts: Sequence[str], size: int) -> np.ndarray:
    return np.array([text.encode() for text in texts], f"S{size}").view(f"u{size}")


def _digits(three: str, whole: int, last: bool) -> str:
    """Three digits with a point after `whole` of them (none if negative), less trailing zeros if `last`."""
    if whole >= 3:
        return three
    fraction = three[max(whole, 0) :]
    fraction = fraction.rstrip("0") if last else fraction
    return three[: max(whole, 0)] + ("." if whole >= 0 and (fraction or not last) else "") + fraction


@cache
def _float_tables() -> tuple[np.ndarray, ...]:
    """Tables by exponent, and by the number of digits before the point (0 for 0.00ddd) and three digits."""
    threes = [f"{value:03d}" for value in range(1000)]
    high = [
        _digits(three, whole or -1, last) for whole in range(7) for last in (False, True) for three in threes
    ]
    low = [_digits(three, whole - 3, True) for whole in range(7) for three in threes]
    leads = ["0." + "0" * (-e - 1) if -4 <= e < 0 else "" for e in _EXPONENTS]
    return (
        np.array([float(f"1e{5 - e}") for e in _EXPONENTS]),
        np.array([max(e + 1, 0) if -4 <= e < 6 else 1 for e in _EXPONENTS]),
        _words([sign + lead for lead in leads for sign in ("", "-")], 8),
        _words(high, 4),
        _words(low, 4),
        _words(["" if -4 <= e < 6 else f"e{e:+03d}" for e in _EXPONENTS], 8),
    )


def float_slots(values: np.ndarray, missing: str = "nan") -> np.ndarray:
    """(rows, 3) uint64 slots. Sizes are held within 1e-300 to 1e300, as awk misreads subnormals."""
    scales, wholes, leads, highs, lows, tails = _float_tables()
    size = np.abs(values)
    special = np.flatnonzero(~(size > 0))
    size[special] = 1
    np.clip(size, SMALLEST, LARGEST, out=size)
    exponent = (np.log10(size) - _EXPONENTS.start).astype(np.intp)
    digits = np.rint(size * scales[exponent]).astype(np.int32)
    carried = np.flatnonzero(digits >= 1_000_000)
    digits[carried] = 100_000
    exponent[carried] += 1
    high = digits // 1000
    low = digits - high * 1000
    whole = wholes[exponent]
    slots = np.empty((len(values), 3), np.uint64)
    slots[:, 0] = leads[2 * exponent + (values < 0)]
    halves = slots.view(np.uint32)
    halves[:, 2] = highs[(2 * whole + (low == 0)) * 1000 + high]
    halves[:, 3] = lows[whole * 1000 + low]
    slots[:, 2] = tails[exponent]
    slots[special] = 0
    slots[special, 0] = _words(["0", missing], 8)[np.isnan(values[special]).astype(np.intp)]
    return slots


@cache
def _integer_table(size: int) -> np.ndarray:
    return np.arange(size).astype("S8").view(np.uint64)


def integer_slots(values: np.ndarray) -> np.ndarray:
    """(rows, 1) uint64 slots for counts, which are small enough to tabulate."""
    return _integer_table(1 << int(values.max(initial=0)).bit_length())[values][:, None]


def format_rows(pieces: Sequence[bytes | np.ndarray], missing: str = "nan") -> list[bytes]:
    """One line per row, newline included: literal pieces as they are, and one value from each column."""
    rows = next(len(piece) for piece in pieces if isinstance(piece, np.ndarray))
    slots = [
        np.frombuffer(piece, np.uint8)[None].repeat(rows, axis=0)
        if isinstance(piece, bytes)
        else (float_slots(piece, missing) if piece.dtype.kind == "f" else integer_slots(piece)).view(np.uint8)
        for piece in (*pieces, b"\n")
    ]
    lines: list[bytes] = []
    for start in range(0, rows, ROWS_AT_ONCE):
        text = np.concatenate([slot[start : start + ROWS_AT_ONCE] for slot in slots], axis=1).tobytes()
        lines += text.translate(None, b"\0").splitlines(keepends=True)
    return lines

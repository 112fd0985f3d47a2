"""Many short decimal numbers at once, from where they stand in a text."""

import contextlib
import re

import numpy as np

from mobs_cli.io.byte_ranges import DOT, gather

NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
PADDING = bytes(32)
"""What a text must end with, as numbers are fetched at a fixed width."""
_AT_ONCE = 1 << 15  # their 64-bit temporaries stay in the second-level cache
_ONES = 0x0101010101010101
_NUMERALS = b"0123456789.eE+-\0"


def _word(
    buffer: np.ndarray, starts: np.ndarray, lengths: np.ndarray, zero: bytes
) -> tuple[np.ndarray, np.ndarray]:
    """Up to eight characters as one 64-bit word each, whose bytes are worked on together.

    `zero` shows the form. The digits are filled out with zeros, and given as a whole number.
    """
    words = gather(buffer, starts, 1, "<u8").ravel()
    words ^= int.from_bytes(zero, "little")  # digits become 0 to 9, and the point 0
    words &= ~(np.uint64(2**64 - 1) << (lengths << 3).view(np.uint64))
    # Adding 0x76 sets a byte's top bit if it is over 9. The point's byte gets 0x7F, as it must be 0.
    room = int.from_bytes(zero.replace(b"0", b"\x76").replace(b".", b"\x7f"), "little")
    valid = (words + room | words) & 0x80 * _ONES == 0
    if DOT in zero:
        words += (words & 0xFF) * 0xFF  # the units move over the point, leaving seven digits in a row
    # Each product joins neighbours: digits into pairs, pairs into fours, and the two fours.
    for factor, bits, mask in ((10, 8, 0x00FF00FF00FF00FF), (100, 16, 0x0000FFFF0000FFFF)):
        words *= factor << bits | 1
        words >>= bits
        words &= mask
    words *= 10_000 << 32 | 1
    words >>= 32
    return words.astype(np.int32), valid


def _plain(buffer: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers like 1 or 0.0189819, of up to 16 characters. The last division is the only rounding."""
    millionths, valid = _word(buffer, starts, lengths, b"0.000000")
    valid &= (lengths > 0) & (lengths <= 16)
    values = millionths.astype(np.float32) / np.float32(1e6)
    if len(long := np.flatnonzero(lengths > 8)):
        rest, more = _word(buffer, starts[long] + 8, lengths[long] - 8, b"00000000")
        values[long], valid[long] = (millionths[long] * 1e8 + rest) / 1e14, valid[long] & more
    if not valid.all():
        missing = (lengths < 0) | ((lengths == 1) & (buffer.take(starts) == DOT))
        np.copyto(values, np.nan, where=missing)
        valid |= missing
    return values, valid


def _any(buffer: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers like 6.1e-05 or .5, by NumPy's conversion, or one by one if some are no numbers."""
    width = int(lengths.max())
    if 0 < width <= len(PADDING):
        texts = gather(buffer, starts, width) * (np.arange(width) < lengths[:, None])
        if not texts.tobytes().translate(None, _NUMERALS):
            with contextlib.suppress(ValueError):
                return texts.view(f"S{width}").ravel().astype(np.float64), np.ones(len(starts), bool)
    found = [NUMBER.fullmatch(buffer[at : at + n].tobytes()) for at, n in zip(starts, lengths, strict=True)]
    return np.array([float(each[0]) if each else 0 for each in found]), np.array(list(map(bool, found)))


def decimals(buffer: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """float32 values, and which are valid, in the shape of `starts`. A `.` or a negative length is NaN."""
    shape, starts, lengths = starts.shape, starts.ravel(), lengths.ravel()
    values, valid = np.empty(len(starts), np.float32), np.empty(len(starts), bool)
    for some in (slice(at, at + _AT_ONCE) for at in range(0, len(starts), _AT_ONCE)):
        values[some], valid[some] = _plain(buffer, starts[some], lengths[some])
    if len(others := np.flatnonzero(~valid)):
        with np.errstate(over="ignore"):
            values[others], valid[others] = _any(buffer, starts[others], lengths[others])
    return values.reshape(shape), valid.reshape(shape)

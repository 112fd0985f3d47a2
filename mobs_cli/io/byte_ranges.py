"""Works on many ranges of one buffer at once, without a Python loop over them."""

import contextlib
import io
import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import numpy.typing as npt

TAB, NEWLINE, RETURN, COLON, COMMA, DOT, ZERO = b"\t\n\r:,.0"
MOST_DIGITS = 18
_CACHED_BYTES = 1 << 18
_LONG_LINE = 1000  # from here on, a call of memchr for each line beats NumPy's pass over every byte

NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
PADDING = bytes(32)
"""A text must end with this, as numbers are fetched at a fixed width."""
_AT_ONCE = 1 << 15  # their 64-bit temporaries stay in the second-level cache
_ONES = 0x0101010101010101
_NUMERALS = b"0123456789.eE+-\0"


def text_of(data: bytes) -> str:
    """Decode a name as UTF-8 or, failing that, from a Western code page."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def shown(text: bytes) -> str:
    return repr(text_of(text[:30]) + ("..." if len(text) > 30 else ""))


def _items(buffer: np.ndarray, width: int) -> np.ndarray:
    """View the `width` bytes from every offset as one item."""
    return np.ndarray(len(buffer) - width + 1, f"V{width}", buffer.data, strides=(1,))


def gather(buffer: np.ndarray, starts: np.ndarray, count: int, dtype: npt.DTypeLike = np.uint8) -> np.ndarray:
    """Copy the `count` values at each byte offset into rows."""
    width = count * np.dtype(dtype).itemsize
    if not len(starts) or not width:
        return np.empty((len(starts), count), dtype)
    return _items(buffer, width)[starts].view(dtype).reshape(-1, count)


def cached_rows(rows: int, row_bytes: int) -> Iterator[slice]:
    """Yield slices of so few rows that several passes over them stay in the second-level cache."""
    step = max(1, _CACHED_BYTES // row_bytes)
    return (slice(at, at + step) for at in range(0, rows, step))


def lack_bits(words: np.ndarray, bits: int) -> np.ndarray | bool:
    """Mark the rows with none of these bits in any word. One pass over all is faster, and usually tells."""
    return (
        not np.bitwise_or.reduce(words, axis=None) & bits or np.bitwise_or.reduce(words, axis=1) & bits == 0
    )


def ramps(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Join `range(start, start + length)` for each pair."""
    ends = np.cumsum(lengths)
    result = np.repeat(starts - ends + lengths, lengths)
    result += np.arange(len(result))
    return result


def copy_ranges(
    target: np.ndarray, places: np.ndarray, buffer: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> None:
    """Copy ranges of `buffer` to these places in `target`. Those of one length are copied as whole items."""
    order = lengths.astype(np.min_scalar_type(lengths.max(initial=0))).argsort(kind="stable")  # a radix sort
    places, starts, lengths = places[order], starts[order], lengths[order]
    edges = np.flatnonzero(np.diff(lengths, prepend=0, append=0))
    for first, last in pairwise(edges.tolist()):
        width = int(lengths[first])
        _items(target, width)[places[first:last]] = _items(buffer, width)[starts[first:last]]


def join_fields(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bytes:
    """Write a line for each row of `starts` and `ends`, whose columns are its tab-separated fields."""
    lengths = (ends - starts + 1).ravel()
    text = buffer.take(ramps(starts.ravel(), lengths), mode="clip")
    stops = (np.cumsum(lengths) - 1).reshape(starts.shape)
    text[stops[:, :-1]] = TAB
    text[stops[:, -1]] = NEWLINE
    return text.tobytes()


def join_lines(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bytes:
    """Write a line for each range. Copying rows of one width, then dropping their tails, beats indexing."""
    lengths = ends - starts
    width = int(lengths.max(initial=0)) + 1
    if width > 255 or not len(starts) or starts.max() + width > len(buffer):
        return join_fields(buffer, starts[:, None], ends[:, None])
    rows = gather(buffer, starts, width)
    rows.ravel()[np.arange(0, rows.size, width) + lengths] = NEWLINE
    return rows[np.tri(width, dtype=bool).take(lengths, axis=0)].tobytes()


def labels(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the distinct texts, and each range's place among them."""
    if len(starts) and (ends - starts == ends[0] - starts[0]).all():
        texts = gather(buffer, starts, int(ends[0] - starts[0]))
        if texts.tobytes() == texts[0].tobytes() * len(starts):
            return [text_of(texts[0].tobytes())], np.zeros(len(starts), np.intp)
    every = join_lines(buffer, starts, ends).split(b"\n")[:-1]
    places = {text: place for place, text in enumerate(dict.fromkeys(every))}
    return [text_of(text) for text in places], np.fromiter(
        map(places.__getitem__, every), np.intp, len(every)
    )


def integers(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Read each range as a whole number, or -1 where it is anything but digits."""
    lengths = ends - starts
    valid, values = (lengths > 0) & (lengths <= MOST_DIGITS), np.zeros(len(starts), np.int64)
    shortest = lengths.min(initial=MOST_DIGITS)
    for back in range(min(lengths.max(initial=0), MOST_DIGITS), 0, -1):
        digits = buffer.take(ends - back, mode="clip") - ZERO
        if back > shortest:
            digits *= lengths >= back
        valid &= digits <= 9
        values *= 10
        values += digits
    return np.where(valid, values, -1)


def count_alts(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Count how many alleles each range lists, `.` being none."""
    lengths = ends - starts
    alts = ((lengths > 1) | (buffer[starts] != DOT)).astype(np.intp)
    if len(long := np.flatnonzero(lengths > 1)):
        commas = buffer[ramps(starts[long], lengths[long])] == COMMA
        alts += np.bincount(np.repeat(long, lengths[long])[commas], minlength=len(alts))
    return alts


def find_rare(buffer: np.ndarray, byte: int) -> np.ndarray:
    """Find a byte. Passing over its absence eight places at a time is twice as fast as `flatnonzero`."""
    found, words = [np.empty(0, np.intp)], np.empty(_CACHED_BYTES // 8, np.uint64)
    for part in cached_rows(len(buffer), 1):
        length = len(buffer[part])
        used = words[: -(-length // 8)]
        used[-1] = 0
        np.equal(buffer[part], byte, out=used.view(bool)[:length])
        some = (used != 0).nonzero()[0]
        within = used[some].view(bool).nonzero()[0]
        found.append(some[within >> 3] * 8 + (within & 7) + part.start)
    return np.concatenate(found)


def count_lines(data: bytes | bytearray) -> int:
    """Count newlines, several times as fast as `bytes.count` does."""
    buffer = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(buffer[part] == NEWLINE)) for part in cached_rows(len(data), 1))


def lines(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Find where each whole line starts, and where it ends before its LF or CRLF."""
    buffer = np.frombuffer(data, np.uint8)
    if data.count(b"\n", 0, 16 * _LONG_LINE) > 16:
        ends = find_rare(buffer, NEWLINE)
    else:
        ends = np.cumsum(np.fromiter(map(len, io.BytesIO(data)), np.intp)) - 1
        ends = ends if data.endswith(b"\n") else ends[:-1]
    starts = np.concatenate(([0], ends + 1))[:-1]
    return starts, ends - ((buffer[ends - 1] == RETURN) & (ends > starts))


def leading_tabs(
    buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray, count: int, width: int
) -> np.ndarray:
    """Find each line's first `count` tabs, within `width` bytes at first. Any it lacks are past its end."""
    width = min(width, len(buffer))
    origins = np.minimum(starts, len(buffer) - width)
    shifts = origins - np.arange(len(starts)) * width
    found = np.flatnonzero(gather(buffer, origins, width) == TAB)
    found = np.append(found, len(starts) * width + 1)
    firsts = np.searchsorted(found, starts - shifts)
    tabs = found.take(firsts + np.arange(count)[:, None], mode="clip")
    tabs += shifts
    tabs = tabs.T  # lines x tabs, with each column contiguous, as callers work by column
    again = (tabs[:, -1] >= origins + width) & (origins + width < ends)
    if again.any():
        tabs[again] = leading_tabs(buffer, starts[again], ends[again], count, 4 * width)
    return tabs


def _word(
    buffer: np.ndarray, starts: np.ndarray, lengths: np.ndarray, zero: bytes
) -> tuple[np.ndarray, np.ndarray]:
    """Parse up to eight characters as one 64-bit word each, whose bytes are worked on together.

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
    """Parse numbers like 1 or 0.0189819, of up to 16 characters. The last division is the only rounding."""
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
    """Parse numbers like 6.1e-05 or .5, by NumPy's conversion, or one by one if some are no numbers."""
    width = int(lengths.max())
    if 0 < width <= len(PADDING):
        texts = gather(buffer, starts, width) * (np.arange(width) < lengths[:, None])
        if not texts.tobytes().translate(None, _NUMERALS):
            with contextlib.suppress(ValueError):
                return texts.view(f"S{width}").ravel().astype(np.float64), np.ones(len(starts), bool)
    found = [NUMBER.fullmatch(buffer[at : at + n].tobytes()) for at, n in zip(starts, lengths, strict=True)]
    return np.array([float(each[0]) if each else 0 for each in found]), np.array(list(map(bool, found)))


def decimals(buffer: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Parse float32 values, and mark the valid, in the shape of `starts`. `.` or a negative length is NaN."""
    shape, starts, lengths = starts.shape, starts.ravel(), lengths.ravel()
    values, valid = np.empty(len(starts), np.float32), np.empty(len(starts), bool)
    for some in (slice(at, at + _AT_ONCE) for at in range(0, len(starts), _AT_ONCE)):
        values[some], valid[some] = _plain(buffer, starts[some], lengths[some])
    if len(others := np.flatnonzero(~valid)):
        with np.errstate(over="ignore"):
            values[others], valid[others] = _any(buffer, starts[others], lengths[others])
    return values.reshape(shape), valid.reshape(shape)

"""Many ranges of one buffer at once, without a Python loop over them."""

import io
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

TAB, NEWLINE, RETURN, COLON, COMMA, DOT, ZERO = b"\t\n\r:,.0"
MOST_DIGITS = 18
_CACHED_BYTES = 1 << 18
_LONG_LINE = 1000  # from here on, a call of memchr for each line beats NumPy's pass over every byte


def text_of(data: bytes) -> str:
    """Names are UTF-8 or, failing that, from a Western code page."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def shown(text: bytes) -> str:
    return repr(text_of(text[:30]) + ("..." if len(text) > 30 else ""))


def gather(buffer: np.ndarray, starts: np.ndarray, count: int, dtype: npt.DTypeLike = np.uint8) -> np.ndarray:
    """A copy of the `count` values at each byte offset, as rows."""
    width = count * np.dtype(dtype).itemsize
    if not len(starts) or not width:
        return np.empty((len(starts), count), dtype)
    every = np.ndarray(len(buffer) - width + 1, f"V{width}", buffer.data, strides=(1,))
    return every[starts].view(dtype).reshape(-1, count)


def cached_rows(rows: int, row_bytes: int) -> Iterator[slice]:
    """Slices of so few rows that several passes over them stay in the second-level cache."""
    step = max(1, _CACHED_BYTES // row_bytes)
    return (slice(at, at + step) for at in range(0, rows, step))


def lack_bits(words: np.ndarray, bits: int) -> np.ndarray | bool:
    """Which rows have none of these bits in any word. One pass over all is far faster, and usually tells."""
    return (
        not np.bitwise_or.reduce(words, axis=None) & bits or np.bitwise_or.reduce(words, axis=1) & bits == 0
    )


def ramps(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`range(start, start + length)` for each pair, joined."""
    ends = np.cumsum(lengths)
    result = np.repeat(starts - ends + lengths, lengths)
    result += np.arange(len(result))
    return result


def join_fields(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bytes:
    """A line for each row of `starts` and `ends`, whose columns are its tab-separated fields."""
    lengths = (ends - starts + 1).ravel()
    text = buffer.take(ramps(starts.ravel(), lengths), mode="clip")
    stops = (np.cumsum(lengths) - 1).reshape(starts.shape)
    text[stops[:, :-1]] = TAB
    text[stops[:, -1]] = NEWLINE
    return text.tobytes()


def join_lines(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bytes:
    """A line for each range. Copying rows of one width, and dropping their tails, beats indexing bytes."""
    lengths = ends - starts
    width = int(lengths.max(initial=0)) + 1
    if width > 255 or not len(starts) or starts.max() + width > len(buffer):
        return join_fields(buffer, starts[:, None], ends[:, None])
    rows = gather(buffer, starts, width)
    rows.ravel()[np.arange(0, rows.size, width) + lengths] = NEWLINE
    return rows[np.tri(width, dtype=bool).take(lengths, axis=0)].tobytes()


def labels(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct texts, and each range's place among them."""
    if len(starts) and (ends - starts == ends[0] - starts[0]).all():
        texts = gather(buffer, starts, int(ends[0] - starts[0]))
        if texts.tobytes() == texts[0].tobytes() * len(starts):
            return [text_of(texts[0].tobytes())], np.zeros(len(starts), np.intp)
    every = join_fields(buffer, starts[:, None], ends[:, None]).split(b"\n")[:-1]
    places = {text: place for place, text in enumerate(dict.fromkeys(every))}
    return [text_of(text) for text in places], np.fromiter(
        map(places.__getitem__, every), np.intp, len(every)
    )


def integers(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each range as a whole number, or -1 where it is anything but digits."""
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
    """How many alleles each range lists, `.` being none."""
    lengths = ends - starts
    alts = ((lengths > 1) | (buffer[starts] != DOT)).astype(np.intp)
    if len(long := np.flatnonzero(lengths > 1)):
        commas = buffer[ramps(starts[long], lengths[long])] == COMMA
        alts += np.bincount(np.repeat(long, lengths[long])[commas], minlength=len(alts))
    return alts


def find_rare(buffer: np.ndarray, byte: int) -> np.ndarray:
    """Where a byte is. Passing over its absence eight places at a time is twice as fast as `flatnonzero`."""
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
    """Several times as fast as `bytes.count`."""
    buffer = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(buffer[part] == NEWLINE)) for part in cached_rows(len(data), 1))


def lines(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Where each whole line starts, and where it ends before its LF or CRLF."""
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
    """Each line's first `count` tabs, sought within `width` bytes first. Those it lacks are past its end."""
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

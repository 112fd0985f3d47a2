"""Many ranges of one buffer at once, without a Python loop over them."""

import numpy as np
import numpy.typing as npt

TAB, NEWLINE, RETURN, COLON, COMMA, DOT, ZERO = b"\t\n\r:,.0"
MOST_DIGITS = 18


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
    back = np.arange(min(lengths.max(initial=0), MOST_DIGITS))[:, None]
    digits = (buffer.take(ends - 1 - back, mode="clip") - ZERO) * (back < lengths)
    valid = (digits.max(axis=0, initial=0) <= 9) & (lengths > 0) & (lengths <= MOST_DIGITS)
    return np.where(valid, (digits * 10**back).sum(axis=0), -1)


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
    words = np.empty(len(buffer) // 8 + 1, np.uint64)
    words[-1] = 0
    np.equal(buffer, byte, out=words.view(bool)[: len(buffer)])
    some = np.flatnonzero(words != 0)
    within = np.flatnonzero(words[some].view(bool))
    return some[within >> 3] * 8 + (within & 7)


def count_lines(data: bytes | bytearray) -> int:
    """Several times as fast as `bytes.count`."""
    buffer, step = np.frombuffer(data, np.uint8), 1 << 18
    return sum(int(np.count_nonzero(buffer[at : at + step] == NEWLINE)) for at in range(0, len(data), step))


def lines(buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each whole line starts, and where it ends before its LF or CRLF."""
    ends = find_rare(buffer, NEWLINE)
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
    tabs = found.take(np.searchsorted(found, starts - shifts)[:, None] + np.arange(count), mode="clip")
    tabs += shifts[:, None]
    again = (tabs[:, -1] >= origins + width) & (origins + width < ends)
    if again.any():
        tabs[again] = leading_tabs(buffer, starts[again], ends[again], count, 4 * width)
    return tabs

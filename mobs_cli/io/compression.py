"""Decompresses every input that is read from start to end: gzip, BGZF and zstd, from a file or a pipe."""

import codecs
import contextlib
import fcntl
import io
import itertools
import os
import re
import select
from collections.abc import Iterable, Iterator
from functools import partial

from zlib_ng import zlib_ng

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import blocks
from mobs_cli.io.bgzf.random_access import READ_BYTES, Buffer

COMPRESSION_SUFFIXES = (".gz", ".bgz", ".zst", ".zstd")
STALL_SECONDS = 0.1
# A zstd stream starts with a frame of data, or with a skippable frame, as all of pzstd's do.
_ZSTD_START = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")
_ZSTD_WINDOW = 1 << 31  # `zstd --long=31` writes the largest
_ZSTD_STEP = 1 << 10  # its output has no bound but this, and genotypes can shrink a thousandfold


def is_compressed(head: bytes) -> bool:
    """Tell whether content that starts with these bytes is gzip, BGZF or zstd."""
    return head.startswith(blocks.GZIP_MAGIC) or bool(_ZSTD_START.match(head))


def is_utf16(head: bytes) -> bool:
    return head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def without_compression_suffix(path: str) -> str:
    """Drop a final .gz, .bgz, .zst or .zstd, so that the name before it can tell the format."""
    return path.rpartition(".")[0] if path.lower().endswith(COMPRESSION_SUFFIXES) else path


def peek(buffers: Iterator[Buffer], count: int) -> tuple[bytes, Iterator[Buffer]]:
    """Return at least the first `count` bytes, if there are so many, and all the buffers again."""
    taken = []
    for buffer in buffers:
        taken.append(buffer)
        if (count := count - len(buffer)) <= 0:
            break
    head = b"".join(taken)
    return head, itertools.chain([head], buffers)


def decompressed(name: str, buffers: Iterable[Buffer]) -> Iterator[Buffer]:
    """Yield the content of a file's bytes in bounded pieces, whether or not they are compressed.

    Data that is cut or corrupt raises a MobsError. Empty buffers, which mark a pipe's pauses, are passed on.
    """
    head, buffers = peek(iter(buffers), blocks.HEADER_BYTES)
    if not is_compressed(head):
        return buffers
    inflate = _bgzf if blocks.block_size(head) else _gzip if head.startswith(blocks.GZIP_MAGIC) else _zstd
    return inflate(name, buffers)


def _bgzf(name: str, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
    data, offset, ended = b"", 0, False
    for buffer in buffers:
        data += buffer
        view, at = memoryview(data), 0
        while (size := blocks.block_size(data, at)) and at + size <= len(data):
            content = blocks.inflate(view[at : at + size], name, offset + at)
            at, ended = at + size, not content
            if content:
                yield content
        data, offset = data[at:], offset + at
        if not size and len(data) >= blocks.HEADER_BYTES:
            raise blocks.corrupt(name, offset)
        if not buffer:
            yield buffer
    if data:
        raise blocks.truncated(name, offset + len(data), "inside a compressed block")
    if not ended:
        raise blocks.unfinished(name, offset)


def _gzip(name: str, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
    inflater, offset = zlib_ng.decompressobj(blocks.GZIP_WINDOW), 0
    for buffer in buffers:
        if not buffer:
            yield buffer
        content, offset = b"", offset + len(buffer)
        while buffer or (len(content) == READ_BYTES and not inflater.eof):
            if inflater.eof:  # gzip files may be concatenated
                inflater = zlib_ng.decompressobj(blocks.GZIP_WINDOW)
            try:
                content = inflater.decompress(buffer, READ_BYTES)
            except zlib_ng.error:  # type: ignore[misc]  # a fault of its stubs
                raise blocks.corrupt(name, offset - len(inflater.unconsumed_tail)) from None
            buffer = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            if content:
                yield content
    if not inflater.eof:
        raise blocks.truncated(name, offset, "inside the compressed data")


def _zstd(name: str, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
    import zstandard

    decompressor = zstandard.ZstdDecompressor(max_window_size=_ZSTD_WINDOW)
    frame, offset = decompressor.decompressobj(), 0
    for buffer in buffers:
        if not buffer:
            yield buffer
        for at in range(0, len(buffer), _ZSTD_STEP):
            data = buffer[at : at + _ZSTD_STEP]
            while data:
                frame = decompressor.decompressobj() if frame.eof else frame
                try:
                    content = frame.decompress(data)
                except zstandard.ZstdError:
                    raise blocks.corrupt(name, offset + at) from None
                data = frame.unused_data
                if content:
                    yield content
        offset += len(buffer)
    if not frame.eof:
        raise blocks.truncated(name, offset, "inside the compressed data")


class Stream:
    """Reads an open file or pipe from start to end, as UTF-8 even if it holds UTF-16."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name, self.descriptor = name, descriptor
        self.offset = 0
        """Counts the bytes that have been read, before decompression."""
        with contextlib.suppress(OSError, AttributeError):  # not a pipe, or not Linux
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, READ_BYTES)

    def content(self) -> Iterator[Buffer]:
        """Yield the decompressed content. An empty buffer says that the writer is keeping us waiting."""
        head, buffers = peek(decompressed(self.name, self._raw()), 2)
        return self._from_utf16(buffers) if is_utf16(head) else buffers

    def _raw(self) -> Iterator[Buffer]:
        waiting = select.poll()
        waiting.register(self.descriptor, select.POLLIN)
        while True:
            if not waiting.poll(1000 * STALL_SECONDS):
                yield b""
                waiting.poll()
            if not (data := os.read(self.descriptor, READ_BYTES // 4)):
                return
            self.offset += len(data)
            yield data

    def _from_utf16(self, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
        decoder = codecs.getincrementaldecoder("utf-16")()
        try:
            for buffer in buffers:
                yield decoder.decode(buffer).encode()
            decoder.decode(b"", final=True)
        except UnicodeError:
            raise MobsError(
                f"{self.name}: broken UTF-16 before byte {self.offset:,}: save it as UTF-8"
            ) from None


class ContentFile(io.RawIOBase):
    """Presents the buffers that come from a descriptor as a file. Closing it closes the descriptor."""

    def __init__(self, buffers: Iterator[Buffer], descriptor: int) -> None:
        self._buffers, self._descriptor, self._unread = filter(None, buffers), descriptor, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: memoryview) -> int:  # type: ignore[override]
        unread = self._unread or memoryview(next(self._buffers, b""))
        count = min(len(target), len(unread))
        target[:count], self._unread = unread[:count], unread[count:]
        return count

    def fileno(self) -> int:
        return self._descriptor

    def close(self) -> None:
        if not self.closed:
            os.close(self._descriptor)
        super().close()


def open_decompressed(path: str) -> io.BufferedReader:
    """Open a file for reading its content as bytes, whether or not it is compressed."""
    descriptor = os.open(path, os.O_RDONLY)
    with contextlib.ExitStack() as undo:
        undo.callback(os.close, descriptor)
        content = decompressed(path, iter(partial(os.read, descriptor, READ_BYTES // 4), b""))
        undo.pop_all()
    return io.BufferedReader(ContentFile(content, descriptor), READ_BYTES // 4)

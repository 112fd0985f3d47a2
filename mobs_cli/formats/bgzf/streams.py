"""Input that can only be read from start to end: pipes, and gzip that is not BGZF."""

import codecs
import contextlib
import fcntl
import io
import itertools
import os
import select
import zlib
from collections.abc import Iterator

from mobs_cli.errors import MobsError
from mobs_cli.formats.bgzf import blocks
from mobs_cli.formats.bgzf.random_access import READ_BYTES, Buffer

STALL_SECONDS = 0.1


def peek(pieces: Iterator[Buffer], count: int) -> tuple[bytes, Iterator[Buffer]]:
    """At least the first `count` bytes, if there are so many, and all the pieces again."""
    head = b""
    for piece in pieces:
        head += piece
        if len(head) >= count:
            break
    return head, itertools.chain([head], pieces)


def is_utf16(head: bytes) -> bool:
    return head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


class Stream:
    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self.offset = 0
        """How many bytes have been read, before decompression."""
        self._descriptor = descriptor
        with contextlib.suppress(OSError, AttributeError):  # not a pipe, or not Linux
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, READ_BYTES)

    def content(self) -> Iterator[Buffer]:
        """The decompressed content. An empty piece says that the writer is keeping us waiting."""
        head, pieces = peek(self._raw(), blocks.HEADER_BYTES)
        if head.startswith(blocks.GZIP_MAGIC):
            head, pieces = peek(self._bgzf(pieces) if blocks.block_size(head) else self._gzip(pieces), 2)
        return self._utf16(pieces) if is_utf16(head) else pieces

    def _raw(self) -> Iterator[Buffer]:
        waiting = select.poll()
        waiting.register(self._descriptor, select.POLLIN)
        while True:
            if not waiting.poll(1000 * STALL_SECONDS):
                yield b""
                waiting.poll()
            if not (data := os.read(self._descriptor, READ_BYTES // 4)):
                return
            self.offset += len(data)
            yield data

    def _bgzf(self, pieces: Iterator[Buffer]) -> Iterator[Buffer]:
        data, offset, ended = b"", 0, False
        for piece in pieces:
            data += piece
            view, at = memoryview(data), 0
            while (size := blocks.block_size(data, at)) and at + size <= len(data):
                content = blocks.inflate(view[at : at + size], self.name, offset + at)
                at, ended = at + size, not content
                if content:
                    yield content
            data, offset = data[at:], offset + at
            if not size and len(data) >= blocks.HEADER_BYTES:
                raise blocks.corrupt(self.name, offset)
            if not piece:
                yield piece
        if data:
            raise blocks.truncated(self.name, self.offset, "inside a compressed block")
        if not ended:
            raise blocks.unfinished(self.name, self.offset)

    def _gzip(self, pieces: Iterator[Buffer]) -> Iterator[Buffer]:
        inflater = zlib.decompressobj(31)
        for piece in pieces:
            if not piece:
                yield piece
            content = b""
            while piece or (len(content) == READ_BYTES and not inflater.eof):
                if inflater.eof:  # gzip files may be concatenated
                    inflater = zlib.decompressobj(31)
                try:
                    content = inflater.decompress(piece, READ_BYTES)
                except zlib.error:
                    raise blocks.corrupt(self.name, self.offset - len(inflater.unconsumed_tail)) from None
                piece = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                if content:
                    yield content
        if not inflater.eof:
            raise blocks.truncated(self.name, self.offset, "inside the compressed data")

    def _utf16(self, pieces: Iterator[Buffer]) -> Iterator[Buffer]:
        decoder = codecs.getincrementaldecoder("utf-16")()
        try:
            for piece in pieces:
                yield decoder.decode(piece).encode()
            decoder.decode(b"", final=True)
        except UnicodeError:
            raise MobsError(
                f"{self.name}: broken UTF-16 before byte {self.offset:,}: save it as UTF-8"
            ) from None


class Resumed(io.RawIOBase):
    """A stream's content as a file, for a reader that takes pieces of any size."""

    def __init__(self, pieces: Iterator[Buffer], descriptor: int) -> None:
        self._pieces, self._descriptor = filter(None, pieces), descriptor

    def read(self, size: int = -1) -> bytes:
        return bytes(next(self._pieces, b""))

    def fileno(self) -> int:
        return self._descriptor

    def close(self) -> None:
        if not self.closed:
            os.close(self._descriptor)
        super().close()

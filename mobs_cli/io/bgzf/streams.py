"""Input that can only be read from start to end: pipes, zstd, and gzip that is not BGZF."""

import codecs
import contextlib
import fcntl
import io
import itertools
import os
import select
from collections.abc import Iterator

from zlib_ng import zlib_ng

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import blocks
from mobs_cli.io.bgzf.random_access import READ_BYTES, Buffer

STALL_SECONDS = 0.1
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZSTD_STEP = 1 << 10  # its output has no bound but this, and genotypes can shrink a thousandfold


def peek(buffers: Iterator[Buffer], count: int) -> tuple[bytes, Iterator[Buffer]]:
    """At least the first `count` bytes, if there are so many, and all the buffers again."""
    head = b""
    for buffer in buffers:
        head += buffer
        if len(head) >= count:
            break
    return head, itertools.chain([head], buffers)


def is_utf16(head: bytes) -> bool:
    return head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


class Stream:
    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self.offset = 0
        """How many bytes have been read, before decompression."""
        self.descriptor = descriptor
        with contextlib.suppress(OSError, AttributeError):  # not a pipe, or not Linux
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, READ_BYTES)

    def content(self) -> Iterator[Buffer]:
        """The decompressed content. An empty buffer says that the writer is keeping us waiting."""
        head, buffers = peek(self._raw(), blocks.HEADER_BYTES)
        if head.startswith(blocks.GZIP_MAGIC):
            head, buffers = peek(self._bgzf(buffers) if blocks.block_size(head) else self._gzip(buffers), 2)
        elif head.startswith(ZSTD_MAGIC):
            head, buffers = peek(self._zstd(buffers), 2)
        return self._utf16(buffers) if is_utf16(head) else buffers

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

    def _bgzf(self, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
        data, offset, ended = b"", 0, False
        for buffer in buffers:
            data += buffer
            view, at = memoryview(data), 0
            while (size := blocks.block_size(data, at)) and at + size <= len(data):
                content = blocks.inflate(view[at : at + size], self.name, offset + at)
                at, ended = at + size, not content
                if content:
                    yield content
            data, offset = data[at:], offset + at
            if not size and len(data) >= blocks.HEADER_BYTES:
                raise blocks.corrupt(self.name, offset)
            if not buffer:
                yield buffer
        if data:
            raise blocks.truncated(self.name, self.offset, "inside a compressed block")
        if not ended:
            raise blocks.unfinished(self.name, self.offset)

    def _gzip(self, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
        inflater = zlib_ng.decompressobj(blocks.GZIP_WINDOW)
        for buffer in buffers:
            if not buffer:
                yield buffer
            content = b""
            while buffer or (len(content) == READ_BYTES and not inflater.eof):
                if inflater.eof:  # gzip files may be concatenated
                    inflater = zlib_ng.decompressobj(blocks.GZIP_WINDOW)
                try:
                    content = inflater.decompress(buffer, READ_BYTES)
                except zlib_ng.error:  # type: ignore[misc]  # a fault of its stubs
                    raise blocks.corrupt(self.name, self.offset - len(inflater.unconsumed_tail)) from None
                buffer = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                if content:
                    yield content
        if not inflater.eof:
            raise blocks.truncated(self.name, self.offset, "inside the compressed data")

    def _zstd(self, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
        import zstandard

        decompressor = zstandard.ZstdDecompressor()
        frame = decompressor.decompressobj()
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
                        raise blocks.corrupt(self.name, max(self.offset - len(buffer), 0) + at) from None
                    data = frame.unused_data
                    if content:
                        yield content
        if not frame.eof:
            raise blocks.truncated(self.name, self.offset, "inside the compressed data")

    def _utf16(self, buffers: Iterator[Buffer]) -> Iterator[Buffer]:
        decoder = codecs.getincrementaldecoder("utf-16")()
        try:
            for buffer in buffers:
                yield decoder.decode(buffer).encode()
            decoder.decode(b"", final=True)
        except UnicodeError:
            raise MobsError(
                f"{self.name}: broken UTF-16 before byte {self.offset:,}: save it as UTF-8"
            ) from None


class Resumed(io.RawIOBase):
    """A stream's content as a file, for a reader that takes buffers of any size."""

    def __init__(self, buffers: Iterator[Buffer], descriptor: int) -> None:
        self._buffers, self._descriptor = filter(None, buffers), descriptor

    def read(self, size: int = -1) -> bytes:
        return bytes(next(self._buffers, b""))

    def fileno(self) -> int:
        return self._descriptor

    def close(self) -> None:
        if not self.closed:
            os.close(self._descriptor)
        super().close()

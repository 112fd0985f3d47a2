"""Reads the blocks of BGZF, and checks each against its checksum.

Two libraries do this, as each clearly wins somewhere, and Python's own zlib is a third as fast as either.
libdeflate is 1.3 times as fast on ordinary blocks. zlib-ng can stream, and is far faster on repetitive ones.
"""

import struct

import deflate
from zlib_ng import zlib_ng

from mobs_cli.errors import MobsError

GZIP_MAGIC = b"\x1f\x8b"
BLOCK_MAGIC = b"\x1f\x8b\x08\x04"
HEADER_BYTES = 18
LARGEST_BLOCK = 1 << 16
COPY_AGAIN = "copy or make the file again"
_HEADER = struct.Struct("<4s6x6sH")
_EXTRA = b"\x06\x00BC\x02\x00"  # gzip's extra field, whose BC entry holds the block's size less 1
_SMALLEST_BLOCK = 28  # the empty block that ends a file
GZIP_WINDOW = 31  # as zlib has it: 15 bits of window, and 16 for gzip's wrapping
# Rare variants in a large cohort make long runs of 0|0. zlib-ng inflates blocks that have shrunk this much
# up to four times as fast as libdeflate, which is the faster on all others.
_REPETITIVE = 64


def corrupt(name: str, offset: int) -> MobsError:
    return MobsError(f"{name}: the compressed data at byte {offset:,} is corrupt: {COPY_AGAIN}")


def truncated(name: str, offset: int, what: str) -> MobsError:
    return MobsError(f"{name}: truncated at byte {offset:,}, {what}: {COPY_AGAIN}")


def unfinished(name: str, offset: int) -> MobsError:
    return truncated(name, offset, "without the BGZF end-of-file block")


def block_size(data: bytes, at: int = 0) -> int:
    """Return the compressed size of the block whose header is at `at`, or 0 if there is no such header."""
    if len(data) - at < HEADER_BYTES:
        return 0
    magic, extra, size = _HEADER.unpack_from(data, at)
    return size + 1 if magic == BLOCK_MAGIC and extra == _EXTRA and size + 1 >= _SMALLEST_BLOCK else 0


def inflated_size(block: memoryview, name: str, offset: int) -> int:
    size = int.from_bytes(block[-4:], "little")
    if size > LARGEST_BLOCK:
        raise corrupt(name, offset)
    return size


def inflate(block: memoryview, name: str, offset: int) -> bytes | bytearray:
    size = inflated_size(block, name, offset)
    try:
        if len(block) * _REPETITIVE < size:
            data: bytes | bytearray = zlib_ng.decompress(block, GZIP_WINDOW, LARGEST_BLOCK)
        else:
            data = deflate.gzip_decompress(block, size or 1)
    except (deflate.DeflateError, zlib_ng.error, ValueError):  # type: ignore[misc]  # a fault of its stubs
        raise corrupt(name, offset) from None
    if len(data) != size:
        raise corrupt(name, offset)
    return data

"""Writes BGZF, the blocked gzip that tabix indexes."""

import struct

import deflate

BLOCK_BYTES = 0xFF00  # as in htslib: even if it does not shrink, the block stays within 64 KB
_HEADER = b"\x1f\x8b\x08\x04\x00\x00\x00\x00\x00\xff\x06\x00BC\x02\x00"
EOF_BLOCK = _HEADER + b"\x1b\x00\x03\x00" + bytes(8)


def compress(data: bytes, level: int = 1) -> bytes:
    """Compress into whole blocks, without the end block, so that buffers can be joined."""
    view = memoryview(data)
    buffers: list[bytes | bytearray] = []
    for start in range(0, len(view), BLOCK_BYTES):
        text = view[start : start + BLOCK_BYTES]
        body = deflate.deflate_compress(text, level)
        size, trailer = struct.pack("<H", len(body) + 25), struct.pack("<II", deflate.crc32(text), len(text))
        buffers += [_HEADER, size, body, trailer]
    return b"".join(buffers)

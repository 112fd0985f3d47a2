"""Reads plain and BGZF files from any position, in any process."""

import os
from collections.abc import Iterator

from mobs_cli.io.bgzf import blocks
from mobs_cli.io.bgzf.blocks import LARGEST_BLOCK
from mobs_cli.io.bgzf.writer import EOF_BLOCK

Buffer = bytes | bytearray
READ_BYTES = 1 << 20


class RandomAccess:
    """Reads a plain file, in which a position is an offset."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self.size = os.fstat(descriptor).st_size
        self.end = self.size
        """This is the position after the content."""
        self._descriptor = descriptor

    def _bytes(self, offset: int, count: int) -> bytes:
        count = min(count, self.size - offset)
        data = os.pread(self._descriptor, max(count, 0), offset)
        if len(data) < count:
            raise blocks.truncated(self.name, offset + len(data), "while it was being read")
        return data

    def read(self, start: int, end: int) -> Iterator[Buffer]:
        """Yield the content between two positions, in small buffers."""
        while start < end:
            yield self._bytes(start, min(end - start, 4 * LARGEST_BLOCK))
            start += 4 * LARGEST_BLOCK

    def cuts(self, start: int, end: int, step: int) -> Iterator[tuple[int, int]]:
        """Yield the position after every `step` bytes of content, and lastly `end`, with the bytes passed."""
        for at in range(start, end, step):
            yield min(at + step, end), min(step, end - at)

    def advance(self, start: int, count: int) -> int:
        """Return the position `count` bytes of content after `start`."""
        return next(self.cuts(start, self.end, count), (self.end, 0))[0] if count else start

    def offset(self, position: int) -> int:
        """Say about where on disk a position lies."""
        return position

    def position(self, offset: int) -> int:
        """Invert `offset` roughly. The result never falls as the offset rises."""
        return offset


class BgzfRandomAccess(RandomAccess):
    """Reads BGZF, in which a position is the block's offset << 16, plus a place in the block's content."""

    def __init__(self, name: str, descriptor: int) -> None:
        super().__init__(name, descriptor)
        self.end = self.size << 16
        if self._bytes(max(self.size - len(EOF_BLOCK), 0), len(EOF_BLOCK)) != EOF_BLOCK:
            raise blocks.unfinished(name, self.size)

    def _blocks(self, start: int, end: int) -> Iterator[tuple[int, memoryview]]:
        """Yield the blocks that hold the content between two positions, with their offsets."""
        offset, stop, wanted = start >> 16, min((end + 0xFFFF) >> 16, self.size), LARGEST_BLOCK
        while offset < stop:
            data = self._bytes(offset, wanted)
            view, at = memoryview(data), 0
            while offset + at < stop and (size := blocks.block_size(data, at)) and at + size <= len(data):
                yield offset + at, view[at : at + size]
                at += size
            if not at:
                raise blocks.corrupt(self.name, offset)
            offset += at
            wanted = min(2 * wanted, READ_BYTES, stop - offset + LARGEST_BLOCK)

    def read(self, start: int, end: int) -> Iterator[Buffer]:
        for offset, block in self._blocks(start, end):
            data, base = blocks.inflate(block, self.name, offset), offset << 16
            if start > base or end - base < len(data):
                data = data[max(start - base, 0) : end - base]
            if data:
                yield data

    def cuts(self, start: int, end: int, step: int) -> Iterator[tuple[int, int]]:
        passed = 0
        for offset, block in self._blocks(start, end):
            base = offset << 16
            at, stop = max(start - base, 0), min(blocks.inflated_size(block, self.name, offset), end - base)
            while passed + stop - at > step:
                at += step - passed
                passed = 0
                yield base + at, step
            passed += max(stop - at, 0)
        yield end, passed

    def offset(self, position: int) -> int:
        if position & 0xFFFF == 0:
            return position >> 16
        offset, block = next(self._blocks(position, self.end))
        content = blocks.inflated_size(block, self.name, offset)
        return offset + len(block) * min(position & 0xFFFF, content) // max(content, 1)

    def position(self, offset: int) -> int:
        for at, block in self._blocks(self._block_after(max(offset - LARGEST_BLOCK, 0)) << 16, self.end):
            if offset < at + len(block):
                return (at << 16) + blocks.inflated_size(block, self.name, at) * max(offset - at, 0) // len(
                    block
                )
        return self.end

    def _block_after(self, offset: int) -> int:
        """Find the first header at or after an offset that another header, or the file's end, bears out."""
        data, at = self._bytes(offset, 3 * LARGEST_BLOCK), -1
        while (at := data.find(blocks.BLOCK_MAGIC, at + 1, LARGEST_BLOCK + 4)) >= 0:
            size = blocks.block_size(data, at)
            if size and (offset + at + size == self.size or blocks.block_size(data, at + size)):
                return offset + at
        raise blocks.corrupt(self.name, offset)

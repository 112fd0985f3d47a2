"""A VCF or BCF file that workers read for themselves, so that a task is only a few positions."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from mobs_cli.errors import MobsError
from mobs_cli.formats.genotypes.codec import RecordError
from mobs_cli.formats.genotypes.member import Share, task_records
from mobs_cli.formats.genotypes.preamble import read_preamble
from mobs_cli.formats.genotypes.regions import contig_key
from mobs_cli.formats.genotypes.source import Chunk, ReadOptions, Task
from mobs_cli.formats.genotypes.volumes import READ_BYTES, Volume

COUNTED_BYTES = 64 << 20
"""How far into a file it is worth counting lines to say where a fault is."""


class Edge(NamedTuple):
    position: int
    exact: bool
    """If not, the edge lies at the next record, which the tasks on both sides find in the same way."""


class SeekableFile:
    def __init__(self, volume: Volume, descriptor: int, options: ReadOptions) -> None:
        self.name, self._volume, self._descriptor = volume.name, volume, descriptor
        self._codec, header, body = read_preamble(self.name, volume.read(0, volume.end), options)
        self.samples, self.field = self._codec.header.samples, self._codec.field
        self.contigs = list(self._codec.header.contigs.values())
        self._known = {contig_key(name) for name in (*self.contigs, *self._codec.contigs_in(body))}
        self._first = volume.advance(0, len(header))
        self._ranges = [(self._first, volume.end)]
        self._all_known = not self._codec.has_lines
        self._offsets = [(volume.offset(start), volume.offset(end)) for start, end in self._ranges]
        self._size = sum(end - start + 1 for start, end in self._offsets)
        self.size: int | None = self._size
        length = self._codec.record_bytes
        self._step = length * task_records(options, len(self.samples), length)

    def present(self, keys: set[str]) -> set[str]:
        """Text may use contigs that it does not declare, so without an index this may have to read it."""
        rest = b""
        for piece in () if self._all_known else self._volume.read(self._first, self._volume.end):
            if keys <= self._known:
                break
            data = rest + piece
            self._known.update(map(contig_key, self._codec.contigs_in(data)))
            rest = data[data.rfind(b"\n") + 1 :].partition(b"\t")
            rest = b"".join(rest[:2])[:READ_BYTES]
        return keys & self._known

    def _stretches(self, share: Share) -> Iterator[tuple[Edge, Edge, int]]:
        """The parts of the ranges that lie in the share, each with what turns an offset into progress."""
        low, high = (int(self._size * part) for part in share)
        passed = 0
        for (start, end), (first, last) in zip(self._ranges, self._offsets, strict=True):
            shift, passed = passed - first, passed + last - first + 1
            if low < passed and high > first + shift:
                edges = []
                for offset in (low - shift, high - shift):
                    position = (
                        start if offset <= first else end if offset > last else self._volume.position(offset)
                    )
                    edges.append(Edge(min(max(position, start), end), not start < position < end))
                yield edges[0], edges[1], shift

    def tasks(self, share: Share) -> Iterator[Task]:
        held: list[tuple[Edge, Edge]] = []
        filled = 0
        for start, end, shift in self._stretches(share):
            for position, length in self._volume.cuts(start.position, end.position, self._step):
                edge = end if position == end.position else Edge(position, False)
                held.append((start, edge))
                start, filled = edge, filled + length
                if 2 * filled > self._step:
                    yield Task(held, (self._volume.offset(position) + shift) / self._size)
                    held, filled = [], 0
        if held:
            yield Task(held, float(share[1]))

    def _settle(self, edge: Edge) -> int:
        if edge.exact:
            return edge.position
        distance = self._codec.next_record(self._volume.read(edge.position, self._volume.end))
        return self._volume.end if distance is None else self._volume.advance(edge.position, distance)

    def chunks(self, payload: list[tuple[Edge, Edge]]) -> Iterator[Chunk]:
        for first, last in payload:
            start = first.position
            try:
                start = self._settle(first)
                if start < (end := self._settle(last)):
                    yield from self._codec.chunks(self._volume.read(start, end))
            except RecordError as error:
                place = self._place(self._volume.advance(start, int(error.at)))
                raise MobsError(f"{self.name}: {place}: {error}") from None

    def _place(self, position: int) -> str:
        offset = self._volume.offset(position)
        if not self._codec.has_lines or offset > COUNTED_BYTES:
            return f"near byte {offset:,}"
        return f"line {1 + sum(piece.count(10) for piece in self._volume.read(0, position))}"

    def close(self) -> None:
        os.close(self._descriptor)

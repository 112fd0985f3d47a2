"""Cuts a VCF, BCF or .gen into tasks: by position if workers can seek in it, and otherwise as it is read."""

import itertools
import logging
import os
import stat
import time
from collections.abc import Iterator
from typing import NamedTuple

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf.index import ContigIndex, UnusableIndex, file_ranges, index_files, read_index
from mobs_cli.io.bgzf.random_access import BgzfRandomAccess, Buffer, RandomAccess
from mobs_cli.io.byte_ranges import count_lines
from mobs_cli.io.compression import Stream
from mobs_cli.io.genotypes.codec import BATCH_BYTES, TOO_LONG, Lookahead, PreambleReader, RecordError
from mobs_cli.io.genotypes.file import WHOLE, Portion, task_records
from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task
from mobs_cli.limits import MAX_LINE_BYTES

log = logging.getLogger(__name__)

SMALL_FILE_BYTES = 1 << 20
"""A file this small can be edited and keep its size, and costs nothing to read without its index."""
CHECKED_CONTIGS = 100
LONGEST_NAME = 1 << 12
COUNTED_BYTES = 64 << 20
"""So far into a file, it is worth counting lines to say where a fault is."""

PATIENCE_SECONDS = 2.0
"""Records from a slow but steady pipe are held back so long to fill a task."""


class Edge(NamedTuple):
    """Marks where a task starts or ends in the file."""

    position: int
    exact: bool
    """If false, the edge lies at the next record, which the tasks on both sides find in the same way."""


class SeekableFile:
    """Serves a file that workers read for themselves, so that a task is only a few positions."""

    def __init__(
        self, access: RandomAccess, descriptor: int, read_preamble: PreambleReader, options: ReadOptions
    ) -> None:
        self.name, self._access, self._descriptor = access.name, access, descriptor
        self._codec, header, body = read_preamble(self.name, access.read(0, access.end), options)
        self.samples, self.field, self.kind = self._codec.samples, self._codec.field, self._codec.kind
        self.contigs = list(self._codec.contigs.values())
        self._first = access.advance(0, len(header))
        self._index = self._read_index() if options.regions else None
        self.known_contigs = self._codec.contigs_in(body)[:1] if self._index is None else list(self._index)
        length = self._codec.record_bytes
        self._step = length * task_records(options, len(self.samples), length)

    def restrict(self, regions: RegionSet | None) -> None:
        self._codec.regions, access = regions, self._access
        self._ranges = [(self._first, access.end)]
        if regions and self._index is not None:
            self._ranges = file_ranges(self._index, regions)
        self._offsets = [(access.offset(start), access.offset(end)) for start, end in self._ranges]
        self._size = sum(end - start + 1 for start, end in self._offsets)
        self.size: int | None = self._size

    def _read_index(self) -> dict[str, ContigIndex] | None:
        for path in index_files(self.name) if isinstance(self._access, BgzfRandomAccess) else ():
            try:
                index = read_index(path, self._codec.contigs)
                if not self._matches(index, path):
                    raise UnusableIndex("is stale")
                return index
            except UnusableIndex as why:
                log.warning(
                    f"{path}: the index {why}, so it is not used: make it again with bcftools index -f"
                )
        return None

    def _matches(self, index: dict[str, ContigIndex], path: str) -> bool:
        """Check that the index's contigs fill the file, and are in place. Dates change with copying."""
        if self._access.size < SMALL_FILE_BYTES and os.path.getmtime(path) + 2 < os.path.getmtime(self.name):
            return False
        contigs = sorted((int(each.starts.min()), int(each.ends.max()), name) for name, each in index.items())
        last = contigs[-1][1] if contigs else self._first
        try:
            if last > self._access.end or self._access.offset(last) > self._access.size:
                return False
            gaps = ((self._first, contigs[0][0] if contigs else last), (last, self._access.end))
            if any(buffer.strip() for gap in gaps for buffer in self._access.read(*gap)):
                return False
            return all(self._contig_at(start) == [name] for start, _, name in contigs[:CHECKED_CONTIGS])
        except (MobsError, RecordError):
            return False

    def _contig_at(self, position: int) -> list[str]:
        ahead = Lookahead(self._access.read(position, self._access.end))
        while not (end := self._codec.cut(bytes(ahead.data), 0, 1)):
            if not ahead.reach(2 * len(ahead.data) + 1) or len(ahead.data) > 2 * MAX_LINE_BYTES:
                end = len(ahead.data)
                break
        return self._codec.contigs_in(bytes(ahead.data[:end]))[:1]

    def present(self, keys: set[str]) -> set[str]:
        """Look for the contigs. Text may use undeclared ones, so without an index this reads it."""
        regions, rest = self._codec.regions, b""
        found: set[str] = set()
        if regions and self._codec.has_lines and self._index is None:
            for buffer in self._access.read(self._first, self._access.end):
                data = rest + buffer
                found |= keys.intersection(map(regions.key, self._codec.contigs_in(data)))
                rest = data[data.rfind(b"\n") + 1 :][:LONGEST_NAME]
                if found == keys:
                    break
        return found

    def _ranges_in(self, portion: Portion) -> Iterator[tuple[Edge, Edge, int]]:
        """Yield the ranges' parts in the portion, each with what turns an offset into progress."""
        low, high = (int(self._size * part) for part in portion)
        passed = 0
        for (start, end), (first, last) in zip(self._ranges, self._offsets, strict=True):
            shift, passed = passed - first, passed + last - first + 1
            if low < passed and high > first + shift:
                edges = []
                for offset in (low - shift, high - shift):
                    position = (
                        start if offset <= first else end if offset > last else self._access.position(offset)
                    )
                    edges.append(Edge(min(max(position, start), end), not start < position < end))
                yield edges[0], edges[1], shift

    def tasks(self, portion: Portion) -> Iterator[Task]:
        """Yield the portion's tasks. Short ranges share one, until it is half full."""
        held: list[tuple[Edge, Edge]] = []
        filled = 0
        for start, end, shift in self._ranges_in(portion):
            for position, length in self._access.cuts(start.position, end.position, self._step):
                edge = end if position == end.position else Edge(position, False)
                held.append((start, edge))
                start, filled = edge, filled + length
                if 2 * filled > self._step:
                    yield Task(held, (self._access.offset(position) + shift) / self._size)
                    held, filled = [], 0
        if held:
            yield Task(held, float(portion[1]))

    def _settle(self, edge: Edge) -> int:
        if edge.exact:
            return edge.position
        try:
            distance = self._codec.next_record(self._access.read(edge.position, self._access.end))
        except RecordError as error:
            raise self._fault(edge.position, error) from None
        return self._access.end if distance is None else self._access.advance(edge.position, distance)

    def chunks(self, payload: list[tuple[Edge, Edge]]) -> Iterator[Chunk]:
        for first, last in payload:
            start, end = self._settle(first), self._settle(last)
            try:
                yield from self._codec.chunks(self._access.read(start, end)) if start < end else ()
            except RecordError as error:
                raise self._fault(self._access.advance(start, int(error.at)), error) from None

    def _fault(self, position: int, error: RecordError) -> MobsError:
        offset = self._access.offset(position)
        if not self._codec.has_lines or offset > COUNTED_BYTES:
            return MobsError(f"{self.name}: near byte {offset:,}: {error}")
        line = 1 + sum(map(count_lines, self._access.read(0, position)))
        return MobsError(f"{self.name}: line {line}: {error}")

    def close(self) -> None:
        os.close(self._descriptor)


class StreamedFile:
    """Serves a file that the parent must read from start to end, so that a task carries its records."""

    def __init__(
        self, stream: Stream, buffers: Iterator[Buffer], read_preamble: PreambleReader, options: ReadOptions
    ) -> None:
        self.name, self._stream = stream.name, stream
        self._codec, header, body = read_preamble(self.name, buffers, options)
        self._buffers = itertools.chain([body], buffers)
        self.samples, self.field, self.kind = self._codec.samples, self._codec.field, self._codec.kind
        self.contigs = list(self._codec.contigs.values())
        self.known_contigs = self._codec.contigs_in(body)[:1]
        self._sought: set[str] = set()
        self._seen: set[str] = set()
        status = os.fstat(stream.descriptor)
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        self._passed = self._measure(header)
        length = self._codec.record_bytes
        self._step = length * task_records(options, len(self.samples), length, held=True)

    def restrict(self, regions: RegionSet | None) -> None:
        self._codec.regions = regions

    def present(self, keys: set[str]) -> set[str]:
        """Return the contigs that have been seen, and watch for the others from now on."""
        self._sought = keys - self._seen
        return keys & self._seen

    def _measure(self, data: bytes) -> int:
        """Measure the data in the unit that messages use: lines of text, or bytes of BCF."""
        return count_lines(data) if self._codec.has_lines else len(data)

    def _fault(self, passed: int, message: str) -> MobsError:
        place = f"line {passed + 1}" if self._codec.has_lines else f"byte {passed:,} of its content"
        return MobsError(f"{self.name}: {place}: {message}")

    def _runs(self, stops: list[int]) -> Iterator[tuple[bytes, int]]:
        """Yield runs of whole records, each with how many offsets of `stops` were passed when it ended."""
        held: list[Buffer] = []
        size, wanted, since, stage = 0, self._step, time.monotonic(), 0
        for buffer in itertools.chain(self._buffers, [b""]):
            now = sum(self._stream.offset > stop for stop in stops)
            late = self.size is None and time.monotonic() - since > PATIENCE_SECONDS
            flush = not buffer or late or now != stage
            if flush or size >= wanted:
                data, start = b"".join(held), 0
                while (flush or len(data) - start >= self._step) and (
                    end := self._codec.cut(data, start, self._step)
                ) > start:
                    yield data[start:end], stage
                    start = end
                held, size, since, stage = [data[start:]], len(data) - start, time.monotonic(), now
                if size > MAX_LINE_BYTES:
                    raise RecordError(TOO_LONG)
                wanted = max(self._step, min(2 * size, MAX_LINE_BYTES + 1))
            held.append(buffer)
            size += len(buffer)
        if size:
            yield b"".join(held), stage

    def tasks(self, portion: Portion) -> Iterator[Task]:
        """Yield the portion's tasks. A shard still inflates all of a gzip, as the checksum comes last."""
        stops = [int(part * (self.size or 0)) if part < 1 else 1 << 62 for part in portion]
        try:
            for data, stage in self._runs([-1] if portion == WHOLE else stops):
                if self._codec.regions and not self._sought <= self._seen:
                    self._seen.update(map(self._codec.regions.key, self._codec.contigs_in(data)))
                if stage == 1:  # past the portion's start, and not past its end
                    yield Task((data, self._passed), self._stream.offset / self.size if self.size else None)
                self._passed += self._measure(data)
        except RecordError as error:
            raise self._fault(self._passed, str(error)) from None

    def chunks(self, payload: tuple[bytes, int]) -> Iterator[Chunk]:
        data, passed = payload
        try:
            view = memoryview(data)
            yield from self._codec.chunks(
                view[at : at + BATCH_BYTES] for at in range(0, len(data), BATCH_BYTES)
            )
        except RecordError as error:
            raise self._fault(passed + self._measure(data[: error.at]), str(error)) from None

    def close(self) -> None:
        os.close(self._stream.descriptor)

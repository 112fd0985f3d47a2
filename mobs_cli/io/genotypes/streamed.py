"""A VCF, BCF or .gen that the parent must read from start to end, so that a task carries its records."""

import itertools
import os
import stat
import time
from collections.abc import Iterator

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf.random_access import Buffer
from mobs_cli.io.byte_ranges import count_lines
from mobs_cli.io.compression import Stream
from mobs_cli.io.genotypes.codec import BATCH_BYTES, TOO_LONG, PreambleReader, RecordError
from mobs_cli.io.genotypes.file import WHOLE, Portion, task_records
from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task
from mobs_cli.limits import MAX_LINE_BYTES

PATIENCE_SECONDS = 2.0
"""How long records from a slow but steady pipe are held back to fill a task."""


class StreamedFile:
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
        """From now on it watches for the others."""
        self._sought = keys - self._seen
        return keys & self._seen

    def _measure(self, data: bytes) -> int:
        """In the unit that messages use: lines of text, or bytes of BCF."""
        return count_lines(data) if self._codec.has_lines else len(data)

    def _fault(self, passed: int, message: str) -> MobsError:
        place = f"line {passed + 1}" if self._codec.has_lines else f"byte {passed:,} of its content"
        return MobsError(f"{self.name}: {place}: {message}")

    def _runs(self, stops: list[int]) -> Iterator[tuple[bytes, int]]:
        """Runs of whole records, each with how many of the offsets `stops` had been passed when it ended."""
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
        """A shard of a gzip file parses only its share, but inflates all, as the checksum comes last."""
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

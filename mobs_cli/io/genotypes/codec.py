"""Holds what the readers of VCF, BCF and .gen records have in common, whatever holds the bytes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mobs_cli.io.bgzf.random_access import Buffer
from mobs_cli.io.genotypes.dosages import Rounding
from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import Chunk, ReadOptions
from mobs_cli.limits import MAX_LINE_BYTES

BATCH_BYTES = 3 << 20
"""So much is parsed at once, which hides NumPy's cost per call. From 2 to 4 MB was fastest."""
_CALLS_FACTOR = (
    3  # records of calls alone need no large temporaries, and were fastest in batches of 6 to 10 MB
)
TOO_LONG = (
    f"a record is longer than the limit of {MAX_LINE_BYTES >> 20} MB: check the file, or take fewer samples"
)


class RecordError(Exception):
    """Reports a bad record. Whoever knows the file and the bytes' place turns it into a MobsError."""

    def __init__(self, message: str, at: int = 0) -> None:
        super().__init__(message)
        self.at = at
        """This is the record's offset in the bytes that were given."""


class Lookahead:
    """Holds the start of some content, read as far as is asked."""

    def __init__(self, buffers: Iterator[Buffer]) -> None:
        self.data = bytearray()
        self._buffers = buffers

    def reach(self, length: int) -> bool:
        """Read until there are so many bytes. Return False if the content ends first."""
        while len(self.data) < length:
            if (buffer := next(self._buffers, None)) is None:
                return False
            self.data += buffer
        return True

    def find(self, text: bytes, start: int) -> int:
        """Search as `bytes.find` does, but give up past the longest record."""
        searched = start
        while (at := self.data.find(text, searched)) < 0:
            searched = max(start, len(self.data) - len(text) + 1)
            if searched - start > MAX_LINE_BYTES:
                raise RecordError(TOO_LONG, start)
            if not self.reach(len(self.data) + 1):
                break
        return at


class Codec(ABC):
    """Tells one format's records apart, and turns them into rows."""

    kind: str
    has_lines: bool

    def __init__(
        self, samples: list[str], contigs: dict[int, str], field: str, body: bytes, options: ReadOptions
    ) -> None:
        """Take the declared `contigs` by number, and a `body` that starts with the whole first record."""
        self.samples, self.contigs, self.field, self.options = samples, contigs, field, options
        self.regions: RegionSet | None = None
        self.record_bytes = max(self.typical_length(body), len(samples))

    def rounding(self, chunk: Chunk) -> Rounding:
        return Rounding(self.options.dosage_tolerance, self.options.soft_calls, chunk.warnings)

    @abstractmethod
    def typical_length(self, data: bytes) -> int: ...

    @abstractmethod
    def contigs_in(self, data: bytes) -> list[str]:
        """List the contigs of the whole records in `data`, in order of appearance."""

    @abstractmethod
    def next_record(self, buffers: Iterable[Buffer]) -> int | None:
        """Measure from an arbitrary place to the start of a record. Return None if there is none."""

    @abstractmethod
    def cut(self, data: bytes, start: int, step: int) -> int:
        """Find where the whole records from `start` first fill `step` bytes, or else where they end."""

    @abstractmethod
    def parse(self, data: bytes) -> tuple[Chunk, int]:
        """Return the rows, for all samples, of the whole records that start `data`, and their length."""

    @abstractmethod
    def parse_last(self, data: bytes) -> Chunk:
        """Return the rows of what `parse` left over at the end of the input."""

    def inside(
        self, contigs: list[str], contig: np.ndarray, positions: np.ndarray, chunk: Chunk
    ) -> np.ndarray:
        if self.regions is None:
            return np.ones(len(positions), bool)
        return self.regions.contain(contigs, contig, positions, chunk.warnings)

    def chunks(self, buffers: Iterable[Buffer | memoryview]) -> Iterator[Chunk]:
        """Yield the rows of a run of records, a cache's worth at a time."""
        rest, passed = b"", 0
        source, plain = iter(buffers), self.field == "GT" and self.record_bytes < 4 * len(self.samples) + 500
        try:
            while data := _fill(rest, source, BATCH_BYTES * (_CALLS_FACTOR if plain else 1)):
                if len(data) == len(rest):
                    yield self.parse_last(rest)
                    return
                chunk, used = self.parse(data)
                yield chunk
                rest, passed = data[used:], passed + used
                if len(rest) > MAX_LINE_BYTES:
                    raise RecordError(TOO_LONG)
        except RecordError as error:
            error.at += passed
            raise


class LineCodec(Codec):
    """Finds the records of a format that has one on each line."""

    has_lines = True

    def typical_length(self, data: bytes) -> int:
        return (data.rfind(b"\n") + 1) // max(data.count(b"\n"), 1)

    def next_record(self, buffers: Iterable[Buffer]) -> int | None:
        passed = 0
        for buffer in buffers:
            if (at := buffer.find(b"\n")) >= 0:
                return passed + at + 1
            if (passed := passed + len(buffer)) > MAX_LINE_BYTES:
                raise RecordError(TOO_LONG)
        return None

    def cut(self, data: bytes, start: int, step: int) -> int:
        return data.find(b"\n", start + step - 1) + 1 or data.rfind(b"\n", start) + 1 or start


class Preamble(NamedTuple):
    """Holds what the start of a file has shown: how to read its records, and its header."""

    codec: Codec
    header: bytes
    body: bytes
    """This is what was read after the header."""


PreambleReader = Callable[[str, Iterator[Buffer], ReadOptions], Preamble]
"""Reads the file of that name as far as its first record."""


def _fill(rest: bytes, buffers: Iterator[Buffer | memoryview], batch: int) -> bytes:
    """Return `rest` and a batch more. Doubling keeps the work on a very long record linear."""
    taken, wanted = [], max(batch, min(len(rest), MAX_LINE_BYTES - len(rest)))
    for buffer in buffers:
        taken.append(buffer)
        if (wanted := wanted - len(buffer)) <= 0:
            break
    return b"".join([rest, *taken])

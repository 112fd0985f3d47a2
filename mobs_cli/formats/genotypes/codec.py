"""What the readers of VCF and BCF records have in common, whatever holds the bytes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from mobs_cli.formats.genotypes.header import Header, choose_field
from mobs_cli.formats.genotypes.regions import RegionSet
from mobs_cli.formats.genotypes.source import Chunk, ReadOptions
from mobs_cli.formats.genotypes.volumes import Piece
from mobs_cli.limits import MAX_LINE_BYTES

BATCH_BYTES = 1 << 20
TOO_LONG = (
    f"a record is longer than the limit of {MAX_LINE_BYTES >> 20} MB: check the file, or take fewer samples"
)


class RecordError(Exception):
    """A bad record. Whoever knows the file and where the bytes came from turns it into a MobsError."""

    def __init__(self, message: str, at: int = 0) -> None:
        super().__init__(message)
        self.at = at
        """The record's offset in the bytes that were given."""


class Codec(ABC):
    has_lines: bool

    def __init__(self, name: str, header: Header, body: bytes, options: ReadOptions) -> None:
        """`body` is the start of the records, and holds the first one whole."""
        self.header = header
        self.samples = len(header.samples)
        self.regions = RegionSet(options.regions) if options.regions else None
        self.tolerance = options.dosage_tolerance
        self.field = choose_field(name, options.field, self.first_format(body), header.formats.values())
        self.record_bytes = max(self.typical_length(body), self.samples)

    @abstractmethod
    def first_format(self, data: bytes) -> list[str]:
        """The FORMAT keys of the first record, if it can be read."""

    @abstractmethod
    def typical_length(self, data: bytes) -> int: ...

    @abstractmethod
    def contigs_in(self, data: bytes) -> list[str]:
        """The contigs of the whole records in `data`, in order of appearance."""

    @abstractmethod
    def next_record(self, pieces: Iterable[Piece]) -> int | None:
        """How far it is from an arbitrary place to the start of a record, or None if there is none."""

    @abstractmethod
    def cut(self, data: bytes, start: int, step: int) -> int:
        """Where the whole records from `start` first fill `step` bytes, or else where they end."""

    @abstractmethod
    def parse(self, data: bytes) -> tuple[Chunk, int]:
        """The rows of the whole records that `data` starts with, for all samples, and those records' length."""

    @abstractmethod
    def parse_last(self, data: bytes) -> Chunk:
        """The rows of what `parse` left over at the end of the input."""

    def chunks(self, pieces: Iterable[Piece]) -> Iterator[Chunk]:
        """The rows of a run of records, a cache's worth at a time."""
        rest, passed = b"", 0
        source = iter(pieces)
        try:
            while data := _fill(rest, source):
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


def _fill(rest: bytes, pieces: Iterator[Piece]) -> bytes:
    """`rest` and a batch more. Doubling keeps the work on a very long record linear."""
    taken, wanted = [], max(BATCH_BYTES, min(len(rest), MAX_LINE_BYTES - len(rest)))
    for piece in pieces:
        taken.append(piece)
        if (wanted := wanted - len(piece)) <= 0:
            break
    return b"".join([rest, *taken])

"""What every reader of predictors delivers, whatever the file."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

MISSING = -1


@dataclass
class Chunk:
    """Consecutive rows of the input, one per variant and ALT allele. It may be empty."""

    sites: bytes
    """One line per row, each ending in a newline: CHROM, POS, ID, REF and ALT, separated by tabs."""
    calls: np.ndarray
    """C-contiguous int8, rows x selected samples: ALT copies (a table's level codes), or MISSING."""
    skipped: Counter[str] = field(default_factory=Counter)
    """Records that gave no row, by reason, such as `no_alt`."""
    warnings: set[str] = field(default_factory=set)
    """Messages for the user. The pipeline logs each distinct one once."""
    unordered: np.ndarray | None = None
    """Tables only: True for rows whose codes stand for labels, so that a slope would mean nothing."""


class Task(NamedTuple):
    """A piece of input that a worker can decode by itself."""

    payload: Any
    """Picklable, and small where the worker can read the file itself."""
    done: float | None
    """The share of the input read once this task is, or None on a pipe."""


@dataclass(frozen=True)
class Region:
    """Positions from 1, both ends included. A row belongs to it by POS alone."""

    chrom: str
    start: int = 1
    end: int | None = None


@dataclass(frozen=True)
class ReadOptions:
    field: str | None = None
    """GT or DS. None means GT where the file has it."""
    dosage_tolerance: float = 0.5
    """A dosage further than this from 0, 1 or 2 is missing."""
    regions: tuple[Region, ...] = ()
    shard: tuple[int, int] | None = None
    """(I, N), from 1. Shards are consecutive pieces: in order, they give exactly the unsharded rows."""
    chunk_size: int | None = None
    """Roughly how many records a task holds. None means `default_chunk_size`."""
    absent_contigs_ok: bool = False
    """Whether a region on a contig that the input lacks is just empty, and not an error."""


def default_chunk_size(samples: int) -> int:
    """Enough rows to keep the matrix products efficient, within a bound on memory."""
    return max(1, min(16_384, max(8_192, 40_000_000 // samples), 400_000_000 // samples))


class Source(Protocol):
    """An open input. The parent calls `select`, forks its workers, then iterates `tasks` once."""

    samples: list[str]
    field: str
    """What the calls come from: GT, DS or, for a table of predictors, `table`."""
    contigs: list[str]
    """The contigs that the input declares. Records may use others."""

    def select(self, samples: Sequence[str]) -> None:
        """Make these samples, in this order, the columns of every chunk."""

    def tasks(self) -> Iterator[Task]:
        """The input in order. This is cheap: decompression and parsing belong to `decode`."""

    def decode(self, payload: Any) -> Chunk:
        """Runs in any process forked after `select`, in any order, on one thread."""

    def close(self) -> None: ...

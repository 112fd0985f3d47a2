"""Defines what every reader of predictors delivers, whatever the file."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

MISSING = -1
_NOT_TEXT = re.compile(rb'"|(?<![^\t\n])[=@]')


def escape_sites(sites: bytes) -> bytes:
    """Percent-encode what would start a quoted cell or a formula, as VCF and URLs escape a character."""
    if not any(mark in sites for mark in b'"=@'):
        return sites
    return _NOT_TEXT.sub(lambda found: b"%%%02X" % found[0][0], sites)


@dataclass
class Chunk:
    """Holds consecutive rows of the input, one per variant and ALT allele. It may be empty."""

    sites: bytes
    """This has one line per row, each ending in a newline: CHROM, POS, ID, REF and ALT, separated by tabs."""
    calls: np.ndarray
    """These are C-contiguous int8 (rows, samples) copies of ALT, or a table's level codes, or MISSING."""
    skipped: Counter[str] = field(default_factory=Counter)
    """This counts the records that gave no row, by reason, such as `no_alt`."""
    warnings: set[str] = field(default_factory=set)
    """These are for the user, and each distinct one is logged once."""
    unordered: np.ndarray | None = None
    """In a table, this marks the rows whose codes stand for labels, so that a slope would mean nothing."""
    probabilities: np.ndarray | None = None
    """With `soft_calls`, these are the C-contiguous float32 (rows, samples, 3) chances of 0, 1 and 2 copies.

    A certain call is exactly 0s and a 1. All three are NaN just where `calls` is MISSING. The dosage is
    `p[..., 1] + 2 * p[..., 2]`, and `calls` holds it rounded.
    """
    values: np.ndarray | None = None
    """With `continuous`, these are a table's float64 (rows, samples) measurements, with NaN for missing.

    The other rows are NaN throughout.
    """
    continuous: np.ndarray | None = None
    """This marks the rows that have `values`. Their `calls` are 0, or MISSING where the value is."""
    packed: np.ndarray | None = None
    """With `pack`, a file of genotypes gives its packed rows here. `calls` then has no columns."""

    def __post_init__(self) -> None:
        if (escaped := escape_sites(self.sites)) != self.sites:
            self.sites = escaped
            self.warnings.add(
                "a double quote in a variant's name is written as %22, and a leading = or @ as %3D or %40, "
                "since R, pandas or a spreadsheet would not take them for text"
            )


class Task(NamedTuple):
    """Describes a part of the input that a worker can decode by itself."""

    payload: Any
    """This is picklable, and small where the worker can read the file itself."""
    done: float | None
    """This share of the input has been read once the task has. It is None on a pipe."""


@dataclass(frozen=True)
class Region:
    """Spans positions that count from 1, both ends included. A row belongs to it by POS alone."""

    chrom: str
    start: int = 1
    end: int | None = None
    typed: str = field(default="", compare=False, repr=False)
    """This is what the user wrote, which may turn out to be a contig's whole name."""


@dataclass(frozen=True)
class ReadOptions:
    """Says which rows to read, and in what form."""

    field: str | None = None
    """This is GT, DS, HDS or GP. None takes the first that the file has, or with `soft_calls` the last."""
    dosage_tolerance: float = 0.5
    """A dosage further than this from 0, 1 or 2 is missing."""
    regions: tuple[Region, ...] = ()
    shard: tuple[int, int] | None = None
    """This is (I, N), from 1. Shards are consecutive: in order, they give exactly the unsharded rows."""
    chunk_size: int | None = None
    """A task holds roughly so many records. None leaves it to `chunk_rows`."""
    absent_contigs_ok: bool = False
    """If true, a region on a contig that the input lacks is just empty, and not an error."""
    gene_contigs: tuple[str, ...] = ()
    """These contigs of all the genes, of every shard, tell whether 23 means X: see `contig_matcher`."""
    soft_calls: bool = False
    """If true, chunks have `probabilities`."""
    continuous: bool = False
    """If true, a table's rows of measurements are delivered as `values`, and not refused."""
    variant_positions: str | None = None
    """This file places the rows of a table, by their IDs."""
    reader: str = "auto"
    """This is auto, or htslib to read every VCF and BCF through cyvcf2."""
    oxford_samples: str | None = None
    """This is the .sample file of a .gen or BGEN, if that does not lie beside it under the same name."""
    pack: Callable[[np.ndarray], np.ndarray] | None = None
    """This makes rows of calls smaller. It is applied while they are in the cache, unless calls are soft."""

    def chunk_rows(self, samples: int) -> int:
        """Choose enough rows to keep the matrix products efficient, within a bound on memory.

        Probabilities and values take 12 and 8 times the memory of calls, and packed calls a quarter of it.
        """
        if self.chunk_size:
            return self.chunk_size
        if self.soft_calls or self.continuous:
            return max(1, min(4_096, max(256, 2_000_000 // samples), 20_000_000 // samples))
        if self.pack:
            return max(1, min(32_768, 240_000_000 // samples))
        return max(1, min(16_384, max(8_192, 40_000_000 // samples), 400_000_000 // samples))


class Source(Protocol):
    """Delivers an open input. The parent calls `select`, forks its workers, then iterates `tasks` once."""

    samples: list[str]
    field: str
    """The calls come from this field: GT, DS, HDS, GP or, for a table of predictors, `table`."""
    contigs: list[str]
    """These are the contigs that the input declares. Records may use others."""
    has_positions: bool
    """This is false for a table that has neither site columns nor `variant_positions`."""

    def select(self, samples: Sequence[str]) -> None:
        """Make these samples, in this order, the columns of every chunk. A name may come more than once."""

    def tasks(self) -> Iterator[Task]:
        """Yield the input in order. This is cheap: decompression and parsing belong to `decode`."""

    def decode(self, payload: Any) -> Chunk:
        """Read one task. This runs in any process forked after `select`, in any order, on one thread."""

    def close(self) -> None: ...

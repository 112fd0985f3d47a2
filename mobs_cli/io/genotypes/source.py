"""What every reader of predictors delivers, whatever the file."""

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
    probabilities: np.ndarray | None = None
    """With `soft_calls`: C-contiguous float32, rows x samples x 3, the probabilities of 0, 1 and 2 copies.

    A certain call is exactly 0s and a 1. All three are NaN just where `calls` is MISSING. The dosage is
    `p[..., 1] + 2 * p[..., 2]`, and `calls` holds it rounded.
    """
    values: np.ndarray | None = None
    """With `continuous`, if a table has such rows here: float64, rows x samples, NaN where missing.

    The other rows are NaN throughout.
    """
    continuous: np.ndarray | None = None
    """With `values`: True for the continuous rows. Their `calls` are 0, or MISSING where the value is."""
    packed: np.ndarray | None = None
    """With `pack`, from a file of genotypes: the packed rows. `calls` then has no columns."""

    def __post_init__(self) -> None:
        if (escaped := escape_sites(self.sites)) != self.sites:
            self.sites = escaped
            self.warnings.add(
                "a double quote in a variant's name is written as %22, and a leading = or @ as %3D or %40, "
                "since R, pandas or a spreadsheet would not take them for text"
            )


class Task(NamedTuple):
    """A part of the input that a worker can decode by itself."""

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
    typed: str = field(default="", compare=False, repr=False)
    """What the user wrote, which may turn out to be a contig's whole name."""


@dataclass(frozen=True)
class ReadOptions:
    field: str | None = None
    """GT, DS, HDS or GP. None means the first of these that the file has, or with `soft_calls` the last."""
    dosage_tolerance: float = 0.5
    """A dosage further than this from 0, 1 or 2 is missing."""
    regions: tuple[Region, ...] = ()
    shard: tuple[int, int] | None = None
    """(I, N), from 1. Shards are consecutive: in order, they give exactly the unsharded rows."""
    chunk_size: int | None = None
    """Roughly how many records a task holds. None leaves it to `chunk_rows`."""
    absent_contigs_ok: bool = False
    """Whether a region on a contig that the input lacks is just empty, and not an error."""
    gene_contigs: tuple[str, ...] = ()
    """The contigs of all the genes, of every shard, which tell whether 23 means X: see `contig_matcher`."""
    soft_calls: bool = False
    """Whether chunks have `probabilities`."""
    continuous: bool = False
    """Whether a table's rows of measurements are delivered as `values`, and not refused."""
    variant_positions: str | None = None
    """The file that places the rows of a table, by their IDs."""
    reader: str = "auto"
    """auto, or htslib to read every VCF and BCF through cyvcf2."""
    oxford_samples: str | None = None
    """The .sample file of a .gen or BGEN, if it does not lie beside it under the same name."""
    pack: Callable[[np.ndarray], np.ndarray] | None = None
    """Makes rows of calls smaller. It is applied while they are in the cache, unless calls are soft."""

    def chunk_rows(self, samples: int) -> int:
        """Enough rows to keep the matrix products efficient, within a bound on memory.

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
    """An open input. The parent calls `select`, forks its workers, then iterates `tasks` once."""

    samples: list[str]
    field: str
    """What the calls come from: GT, DS, HDS, GP or, for a table of predictors, `table`."""
    contigs: list[str]
    """The contigs that the input declares. Records may use others."""
    has_positions: bool
    """False for a table that has neither site columns nor `variant_positions`."""

    def select(self, samples: Sequence[str]) -> None:
        """Make these samples, in this order, the columns of every chunk. A name may come more than once."""

    def tasks(self) -> Iterator[Task]:
        """The input in order. This is cheap: decompression and parsing belong to `decode`."""

    def decode(self, payload: Any) -> Chunk:
        """Runs in any process forked after `select`, in any order, on one thread."""

    def close(self) -> None: ...

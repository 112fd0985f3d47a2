"""One file of the input, and how much of it goes into a task."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, Protocol

from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task

Portion = tuple[Fraction, Fraction]
"""Where a part of a file starts and ends, from 0 to 1."""
WHOLE: Portion = (Fraction(0), Fraction(1))
NOTHING: Portion = (Fraction(0), Fraction(0))
# Long records, as with many FORMAT fields, make for fewer in a task. A pipe's tasks wait in memory.
TASK_BYTES = 128 << 20
HELD_BYTES, HELD_ROWS = 16 << 20, 512


class GenotypeFile(Protocol):
    name: str
    kind: str
    """vcf (for BCF too), plink or oxford."""
    samples: list[str]
    field: str
    contigs: list[str]
    """Those that it declares."""
    known_contigs: list[str]
    """Those that it is known to use. This is only complete where an index or a list of sites tells."""
    size: int | None
    """After `restrict`: the bytes on disk that the regions need, or None on a pipe."""

    def restrict(self, regions: RegionSet | None) -> None:
        """Called once, when the contigs of all the files have shown what the regions' names mean."""

    def present(self, keys: set[str]) -> set[str]:
        """Those of these contigs' keys that its records use. A stream answers for what has been read."""

    def tasks(self, portion: Portion) -> Iterator[Task]:
        """Those of a portion of the file, with `done` of the whole. Portions that meet repeat nothing."""

    def chunks(self, payload: Any) -> Iterator[Chunk]:
        """A task's rows, for all the file's samples."""

    def close(self) -> None: ...


def task_records(options: ReadOptions, samples: int, record_bytes: int, held: bool = False) -> int:
    """A task's bytes are bounded, more tightly if they are `held` in memory, in step with the samples."""
    wanted = options.chunk_rows(samples)
    least_bytes, rows = (HELD_BYTES, min(wanted, HELD_ROWS)) if held else (TASK_BYTES, wanted)
    # Plain calls take 4 bytes a sample, so with 5 they are never cut short of `rows`.
    return max(1, min(wanted, max(least_bytes, 5 * samples * rows) // record_bytes))

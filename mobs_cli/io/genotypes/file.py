"""Defines the interface that a format of genotypes implements, and the checks on its samples' names."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, Protocol

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task
from mobs_cli.io.tables.cells import some
from mobs_cli.limits import MAX_SAMPLES

Portion = tuple[Fraction, Fraction]
"""This says where a part of a file starts and ends, from 0 to 1."""
WHOLE: Portion = (Fraction(0), Fraction(1))
NOTHING: Portion = (Fraction(0), Fraction(0))
# Long records, as with many FORMAT fields, make for fewer in a task. A pipe's tasks wait in memory.
TASK_BYTES = 128 << 20
HELD_BYTES, HELD_ROWS = 16 << 20, 512

log = logging.getLogger(__name__)


class GenotypeFile(Protocol):
    """Reads one file of genotypes in tasks. `JoinedSource` makes a `Source` of one or more of these."""

    name: str
    kind: str
    """This is vcf (for BCF too), plink or oxford."""
    samples: list[str]
    field: str
    contigs: list[str]
    """These are the contigs that it declares."""
    known_contigs: list[str]
    """These are the contigs that it is known to use. Only an index or a list of sites shows them all."""
    size: int | None
    """After `restrict`, this counts the bytes on disk that the regions need. It is None on a pipe."""

    def restrict(self, regions: RegionSet | None) -> None:
        """Keep to these regions. It is called once, when all the files' contigs have been matched."""

    def present(self, keys: set[str]) -> set[str]:
        """Return those of these contigs' keys that its records use. A stream knows only what it has read."""

    def tasks(self, portion: Portion) -> Iterator[Task]:
        """Yield the tasks of a portion, with `done` of the whole file. Portions that meet repeat nothing."""

    def chunks(self, payload: Any) -> Iterator[Chunk]:
        """Yield a task's rows, for all the file's samples."""

    def close(self) -> None: ...


def task_records(options: ReadOptions, samples: int, record_bytes: int, held: bool = False) -> int:
    """Choose how many records a task has.

    Its bytes are bounded, more tightly if they are `held` in memory.
    """
    wanted = options.chunk_rows(samples)
    least_bytes, rows = (HELD_BYTES, min(wanted, HELD_ROWS)) if held else (TASK_BYTES, wanted)
    # Plain calls take 4 bytes a sample, so with 5 they are never cut short of `rows`.
    return max(1, min(wanted, max(least_bytes, 5 * samples * rows) // record_bytes))


def check_sample_count(name: str, count: int) -> None:
    if count > MAX_SAMPLES:
        raise MobsError(
            f"{name}: {count:,} samples are more than the limit of {MAX_SAMPLES:,}: take a subset"
        )


def check_samples(name: str, samples: Sequence[str]) -> None:
    if not samples:
        raise MobsError(f"{name}: it has no samples: give a file with genotypes, not only sites")
    if "" in samples:
        raise MobsError(f"{name}: sample {samples.index('') + 1} has no name: name it")
    if repeated := [sample for sample, count in Counter(samples).items() if count > 1]:
        raise MobsError(f"{name}: duplicate sample names ({some(repeated)}): make them unique")


def pedigree_names(name: str, families: Sequence[str], individuals: Sequence[str]) -> list[str]:
    """Name the samples by IID, or as FID_IID if IIDs repeat between families."""
    samples = list(individuals)
    full = [f"{family}_{individual}" for family, individual in zip(families, individuals, strict=True)]
    if len(set(samples)) < len(set(full)) == len(full):
        log.warning(f"{name}: IIDs repeat between families, so samples are named FID_IID, such as {full[0]}")
        samples = full
    check_samples(name, samples)
    return samples

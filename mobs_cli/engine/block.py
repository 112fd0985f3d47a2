"""Every analysis reads its genotypes through a `GenotypeReader`, and holds them as `GenotypeBlock`s."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from mobs_cli.engine.genotypes import warn_once
from mobs_cli.engine.variants import Variants, select_variants
from mobs_cli.io.genotypes.source import Chunk, Source, Task
from mobs_cli.runtime.checkpoint import fingerprint
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.settings import Filters

R = TypeVar("R")

SITE_BYTES = 100  # of a site's line as a Python object, with its position


@dataclass(frozen=True)
class GenotypeBlock:
    """It keeps variants' sites and calls together while they are cut, joined and picked.

    `screen` never picks rows, and so stays with the reader's `Chunk`, whose calls are still packed.
    """

    sites: np.ndarray
    """Each object is a variant's CHROM, POS, ID, REF and ALT, as bytes separated by tabs."""
    positions: np.ndarray
    """They are 0 in a table without positions."""
    calls: np.ndarray
    """They are int8, (variants, samples)."""
    probabilities: np.ndarray | None = None
    """With --soft-calls they are float32, (variants, samples, 3), as in a `Chunk`."""

    @classmethod
    def of(cls, chunk: Chunk) -> "GenotypeBlock":
        sites = chunk.sites.split(b"\n")[:-1]
        texts = (site.split(b"\t", 2)[1] for site in sites)
        positions = np.array([int(text) if text.isdigit() else 0 for text in texts], np.int64)
        return cls(np.array(sites, object), positions, chunk.calls, chunk.probabilities)

    @classmethod
    def join(cls, parts: Sequence["GenotypeBlock"]) -> "GenotypeBlock":
        return cls(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    def _arrays(self) -> list[np.ndarray]:
        soft = [] if self.probabilities is None else [self.probabilities]
        return [self.sites, self.positions, self.calls, *soft]

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def contig(self) -> str:
        """It is the first variant's."""
        return self.sites[0].partition(b"\t")[0].decode(errors="replace")

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays()[2:]) + SITE_BYTES * len(self)

    def site_lines(self) -> bytes:
        return b"\n".join([*self.sites.tolist(), b""])

    def fingerprint(self) -> str:
        return fingerprint(self.site_lines(), self.calls, self.probabilities)

    def take(self, rows: np.ndarray | slice) -> "GenotypeBlock":
        return GenotypeBlock(*(array[rows] for array in self._arrays()))

    def put(self, rows: np.ndarray, other: "GenotypeBlock") -> None:
        for array, values in zip(self._arrays(), other._arrays(), strict=True):
            array[rows] = values

    def between(self, first: int, last: int) -> "GenotypeBlock":
        """Keep the variants from one position to another, in a sorted block of one contig."""
        return self.take(slice(*np.searchsorted(self.positions, [first, last + 1])))

    def by_contig(self) -> list["GenotypeBlock"]:
        """Cut the block wherever the contig changes."""
        names = np.array([site.partition(b"\t")[0] for site in self.sites.tolist()], object)
        edges = [0, *(np.flatnonzero(names[1:] != names[:-1]) + 1), len(self)]
        return [self.take(slice(*ends)) for ends in pairwise(edges) if len(self)]

    def cut(self, longest: int) -> Iterator[tuple[int, "GenotypeBlock"]]:
        """Cut the block into even parts, and give each with its first row."""
        count = -(-len(self) // longest)
        for part in range(count):
            start = len(self) * part // count
            yield start, self.take(slice(start, len(self) * (part + 1) // count))

    def of_samples(self, present: np.ndarray) -> "GenotypeBlock":
        """Keep the samples that are True in `present`."""
        if present.all():
            return self
        return GenotypeBlock(
            self.sites, self.positions, *(a.compress(present, 1) for a in self._arrays()[2:])
        )

    def rearranged(self, orders: np.ndarray, absent: np.ndarray) -> "GenotypeBlock":
        """Make each row's `absent` samples missing, and put it in its order. Both are (rows, samples)."""
        rows, soft = np.arange(len(self))[:, None], self.probabilities
        soft = None if soft is None else np.where(absent[..., None], np.float32("nan"), soft)[rows, orders]
        calls = np.where(absent, np.int8(-1), self.calls)[rows, orders]
        return GenotypeBlock(self.sites, self.positions, calls, soft)

    def variants(self, filters: Filters) -> Variants:
        """Find the distinct rows that pass the filters."""
        return select_variants(self.calls, filters, probabilities=self.probabilities)


class GenotypeReader:
    """It decodes an open input in workers, logs each warning once, and counts the unusable records."""

    def __init__(self, source: Source, threads: int) -> None:
        self.source, self._threads = source, threads
        self.skipped: Counter[str] = Counter()
        self._warned: set[str] = set()
        self._lock = threading.Lock()

    def decode(self, task: Task) -> Chunk:
        """Decode one task in this process."""
        chunk = self.source.decode(task.payload)
        self._note(chunk.skipped, chunk.warnings)
        return chunk

    def _note(self, skipped: Counter[str], warnings: set[str]) -> None:
        with self._lock:  # `decode` may run in the thread that reads ahead
            self.skipped += skipped
            warn_once(warnings, self._warned)

    @contextlib.contextmanager
    def map(
        self, work: Callable[..., R], label: str | None = None, tasks: Iterable[tuple[Any, ...]] | None = None
    ) -> Iterator[Iterator[R]]:
        """Call `work` on each chunk in workers, and give the results in order. A `label` shows the progress.

        Each of `tasks` is a `Task`, then any further arguments of `work`. Its payload may be a `Chunk` that
        is decoded already. By default they are the whole input.
        """

        def decode_and_work(given: tuple[Any, ...]) -> tuple[R, int, float | None, Counter[str], set[str]]:
            task, *more = given
            chunk = task.payload if isinstance(task.payload, Chunk) else self.source.decode(task.payload)
            return work(chunk, *more), len(chunk.calls), task.done, chunk.skipped, chunk.warnings

        def noted(results: Iterator[Any], progress: Progress | None) -> Iterator[R]:
            for result, rows, done, skipped, warnings in results:
                self._note(skipped, warnings)
                if progress:
                    progress.advance(rows, done)
                yield result

        items = zip(self.source.tasks()) if tasks is None else tasks
        with (
            ordered_map(decode_and_work, items, self._threads) as results,
            Progress(label) if label else contextlib.nullcontext() as progress,
        ):
            yield noted(results, progress)

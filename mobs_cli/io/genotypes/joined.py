"""Joins files of genotypes into one input, with common samples, and shards that run across the files."""

import logging
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.calls import join_chunks
from mobs_cli.io.genotypes.file import NOTHING, WHOLE, GenotypeFile
from mobs_cli.io.genotypes.records import StreamedFile
from mobs_cli.io.genotypes.regions import region_set
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task
from mobs_cli.io.tables.cells import some

log = logging.getLogger(__name__)


def _keep_freed_memory() -> None:
    """Stop glibc from returning freed memory to the system, only to pay page faults for it in the next batch.

    It keeps blocks smaller than the largest it has seen freed. This one is never touched, so it is free.
    """
    np.empty(30 << 20, np.uint8)


def _common_samples(files: Sequence[GenotypeFile]) -> list[str]:
    common = files[0].samples
    for file in files[1:]:
        names = set(file.samples)
        if not (common := [name for name in common if name in names]):
            raise MobsError(
                f"{file.name}: it shares no samples with the files before it: give those of one cohort"
            )
    kept = set(common)
    every = dict.fromkeys(name for file in files for name in file.samples)
    if lost := [name for name in every if name not in kept]:
        lacking = next(file.name for file in files if len(file.samples) < len(every))
        log.warning(
            f"{len(lost)} samples are not in every genotype file ({lacking} lacks some), "
            f"and are left out of all: {some(lost)}"
        )
    return common


class JoinedSource:
    """Serves one or more `GenotypeFile`s as a `Source`."""

    has_positions = True

    def __init__(self, files: Sequence[GenotypeFile], options: ReadOptions) -> None:
        self._files, self._options = list(files), options
        self.samples = _common_samples(files)
        self.field = "+".join(dict.fromkeys(file.field for file in files))
        if other := next((file for file in files if file.field != files[0].field), None):
            log.warning(
                f"{other.name} is read by its {other.field}, but {files[0].name} by its {files[0].field}"
            )
        if options.soft_calls and self.field == "GT":
            log.warning(f"{files[0].name}: its calls (GT) are all certain, so --soft-calls changes nothing")
        matched = bool(options.regions or options.gene_contigs)
        self.contigs = list(
            dict.fromkeys(name for file in files for name in file.contigs + file.known_contigs * matched)
        )
        regions = region_set(options, self.contigs)
        for file in files:
            file.restrict(regions)
            if file.size is None and options.shard and options.shard[1] > 1:
                raise MobsError(
                    f"{file.name}: a pipe cannot be split into shards: give a file, or drop --shard"
                )
        self._sought: dict[str, str] = {}
        """These are the regions' contigs that no file is yet known to have, by key."""
        if regions and not options.absent_contigs_ok:
            known = set(map(regions.key, self.contigs))
            self._sought = {key: name for key, name in regions.names.items() if key not in known}
        self._seek_contigs(final=not any(isinstance(file, StreamedFile) for file in files))
        self.select(self.samples)
        _keep_freed_memory()

    def _seek_contigs(self, final: bool) -> None:
        """Check that each region's contig is somewhere. A stream can only tell once it has been read."""
        for file in self._files:
            for key in file.present(set(self._sought)) if self._sought else ():
                del self._sought[key]
        if self._sought and final:
            known = f" (there are {some(self.contigs)})" if self.contigs else ""
            raise MobsError(
                f"{some([file.name for file in self._files])}: there is no contig "
                f"{some(list(self._sought.values()))}{known}: check the region"
            )

    def select(self, samples: Sequence[str]) -> None:
        self._columns = []
        for file in self._files:
            places = {name: place for place, name in enumerate(file.samples)}
            self._columns.append(np.array([places[name] for name in samples], np.intp))

    def tasks(self) -> Iterator[Task]:
        """Yield the shard's share of the files' bytes, laid end to end.

        Fractions make shards meet exactly.
        """
        number, count = self._options.shard or (1, 1)
        sizes = [max(file.size or 0, 1) for file in self._files]
        low, high = (Fraction(sum(sizes) * edge, count) for edge in (number - 1, number))
        timed = all(file.size is not None for file in self._files)
        passed = 0
        for place, (file, size) in enumerate(zip(self._files, sizes, strict=True)):
            portion = (max((low - passed) / size, WHOLE[0]), min((high - passed) / size, WHOLE[1]))
            if portion[0] >= portion[1]:
                portion = NOTHING
            searched = self._sought and isinstance(file, StreamedFile)  # only reading shows its contigs
            for payload, done in file.tasks(portion) if portion != NOTHING or searched else ():
                progress = float((passed + (done or 0) * size - low) / (high - low))
                yield Task((place, payload), min(max(progress, 0.0), 1.0) if timed else None)
            passed += size
        self._seek_contigs(final=True)

    def decode(self, payload: tuple[int, Any]) -> Chunk:
        place, part = payload
        return join_chunks(self._files[place].chunks(part), self._columns[place], self._options)

    def close(self) -> None:
        while self._files:
            self._files.pop().close()

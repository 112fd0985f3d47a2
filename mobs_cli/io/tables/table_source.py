"""What tables of genotypes have in common, whichever way round: samples, positions, regions and shards."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.levels import ChunkBuilder
from mobs_cli.io.tables.reader import Table
from mobs_cli.io.tables.sites import Site, VariantPositions, needs_order, wanted_rows

TRANSPOSED = "it has a sample on each line: transpose it, so that each line is a variant"


class TableSamples(list[str]):
    """Lists a header's samples. If the cohort is among the `row_names` instead, the table is transposed."""

    def __init__(self, samples: Sequence[str], row_names: set[str]) -> None:
        super().__init__(samples)
        self.row_names = row_names


class TableSource(ABC):
    """A `Source`. A table has no index, so regions, shards and sorting cost a first pass over its sites."""

    field = "table"

    def __init__(
        self,
        table: Table,
        samples: list[str],
        options: ReadOptions,
        positions: VariantPositions | None,
        has_sites: bool,
    ) -> None:
        self._table, self.samples, self._options, self._positions = table, samples, options, positions
        self._selected: np.ndarray | slice = slice(None)
        self.has_positions = has_sites or positions is not None
        self._needs_positions = bool(options.regions) or needs_order(options)
        self.contigs: list[str] = []
        self.order: np.ndarray | None = None
        """The rows to deliver, counted from 0. None means all, as they come."""
        if self._needs_positions and not self.has_positions:
            if needs_order(options):
                return  # the command says what it needs them for
            raise MobsError(
                f"{table.name}: the table has no positions, so it has no regions: give --variant-positions"
            )
        if positions and not any(site.chrom for site in self.all_sites()):
            if any(site.chrom for site in positions.place([Site(name) for name in samples[:100]])):
                raise MobsError(f"{table.name}: {TRANSPOSED}")
            names = [site.id for site in islice(self.all_sites(), 4)]
            raise MobsError(
                f"{positions.name}: it places no variant of {table.name} ({some(names)}): check the IDs"
            )
        if self._needs_positions or options.shard:
            self.order, contigs = wanted_rows(self.all_sites(), options, table.name)
            # Not for shards alone, whose headers must be those of the whole run, which makes no survey.
            self.contigs = contigs if self._needs_positions else []

    @abstractmethod
    def all_sites(self) -> Iterator[Site]:
        """Of every row, already `placed`."""

    @abstractmethod
    def tasks(self) -> Iterator[Task]: ...

    @abstractmethod
    def decode(self, payload: Any) -> Chunk: ...

    def select(self, samples: Sequence[str]) -> None:
        place = {name: column for column, name in enumerate(self.samples)}
        same = list(samples) == self.samples
        self._selected = slice(None) if same else np.array([place[name] for name in samples], np.intp)

    def placed(self, sites: list[Site]) -> list[Site]:
        return self._positions.place(sites) if self._positions else sites

    def usable(self, sites: Sequence[Site]) -> list[int]:
        """A row without a position is still screened, unless regions or genes call for one."""
        return [row for row, site in enumerate(sites) if site.chrom or not self._needs_positions]

    def finished(self, builder: ChunkBuilder, sites: Sequence[Site]) -> Chunk:
        chunk = builder.chunk(self._selected)
        if lost := len(sites) - len(chunk.calls):
            chunk.skipped["no_position"] = lost
        if self.has_positions and not all(site.chrom for site in sites):
            fate = "are skipped" if lost else "have . for CHROM"
            where = f" in {self._positions.name}" if self._positions else ""
            chunk.warnings.add(f"{self._table.name}: rows that have no position{where} {fate}")
        return chunk

    def close(self) -> None:
        self._table.file.close()

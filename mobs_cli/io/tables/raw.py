"""PLINK's .raw, which has a sample on each line. It is turned round through a scratch file."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from mobs_cli import limits
from mobs_cli.io.genotypes.source import MISSING, Chunk, ReadOptions, Task
from mobs_cli.io.tables.cells import clean
from mobs_cli.io.tables.levels import ChunkBuilder, single_digits
from mobs_cli.io.tables.reader import Table
from mobs_cli.io.tables.sites import Site, VariantPositions
from mobs_cli.io.tables.table_source import TableSource
from mobs_cli.runtime.scratch import Extent, Scratch

TILE_VARIANTS = 1024
HELD_CELLS = 16_000_000
_LEAD = re.compile(r"(#?FID )?#?IID (SID )?PAT MAT SEX PHENO(TYPE)? ")
_HEADING = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")  # rs1_A, or with include-alt rs1_A(/G)


def is_raw(header: Sequence[str]) -> bool:
    return bool(_LEAD.match(" ".join(header[:8]).upper()))


def _site(heading: str) -> Site:
    """plink2 counts REF and names ALT in brackets. Without them, the counted allele is all that is known."""
    if not (parts := _HEADING.fullmatch(heading)):
        return Site(heading)
    return Site(parts[1], None, 0, parts[2], parts[3], True) if parts[3] else Site(parts[1], alt=parts[2])


class RawGenotypes(TableSource):
    """The values wait in tiles of some samples by `TILE_VARIANTS`, from which workers put rows together."""

    def __init__(self, table: Table, options: ReadOptions, positions: VariantPositions | None) -> None:
        words = [name.lstrip("#").upper() for name in table.header[:8]]
        lead = words.index("SEX") + 2
        # `--export AD` follows each variant with a column that marks its heterozygotes.
        self._kept = np.array([c for c, name in enumerate(table.header[lead:]) if not name.endswith("_HET")])
        self._sites = [_site(table.header[lead + column]) for column in self._kept.tolist()]
        self._tiles: list[list[Extent]] = [[] for _ in range(0, len(self._sites), TILE_VARIANTS)]
        self._scratch = Scratch()
        try:
            samples = self._turn(table, lead, words.index("IID"))
            self._sites = positions.place(self._sites) if positions else self._sites
            super().__init__(table, samples, options, positions, has_sites=False)
        except BaseException:
            self._scratch.close()
            raise

    def _turn(self, table: Table, lead: int, ids: int) -> list[str]:
        samples, lines, names = [], [], table.header[lead:]
        table.learn_decimal(range(lead, len(table.header)))
        rows = islice(table.rows(), limits.MAX_SAMPLES + 1)
        while True:
            held = []
            for row in islice(rows, max(1, HELD_CELLS // len(names))):
                samples.append(clean(table.lead(row, lead)[ids]))
                lines.append(row.number)
                _, digits = single_digits([row] if table.is_plain else [], len(names), table.delimiter)
                if len(digits):
                    held.append(digits[0, self._kept])
                else:
                    values = table.numbers(table.cells(row)[lead:], row.number, names)[self._kept]
                    held.append(np.nan_to_num(values.clip(-10, 10), nan=MISSING).astype(np.float32))
            if not held:
                break
            block = np.array(held)  # int8 if all are hard calls, and else float32
            for number, tiles in enumerate(self._tiles):
                tile = block[:, number * TILE_VARIANTS : (number + 1) * TILE_VARIANTS]
                tiles.append(self._scratch.put(np.ascontiguousarray(tile.T)))
        table.check_names(samples, lines, "sample")
        return samples

    def all_sites(self) -> Iterator[Site]:
        return iter(self._sites)

    def tasks(self) -> Iterator[Task]:
        order = np.arange(len(self._sites)) if self.order is None else self.order
        most = min(self._options.chunk_rows(len(self.samples)), max(1, HELD_CELLS // len(self.samples)))
        for start in range(0, len(order), most):
            yield Task(order[start : start + most], min(1.0, (start + most) / len(order)))

    def decode(self, payload: np.ndarray) -> Chunk:
        sites = [self._sites[row] for row in payload.tolist()]
        rows = payload[self.usable(sites)]
        kept = [self._sites[row] for row in rows.tolist()]
        builder = ChunkBuilder(self._table, self.samples, kept, self._options)
        numbers, offsets = np.divmod(rows, TILE_VARIANTS)
        for number in np.unique(numbers).tolist():
            places = np.flatnonzero(numbers == number)
            values = np.hstack([self._scratch.get(tile)[offsets[places]] for tile in self._tiles[number]])
            left = builder.add_digits(places, values) if values.dtype == np.int8 else places
            for place, row in zip(left.tolist(), values[places.searchsorted(left)], strict=True):
                counted = np.where(row == MISSING, np.nan, row.astype(float))
                alts = 2 - counted if kept[place].counts_ref else counted
                builder.add_numbers(place, self._table.header_number, alts)
        return self.finished(builder, sites)

    def close(self) -> None:
        self._scratch.close()
        super().close()

"""A notebook's DataFrame of genotypes is read like a file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mobs_cli.engine.genotypes import PIPE, GenotypeInput
from mobs_cli.engine.predictor_arrays import genotype_chunk
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_key
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Source, Task
from mobs_cli.io.results.pairs import escape
from mobs_cli.io.tables.cells import contig_name, some
from mobs_cli.io.tables.headings import POSITION, key, kind

ROWS_AT_ONCE = 4096


def labels(name: str, frame: Any, axis: str, unique: bool = True) -> list[str]:
    """Give the frame's `index` or `columns`, as text."""
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise MobsError(f"{name} must be a pandas DataFrame with rows and columns")
    names = pd.Index([str(label) for label in getattr(frame, axis)])
    if unique and names.has_duplicates:
        repeated = some(list(names[names.duplicated()].unique()))
        raise MobsError(f"{name} has {repeated} twice in its {axis}: give each its own name")
    return list(names)


def _places(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Find the columns chrom and pos, and any of ref and alt, whatever they were called."""
    roles: dict[str | None, int] = {}
    for place, column in enumerate(labels(name, frame, "columns")):
        word = key(column)
        role = "pos" if word == "tss" or POSITION.fullmatch(word) else kind(column)
        roles.setdefault(word if word in ("ref", "alt") else role, place)
    if "start" in roles:
        roles.setdefault("pos", roles["start"])
    if not {"chrom", "pos"} <= roles.keys():
        raise MobsError(f"{name} has the columns {some(list(map(str, frame)))}: it needs chrom and pos")
    wanted = [role for role in ("chrom", "pos", "ref", "alt") if role in roles]
    found = frame.iloc[:, [roles[role] for role in wanted]].set_axis(wanted, axis=1)
    positions = pd.to_numeric(found["pos"], errors="coerce").astype(float)
    if (bad := found["pos"].notna() & ~((positions >= 0) & (positions % 1 == 0))).any():
        raise MobsError(f"{name}: the position of {found.index[bad][0]} is not a whole number of 0 or more")
    chroms = {chrom: contig_name(str(chrom)) for chrom in found["chrom"].dropna().unique()}
    return found.assign(chrom=found["chrom"].map(chroms), pos=positions)


class FrameSource:
    """It is a `Source` of variants x samples, which it delivers along the genome, whatever their order."""

    field = "table"

    def __init__(self, genotypes: pd.DataFrame, variants: pd.DataFrame | None, options: ReadOptions) -> None:
        self.samples = labels("genotypes", genotypes, "columns")
        ids = labels("genotypes", genotypes, "index", unique=False)
        self.has_positions = variants is not None
        variants = pd.DataFrame({"chrom": ".", "pos": 0}, genotypes.index) if variants is None else variants
        places = _places("variants", variants)
        if not genotypes.index.equals(variants.index):
            places = places.set_axis(labels("variants", variants, "index")).reindex(ids)
        if (unplaced := places[["chrom", "pos"]].isna().any(axis=1)).any():
            raise MobsError(
                f"variants has no position for {some(list(map(str, places.index[unplaced])))}: "
                "index it like the rows of genotypes"
            )
        self.contigs = list(places["chrom"].unique())
        contigs = places["chrom"].map({name: contig_key(name) for name in self.contigs})
        self._order = np.lexsort((places["pos"], pd.factorize(contigs)[0]))
        alleles = places.reindex(columns=["ref", "alt"]).astype(object).fillna(".").to_numpy().T
        chroms, positions = places["chrom"].to_numpy(), places["pos"].to_numpy(np.int64)
        self._sites = [chroms, positions, np.array(ids, object), *alleles]
        self._genotypes, self._options, self._columns = genotypes, options, list[int]()

    def select(self, samples: Sequence[str]) -> None:
        self._columns = pd.Index(self.samples).get_indexer(pd.Index(samples)).tolist()

    def tasks(self) -> Iterator[Task]:
        step = min(ROWS_AT_ONCE, self._options.chunk_rows(len(self._columns)))
        for start in range(0, len(self._order), step):
            yield Task(slice(start, start + step), None)

    def decode(self, payload: slice) -> Chunk:
        rows = self._order[payload]
        block = self._genotypes.iloc[rows]
        values = block.to_numpy()
        if values.dtype == object:
            values = np.where(block.isna(), np.nan, values)
        sites = zip(*(map(escape, map(str, column[rows])) for column in self._sites), strict=True)
        lines = "".join("\t".join(cells) + "\n" for cells in sites).encode()
        return genotype_chunk(lines, values[:, self._columns], self._options.soft_calls)

    def close(self) -> None:
        pass


@dataclass(frozen=True, eq=False)
class FrameGenotypes(GenotypeInput):
    """It stands in for the files of a `GenotypeInput`."""

    frame: Any = None
    variants: Any = None

    def files(self) -> list[str | None]:
        return []

    def open(self, options: ReadOptions) -> Source:
        return FrameSource(self.frame, self.variants, options)

    def identity(self, options: ReadOptions) -> str:
        return PIPE

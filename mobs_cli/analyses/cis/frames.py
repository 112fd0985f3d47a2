"""A notebook's DataFrames as the genes and the genotypes that files would give."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mobs_cli.engine.predictor_arrays import array_chunk
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_key
from mobs_cli.io.genotypes.source import Chunk, ReadOptions, Task
from mobs_cli.io.results.variants import escape
from mobs_cli.io.tables.cells import contig_name, some
from mobs_cli.io.tables.genes import STRANDS, Gene
from mobs_cli.io.tables.headings import POSITION, key, kind

ROWS_AT_ONCE = 4096


def labels(name: str, frame: Any, axis: str, unique: bool = True) -> list[str]:
    """The frame's `index` or `columns`, as text."""
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise MobsError(f"{name} must be a pandas DataFrame with rows and columns")
    names = pd.Index([str(label) for label in getattr(frame, axis)])
    if unique and names.has_duplicates:
        repeated = some(list(names[names.duplicated()].unique()))
        raise MobsError(f"{name} has {repeated} twice in its {axis}: give each its own name")
    return list(names)


def _places(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """With the columns chrom, start and end, and any of strand, ref and alt, whatever they were called."""
    roles: dict[str | None, int] = {}
    for place, column in enumerate(labels(name, frame, "columns")):
        word = key(column)
        role = "pos" if word == "tss" or POSITION.fullmatch(word) else kind(column)
        roles.setdefault(word if word in ("ref", "alt") else role, place)
    if "pos" in roles:
        roles["start"] = roles["end"] = roles["pos"]
    if not {"chrom", "start"} <= roles.keys():
        raise MobsError(f"{name} has the columns {some(list(map(str, frame)))}: it needs chrom and pos")
    roles.setdefault("end", roles["start"])
    wanted = [role for role in ("chrom", "start", "end", "strand", "ref", "alt") if role in roles]
    found = frame.iloc[:, [roles[role] for role in wanted]].set_axis(wanted, axis=1)
    ends = found[["start", "end"]].apply(pd.to_numeric, errors="coerce").astype(float)
    if (bad := (found[["start", "end"]].notna() & ~((ends >= 0) & (ends % 1 == 0))).any(axis=1)).any():
        raise MobsError(f"{name}: the position of {found.index[bad][0]} is not a whole number of 0 or more")
    chroms = {chrom: contig_name(str(chrom)) for chrom in found["chrom"].dropna().unique()}
    return found.assign(chrom=found["chrom"].map(chroms), start=ends["start"], end=ends["end"])


def frame_genes(expression: pd.DataFrame, positions: pd.DataFrame) -> list[Gene]:
    """A gene that `positions` lacks has none. Positions count from 1."""
    ids, placed = labels("expression", expression, "index"), labels("positions", positions, "index")
    try:
        values = expression.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise MobsError(f"expression must be numbers ({error}): put the genes' IDs in its index") from error
    places = _places("positions", positions).set_axis(placed).dropna(subset=["chrom", "start", "end"])
    rows, genes = places.to_dict("index"), []
    if rows.keys().isdisjoint(ids):
        raise MobsError(f"positions places none of expression's rows ({some(ids)}): index both by gene")
    for name, own in zip(ids, values, strict=True):
        if (row := rows.get(name)) is None:
            genes.append(Gene(name, own))
            continue
        text = "." if pd.isna(row.get("strand")) else str(row["strand"]).lower()
        if (strand := STRANDS.get(text)) is None and text not in (".", "*", "0", ""):
            raise MobsError(f"positions: the strand of {name} is {text}: give + or -")
        start, end = int(row["start"]), int(row["end"])
        if end < start:  # from 5' to 3'
            start, end, strand = end, start, "-"
        genes.append(Gene(name, own, row["chrom"], start, end, strand))
    return genes


class FrameSource:
    """A `Source` of variants x samples. It delivers them along the genome, whatever their order."""

    field, has_positions = "table", True

    def __init__(self, genotypes: pd.DataFrame, variants: pd.DataFrame, soft_calls: bool) -> None:
        self.samples = labels("genotypes", genotypes, "columns")
        ids = labels("genotypes", genotypes, "index", unique=False)
        places = _places("variants", variants)
        if not genotypes.index.equals(variants.index):
            places = places.set_axis(labels("variants", variants, "index")).reindex(ids)
        if (unplaced := places[["chrom", "start"]].isna().any(axis=1)).any():
            raise MobsError(
                f"variants has no position for {some(list(map(str, places.index[unplaced])))}: "
                "index it like the rows of genotypes"
            )
        self.contigs = list(places["chrom"].unique())
        contigs = places["chrom"].map({name: contig_key(name) for name in self.contigs})
        self._order = np.lexsort((places["start"], pd.factorize(contigs)[0]))
        alleles = places.reindex(columns=["ref", "alt"]).astype(object).fillna(".").to_numpy().T
        chroms, positions = places["chrom"].to_numpy(), places["start"].to_numpy(np.int64)
        self._sites = [chroms, positions, np.array(ids, object), *alleles]
        self._genotypes, self._soft_calls, self._columns = genotypes, soft_calls, list[int]()

    def select(self, samples: Sequence[str]) -> None:
        self._columns = pd.Index(self.samples).get_indexer(pd.Index(samples)).tolist()

    def tasks(self) -> Iterator[Task]:
        step = min(ROWS_AT_ONCE, ReadOptions(soft_calls=self._soft_calls).chunk_rows(len(self._columns)))
        for start in range(0, len(self._order), step):
            yield Task(slice(start, start + step), None)

    def decode(self, payload: slice) -> Chunk:
        rows = self._order[payload]
        block = self._genotypes.iloc[rows]
        values = block.to_numpy()
        if values.dtype == object:
            values = np.where(block.isna(), np.nan, values)
        chunk = array_chunk(values[:, self._columns], soft_calls=self._soft_calls)
        if chunk.calls.max() > 2:
            raise MobsError("genotypes must count ALT alleles: 0, 1 or 2, or negative or NaN where missing")
        sites = zip(*(map(escape, map(str, column[rows])) for column in self._sites), strict=True)
        chunk.sites = "".join("\t".join(cells) + "\n" for cells in sites).encode()
        return chunk

    def close(self) -> None:
        pass

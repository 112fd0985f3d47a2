"""The large tables of `cis` have a row for each pair. Their lines stay on disk until they are written."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, Self

import numpy as np

from mobs_cli.analyses.cis.sumstats import SORTED_BY
from mobs_cli.engine.output import RunOutput, stored_blocks
from mobs_cli.engine.runner import ShardNumber, is_whole
from mobs_cli.engine.study_analysis import StudyAnalysis
from mobs_cli.io.bgzf.indexed import Bin, merged_bins
from mobs_cli.io.compression import open_decompressed
from mobs_cli.io.results.columns import (
    CANDIDATES,
    SIGNIFICANT,
    SUMSTATS,
    VARIANTS,
)
from mobs_cli.io.results.pairs import pairs_up_to
from mobs_cli.io.results.summary import Shard, check_stamp
from mobs_cli.io.results.table import ResultTable, Row, as_written


def pair_tables(asked: Mapping[str, Any], shard: ShardNumber) -> list[ResultTable]:
    """List those that a run has, from its settings as its summary's `run` names them."""
    tables = []
    if asked["variant_output"]:
        tables.append(VARIANTS.stored_as(asked["variant_output"]["output_type"]))
    if asked.get("significant"):
        tables.append(SIGNIFICANT if is_whole(shard) else CANDIDATES)
    return tables + [SUMSTATS] * asked.get("sumstats", False)


def _stored_candidates(path: str, counts: list[int]) -> Iterator[bytes]:
    with open_decompressed(path) as file:
        file.readline()
        yield from (b"".join(islice(file, count)) for count in counts)


@dataclass
class PairTables:
    """It holds the lines of --write-variants, --significant and --sumstats, of a run or of its shards."""

    contigs: list[str] = field(default_factory=list)
    variants: Iterable[bytes] = ()
    """These are the encoded blocks of the per-variant table."""
    candidates: Iterable[bytes] = ()
    """These are the lines of each gene's pairs that may prove significant."""
    sumstats: Iterable[Bin] = ()
    sumstats_files: list[tuple[str, str]] = field(default_factory=list)
    """These are the stored shards' summary statistics, each with its index."""

    def load(self, shard: Shard, genes: int) -> dict[str, ResultTable]:
        """Take up the files of a shard of so many genes, and give the tables with their stored columns."""
        stored = {}
        for table in pair_tables(shard.summary["run"], shard.shard):
            path, entry = StudyAnalysis.checked_path(shard, table), shard.summary["files"][table.name]
            if table == SUMSTATS:
                check_stamp(index := path + entry["index"]["suffix"], entry["index"])
                self.sumstats_files = [(path, index)]
            elif table.name == VARIANTS.name:
                stored[table.name] = table.as_in(path)
                self.contigs, self.variants = list(entry["contigs"]), stored_blocks(table, path, entry)
            else:  # a lone shard knew its thresholds, and its pairs will all pass them again
                stored[SIGNIFICANT.name] = SIGNIFICANT.as_in(path)
                counts = [entry["pairs_by_row"].get(str(place), 0) for place in range(genes)]
                self.candidates = _stored_candidates(path, counts)
        return stored

    def add(self, later: Self) -> None:
        self.contigs += later.contigs
        self.sumstats_files += later.sumstats_files
        self.variants = chain(self.variants, later.variants)
        self.candidates = chain(self.candidates, later.candidates)

    def write(self, output: RunOutput, rows: Sequence[Row]) -> None:
        """Write those that the output has. `rows` are the gene table's."""
        if VARIANTS.name in output.tables:
            output.write(VARIANTS.name, self.variants, contigs := list(dict.fromkeys(self.contigs)))
            output.files[VARIANTS.name]["contigs"] = contigs
        if SUMSTATS.name in output.tables:
            bins = chain(self.sumstats, merged_bins(self.sumstats_files, SORTED_BY[1]))
            output.write_indexed(SUMSTATS.name, bins, SORTED_BY)
        if table := output.tables.get(SIGNIFICANT.name) or output.tables.get(CANDIDATES.name):
            self._write_significant(output, table, rows)

    def _write_significant(self, output: RunOutput, table: ResultTable, rows: Sequence[Row]) -> None:
        """Write the pairs under their eGene's P_THRESHOLD or, in one shard of several, all the candidates."""
        counts: list[int] = []

        def blocks() -> Iterator[bytes]:
            for row, lines in zip(rows, self.candidates, strict=True):
                limit = as_written(row.get("P_THRESHOLD", np.nan)) if table.name == SIGNIFICANT.name else 1.0
                lines, count = pairs_up_to(table, lines, "P_LINEAR", limit)
                counts.append(count)
                yield table.encode(lines)

        output.write(table.name, blocks())
        # A group's pairs bear its members' names, so `merge` tells whose they are by counting.
        by_row = {str(place): count for place, count in enumerate(counts) if count}
        output.files[table.name] |= {"pairs": sum(counts), "pairs_by_row": by_row}

"""The loci of a run or a merge are written here.

A shard can't know the study's threshold, so it stores them.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from mobs_cli.analyses.cis.locus.result import LocusResult
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.runner import ShardNumber, is_whole
from mobs_cli.io.results.columns import INTERACTIONS, LOCI, SETS, SIGNALS
from mobs_cli.io.results.table import ResultTable, Row, as_written
from mobs_cli.stats.association.significance import q_values
from mobs_cli.stats.finemap.locus import FOLLOWS_MEAN


def locus_tables(settings: LocusSettings, shard: ShardNumber) -> list[ResultTable]:
    """List the tables to write. A lone shard writes its loci too, as it may be merged or not."""
    tables = [SIGNALS, SETS] * settings.independent + [INTERACTIONS] * (settings.interaction is not None)
    return tables * is_whole(shard) + [LOCI] * bool(settings and shard)


def _q_values(rows: Sequence[Row], column: str) -> list[float]:
    """Adjust a column's p-values, as the table shows them, over the rows that have one."""
    q = np.array([as_written(row.get(column, math.nan)) for row in rows])
    q[~np.isnan(q)] = q_values(q[~np.isnan(q)])
    return [as_written(value) for value in q.tolist()]


class LocusWriter:
    def __init__(
        self, output: RunOutput, rows: list[Row], loci: Sequence[Callable[[], Iterable[str]]], fdr: float
    ) -> None:
        """`rows` are the gene table's, and each of `loci` reads the next few rows' `LocusResult`s."""
        self._output, self._rows, self._loci, self._fdr = output, rows, loci, fdr
        self.counts: dict[str, Any] = {}
        """These are the summary's entries."""
        self.findings: list[str] = []

    def _texts(self) -> Iterator[str]:
        return chain.from_iterable(read() for read in self._loci)

    def write(self, egenes: set[str], level: float, covariate: str | None) -> None:
        """Write the output's tables of loci, and fill in the gene table's columns.

        A signal must be as sure as an eGene, whose P_GENE is up to `level`, as in QTLtools and tensorQTL.
        """
        output, signals, interactions = self._output, list[Row](), list[Row]()
        if "loci" in output.tables:
            output.write("loci", (LOCI.encode(f"{text}\n".encode()) for text in self._texts()))

        def sets() -> Iterator[bytes]:
            """Go through the loci once. Only their sets are too large to hold."""
            for row, text in zip(self._rows, self._texts(), strict=False):
                if not text:
                    continue
                locus, gene = LocusResult.from_json(text), row["GENE"]
                row |= locus.cells()
                interactions.extend([{"GENE": gene} | locus.interaction.cells()] if locus.interaction else [])
                if "signals" in output.tables:
                    row["SIGNALS"] = len(found := locus.signals(level) if gene in egenes else [])
                    for number, signal in enumerate(found, 1):
                        signals.append({"GENE": gene, "SIGNAL": number} | signal.cells())
                        yield signal.set_lines(gene, number)

        if "signals" in output.tables:
            output.write("sets", sets())
            output.write_rows("signals", signals)
            self._count_signals(signals, level)
            self._call_shape_genes()
        else:
            list(sets())
        if "interactions" in output.tables:
            self._write_interactions(interactions, covariate)

    def _count_signals(self, signals: list[Row], level: float) -> None:
        kinds = dict(Counter(signal["KIND"] for signal in signals).most_common())
        self.counts["signals"] = {"threshold": level, "total": len(signals), "kinds": kinds}
        listed = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
        several = sum(signal["SIGNAL"] == 2 for signal in signals)
        self.findings.append(
            f"independent signals: {len(signals):,}{f' ({listed})' * bool(kinds)}; "
            f"eGenes with several: {several:,}"
        )

    def _call_shape_genes(self) -> None:
        for row, q in zip(self._rows, _q_values(self._rows, "P_SHAPE"), strict=True):
            row["Q_SHAPE"] = q
        kinds = Counter(row["SHAPE_KIND"] for row in self._rows if row["Q_SHAPE"] <= self._fdr)
        before = sum(q <= self._fdr for q in _q_values(self._rows, "P_SHAPE_BEFORE"))
        self.counts["shape_genes"] = {"before": before, "after": dict(kinds.most_common())}
        following = f" (in {kinds[FOLLOWS_MEAN]:,} the spread only follows the mean)"
        self.findings.append(
            f"genes with a change in variance or shape: {before:,} as measured, and {kinds.total():,} once "
            f"their mean signals are removed{following * (FOLLOWS_MEAN in kinds)}"
        )

    def _write_interactions(self, rows: list[Row], covariate: str | None) -> None:
        q = _q_values(rows, "P_GENE")
        self._output.write_rows(
            "interactions", (row | {"Q_VALUE": one} for row, one in zip(rows, q, strict=True))
        )
        tested, found = sum(not math.isnan(value) for value in q), sum(value <= self._fdr for value in q)
        self.counts["interactions"] = {"tested": tested, "found": found}
        self.findings.append(f"genes with an interaction with {covariate}: {found:,} of {tested:,} tested")

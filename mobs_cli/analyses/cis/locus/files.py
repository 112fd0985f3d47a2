"""The locus files of a run or a merge. A shard can't know the study's threshold, so it stores its results."""

import gzip
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mobs_cli.analyses.cis.egenes import StudyCalls
from mobs_cli.analyses.cis.locus.result import LocusResult
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf.writer import EOF_BLOCK, compress
from mobs_cli.io.results import signals as tables
from mobs_cli.io.results.genes import GeneRow, as_written
from mobs_cli.io.results.summary import check_stamp, stamp
from mobs_cli.runtime.output import Outputs
from mobs_cli.stats.association.significance import q_values
from mobs_cli.stats.finemap.locus import FOLLOWS_MEAN

log = logging.getLogger(__name__)

LOCI = ".loci.jsonl.gz"
"""A shard's results: a line for each row of its gene table, which is empty for a skipped gene."""
SUFFIXES = {"signals": tables.SIGNALS, "sets": tables.SETS, "interactions": tables.INTERACTIONS, "loci": LOCI}


def _q_values(p: Sequence[float]) -> list[float]:
    """Over those that aren't nan, as the table shows them."""
    q = np.array([as_written(value) for value in p])
    q[~np.isnan(q)] = q_values(q[~np.isnan(q)])
    return [as_written(value) for value in q.tolist()]


def _lines(path: str) -> Iterator[str]:
    with gzip.open(path, "rt", encoding="ascii") as file:
        yield from (line.rstrip("\n") for line in file)


def stored_loci(prefix: str, summary: Mapping[str, Any]) -> Iterable[str]:
    """A shard's results, by row of its gene table. The file is checked now, and read when they are used."""
    if not LocusSettings.of_run(summary["run"]):
        return ()
    if not summary["shard"]:
        raise MobsError(f"{prefix}: a whole run's signals can't be merged again: give the shards of a run")
    check_stamp(prefix + LOCI, summary["files"]["loci"])
    return _lines(prefix + LOCI)


class LocusFiles:
    def __init__(
        self, outputs: Outputs, prefix: str, settings: LocusSettings, shard: tuple[int, int] | None
    ) -> None:
        """One shard of several writes no table. A lone shard writes both, as it may be merged or not."""
        self._settings, whole = settings, not shard or shard[1] == 1
        wanted = {
            "signals": whole and settings.independent,
            "sets": whole and settings.independent,
            "interactions": whole and settings.interaction is not None,
            "loci": settings and shard,
        }
        self._files = {name: outputs.open(prefix + end) for name, end in SUFFIXES.items() if wanted[name]}
        self.counts: dict[str, Any] = {}
        """For the summary."""
        self._kinds: Counter[str] = Counter()
        self._findings: list[str] = []

    def stamps(self) -> dict[str, dict[str, int]]:
        return {name: stamp(file) for name, file in self._files.items()}

    def finish(
        self, rows: Sequence[GeneRow], loci: Iterable[str], calls: StudyCalls | None, fdr: float
    ) -> Sequence[GeneRow]:
        """Write the files, and fill in the gene table's columns. One shard of several has no `calls`."""
        if not self._settings:
            return rows
        for name, columns in tables.COLUMNS.items():
            if name in self._files:
                self._files[name].write(tables.header(columns))
        stored, egenes = self._files.get("loci"), {row.gene for row in calls.egenes} if calls else set()
        filled, interactions = [], []
        for row, text in zip(rows, loci, strict=True):
            if stored:
                stored.write(compress(f"{text}\n".encode()))
            locus = LocusResult.from_json(text) if text else LocusResult()
            if locus.interaction:
                interactions.append((row.gene, locus.interaction))
            if calls and self._settings.independent and row.tested:
                # A signal must be as sure as an eGene, as in QTLtools and tensorQTL.
                row = self._with_signals(row, locus.signals(calls.level) if row.gene in egenes else [])
            filled.append(locus.filling(row))
        if stored:
            stored.write(EOF_BLOCK)
        if calls and self._settings.independent:
            self._count_signals(filled, calls.level)
            filled = self._with_q_shape(filled, fdr)
        if "interactions" in self._files:
            self._write_interactions(interactions, fdr)
        return filled

    def _with_signals(self, row: GeneRow, signals: list[tables.SignalRow]) -> GeneRow:
        for number, signal in enumerate(signals, 1):
            self._files["signals"].write(tables.signal_line(row.gene, number, signal))
            self._files["sets"].write(tables.set_lines(row.gene, number, signal))
            self._kinds[signal.kind] += 1
        return replace(row, signals=len(signals))

    def _count_signals(self, rows: list[GeneRow], threshold: float) -> None:
        kinds, total = dict(self._kinds.most_common()), self._kinds.total()
        self.counts["signals"] = {"threshold": threshold, "total": total, "kinds": kinds}
        listed = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
        several = sum((row.signals or 0) > 1 for row in rows)
        self._findings.append(
            f"independent signals: {total:,}{f' ({listed})' * bool(kinds)}; eGenes with several: {several:,}"
        )

    def _with_q_shape(self, rows: list[GeneRow], fdr: float) -> list[GeneRow]:
        q_shape = _q_values([row.p_shape for row in rows])
        rows = [replace(row, q_shape=q) for row, q in zip(rows, q_shape, strict=True)]
        kinds = Counter(row.shape_kind for row in rows if row.q_shape <= fdr)
        before = sum(q <= fdr for q in _q_values([row.p_shape_before for row in rows]))
        self.counts["shape_genes"] = {"before": before, "after": dict(kinds.most_common())}
        following = f" (in {kinds[FOLLOWS_MEAN]:,} the spread only follows the mean)"
        self._findings.append(
            f"genes with a change in variance or shape: {before:,} as measured, and {kinds.total():,} once "
            f"their mean signals are removed{following * (FOLLOWS_MEAN in kinds)}"
        )
        return rows

    def _write_interactions(self, rows: list[tuple[str, tables.InteractionRow]], fdr: float) -> None:
        q = _q_values([row.p_gene for _, row in rows])
        for (gene, row), q_value in zip(rows, q, strict=True):
            self._files["interactions"].write(tables.interaction_line(gene, row, q_value))
        tested, found = sum(not math.isnan(value) for value in q), sum(value <= fdr for value in q)
        self.counts["interactions"] = {"tested": tested, "found": found}
        self._findings.append(
            f"genes with an interaction with {self._settings.interaction}: {found:,} of {tested:,} tested"
        )

    def log_findings(self) -> None:
        for line in self._findings:
            log.info(line)

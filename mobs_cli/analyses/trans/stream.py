"""The one reading of the genotypes, which takes up the finished chunks of an interrupted run.

Whoever meets a bad record will repair the file, and nothing vouches for a pipe. So finished variants are
read again, which is quick beside testing them, and must be the very ones that were tested.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.analyses.trans.scan import ChunkResult, KnownLeads, Totals, TransScan, VariantCounts
from mobs_cli.analyses.trans.variant_rows import VariantRows
from mobs_cli.engine.genotypes import warn_once
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Source
from mobs_cli.runtime.checkpoint import Checkpoint
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.workers import ordered_map

log = logging.getLogger(__name__)

MOST_VARIANTS, MOST_CALLS, MOST_PAIRS = 2048, 2_000_000, 100_000
GENOTYPES = "genotypes"
"""The key of the record that says which file the chunks came from, or None if it may be repaired."""


def chunk_rows(genes: int, samples: int, max_p: float) -> int:
    """Enough variants for an efficient product, but not for too many calls, or rows of pairs, to hold."""
    return max(1, min(MOST_VARIANTS, max(256, MOST_CALLS // samples), int(MOST_PAIRS / (genes * max_p))))


@dataclass
class _Item:
    """A reader's task, or the rows that it gave."""

    payload: Any = None
    done: float | None = None
    rows: VariantRows | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: set[str] = field(default_factory=set)
    finished: bool = False


def _items(source: Source, finished: Sequence[int], changed: MobsError) -> Iterator[_Item]:
    """First the finished chunks' rows, cut to those lengths wherever the reader now cuts, then tasks."""
    tasks, held, done = source.tasks(), list[VariantRows](), None
    skipped: Counter[str] = Counter()
    warnings: set[str] = set()
    for length in finished:
        while sum(map(len, held)) < length:
            if (task := next(tasks, None)) is None:
                raise changed
            chunk, done = source.decode(task.payload), task.done
            held.append(VariantRows.of(chunk))
            skipped, warnings = skipped + chunk.skipped, warnings | chunk.warnings
        rows = VariantRows.join(held)
        held = [rows.take(slice(length, None))]
        yield _Item(done=done, rows=rows.take(slice(length)), finished=True)
    if held:
        yield _Item(done=done, rows=held[0], skipped=skipped, warnings=warnings)
    yield from (_Item(task.payload, task.done) for task in tasks)


def chunk_keys(kept: Checkpoint) -> list[str]:
    """Each is the chunk's number, its length and the fingerprint of its rows."""
    return [key for key in kept if key != GENOTYPES]


def scan_genotypes(job: TransJob, source: Source, identity: str, scan: TransScan, kept: Checkpoint) -> Totals:
    """The text of the pairs is left in `kept`."""
    genes, samples = scan.genes.ranks.shape
    longest, keys = chunk_rows(genes, samples, job.settings.max_p), chunk_keys(kept)
    changed, lengths = kept.changed(job.genotypes.name), [int(key.split()[1]) for key in keys]
    if kept.get(GENOTYPES) not in (None, identity):
        raise changed
    if keys:
        log.info(f"resuming after {sum(lengths):,} variants, which are read again but not tested")

    def work(given: tuple[_Item, KnownLeads]) -> tuple[_Item, VariantRows, str, VariantCounts, ChunkResult]:
        item, known = given
        rows = item.rows
        if rows is None:
            chunk = source.decode(item.payload)
            rows, item.skipped, item.warnings = VariantRows.of(chunk), chunk.skipped, chunk.warnings
        item.payload = item.rows = None
        return item, rows, rows.fingerprint(), *scan.run(rows, longest, None if item.finished else known)

    totals = Totals(scan.genes, job.settings.permutations, job.genotypes.soft_calls)
    number, warned = 0, set[str]()
    items = ((item, totals.known()) for item in _items(source, lengths, changed))
    try:
        with ordered_map(work, items, job.threads) as results, Progress("trans") as progress:
            for item, rows, fingerprint, counts, result in results:
                warn_once(item.warnings, warned)
                counts.skipped += item.skipped
                totals.counts.add(counts)
                key = f"{number} {len(rows)} {fingerprint}"
                if item.finished:
                    if key not in kept:
                        raise changed
                    totals.add(rows, ChunkResult.from_record(kept[key]))
                elif len(rows):
                    kept.put(key, totals.add(rows, result).record())
                    if number == len(keys):
                        kept.put(GENOTYPES, identity)
                number += len(rows) > 0
                progress.advance(len(rows), item.done)
    except MobsError as error:
        if error is not changed and kept.get(GENOTYPES):
            kept.put(GENOTYPES, None)
        raise
    return totals

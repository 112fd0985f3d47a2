"""The genotypes are read once, and the finished chunks of an interrupted run are taken up on the way.

Whoever meets a bad record will repair the file, and nothing vouches for a pipe. So finished variants are
read again, which is quick beside testing them, and must be the very ones that were tested.
"""

import logging
from collections.abc import Iterator, Sequence
from itertools import chain

from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.analyses.trans.scan import ChunkCounts, ChunkResult, KnownLeads, Totals, TransScan
from mobs_cli.analyses.trans.store import GenotypeStore
from mobs_cli.engine.block import GenotypeBlock, GenotypeReader
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Chunk, Source, Task
from mobs_cli.runtime.checkpoint import Checkpoint

log = logging.getLogger(__name__)

GENOTYPES = "genotypes"
"""This is the key of the record that says which file the chunks came from, or None if it may be repaired."""


def _tasks(
    reader: GenotypeReader, finished: Sequence[int], changed: MobsError
) -> Iterator[tuple[Task, bool]]:
    """Give the finished chunks, cut to those lengths wherever the reader now cuts, and then the others."""
    tasks, held, done = reader.source.tasks(), list[GenotypeBlock](), None

    def decoded(block: GenotypeBlock) -> Task:
        return Task(Chunk(block.site_lines(), block.calls, probabilities=block.probabilities), done)

    for length in finished:
        while sum(map(len, held)) < length:
            if (task := next(tasks, None)) is None:
                raise changed
            done = task.done
            held.append(GenotypeBlock.of(reader.decode(task)))
        block = GenotypeBlock.join(held)
        held = [block.take(slice(length, None))]
        yield decoded(block.take(slice(length))), True
    yield from ((task, False) for task in chain(map(decoded, held), tasks))


def chunk_keys(kept: Checkpoint) -> list[str]:
    """List the finished chunks. A key is the chunk's number, its length and the fingerprint of its rows."""
    return [key for key in kept if key[0].isdigit()]


def scan_genotypes(
    job: TransJob,
    source: Source,
    identity: str,
    scan: TransScan,
    kept: Checkpoint,
    store: GenotypeStore | None,
) -> Totals:
    """Test all the variants. The lines of the pairs are left in `kept`, and the variants in any `store`."""
    genes, samples = scan.genes.ranks.shape
    longest, keys = job.settings.chunk_rows(genes, samples), chunk_keys(kept)
    changed, lengths = kept.changed(job.genotypes.name), [int(key.split()[1]) for key in keys]
    if kept.get(GENOTYPES) not in (None, identity):
        raise changed
    if keys:
        log.info(f"resuming after {sum(lengths):,} variants, which are read again but not tested")

    def work(chunk: Chunk, known: KnownLeads | None) -> tuple[GenotypeBlock, str, ChunkCounts, ChunkResult]:
        block = GenotypeBlock.of(chunk)
        return block, block.fingerprint(), *scan.run(block, longest, known)

    totals = Totals(scan.genes, job.settings.permutations, job.genotypes.soft_calls)
    reader, number = GenotypeReader(source, job.threads), 0
    tasks = ((task, None if done else totals.known()) for task, done in _tasks(reader, lengths, changed))
    try:
        with reader.map(work, "trans", tasks) as results:
            for block, fingerprint, counts, result in results:
                key = f"{number} {len(block)} {fingerprint}"
                if number < len(keys):
                    if key not in kept:
                        raise changed
                    totals.add(block, ChunkResult.from_record(kept[key]))
                elif len(block):
                    kept.put(key, totals.add(block, result).record())
                    if number == len(keys):
                        kept.put(GENOTYPES, identity)
                number += len(block) > 0
                totals.count(block, counts)
                if store is not None:
                    store.append(block.take(counts.used), counts.places)
    except MobsError as error:
        if error is not changed and kept.get(GENOTYPES):
            kept.put(GENOTYPES, None)
        raise
    totals.tally.skipped += reader.skipped
    return totals

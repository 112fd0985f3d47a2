"""The genes of a run: which are wanted, where they lie, their order, and a shard's share of them."""

import hashlib
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mobs_cli.cis.job import CisJob
from mobs_cli.errors import MobsError
from mobs_cli.formats.genotypes.regions import contig_key
from mobs_cli.formats.tables.expression import Gene, open_expression, resolve_ids
from mobs_cli.formats.tables.positions import place_genes
from mobs_cli.formats.tables.samples import read_names

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Targets:
    samples: list[str]
    genes: list[Gene]
    """This shard's, with their values, in the order of the output."""
    identity: str
    """Of the genes and positions of all shards."""


def _order(gene: Gene) -> tuple[bool, str, str, int, str]:
    """Along the genome, with chromosome 2 before 10, whatever the table's order."""
    key = contig_key(gene.chrom or "")
    padded = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), key)
    return gene.anchor is None, padded, key, gene.anchor or 0, gene.id


def _wanted(genes: list[Gene], job: CisJob) -> list[Gene]:
    typed = [*job.gene, *(read_names(job.genes, job.cohort.table_options) if job.genes else ())]
    if not typed:
        return genes
    ids = set(resolve_ids(typed, (gene.id for gene in genes), job.expression))
    return [gene for gene in genes if gene.id in ids]


def _log_anchor(genes: Sequence[Gene], window: int) -> None:
    long = [gene for gene in genes if gene.start != gene.end]
    reach = f"windows reach {window:,} bp each side of"
    if not long:
        log.info(f"{reach} each gene's position")
    elif any(gene.strand for gene in long):
        log.info(f"{reach} the transcription start: a gene's start, or its end on the - strand")
    else:
        log.warning(f"{reach} each interval's start, as the genes have no strand: add it for the true start")


def load_targets(job: CisJob) -> Targets:
    options = job.cohort.table_options
    with open_expression(job.expression, options) as expression:
        genes = _wanted(expression.index(), job)
        genes = sorted(place_genes(genes, job.positions, options) if job.positions else genes, key=_order)
        if genes[0].anchor is None:
            raise MobsError(
                f"{job.positions or job.expression}: no gene has a position: give a BED, or --positions FILE"
            )
        _log_anchor(genes, job.settings.window)
        identity = hashlib.sha256(repr([_order(gene) for gene in genes]).encode()).hexdigest()[:16]
        index, count = job.shard or (1, 1)
        genes = genes[len(genes) * (index - 1) // count : len(genes) * index // count]
        values = {gene.id: gene.values for gene in expression.genes({gene.id for gene in genes})}
        return Targets(
            expression.samples, [replace(gene, values=values[gene.id]) for gene in genes], identity
        )

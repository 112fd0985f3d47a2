"""The order of genes in a study's results, which does not depend on that of the expression table."""

import re

from mobs_cli.io.genotypes.contigs import contig_key
from mobs_cli.io.tables.expression import Gene


def contig_order(name: str) -> tuple[str, str]:
    """Chromosome 2 before 10."""
    key = contig_key(name)
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), key), key


def genome_order(gene: Gene) -> tuple[bool, str, str, int, str]:
    """Along the genome, and then the genes without a position."""
    return gene.anchor is None, *contig_order(gene.chrom or ""), gene.anchor or 0, gene.id

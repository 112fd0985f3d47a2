"""A study tests targets, which are genes or groups of phenotypes, in their order along the genome."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import Response, UnusableResponse, prepare_response
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_key
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.genes import Gene, select_genes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """It makes one row of the gene table: a gene, or a group of phenotypes that are tested together."""

    id: str
    phenotypes: tuple[Gene, ...]
    chrom: str | None
    first: int
    last: int
    """`first` and `last` are the lowest and highest of the phenotypes' anchors, or 0 without `chrom`."""
    grouped: bool = False

    @classmethod
    def of(cls, gene: Gene) -> "Target":
        placed = gene.anchor is not None
        return cls(gene.id, (gene,), gene.chrom if placed else None, gene.anchor or 0, gene.anchor or 0)

    def span(self, reach: int) -> tuple[int, int]:
        """Give the first and last position of its window."""
        return max(self.first - reach, 0), self.last + reach

    def distances(self, positions: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.first - positions, positions - self.last), 0)

    def weights(self, positions: np.ndarray, distance_scale: int | None) -> np.ndarray:
        """Give the prior weight of variants there, not yet scaled to add to 1."""
        return 1 / (1 + self.distances(positions) / (distance_scale or np.inf))

    def responses(
        self, cohort: Cohort, family: str, transform: str, seed: int
    ) -> tuple[list[tuple[Gene, Response]], np.ndarray, list[UnusableResponse]]:
        """Prepare the phenotypes, mark the cohort's samples that they have, and say why any failed last.

        A group loses the members that can't be used, and then the samples that any other member lacks.
        """
        genes, present = list(self.phenotypes), np.ones(len(cohort.samples), bool)
        while True:
            members, failures = [], []
            for gene in genes:
                values = np.where(present, gene.values, np.nan)
                try:
                    members.append((gene, prepare_response(gene.id, values, cohort, family, transform, seed)))
                except UnusableResponse as error:
                    failures.append(error)
            genes = [gene for gene, _ in members]
            present &= ~np.isnan([gene.values for gene in genes]).any(axis=0)
            if all(len(response.y) == present.sum() for _, response in members):
                return members, present, failures

    def with_values(self, values: Mapping[str, np.ndarray]) -> "Target":
        return replace(self, phenotypes=tuple(replace(one, values=values[one.id]) for one in self.phenotypes))


def contig_order(name: str) -> tuple[str, str]:
    """Give a key that sorts chromosome 2 before 10."""
    key = contig_key(name)
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), key), key


def genome_order(target: Target) -> tuple[bool, str, str, int, str]:
    """Give a key that sorts along the genome, with the targets that have no position last."""
    return target.chrom is None, *contig_order(target.chrom or ""), target.first, target.id


def _group(name: str, members: list[Target], path: str) -> Target:
    members.sort(key=genome_order)
    placed = [member for member in members if member.chrom] or members
    if contig_key(placed[0].chrom or "") != contig_key(placed[-1].chrom or ""):
        raise MobsError(
            f"{path}: group {name} has {placed[0].id} on {placed[0].chrom} and {placed[-1].id} on "
            f"{placed[-1].chrom}: split it, as a group has one window"
        )
    phenotypes = tuple(member.phenotypes[0] for member in members)
    return Target(name, phenotypes, placed[0].chrom, placed[0].first, placed[-1].last, grouped=True)


def _groups(genes: Sequence[Gene], groups: Mapping[str, str], path: str) -> list[Target]:
    alone = [gene.id for gene in genes if gene.id not in groups]
    if len(alone) == len(genes):
        raise MobsError(
            f"{path}: its first column names none of the phenotypes ({some(alone)}): give each phenotype's "
            "ID, then its group's"
        )
    if clashes := sorted({groups[gene.id] for gene in genes if gene.id in groups}.intersection(alone)):
        raise MobsError(
            f"{path}: {some(clashes)} is the name of a group, and of a phenotype that is in no group: give "
            "that phenotype a group, or rename one of them"
        )
    if alone:
        log.warning(f"{path}: {len(alone):,} phenotypes are in no group, and are tested alone: {some(alone)}")
    members = defaultdict(list)
    for gene in genes:
        members[groups.get(gene.id, gene.id)].append(Target.of(gene))
    return [_group(name, found, path) for name, found in members.items()]


def choose_targets(
    genes: Sequence[Gene],
    typed: Sequence[str],
    table: str,
    groups: Mapping[str, str] | None = None,
    groups_name: str = "groups",
) -> list[Target]:
    """List the targets that were `typed`, or all, along the genome. `groups` gives each phenotype's group.

    A group is chosen by its own ID or by any member's.
    """
    targets = list(map(Target.of, genes)) if groups is None else _groups(genes, groups, groups_name)
    if typed:
        named = {target.id for target in targets if target.grouped}.intersection(typed)
        others = [name for name in typed if name not in named]
        ids = {gene.id for gene in select_genes(genes, others, table)} if others else set()
        targets = [t for t in targets if t.id in named or any(one.id in ids for one in t.phenotypes)]
    return sorted(targets, key=genome_order)

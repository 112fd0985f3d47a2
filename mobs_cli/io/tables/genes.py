"""Describes a gene, and finds its ID as a table spells it from its ID as typed."""

import difflib
import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from operator import eq

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import some

UNPARSED = np.empty(0)
STRANDS = dict.fromkeys(("+", "1", "+1", "1.0", "plus", "forward", "f"), "+")
STRANDS |= dict.fromkeys(("-", "\u2212", "\u2013", "-1", "\u22121", "-1.0", "minus", "reverse", "r"), "-")


@dataclass(frozen=True, eq=False)
class Gene:
    id: str
    values: np.ndarray
    """Holds float64 in the table's sample order, with NaN where missing. It is empty in an index."""
    chrom: str | None = None
    start: int | None = None
    end: int | None = None
    """Counts from 1, like `start`, and belongs to the gene."""
    strand: str | None = None
    name: str | None = None
    """Holds a name such as TP53, where the table or the annotation has one."""

    @property
    def anchor(self) -> int | None:
        """Return the transcription start site, on which a cis window centres."""
        return self.end if self.strand == "-" else self.start


def several_genes(path: str, genes: Sequence[str]) -> MobsError:
    return MobsError(f"{path}: the table has several genes ({some(genes)}): choose one with --gene")


def unversioned(gene: str) -> str:
    """Drop a version such as .5, or .5_4 in GENCODE's files for GRCh37."""
    stem, _, version = gene.rpartition(".")
    return stem if stem and all(map(str.isdecimal, version.split("_", 1))) else gene


def matches(typed: str, known: Iterable[str]) -> bool:
    return any(typed in (gene, unversioned(gene)) for gene in known)


def near_matches(typed: str, known: Iterable[str]) -> list[str]:
    """Return up to three like IDs, best first. difflib is slow, so it sees only those with like ends."""
    wanted = unversioned(typed).lower()
    stems = {unversioned(gene).lower(): gene for gene in known}
    if wanted in stems:
        return [stems[wanted]]

    def shared_ends(stem: str) -> int:
        return sum(sum(takewhile(bool, map(eq, stem[::way], wanted[::way]))) for way in (1, -1))

    return [
        stems[stem] for stem in difflib.get_close_matches(wanted, heapq.nlargest(200, stems, shared_ends))
    ]


def resolve_ids(
    typed: Sequence[str], known: Iterable[str], path: str, names: Mapping[str, str | None] | None = None
) -> list[str]:
    """Return the table's ID for each typed one, which may lack its version, or be a name among `names`."""
    genes = dict.fromkeys(known)
    versions: dict[str, list[str]] = {}
    named: dict[str, list[str]] = {}
    if any(name not in genes for name in typed):
        for gene in genes:
            versions.setdefault(unversioned(gene), []).append(gene)
            if names and (name := names.get(gene)):
                named.setdefault(name, []).append(gene)
    resolved = []
    for name in typed:
        found = [name] if name in genes else versions.get(name) or named.get(name, [])
        if len(found) > 1:
            cure = "give its version too" if name in versions else "give the ID of one"
            raise MobsError(f"{path}: {name} matches several genes ({some(found, 5)}): {cure}")
        if not found:
            near = near_matches(name, [*genes, *named])
            cure = f"did you mean {' or '.join(near)}?" if near else f"its IDs look like {some(list(genes))}"
            raise MobsError(f"{path}: no gene {name}: {cure}")
        resolved += found
    return resolved


def select_genes(genes: Sequence[Gene], typed: Sequence[str], path: str) -> list[Gene]:
    """Return the genes that `typed` gives by ID or name, or all if it is empty, in the table's order."""
    names = {gene.id: gene.name for gene in genes}
    ids = set(resolve_ids(typed, names, path, names))
    return [gene for gene in genes if gene.id in ids or not typed]

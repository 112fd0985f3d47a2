"""A gene, and the way from its ID as typed to its ID as a table spells it."""

import difflib
import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from operator import eq

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.formats.tables.cells import some

UNPARSED = np.empty(0)


@dataclass(frozen=True, eq=False)
class Gene:
    id: str
    values: np.ndarray
    """float64 in the table's sample order, NaN where missing. Empty in an index."""
    chrom: str | None = None
    start: int | None = None
    end: int | None = None
    """From 1, both ends included."""
    strand: str | None = None

    @property
    def anchor(self) -> int | None:
        """The transcription start site, on which a cis window centres."""
        return self.end if self.strand == "-" else self.start


def several_genes(path: str, genes: Sequence[str]) -> MobsError:
    return MobsError(f"{path}: the table has several genes ({some(genes)}): choose one with --gene")


def unversioned(gene: str) -> str:
    stem, _, version = gene.rpartition(".")
    return stem if stem and version.isdecimal() else gene


def matches(typed: str, known: Iterable[str]) -> bool:
    return any(typed in (gene, unversioned(gene)) for gene in known)


def near_matches(typed: str, known: Iterable[str]) -> list[str]:
    """Up to three, best first. difflib is slow, so it sees only those that begin and end most alike."""
    wanted = unversioned(typed).lower()
    stems = {unversioned(gene).lower(): gene for gene in known}
    if wanted in stems:
        return [stems[wanted]]

    def shared_ends(stem: str) -> int:
        return sum(sum(takewhile(bool, map(eq, stem[::way], wanted[::way]))) for way in (1, -1))

    return [
        stems[stem] for stem in difflib.get_close_matches(wanted, heapq.nlargest(200, stems, shared_ends))
    ]


def resolve_ids(typed: Sequence[str], known: Iterable[str], path: str) -> list[str]:
    """The table's ID for each typed one, which may lack its version if only one gene then fits."""
    genes = dict.fromkeys(known)
    versions: dict[str, list[str]] = {}
    if any(name not in genes for name in typed):
        for gene in genes:
            versions.setdefault(unversioned(gene), []).append(gene)
    resolved = []
    for name in typed:
        found = [name] if name in genes else versions.get(name, [])
        if len(found) > 1:
            raise MobsError(f"{path}: {name} matches several genes ({some(found, 5)}): give its version too")
        if not found:
            near = near_matches(name, genes)
            cure = f"did you mean {' or '.join(near)}?" if near else f"its IDs look like {some(list(genes))}"
            raise MobsError(f"{path}: no gene {name}: {cure}")
        resolved += found
    return resolved

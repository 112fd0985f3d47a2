"""Computes `cis --sumstats`: every pair's slope and change in variance, in the order of the genome.

The gene tests go gene by gene, but these go variant by variant. The genes that overlap some variants then
share the work on them, and the rows come out sorted, so workers can write and compress them at once.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple, Self

import numpy as np

from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.output import even_blocks
from mobs_cli.engine.response import Response
from mobs_cli.engine.study import Study
from mobs_cli.engine.targets import Target
from mobs_cli.io.bgzf.indexed import Bin, bin_numbers
from mobs_cli.io.results.columns import SUMSTATS
from mobs_cli.io.results.numbers import SMALLEST, format_rows
from mobs_cli.io.results.table import escape
from mobs_cli.io.tables.genes import Gene
from mobs_cli.runtime.checkpoint import Checkpoint
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.pair_inputs import PreparedVariants
from mobs_cli.stats.association.pair_statistics import PairStatistics
from mobs_cli.stats.settings import Filters

PAIRS_PER_TASK, PAIRS_AT_ONCE, LINES_AT_ONCE = 200_000, 50_000, 2048
CALLS_AT_ONCE, MOST_VARIANTS_AT_ONCE = 2_000_000, 768
LINE = (
    *(b"%b\t%b\t", "P_SLOPE", b"\t", "SLOPE", b"\t", "SLOPE_SE"),
    *(b"\t%b\t%b\t%b\t%d\t", "BETA_VAR", b"\t", "SE_VAR", b"\t", "P_VAR"),
)
"""Variants with the same calls share these numbers. Each row then fills the gaps with its `_Rows.cells`."""
ESTIMATES = [piece for piece in LINE if isinstance(piece, str)]
_BASES = re.compile(rb"(?i)[ACGTN]+")
SORTED_BY = (1, 2)
"""These are the places of the columns chromosome and position."""


class _Phenotype(NamedTuple):
    """Holds all that a phenotype's rows need."""

    name: bytes
    gene_cells: bytes
    """Are the cells from molecular_trait_object_id to median_tpm."""
    span: tuple[int, int]
    anchor: int
    direction: int
    present: np.ndarray
    statistics: PairStatistics

    @classmethod
    def of(cls, target: Target, gene: Gene, response: Response, present: np.ndarray, reach: int) -> Self:
        name, group = (escape(text).encode(errors="replace") for text in (gene.id, target.id))
        anchor, direction = (
            target.first if gene.anchor is None else gene.anchor,
            -1 if gene.strand == "-" else 1,
        )
        statistics = PairStatistics(response.traits)
        return cls(
            name, b"%b\t%b\tNA" % (group, group), target.span(reach), anchor, direction, present, statistics
        )


class _Rows(NamedTuple):
    """Holds some rows of the table before they are sorted."""

    positions: np.ndarray
    phenotypes: np.ndarray
    """Numbers each row's phenotype in the order of the gene table."""
    lines: np.ndarray
    """Has each row's `LINE` with its numbers."""
    cells: np.ndarray
    """Has (rows, 6) objects: the trait, chromosome to maf, type to r2, the gene, rsid and distance."""


def _variant_type(ref: bytes, alt: bytes) -> bytes:
    if not (_BASES.fullmatch(ref) and _BASES.fullmatch(alt)):
        return b"OTHER"
    return b"INDEL" if len(ref) != len(alt) else b"SNP" if len(ref) == 1 else b"OTHER"


def _site_cells(site: bytes, contig: bytes) -> tuple[bytes, bytes, bytes]:
    """Write the cells from chromosome to variant, the type, and the rsid."""
    _, position, name, ref, alt = site.split(b"\t")
    parts = (contig, position, ref, alt)
    return b"\t".join((*parts, b"_".join(parts))), _variant_type(ref, alt), b"NA" if name == b"." else name


def _variant_cells(
    sites: Sequence[tuple[bytes, bytes, bytes]], variants: PreparedVariants, index: np.ndarray
) -> np.ndarray:
    """Add the allele counts to the `_site_cells` of the variants whose patterns are `index`."""
    (none, one, two), frequency = variants.patterns.counts[index].T[:3], variants.mean_dosages[index] / 2
    alleles, carriers = 2 * (none + one + two), one + np.where(frequency <= 0.5, two, none)
    columns = (carriers, np.minimum(frequency, 1 - frequency), np.rint(frequency * alleles), alleles)
    numbers = zip(*(column.tolist() for column in columns), strict=True)
    return np.array(
        [
            (b"%b\t%d\t%.6g" % (place, ma_samples, maf), b"%b\t%d\t%d\tNA" % (kind, ac, an), rsid)
            for (place, kind, rsid), (ma_samples, maf, ac, an) in zip(sites, numbers, strict=True)
        ],
        object,
    )


def _test_block(
    block: GenotypeBlock, contig: bytes, phenotypes: Sequence[_Phenotype], filters: Filters
) -> Iterator[_Rows]:
    """Test each variant against the phenotypes whose windows hold it, sharing work if their samples agree."""
    sites, alike = [_site_cells(site, contig) for site in block.sites.tolist()], defaultdict(list)
    for number, phenotype in enumerate(phenotypes):
        if phenotype.span[0] <= block.positions[-1] and block.positions[0] <= phenotype.span[1]:
            alike[phenotype.present.tobytes()].append(number)
    for numbers in alike.values():
        chosen = [phenotypes[number] for number in numbers]
        variants = block.of_samples(chosen[0].present).variants(filters)
        if not len(used := np.flatnonzero(variants.index >= 0)):
            continue
        prepared, index, positions = (
            PreparedVariants(variants.patterns),
            variants.index[used],
            block.positions[used],
        )
        found = [phenotype.statistics.of_prepared(prepared, ESTIMATES) for phenotype in chosen]
        columns = {name: np.concatenate([one[name] for one in found]) for name in ESTIMATES}
        columns |= {name: np.maximum(columns[name], SMALLEST) for name in ("P_SLOPE", "P_VAR")}
        lines = format_rows([columns[piece] if isinstance(piece, str) else piece for piece in LINE], "NA")

        first, last, anchors, directions = np.array([(*p.span, p.anchor, p.direction) for p in chosen]).T
        who, where = np.nonzero((first[:, None] <= positions) & (positions <= last[:, None]))
        cells = np.empty((len(who), 6), object)
        cells[:, [0, 3]] = np.array([(p.name, p.gene_cells) for p in chosen], object)[who]
        cells[:, [1, 2, 4]] = _variant_cells([sites[row] for row in used.tolist()], prepared, index)[where]
        cells[:, 5] = (positions[where] - anchors[who]) * directions[who]
        row_lines = np.array(lines, object)[who * len(prepared) + index[where]]
        yield _Rows(positions[where], np.array(numbers)[who], row_lines, cells)


def _sorted_text(parts: Sequence[_Rows]) -> Iterator[tuple[int, bytes]]:
    """Write the rows by position and then by phenotype, in pieces that each come with their bin's number."""
    positions, phenotypes, lines, cells = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((phenotypes, positions))
    bins = bin_numbers(positions[order])
    edges = np.union1d(np.flatnonzero(np.diff(bins)) + 1, np.arange(0, len(order), LINES_AT_ONCE))
    for start, stop in pairwise([*edges.tolist(), len(order)]):
        rows = order[start:stop]
        yield int(bins[start]), b"".join(lines[rows].tolist()) % tuple(cells[rows].ravel().tolist())


def _cut(block: GenotypeBlock, keys: np.ndarray, costs: np.ndarray, budget: int) -> list[GenotypeBlock]:
    """Cut a block into parts whose variants' `costs` add up to about `budget`, but never within a key."""
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    _, firsts = np.unique((np.cumsum(costs) - costs)[starts] // budget, return_index=True)
    return [block.take(slice(*ends)) for ends in pairwise([*starts[firsts].tolist(), len(block)])]


class Sumstats:
    """Takes a run's variants as they are read, and keeps their compressed rows in its checkpoint."""

    def __init__(self, study: Study, kept: Checkpoint) -> None:
        self._study, self._settings, self._kept = study, study.job.settings, kept
        self._targets: dict[str, list[Target]] = defaultdict(list)
        for target in study.targets:
            if target.chrom:
                self._targets[study.key(target.chrom)].append(target)
        self._spans = {
            key: np.array([t.span(self._settings.window) for t in some]).T
            for key, some in self._targets.items()
        }
        self._records: dict[str, list[str]] = {key: [] for key in self._targets}
        self._names: dict[str, str] = {}
        self._waiting: dict[str, list[GenotypeBlock]] = {}
        self._prepared: dict[str, list[_Phenotype]] = {}

    def add(self, block: GenotypeBlock) -> None:
        """Take the next variants, which are sorted and of one contig."""
        if (key := self._study.key(block.contig)) in self._targets:
            self._names.setdefault(key, block.contig)
            self._waiting.setdefault(key, []).append(block)

    def flush(self, last: bool) -> None:
        """Make the rows of the variants so far. Unless these are the `last`, their final bin has to wait."""
        blocks = {key: GenotypeBlock.join(parts) for key, parts in self._waiting.items()}
        self._waiting = {}
        if blocks and not last:
            key, block = blocks.popitem()
            bins = bin_numbers(block.positions)
            blocks[key], self._waiting[key] = block.take(bins < bins[-1]), [block.take(bins == bins[-1])]
        tasks = []
        for key, block in blocks.items():
            for part in _cut(block, bin_numbers(block.positions), self._depths(key, block), PAIRS_PER_TASK):
                self._records[key].append(record := f"sumstats\t{part.fingerprint()}")
                if record not in self._kept:
                    tasks.append((record, key, part))
        threads = min(self._study.job.threads, len(tasks) or 1)
        with ordered_map(
            lambda task: self._compress(*tasks[task][1:]), range(len(tasks)), threads
        ) as results:
            for (record, _, _), made in zip(tasks, results, strict=True):
                self._kept.put(record, made)

    def bins(self) -> Iterator[Bin]:
        """Give the whole table, with the contigs in the order of the gene table."""
        return (Bin(*found) for keys in self._records.values() for key in keys for found in self._kept[key])

    def _depths(self, key: str, block: GenotypeBlock) -> np.ndarray:
        """Count the phenotypes whose windows hold each variant."""
        sizes = [len(target.phenotypes) for target in self._targets[key]]
        first, last = np.sort(np.repeat(self._spans[key], sizes, axis=1))
        return np.searchsorted(first, block.positions, "right") - np.searchsorted(last, block.positions)

    def _phenotypes(self, key: str, block: GenotypeBlock) -> list[_Phenotype]:
        """Prepare the phenotypes whose windows reach the block, and keep them for this worker's next one."""
        (first, last), before = self._spans[key], self._prepared
        self._prepared, settings = {}, self._settings
        for place in np.flatnonzero((first <= block.positions[-1]) & (block.positions[0] <= last)).tolist():
            target = self._targets[key][place]
            if target.id not in before:
                members, present, _ = target.responses(
                    self._study.cohort, settings.family, settings.transform, settings.fit.seed
                )
                before[target.id] = [
                    _Phenotype.of(target, *member, present, settings.window) for member in members
                ]
            self._prepared[target.id] = before[target.id]
        return [phenotype for members in self._prepared.values() for phenotype in members]

    def _compress(self, key: str, block: GenotypeBlock) -> list[Bin]:
        """Make the bins of a block, a few hundred variants at a time."""
        phenotypes, contig = self._phenotypes(key, block), self._names[key]
        most = min(MOST_VARIANTS_AT_ONCE, max(CALLS_AT_ONCE // block.calls.shape[1], 1))
        costs = np.maximum(self._depths(key, block), PAIRS_AT_ONCE // most)

        def texts() -> Iterator[tuple[int, bytes]]:
            for part in _cut(block, block.positions, costs, PAIRS_AT_ONCE):
                if rows := list(_test_block(part, contig.encode(), phenotypes, self._settings.filters)):
                    yield from _sorted_text(rows)

        return [
            Bin(contig, number, b"".join(even_blocks(SUMSTATS, (text for _, text in pieces))))
            for number, pieces in groupby(texts(), lambda piece: piece[0])
        ]

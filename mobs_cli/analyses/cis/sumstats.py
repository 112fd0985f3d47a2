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

PAIRS_PER_TASK, PAIRS_AT_ONCE, TEXT_AT_ONCE = 200_000, 50_000, 1 << 20
CALLS_AT_ONCE, MOST_VARIANTS_AT_ONCE = 2_000_000, 768
ESTIMATES = ("P_SLOPE", "SLOPE", "SLOPE_SE", "BETA_VAR", "SE_VAR", "P_VAR")
LINE = (
    *(
        "trait",
        "chromosome to variant",
        "ma_samples",
        "maf",
        "P_SLOPE",
        "SLOPE",
        "SLOPE_SE",
        "type",
        "ac",
        "an",
    ),
    *("r2 to median_tpm", "rsid", "distance", "BETA_VAR", "SE_VAR", "P_VAR"),
)
"""These make up a row. Neighbouring cells that depend only on the gene or on the variant are written once."""
NUMBERS_WIDTH = 100
SORTED_BY = (1, 2)
"""These are the places of the columns chromosome and position."""
_BASES = re.compile(rb"(?i)[ACGTN]+")

Columns = dict[str, np.ndarray]


class _Phenotype(NamedTuple):
    """Holds all that a phenotype's rows need."""

    cells: tuple[bytes, bytes]
    """Are its name, and the cells from r2 to median_tpm."""
    span: tuple[int, int]
    anchor: int
    direction: int
    present: np.ndarray
    statistics: PairStatistics

    @classmethod
    def of(cls, target: Target, gene: Gene, response: Response, present: np.ndarray, reach: int) -> Self:
        name, group = (escape(text).encode(errors="replace") for text in (gene.id, target.id))
        cells = name, b"\t".join((b"NA", group, group, b"NA"))
        anchor, direction = (
            target.first if gene.anchor is None else gene.anchor,
            -1 if gene.strand == "-" else 1,
        )
        return cls(cells, target.span(reach), anchor, direction, present, PairStatistics(response.traits))


def _variant_type(ref: bytes, alt: bytes) -> bytes:
    if not (_BASES.fullmatch(ref) and _BASES.fullmatch(alt)):
        return b"OTHER"
    return b"INDEL" if len(ref) != len(alt) else b"SNP" if len(ref) == 1 else b"OTHER"


def _site_cells(site: bytes, contig: bytes) -> tuple[bytes, bytes, bytes]:
    """Write the cells from chromosome to variant, the type, and the rsid."""
    _, position, name, ref, alt = site.split(b"\t")
    parts = (contig, position, ref, alt)
    return b"\t".join((*parts, b"_".join(parts))), _variant_type(ref, alt), b"NA" if name == b"." else name


def _allele_counts(variants: PreparedVariants) -> Columns:
    (none, one, two), frequency = variants.patterns.counts.T[:3], variants.mean_dosages / 2
    alleles, carriers = 2 * (none + one + two), one + np.where(frequency <= 0.5, two, none)
    copies = np.rint(frequency * alleles).astype(alleles.dtype)
    return {"ma_samples": carriers, "maf": np.minimum(frequency, 1 - frequency), "ac": copies, "an": alleles}


def _test_block(
    block: GenotypeBlock, phenotypes: Sequence[_Phenotype], filters: Filters
) -> Iterator[Columns]:
    """Test each variant against the phenotypes whose windows hold it, sharing work if their samples agree.

    The columns `phenotype` and `variant` give each pair's places among them.
    """
    alike = defaultdict(list)
    for number, phenotype in enumerate(phenotypes):
        if phenotype.span[0] <= block.positions[-1] and block.positions[0] <= phenotype.span[1]:
            alike[phenotype.present.tobytes()].append(number)
    for numbers in alike.values():
        chosen = [phenotypes[number] for number in numbers]
        variants = block.of_samples(chosen[0].present).variants(filters)
        if not len(variants.patterns):
            continue
        prepared, positions = PreparedVariants(variants.patterns), block.positions[:, None]
        prepared.sum_together([one.statistics.traits.powers for one in chosen])
        found = [one.statistics.of_prepared(prepared, ESTIMATES) for one in chosen]

        first, last, anchors, directions = np.array([(*p.span, p.anchor, p.direction) for p in chosen]).T
        rows, who = np.nonzero((first <= positions) & (positions <= last) & (variants.index >= 0)[:, None])
        patterns = variants.index[rows]
        pairs = who * len(prepared) + patterns
        columns = {name: np.concatenate([one[name] for one in found])[pairs] for name in ESTIMATES}
        columns |= {name: np.maximum(columns[name], SMALLEST) for name in ("P_SLOPE", "P_VAR")}
        columns |= {name: counts[patterns] for name, counts in _allele_counts(prepared).items()}
        distances = (block.positions[rows] - anchors[who]) * directions[who]
        yield columns | {"distance": distances, "phenotype": np.array(numbers)[who], "variant": rows}


def _sorted_text(
    block: GenotypeBlock, contig: bytes, phenotypes: Sequence[_Phenotype], parts: Sequence[Columns]
) -> Iterator[tuple[int, bytes]]:
    """Write the rows by position and then by phenotype, in pieces that each come with their bin's number."""
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    positions = block.positions[columns["variant"]]
    order = np.argsort(
        (positions - block.positions[0]) * len(phenotypes) + columns["phenotype"], kind="stable"
    )
    sites = [
        np.array(cells) for cells in zip(*(_site_cells(site, contig) for site in block.sites), strict=True)
    ]
    genes = [np.array(cells) for cells in zip(*(one.cells for one in phenotypes), strict=True)]
    # Every line gets room for the longest allele, so a long one means fewer lines at once.
    step = 1 + TEXT_AT_ONCE // (NUMBERS_WIDTH + sum(texts.itemsize for texts in (*sites, *genes)))
    for start in range(0, len(order), step):
        some = {name: values[order[start : start + step]] for name, values in columns.items()}
        some.update(
            zip(("chromosome to variant", "type", "rsid"), (t[some["variant"]] for t in sites), strict=True)
        )
        some.update(zip(("trait", "r2 to median_tpm"), (t[some["phenotype"]] for t in genes), strict=True))
        lines = format_rows([piece for name in LINE for piece in (b"\t", some[name])][1:], "NA")
        numbers, firsts = np.unique(bin_numbers(block.positions[some["variant"]]), return_index=True)
        for number, ends in zip(numbers.tolist(), pairwise([*firsts.tolist(), len(lines)]), strict=True):
            yield number, b"".join(lines[slice(*ends)])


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
                if rows := list(_test_block(part, phenotypes, self._settings.filters)):
                    yield from _sorted_text(part, contig.encode(), phenotypes, rows)

        return [
            Bin(contig, number, b"".join(even_blocks(SUMSTATS, (text for _, text in pieces))))
            for number, pieces in groupby(texts(), lambda piece: piece[0])
        ]

"""Finds the pairs that a study discovered, and their genes and variants in another cohort."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mobs_cli.engine.block import GenotypeBlock, GenotypeReader
from mobs_cli.engine.results import GeneTable, load_study, study_prefix
from mobs_cli.engine.study import Study
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_key, contig_matcher
from mobs_cli.io.genotypes.source import Chunk, Region, Source
from mobs_cli.io.results.columns import SUFFIXES
from mobs_cli.io.results.parquet import require_pyarrow
from mobs_cli.io.results.summary import summary_path
from mobs_cli.io.results.table import NO_TEXT, SITE, escape, site_cells
from mobs_cli.io.tables.frames import as_path
from mobs_cli.io.tables.genes import Gene, unversioned
from mobs_cli.io.tables.pairs import Pair, frame_pairs, read_pairs
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.runtime.output import is_stream

log = logging.getLogger(__name__)

FEWEST_AT_THEIR_PLACES = 0.1
"""If a smaller share of the variants lies where the study says, the genome builds differ, and IDs decide."""


@dataclass(frozen=True)
class Discoveries:
    """Holds the pairs to test, and what is known of the run that found them."""

    name: str
    pairs: list[Pair]
    which: str = "table"
    """Is leads, signals or significant for a run of mobs."""
    run: dict[str, Any] = field(default_factory=dict)
    files: Sequence[str] = ()


def _of_run(study: GeneTable, which: str | None) -> Discoveries:
    name, run = study.prefix or "study", study.summary["run"]
    which = which or ("leads" if study.signals is None else "signals")
    if which == "leads":
        frame = study[study["Q_VALUE"] <= run.get("fdr", 0.05)]
    elif which == "signals":
        frame = None if study.signals is None else study.signals.drop_duplicates(["GENE", "PHENOTYPE", *SITE])
    elif which == "significant":
        frame = study.significant if study.pairs is None else study.pairs
    else:
        raise MobsError(f"pairs is {which!r}: choose leads, signals or significant")
    if frame is None:
        flag = "--independent" if which == "signals" else "--significant"
        raise MobsError(f"{name}: the study has no {which} table: run it with {flag}, or drop --pairs")
    if not len(frame):
        raise MobsError(f"{name}: the study found nothing ({which}): give a table of the pairs to test")
    files = [name + suffix for suffix in SUFFIXES] if study.prefix else []
    return Discoveries(name, frame_pairs(frame, name), which, run, files)


def read_discoveries(study: Any, which: str | None, options: TableOptions) -> Discoveries:
    """Take the pairs of a run of `cis` or `trans`, or of any table. Either may be a path or a DataFrame."""
    path = as_path(study)
    if path and os.path.exists(summary_path(study_prefix(path))):
        return _of_run(load_study(path), which)
    if isinstance(study, GeneTable):
        return _of_run(study, which)
    if which:
        raise MobsError(f"{path or 'study'}: all the rows of a plain table are tested: drop --pairs")
    if path is None:
        return Discoveries("study", frame_pairs(pd.DataFrame(study), "study"))
    if not (is_stream(path) or os.path.isfile(path)):
        raise MobsError(f"{path}: no such study: give the -o PREFIX of `cis` or `trans`, or a table of pairs")
    if not path.endswith(".parquet"):
        return Discoveries(path, read_pairs(path, options), files=[path])
    require_pyarrow(path)
    try:
        return Discoveries(path, frame_pairs(pd.read_parquet(path), path), files=[path])
    except (OSError, ValueError) as error:
        raise MobsError(f"{path}: it is not a whole Parquet file: copy or make it again") from error


def match_genes(names: Iterable[str], genes: Sequence[Gene]) -> dict[str, str]:
    """Give the ID of the one gene that each name fits: by ID, else under another version, else by symbol."""
    ways: list[dict[str, list[str]]] = [defaultdict(list) for _ in range(3)]
    for gene in genes:
        for way, text in zip(ways, (gene.id, _stem(gene.id), gene.name or gene.id), strict=True):
            way[escape(text)].append(gene.id)
    matches = {}
    for name in names:
        text = escape(name)
        found = ways[0].get(text) or ways[1].get(_stem(text)) or ways[2].get(text) or []
        if len(found) == 1:
            matches[name] = found[0]
    return matches


def _stem(gene: str) -> str:
    """Drop the version of an Ensembl or RefSeq ID. In a name like AC004.1 the number tells genes apart."""
    return unversioned(gene) if gene.startswith(("ENS", "NM_", "NR_", "XM_", "XR_")) else gene


class Match(NamedTuple):
    """Gives a pair's row among the variants that were read, or the reason why it has none."""

    row: int = -1
    swapped: bool | None = None
    """Says whether the cohort's ALT is the study's REF. It is None if either lacks its alleles."""
    skipped: str | None = None


def _read_candidates(source: Source, pairs: Sequence[Pair], threads: int) -> GenotypeBlock | None:
    """Keep the variants that have the position or the ID of some pair."""
    positions = {b"%d" % pair.position for pair in pairs if pair.position is not None}
    ids = {escape(pair.id).encode(errors="replace") for pair in pairs if pair.id}

    def wanted(chunk: Chunk) -> GenotypeBlock:
        cells = (site.split(b"\t", 3) for site in chunk.sites.split(b"\n")[:-1])
        kept = [site[1] in positions or not ids.isdisjoint((site[2], *site[2].split(b";"))) for site in cells]
        return GenotypeBlock.of(chunk).take(np.array(kept, bool))

    with GenotypeReader(source, threads).map(wanted, "replicate") as blocks:
        found = [block for block in blocks if len(block)]
    return GenotypeBlock.join(found) if found else None


def _choose(pair: Pair, rows: Sequence[int], sites: Sequence[dict[str, Any]]) -> Match:
    """Choose among the `rows` at a pair's place or with its ID, by their alleles if both sides have them."""
    if not rows:
        return Match(skipped="no_variant")
    if pair.alt and all(sites[row]["ALT"] != NO_TEXT for row in rows):
        for swapped, columns in ((False, ("REF", "ALT")), (True, ("ALT", "REF"))):
            alleles = {row: [sites[row][column].upper() for column in columns] for row in rows}
            fits = [row for row, (ref, alt) in alleles.items() if alt == pair.alt and pair.ref in (ref, None)]
            if fits:
                return (
                    Match(fits[0], swapped) if pair.ref or not fits[1:] else Match(skipped="several_variants")
                )
        return Match(skipped="other_alleles")
    rows = [row for row in rows if sites[row]["ID"] == pair.id] or rows
    return Match(skipped="several_variants") if rows[1:] else Match(rows[0])


def _match(pairs: Sequence[Pair], block: GenotypeBlock | None) -> tuple[list[Match], bool]:
    """Match each pair, and say whether the positions agree. If they do not, IDs are used in their stead."""
    sites = [site_cells(site) for site in block.sites.tolist()] if block else []
    key = contig_matcher({site["CHROM"] for site in sites}, {pair.chrom for pair in pairs if pair.chrom})
    at_place, with_id = defaultdict(list), defaultdict(list)
    for row, site in enumerate(sites):
        at_place[key(site["CHROM"]), site["POS"]].append(row)
        for name in {site["ID"], *site["ID"].split(";")}:
            with_id[name].append(row)
    placed = [at_place.get((key(pair.chrom), pair.position), []) if pair.chrom else None for pair in pairs]
    found = [bool(rows) for rows in placed if rows is not None]
    agree = sum(found) >= FEWEST_AT_THEIR_PLACES * len(found)
    by_id = (with_id.get(escape(pair.id), []) if pair.id else [] for pair in pairs)
    candidates = (
        rows if agree and rows is not None else named for rows, named in zip(placed, by_id, strict=True)
    )
    return [_choose(pair, rows, sites) for pair, rows in zip(pairs, candidates, strict=True)], agree


def match_variants(study: Study, pairs: Sequence[Pair]) -> tuple[GenotypeBlock | None, list[Match]]:
    """Read the pairs' variants. If all have positions, an indexed file is read only there."""
    genotypes, threads = study.job.genotypes, study.job.threads
    options, places = genotypes.read_options(), {(pair.chrom, pair.position) for pair in pairs}
    seekable = study.source.has_positions and not (options.regions or any(map(is_stream, genotypes.paths)))
    if seekable and all(chrom for chrom, _ in places):
        regions = tuple(Region(chrom, at, at) for chrom, at in sorted(places) if chrom and at is not None)
        contigs = tuple({contig_key(region.chrom): region.chrom for region in regions}.values())
        options = replace(options, regions=regions, absent_contigs_ok=True, gene_contigs=contigs)
        with closing(genotypes.open(options)) as source:
            source.select(study.cohort.samples)
            block = _read_candidates(source, pairs, threads)
        matches, agree = _match(pairs, block)
        if agree:
            return block, matches
    block = _read_candidates(study.source, pairs, threads)
    matches, agree = _match(pairs, block)
    if not agree and study.source.has_positions and any(match.row >= 0 for match in matches):
        log.warning(
            f"{genotypes.name}: few variants lie where the study has them, as if its genome build differed: "
            "they are matched by ID"
        )
    return block, matches

"""`merge` for results of `cis`: joining the shards, with q-values over all their genes."""

import gzip
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from mobs_cli.analyses.cis.census import Census
from mobs_cli.analyses.cis.locus.files import SUFFIXES, stored_loci
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.analyses.cis.report import CANDIDATES, SIGNIFICANT, Report, variants_format, variants_path
from mobs_cli.analyses.screen.merge import stored_rows
from mobs_cli.engine.self_check import SelfCheck
from mobs_cli.errors import MobsError
from mobs_cli.io.results.genes import SUFFIX, read_own_gene_table
from mobs_cli.io.results.parts import part_prefixes
from mobs_cli.io.results.summary import Shard, check_stamp, heading, in_order, read_shard, summary_path
from mobs_cli.runtime.output import Outputs

log = logging.getLogger(__name__)

COMPANIONS = (
    summary_path(""),
    variants_path("", "tsv"),
    variants_path("", "vcf"),
    SIGNIFICANT,
    CANDIDATES,
    *SUFFIXES.values(),
)


def _variant_blocks(part: Shard, kind: str) -> Iterator[bytes]:
    path = variants_path(part.path.removesuffix(SUFFIX), kind)
    return stored_rows(path, part.summary["files"]["variants"], variants_format(kind))


def _check(part: Shard) -> tuple[str | None, list[str]]:
    """The kind of its per-variant file, if it has one, and that file's contigs."""
    prefix, files, wanted = (
        part.path.removesuffix(SUFFIX),
        part.summary["files"],
        part.summary["run"]["variant_output"],
    )
    check_stamp(part.path, files["genes"])
    if part.summary["run"].get("significant"):
        check_stamp(*_pairs_file(part))
    if not wanted:
        return None, []
    check_stamp(variants_path(prefix, wanted["output_type"]), files["variants"])
    return wanted["output_type"], list(files["variants"]["contigs"])


def _pairs_file(part: Shard) -> tuple[str, dict[str, Any]]:
    """Its path and its entry. A lone shard knew its thresholds, and its pairs will all pass them again."""
    name, end = ("significant", SIGNIFICANT) if part.shard[1] == 1 else ("candidates", CANDIDATES)
    return part.path.removesuffix(SUFFIX) + end, part.summary["files"][name]


def _candidates(part: Shard, rows: int) -> Iterator[bytes]:
    path, entry = _pairs_file(part)
    with gzip.open(path) as file:
        file.readline()
        for place in range(rows):
            yield b"".join(islice(file, entry["pairs_by_row"].get(str(place), 0)))


def merge_cis(parts: Sequence[str], prefix: str) -> None:
    """`parts` are prefixes or gene tables. Nothing is written until every part has been checked."""
    prefixes = part_prefixes(parts, (SUFFIX, *COMPANIONS))
    shards = in_order([read_shard(name + SUFFIX, summary_path(name)) for name in prefixes])
    run, kind, contigs, tables, shapes = shards[0].summary["run"], None, [], [], {}
    census = Census() if "variants" in shards[0].summary else None  # format 1 took none
    loci = []
    for part in shards:
        try:
            kind, own_contigs = _check(part)
            contigs += own_contigs
            loci.append(stored_loci(part.path.removesuffix(SUFFIX), part.summary))
            tables.append(read_own_gene_table(part.path))
            for place, (a, b) in part.summary.get("smallest_p_shapes", {}).items():
                shapes[tables[-1][int(place)].gene] = (float(a), float(b))
            if census:
                counts, histogram = part.summary["variants"], np.array(part.summary["p_histogram"])
                census.add(Census(counts["used"], Counter(counts["skipped"]), histogram))
        except (KeyError, IndexError, TypeError, ValueError) as error:
            path = summary_path(part.path.removesuffix(SUFFIX))
            raise MobsError(
                f"{path}: not a summary of `mobs cis` (no valid {error}): run its shard again"
            ) from error
    with Outputs([name + end for name in prefixes for end in (SUFFIX, *COMPANIONS)]) as outputs:
        report = Report(outputs, prefix, kind, run.get("significant", False), locus=LocusSettings.of_run(run))
        report.write_variants(
            contigs, (block for part in shards for block in _variant_blocks(part, str(kind)))
        )
        report.finish(
            list(chain.from_iterable(tables)),
            shapes,
            chain.from_iterable(map(_candidates, shards, map(len, tables))),
            chain.from_iterable(loci),
            heading("cis", run, None),
            census,
            SelfCheck(np.empty((0, 0), np.int8), [], False),  # each shard has warned of its relatives
        )
    log.info(f"joined {len(shards)} parts")

"""`merge` for results of `cis`: joining the shards, with q-values over all their genes."""

import logging
import os
from collections.abc import Iterator, Sequence
from itertools import chain

from mobs_cli.cis.report import Report, variants_format, variants_path
from mobs_cli.errors import MobsError
from mobs_cli.formats.results.genes import SUFFIX, read_own_gene_table
from mobs_cli.formats.results.summary import Shard, check_stamp, heading, in_order, read_shard, summary_path
from mobs_cli.runtime.output import Outputs
from mobs_cli.screen.merge import stored_rows

log = logging.getLogger(__name__)

COMPANIONS = (summary_path(""), variants_path("", "tsv"), variants_path("", "vcf"))


def _prefixes(paths: Sequence[str]) -> list[str]:
    """A shell's `part*` gives a part's other files too. They are not further parts."""
    companions = [path for path in paths if path.endswith(COMPANIONS) and not os.path.exists(path + SUFFIX)]
    prefixes = [path.removesuffix(SUFFIX) for path in paths if path not in companions]
    stems = (path.removesuffix(end) for path in companions for end in COMPANIONS if path.endswith(end))
    return prefixes + [stem for stem in dict.fromkeys(stems) if stem not in prefixes]


def _variant_blocks(part: Shard, kind: str) -> Iterator[bytes]:
    path = variants_path(part.path.removesuffix(SUFFIX), kind)
    return stored_rows(path, part.summary["files"]["variants"], variants_format(kind))


def _check(part: Shard) -> tuple[str | None, list[str]]:
    """The kind of its per-variant file, if it has one, and that file's contigs."""
    prefix = part.path.removesuffix(SUFFIX)
    try:
        files, wanted = part.summary["files"], part.summary["run"]["variant_output"]
        check_stamp(part.path, files["genes"])
        if not wanted:
            return None, []
        check_stamp(variants_path(prefix, wanted["output_type"]), files["variants"])
        return wanted["output_type"], list(files["variants"]["contigs"])
    except (KeyError, TypeError) as error:
        raise MobsError(
            f"{summary_path(prefix)}: not a summary of `mobs cis` (no valid {error}): run its shard again"
        ) from error


def merge_cis(parts: Sequence[str], prefix: str) -> None:
    """`parts` are prefixes or gene tables. Nothing is written until every part has been checked."""
    prefixes = _prefixes(parts)
    shards = in_order([read_shard(name + SUFFIX, summary_path(name)) for name in prefixes])
    kinds, contigs = zip(*map(_check, shards), strict=True)
    rows = [row for part in shards for row in read_own_gene_table(part.path)]
    with Outputs([name + end for name in prefixes for end in (SUFFIX, *COMPANIONS)]) as outputs:
        report = Report(outputs, prefix, kinds[0])
        blocks = (block for part in shards for block in _variant_blocks(part, kinds[0]))
        report.write_variants(chain.from_iterable(contigs), blocks)
        report.finish(rows, heading("cis", shards[0].summary["run"], None))
    log.info(f"joined {len(shards)} parts")

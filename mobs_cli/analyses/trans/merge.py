"""`merge` for results of `trans`: each shard has some of the variants, for all the genes."""

import gzip
import logging
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mobs_cli.analyses.trans.checks import warn_of_structure
from mobs_cli.analyses.trans.leads import Leads
from mobs_cli.analyses.trans.report import TransReport
from mobs_cli.engine.self_check import SelfCheck
from mobs_cli.errors import MobsError
from mobs_cli.io.results.genes import SUFFIX
from mobs_cli.io.results.parts import PAIRS_SUFFIX, part_prefixes
from mobs_cli.io.results.summary import check_stamp, heading, in_order, read_shard, summary_path
from mobs_cli.runtime.output import Outputs

log = logging.getLogger(__name__)

ENDS = (SUFFIX, PAIRS_SUFFIX, summary_path(""))


def _pair_texts(prefixes: Sequence[str]) -> Iterator[bytes]:
    for prefix in prefixes:
        with gzip.open(prefix + PAIRS_SUFFIX) as file:
            file.readline()
            while text := file.read(1 << 22):
                yield text


def merge_trans(parts: Sequence[str], prefix: str) -> None:
    """`parts` are prefixes, or files that start with them. Nothing is written until all are checked."""
    shards = in_order([read_shard(name + SUFFIX, summary_path(name)) for name in part_prefixes(parts, ENDS)])
    prefixes = [part.path.removesuffix(SUFFIX) for part in shards]
    leads, used, skipped = None, 0, Counter[str]()
    histograms, contigs = np.zeros((), np.int64), set[str]()
    for name, part in zip(prefixes, shards, strict=True):
        try:
            check_stamp(part.path, part.summary["files"]["genes"])
            check_stamp(name + PAIRS_SUFFIX, part.summary["files"]["pairs"])
            own = Leads.read(part.path, entry := part.summary["for_merge"])
            used += part.summary["variants"]["used"]
            skipped += Counter(part.summary["variants"]["skipped"])
            histograms = histograms + np.array(entry["histograms"], np.int64)
            contigs.update(entry["contigs"])
        except (KeyError, TypeError, ValueError) as error:
            raise MobsError(
                f"{summary_path(name)}: not the summary of a shard of `mobs trans` (no valid {error}): give "
                "the parts that --shard wrote"
            ) from error
        if leads:
            leads.add(own)
        leads = leads or own
    assert leads is not None
    with Outputs([name + end for name in prefixes for end in ENDS]) as outputs:
        report = TransReport(outputs, prefix)
        report.write_pairs(_pair_texts(prefixes))
        variants = {"used": used, "skipped": dict(sorted(skipped.items()))}
        no_calls = SelfCheck(np.empty((0, 0), np.int8), [], False)  # each shard has warned of its relatives
        warn_of_structure(no_calls, histograms, len(contigs))
        start = heading("trans", shards[0].summary["run"], None)
        report.finish(start, leads, variants, histograms, sorted(contigs))
    log.info(f"joined {len(shards)} parts")

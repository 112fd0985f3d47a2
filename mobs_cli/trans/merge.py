"""`merge` for results of `trans`: each shard has some of the variants, for all the genes."""

import gzip
import os
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.formats.results.genes import SUFFIX
from mobs_cli.formats.results.summary import check_stamp, heading, in_order, read_shard, summary_path
from mobs_cli.runtime.output import Outputs
from mobs_cli.trans.leads import Leads
from mobs_cli.trans.report import PAIRS_SUFFIX, TransReport

ENDS = (SUFFIX, PAIRS_SUFFIX, summary_path(""))


def _prefixes(paths: Sequence[str]) -> list[str]:
    """A shell's `part*` gives all three files of a part. Only one file named twice is a repeated part."""
    named: Counter[tuple[str, str]] = Counter()
    for path in paths:
        end = next((end for end in ENDS if path.endswith(end) and not os.path.exists(path + SUFFIX)), "")
        named[path.removesuffix(end), end] += 1
    most: Counter[str] = Counter()
    for (prefix, _), count in named.items():
        most[prefix] = max(most[prefix], count)
    return list(most.elements())


def are_trans_parts(paths: Sequence[str]) -> bool:
    """Whether the first part whose summary can be read is of `trans`."""
    for prefix in _prefixes(paths):
        try:
            return bool(read_shard(prefix, summary_path(prefix)).summary["command_name"] == "trans")
        except (MobsError, OSError):
            continue
    return any(os.path.exists(prefix + PAIRS_SUFFIX) for prefix in _prefixes(paths))


def _pair_texts(prefixes: Sequence[str]) -> Iterator[bytes]:
    for prefix in prefixes:
        with gzip.open(prefix + PAIRS_SUFFIX) as file:
            file.readline()
            while text := file.read(1 << 22):
                yield text


def merge_trans(parts: Sequence[str], prefix: str) -> None:
    """`parts` are prefixes, or files that start with them. Nothing is written until all are checked."""
    shards = in_order([read_shard(name + SUFFIX, summary_path(name)) for name in _prefixes(parts)])
    prefixes = [part.path.removesuffix(SUFFIX) for part in shards]
    leads, used, skipped = None, 0, Counter[str]()
    histograms: dict[str, np.ndarray] = {}
    for name, part in zip(prefixes, shards, strict=True):
        try:
            check_stamp(part.path, part.summary["files"]["genes"])
            check_stamp(name + PAIRS_SUFFIX, part.summary["files"]["pairs"])
            own = Leads.read(part.path, entry := part.summary["for_merge"])
            used += part.summary["variants"]["used"]
            skipped += Counter(part.summary["variants"]["skipped"])
            for test, counts in entry["histograms"].items():
                histograms[test] = histograms.get(test, 0) + np.array(counts, np.int64)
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
        report.finish(heading("trans", shards[0].summary["run"], None), leads, variants, histograms)

"""Which shards of `cis` or `trans` the words on a command line stand for."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from mobs_cli.errors import MobsError
from mobs_cli.io.results.genes import SUFFIX
from mobs_cli.io.results.summary import read_shard, summary_path

PAIRS_SUFFIX = ".pairs.tsv.gz"


def part_prefixes(paths: Sequence[str], ends: Sequence[str]) -> list[str]:
    """`paths` are prefixes, or a prefix and one of the `ends` of a part's files.

    A shell's `part*` gives all the files of a part. Only one file named twice is a repeated part.
    """
    named: Counter[tuple[str, str]] = Counter()
    for path in paths:
        end = next((end for end in ends if path.endswith(end) and not os.path.exists(path + SUFFIX)), "")
        named[path.removesuffix(end), end] += 1
    most: Counter[str] = Counter()
    for (prefix, _), count in named.items():
        most[prefix] = max(most[prefix], count)
    return list(most.elements())


def study_command(paths: Sequence[str]) -> str | None:
    """`cis` or `trans`, or None if these are no parts of either. The first readable summary decides."""
    prefixes = part_prefixes(paths, (SUFFIX, PAIRS_SUFFIX, summary_path("")))
    for prefix in prefixes:
        with suppress(MobsError, OSError):
            if (name := read_shard(prefix, summary_path(prefix)).summary["command_name"]) in ("cis", "trans"):
                return str(name)
    # Whichever merge gets them will say what is wrong with their summaries.
    if any(path.endswith(SUFFIX) or os.path.exists(path + SUFFIX) for path in paths):
        return "cis"
    return None

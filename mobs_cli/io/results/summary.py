"""A summary is the JSON beside a result. It lets a merge check that its parts are of one run."""

import json
import os
import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import deflate

from mobs_cli import __version__
from mobs_cli.errors import MobsError
from mobs_cli.runtime.output import OutputFile

FORMAT_VERSION = 3
"""Older versions have fewer keys. In those of `cis`, run.expression digests the file and not its values."""
LARGEST_SUMMARY_BYTES = 1 << 28


def summary_path(result: str) -> str:
    return f"{result}.json"


def heading(command_name: str, run: dict[str, Any], shard: tuple[int, int] | None) -> dict[str, Any]:
    """Start a summary. `run` holds all that the shards of one run have in common."""
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "command_name": command_name,
        "command": shlex.join(["mobs", *sys.argv[1:]]),
        "shard": shard and list(shard),
        "run": run,
    }


def stamp(file: OutputFile) -> dict[str, int]:
    """Give what `check_stamp` needs to tell that a file is the one that was finished."""
    return {"bytes": file.size, "crc32": file.crc32}


def check_stamp(path: str, expected: dict[str, int]) -> None:
    size, crc32 = 0, 0
    try:
        with open(path, "rb") as file:
            while data := file.read(1 << 22):
                size, crc32 = size + len(data), deflate.crc32(data, crc32)
    except OSError as error:
        raise MobsError(f"{path}: cannot read ({error.strerror}): run its shard again") from error
    if (size, crc32) != (expected["bytes"], expected["crc32"]):
        raise MobsError(
            f"{path}: it is not the file that its summary describes ({size:,} bytes, against "
            f"{expected['bytes']:,}; cut short or edited?): run its shard again"
        )


@dataclass(frozen=True)
class Shard:
    path: str
    summary: dict[str, Any]

    @property
    def shard(self) -> tuple[int, int]:
        index, count = self.summary["shard"] or (1, 1)
        return int(index), int(count)


def read_shard(path: str, summary_at: str) -> Shard:
    try:
        with open(summary_at, "rb") as file:
            summary = json.loads(file.read(LARGEST_SUMMARY_BYTES))
        part = Shard(path, summary)
        version, _ = (
            int(summary["format_version"]),
            (part.shard, dict(summary["run"]), summary["command_name"]),
        )
    except FileNotFoundError as error:
        if not os.path.exists(path):
            raise MobsError(f"{path}: no such part: check the path, or run its shard again") from error
        raise MobsError(
            f"{path}: unfinished, as it has no {summary_at}: run its shard again, with -o"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise MobsError(f"{summary_at}: not a whole summary written by mobs: run its shard again") from error
    if version > FORMAT_VERSION:
        raise MobsError(f"{summary_at}: format {version} is newer than this mobs reads: upgrade mobs")
    return part


def first_difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    return next((key for key in one | other if one.get(key) != other.get(key)), None)


def check_none_missing(shards: Sequence[int], count: int, example: str, what: str) -> None:
    """Every shard of `count` must come as often as the commonest."""
    seen = Counter(shards)
    most = max(seen.values())
    if missing := [f"{index}/{count}" for index in range(1, count + 1) if seen[index] < most]:
        listed = ", ".join(missing[:10]) + (f" and {len(missing) - 10} more" if len(missing) > 10 else "")
        raise MobsError(f"{example}: its run lacks shard {listed}: give all {count} {what}")


def in_order(parts: Sequence[Shard]) -> list[Shard]:
    """Sort the parts, which must be all the shards of one run, once each."""
    first = parts[0]
    by_index: dict[int, Shard] = {}
    for part in parts:
        ours, theirs = (
            {
                "command": p.summary["command_name"],
                "version": p.summary.get("version"),
                "shard count": p.shard[1],
            }
            | p.summary["run"]
            for p in (first, part)
        )
        if key := first_difference(ours, theirs):
            raise MobsError(
                f"{part.path}: from another run than {first.path} (they differ in {key}): "
                "give the parts of one run"
            )
        if twin := by_index.get(part.shard[0]):
            index, count = part.shard
            raise MobsError(
                f"{part.path}: shard {index}/{count} is repeated (also {twin.path}): give it once"
            )
        by_index[part.shard[0]] = part
    check_none_missing(list(by_index), first.shard[1], first.path, "parts")
    return [by_index[index] for index in sorted(by_index)]

"""What the figures take from the JSON beside a result."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any

from mobs_cli.analyses.screen.findings import gene_entries
from mobs_cli.errors import MobsError
from mobs_cli.io.results.summary import LARGEST_SUMMARY_BYTES, summary_path
from mobs_cli.stats.settings import checked_kappa


def beside(result: str) -> str:
    return result if result.endswith(".json") else summary_path(result)


@contextlib.contextmanager
def _summary(path: str) -> Iterator[dict[str, Any]]:
    try:
        with open(path, "rb") as file:
            yield json.loads(file.read(LARGEST_SUMMARY_BYTES))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise MobsError(f"{path}: not a whole summary of `mobs screen`: screen again, with -o") from error


def result_kappa(result: str, gene: str) -> tuple[float, ...]:
    path = beside(result)
    if not os.path.exists(path):
        raise MobsError(f"{path}: no such summary: give a result that `mobs screen -o` wrote, or --kappa")
    with _summary(path) as summary:
        for entry in gene_entries(summary):
            if entry["gene"] == gene:
                return checked_kappa(entry["kappa"])
    raise MobsError(f"{path}: it has no kappa for {gene}: give that gene's result, or --kappa")


def result_settings(result: str) -> dict[str, Any]:
    """The choices that the screen was run with."""
    with _summary(beside(result)) as summary:
        return dict(summary.get("run", {}))


def check_whole(result: str, rows: int) -> None:
    """Plain text that is cut between two rows shows it only here. Saving it again keeps the count."""
    path = summary_path(result)
    if os.path.isfile(result) and os.path.isfile(path):
        with _summary(path) as summary:
            if rows < (written := sum(entry["variants"]["written"] for entry in gene_entries(summary))):
                raise MobsError(
                    f"{result}: cut short ({rows:,} of the {written:,} rows in {path}): screen again, "
                    "or remove that summary if you filtered the result"
                )

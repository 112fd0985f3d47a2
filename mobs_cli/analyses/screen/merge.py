"""`merge` for results of `screen`: checking the parts of a sharded run, and joining them."""

import gzip
import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

from mobs_cli.analyses.screen.findings import Findings, gene_entries, log_entry, with_genes
from mobs_cli.errors import MobsError
from mobs_cli.io.results.summary import (
    Shard,
    check_stamp,
    heading,
    in_order,
    read_shard,
    stamp,
    summary_path,
)
from mobs_cli.io.results.variants import ResultFormat
from mobs_cli.runtime.output import Outputs, is_compressed, is_stream

log = logging.getLogger(__name__)

COPY_BYTES = 1 << 22
SHARED_KEYS = ("gene", "seed", "kappa", "kappa_discounts", "adjustments", "samples")


def _format(part: Shard) -> ResultFormat:
    result = part.summary["result"]
    return ResultFormat(result["kind"], result["compressed"], result["all_counts"])


def stored_rows(path: str, layout: dict[str, Any], own: ResultFormat) -> Iterator[bytes]:
    """A result's bytes between its header and its footer. `layout` is what its summary says of it."""
    with open(path, "rb") as file:
        file.seek(layout["header_bytes"])
        end = layout["bytes"] - len(own.footer())
        while data := file.read(min(COPY_BYTES, end - file.tell())):
            yield data


def _body(part: Shard, form: ResultFormat) -> Iterator[bytes]:
    """A part's rows, encoded for `form`. Compressed blocks are copied as they are."""
    own, result = _format(part), part.summary["result"]
    if own.compressed == form.compressed:
        yield from stored_rows(part.path, result, own)
        return
    with open(part.path, "rb") as file:
        file.seek(result["header_bytes"])
        text = gzip.GzipFile(fileobj=file) if own.compressed else file
        while data := text.read(COPY_BYTES):
            yield form.encode(data)


def _pooled_entries(parts: Sequence[Shard]) -> list[dict[str, Any]]:
    entries = []
    for shares in zip(*(gene_entries(part.summary) for part in parts), strict=True):
        total = Findings()
        for share in shares:
            total.add(Findings.from_json(share))
        for text in total.warnings():
            log.warning(f"{shares[0]['gene']}: {text}")
        entries.append(
            {key: shares[0][key] for key in SHARED_KEYS if key in shares[0]} | total.to_json(False)
        )
    return entries


def merge_screens(paths: Sequence[str], output: str, no_header: bool = False) -> None:
    """Nothing is written until every part has been checked."""
    results = [path for path in paths if not (path.endswith(".json") and path[:-5] in paths)]  # as from part*
    results = [path for path in results if not path.endswith((".tbi", ".csi"))] or results
    parts = in_order([read_shard(path, summary_path(path)) for path in results])
    try:
        for part in parts:
            check_stamp(part.path, part.summary["result"])
        entries = _pooled_entries(parts)
        form = replace(_format(parts[0]), compressed=is_compressed(output))
        contigs = list(dict.fromkeys(name for part in parts for name in part.summary["result"]["contigs"]))
    except (KeyError, TypeError, ValueError) as error:
        raise MobsError(
            f"{summary_path(parts[0].path)}: this or another summary is not of `mobs screen --shard` "
            f"(no valid {error}): run the shards again"
        ) from error
    with Outputs([*paths, *map(summary_path, results)]) as outputs:
        file = outputs.open(output)
        summary = None if is_stream(output) else outputs.open(summary_path(output))
        file.write(b"" if no_header else form.header(contigs))
        result = asdict(form) | {"header_bytes": file.size, "contigs": contigs}
        for part in parts:
            for data in _body(part, form):
                file.write(data)
        file.write(form.footer())
        if summary:
            start = heading("screen", parts[0].summary["run"], None)
            summary.write_json(with_genes(start, entries) | {"result": stamp(file) | result})
    for entry in entries:
        log_entry(entry)
    log.info(f"joined {len(parts)} parts")

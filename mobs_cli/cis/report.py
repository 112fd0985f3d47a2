"""The files of a `cis` run, for a run and for a merge alike: the gene table, the variants and the summary."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.formats.results.genes import SUFFIX, GeneRow, as_written, genes_bytes
from mobs_cli.formats.results.summary import stamp, summary_path
from mobs_cli.formats.results.variants import ResultFormat
from mobs_cli.formats.tables.cells import some
from mobs_cli.model.association.significance import q_values
from mobs_cli.runtime.output import STDOUT, Outputs

log = logging.getLogger(__name__)

FDR = 0.05


def variants_path(prefix: str, kind: str) -> str:
    return f"{prefix}.variants.{kind}.gz"


def variants_format(kind: str) -> ResultFormat:
    return ResultFormat(kind, compressed=True)


def with_q_values(rows: Sequence[GeneRow]) -> list[GeneRow]:
    """From P_GENE as the table shows it, so that a merge gets the same digits."""
    q = iter(q_values(np.array([as_written(row.p_gene) for row in rows if row.tested])).tolist())
    return [replace(row, q_value=next(q)) if row.tested else row for row in rows]


def _counts(rows: Sequence[GeneRow], whole: bool) -> dict[str, Any]:
    tested = [row for row in rows if row.tested]
    counts: dict[str, Any] = {
        "tested": len(tested),
        "skipped": dict(Counter(row.skipped for row in rows if not row.tested)),
    }
    if whole:
        found = [row for row in tested if row.q_value <= FDR]
        counts |= {
            "fdr": FDR,
            "egenes": len(found),
            "kinds": dict(Counter(row.kind for row in found).most_common()),
        }
    return counts


class Report:
    """It opens its files at once, so that a bad prefix fails before the work."""

    def __init__(self, outputs: Outputs, prefix: str, variants_kind: str | None) -> None:
        prefix = prefix.removesuffix(SUFFIX)
        if prefix in (STDOUT, "") or prefix.endswith("/"):
            raise MobsError(
                f"-o {prefix}: `cis` writes several files: give the start of their names, such as out/study"
            )
        self._kind = variants_kind
        self._variants = outputs.open(variants_path(prefix, variants_kind)) if variants_kind else None
        self._genes = outputs.open(prefix + SUFFIX)
        self._summary = outputs.open(summary_path(prefix))
        self._files: dict[str, Any] = {}

    def write_variants(self, contigs: Iterable[str], blocks: Iterable[bytes]) -> None:
        if self._variants and self._kind:
            form, names = variants_format(self._kind), list(dict.fromkeys(contigs))
            self._variants.write(form.header(names))
            layout = {"header_bytes": self._variants.size, "contigs": names}
            for block in blocks:
                self._variants.write(block)
            self._variants.write(form.footer())
            self._files["variants"] = stamp(self._variants) | layout

    def finish(self, rows: Sequence[GeneRow], start: dict[str, Any]) -> None:
        """`start` is the summary's heading. One shard of several gets no q-values."""
        whole = not start["shard"] or start["shard"][1] == 1
        rows = with_q_values(rows) if whole else rows
        self._genes.write(genes_bytes(rows))
        counts = _counts(rows, whole)
        self._summary.write_json(
            start | {"genes": counts, "files": {"genes": stamp(self._genes)} | self._files}
        )
        for reason, count in counts["skipped"].items():
            names = some([row.gene for row in rows if row.skipped == reason])
            log.warning(f"{count:,} of {len(rows):,} genes skipped ({reason}): {names}")
        if whole:
            beyond = sum(row.q_value <= FDR and row.kind not in ("mean", "none") for row in rows)
            found = (
                f"{counts['egenes']:,} eGenes at {FDR:.0%} FDR, {beyond:,} with a change in variance or shape"
            )
        else:
            found = "Q_VALUE comes with `mobs merge`"
        log.info(f"{counts['tested']:,} genes tested: {found}")

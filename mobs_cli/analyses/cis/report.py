"""The files of a `cis` run, for a run and for a merge alike."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mobs_cli.analyses.cis.census import Census
from mobs_cli.analyses.cis.defaults import FDR
from mobs_cli.analyses.cis.egenes import call_egenes, significant_lines
from mobs_cli.analyses.cis.locus.files import LocusFiles
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.engine.self_check import SelfCheck, inflation
from mobs_cli.errors import MobsError
from mobs_cli.io.results.genes import SUFFIX, GeneRow, genes_bytes
from mobs_cli.io.results.summary import stamp, summary_path
from mobs_cli.io.results.variants import ResultFormat
from mobs_cli.io.tables.cells import some
from mobs_cli.runtime.output import STDOUT, Outputs

log = logging.getLogger(__name__)

SIGNIFICANT, CANDIDATES = ".significant.tsv.gz", ".candidates.tsv.gz"
"""A shard can't know the study's thresholds. It keeps the pairs that may pass them, under another name."""


def variants_path(prefix: str, kind: str) -> str:
    return f"{prefix}.variants.{kind}.gz"


def variants_format(kind: str) -> ResultFormat:
    return ResultFormat(kind, compressed=True)


class Report:
    """It opens its files at once, so that a bad prefix fails before the work."""

    def __init__(
        self,
        outputs: Outputs,
        prefix: str,
        variants_kind: str | None,
        significant: bool = False,
        shard: tuple[int, int] | None = None,
        locus: LocusSettings | None = None,
    ) -> None:
        prefix = prefix.removesuffix(SUFFIX)
        if prefix in (STDOUT, "") or prefix.endswith("/"):
            raise MobsError(
                f"-o {prefix}: `cis` writes several files: give the start of their names, such as out/study"
            )
        self.whole = not shard or shard[1] == 1
        self._kind = variants_kind
        self._variants = outputs.open(variants_path(prefix, variants_kind)) if variants_kind else None
        self._pairs = (
            outputs.open(prefix + (SIGNIFICANT if self.whole else CANDIDATES)) if significant else None
        )
        self._loci = LocusFiles(outputs, prefix, locus or LocusSettings(), shard)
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

    def _write_pairs(self, rows: Sequence[GeneRow], candidates: Iterable[bytes]) -> None:
        if not self._pairs:
            return
        form, counts = variants_format("tsv"), []
        self._pairs.write(form.header())
        for row, lines in zip(rows, candidates, strict=True):
            lines = significant_lines(lines, row) if self.whole else lines
            self._pairs.write(form.encode(lines))
            counts.append(lines.count(b"\n"))
        self._pairs.write(form.footer())
        # A group's pairs bear its members' names, so `merge` tells whose they are by counting.
        lengths = {str(place): count for place, count in enumerate(counts) if count}
        self._files["significant" if self.whole else "candidates"] = stamp(self._pairs) | {
            "pairs": sum(counts),
            "pairs_by_row": lengths,
        }

    def finish(
        self,
        rows: Sequence[GeneRow],
        shapes: Mapping[str, tuple[float, float]],
        candidates: Iterable[bytes],
        loci: Iterable[str],
        start: dict[str, Any],
        census: Census | None,
        check: SelfCheck,
    ) -> None:
        """`candidates` and `loci` have each row's lines and locus, and `start` is the summary's heading.

        One shard of several gets no q-values or thresholds. Its summary keeps what `merge` needs for them.
        """
        fdr, tested = start["run"].get("fdr", FDR), sum(row.tested for row in rows)
        counts = {"tested": tested, "skipped": dict(Counter(row.skipped for row in rows if not row.tested))}
        more: dict[str, Any] = {}
        if self.whole:
            calls = call_egenes(rows, shapes, fdr)
            rows, kinds = calls.rows, Counter(row.kind for row in calls.egenes)
            counts |= {"fdr": fdr, "egenes": len(calls.egenes), "kinds": dict(kinds.most_common())}
            counts |= {"p_gene_threshold": calls.level, "pi0": round(calls.null_share, 6)}
        else:
            more["smallest_p_shapes"] = {
                str(place): list(shapes[row.gene]) for place, row in enumerate(rows) if row.gene in shapes
            }
        if census:
            more |= {"variants": census.entry(), "inflation": inflation(census.p_histogram)}
            more["p_histogram"] = census.p_histogram.tolist()
        rows = self._loci.finish(rows, loci, calls if self.whole else None, fdr)
        more |= self._loci.counts
        self._write_pairs(rows, candidates)
        self._genes.write(genes_bytes(rows))
        files = {"genes": stamp(self._genes)} | self._files | self._loci.stamps()
        self._summary.write_json(start | {"genes": counts, "files": files} | more)

        if census and (skipped := census.entry()["skipped"]):
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
            log.info(f"{census.used:,} variants used, and {census.skipped.total():,} skipped: {reasons}")
        for reason, count in Counter(row.skipped for row in rows if not row.tested).items():
            names = some([row.gene for row in rows if row.skipped == reason])
            log.warning(f"{count:,} of {len(rows):,} genes skipped ({reason}): {names}")
        contigs = len({row.chrom for row in rows if row.tested})
        for warning in (*check.relatives(), *check.signals(more.get("inflation"), contigs)):
            log.warning(warning)
        if self.whole:
            beyond = sum(count for kind, count in kinds.items() if kind not in ("mean", "none"))
            log.info(
                f"{tested:,} genes tested: {len(calls.egenes):,} eGenes at {100 * fdr:g}% FDR, "
                f"{beyond:,} with a change in variance or shape"
            )
        else:
            log.info(f"{tested:,} genes tested: `mobs merge` gives the q-values")
        self._loci.log_findings()
        if pairs := self._files.get("significant"):
            log.info(f"{pairs['pairs']:,} pairs are under their eGene's threshold")

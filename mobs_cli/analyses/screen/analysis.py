"""`mobs screen` writes each variant's posterior probability of no effect, for one or more baselines."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Self

from mobs_cli.analyses.screen.file_scan import FileScan, open_file_scan
from mobs_cli.analyses.screen.findings import Findings, gene_entries, log_entry
from mobs_cli.analyses.screen.rows import ScreenJob, finished_chunks
from mobs_cli.engine.output import RunOutput, stored_blocks, stored_text
from mobs_cli.engine.runner import Analysis, ShardNumber
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import SCREEN, SCREEN_OF_TABLE
from mobs_cli.io.results.summary import Shard, check_stamp, read_shard, summary_path
from mobs_cli.io.results.table import ResultTable
from mobs_cli.runtime.checkpoint import Checkpoint
from mobs_cli.runtime.output import INDEXES, SET_ASIDE, is_stream

log = logging.getLogger(__name__)


SHARED_KEYS = ("gene", "seed", "kappa", "kappa_discounts", "adjustments", "samples")
"""These entries of a gene's summary are the same in all shards."""


def _table(job: ScreenJob, file_scan: FileScan) -> ResultTable:
    name = job.output.lower().removesuffix(".gz").removesuffix(".bgz")
    kind = job.output_type or ("vcf" if name.endswith(".vcf") else "tsv")
    if name.endswith(".bcf"):
        raise MobsError(f"{job.output}: mobs writes no BCF: pipe -O vcf into `bcftools view -Ob`")
    of_table = file_scan.source.field == "table"
    if of_table and kind == "vcf":
        raise MobsError(f"{job.genotypes.name}: a table of predictors has no positions for VCF: use -O tsv")
    return replace(SCREEN_OF_TABLE if of_table else SCREEN, suffix=job.output, kind=kind)


def _stored_rows(
    path: str, entry: dict[str, Any], stored: ResultTable, table: ResultTable
) -> Iterator[bytes]:
    """Encode a part's rows for `table`. Blocks that are already so are copied as they are."""
    if stored.compressed == table.compressed:
        return stored_blocks(stored, path, entry)
    return map(
        table.encode, stored_text(path, entry) if stored.compressed else stored_blocks(stored, path, entry)
    )


@dataclass
class ScreenAnalysis(Analysis):
    """Each shard has some of the variants.

    A run's rows are made while they are written, as they may be piped.
    """

    name = "screen"
    run: dict[str, Any]
    table: ResultTable
    rows: list[Callable[[ResultTable], Iterable[bytes]]]
    """Each gives one shard's rows, encoded for the output."""
    contigs: dict[str, None]
    genes: list[dict[str, Any]]
    """Each has one baseline's `SHARED_KEYS`."""
    findings: list[Findings]

    @classmethod
    def output(cls, name: str, inputs: Sequence[str | None]) -> RunOutput:
        return RunOutput("", None if is_stream(name) else summary_path(name), inputs)

    @classmethod
    def process(cls, job: ScreenJob, output: RunOutput, kept: Checkpoint, stack: ExitStack) -> Self:
        file_scan, genotypes = stack.enter_context(open_file_scan(job))
        output.reserve([table := _table(job, file_scan)])
        output.header = not job.no_header
        priors, chunks = stack.enter_context(finished_chunks(file_scan, genotypes, job, table))
        totals = [Findings() for _ in priors]

        def rows(_: ResultTable) -> Iterator[bytes]:
            for text, by_gene in chunks:
                for total, findings in zip(totals, by_gene, strict=True):
                    total.add(findings)
                yield text
            for total, baseline in zip(totals, file_scan.baselines, strict=True):
                total.tally.skipped += file_scan.reader.skipped
                total.tally.check_genotypes(baseline.response.cohort)
            if not job.shard and not any(total.tally.used for total in totals):
                log.warning(f"{job.genotypes.name}: no variant was screened: check the regions and filters")

        run = file_scan.settings() | {
            "baselines": file_scan.fingerprints(),
            "genotypes": genotypes,
            # Rounded, as machines of one cluster may differ in the last bits.
            "prior": [str(prior) for prior in priors],
            "output_type": table.kind,
            "max_p_null": job.max_p_null,
            "permutations": job.permutations and [job.permutations, job.seed],
            "tests": job.tests,
        }
        genes = [
            {
                "gene": baseline.gene,
                "seed": baseline.diagnostics.get("seed"),
                "kappa": prior.kappa.tolist(),
                "kappa_discounts": list(prior.discounts),
                "adjustments": baseline.response.adjustments,
                "samples": {"used": len(baseline.samples), "skipped": unused},
            }
            for baseline, unused, prior in zip(
                file_scan.baselines, file_scan.unused_samples, priors, strict=True
            )
        ]
        return cls(run, table, [rows], file_scan.contigs, genes, totals)

    @classmethod
    def find_shards(cls, paths: Sequence[str]) -> list[Shard]:
        # A shell's `part*` also gives the summaries and indexes.
        results = [path for path in paths if not (path.endswith(".json") and path[:-5] in paths)]
        results = [path for path in results if not path.endswith((*INDEXES, SET_ASIDE))] or results
        return [read_shard(path, summary_path(path)) for path in results]

    @classmethod
    def load(cls, shard: Shard) -> Self:
        result, entries = shard.summary["result"], gene_entries(shard.summary)
        check_stamp(shard.path, result)
        table = SCREEN_OF_TABLE if result["all_counts"] else SCREEN
        table = replace(table, suffix=".gz" * result["compressed"], kind=result["kind"]).as_in(shard.path)
        return cls(
            shard.summary["run"],
            table,
            [partial(_stored_rows, shard.path, result, table)],
            dict.fromkeys(result["contigs"]),
            [{key: entry[key] for key in SHARED_KEYS if key in entry} for entry in entries],
            list(map(Findings.from_json, entries)),
        )

    def combine(self, later: Self) -> None:
        self.rows += later.rows
        self.contigs |= later.contigs
        self.table = min(self.table, later.table, key=lambda table: len(table.columns))  # one may be empty
        for total, findings in zip(self.findings, later.findings, strict=True):
            total.add(findings)

    def merged_tables(self, name: str) -> list[ResultTable]:
        return [replace(self.table, suffix=name)]

    def finish(self, output: RunOutput, shard: ShardNumber) -> dict[str, Any]:
        table, entries, warned = output.tables["result"], [], set()
        output.write("result", chain.from_iterable(rows(table) for rows in self.rows), self.contigs)
        for gene, total in zip(self.genes, self.findings, strict=True):
            entries.append(gene | total.to_json(mergeable=shard is not None))
            log_entry(entries[-1])
            for text in total.tally.warnings():
                if text not in warned:
                    log.warning(f"{gene['gene']}: {text}")
                warned.add(text)
        written = sum(total.written for total in self.findings)
        log.info(f"wrote {written:,} row{'s' * (written != 1)}")
        result = {"kind": table.kind, "compressed": table.compressed, "all_counts": "COUNTS" in table.columns}
        result |= output.files["result"] | {"contigs": list(self.contigs) if table.kind == "vcf" else []}
        return (entries[0] if len(entries) == 1 else {"genes": entries}) | {"result": result}

"""`cis` and `trans` share their prefix, their gene table's counts and warnings, and most of their summary."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.runner import Analysis, ShardNumber, is_whole
from mobs_cli.engine.self_check import Tally
from mobs_cli.engine.study import Study
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import GENES, PAIRS, SUFFIXES
from mobs_cli.io.results.summary import Shard, check_stamp, read_shard, summary_path
from mobs_cli.io.results.table import NO_TEXT, ResultTable, Row, as_written, escape
from mobs_cli.io.tables.cells import some
from mobs_cli.runtime.output import INDEXES, SET_ASIDE, STDOUT

log = logging.getLogger(__name__)

GENES_SUFFIX = GENES["cis"].suffix
TIED = "one value, such as 0, is tied in over a tenth of samples: plot any variance or shape effect"
"""The report finds the tied genes by this warning, up to its colon."""
DESCRIPTION = ("flags", "folder", "samples", "covariates")
"""These are the keys of `Study.description`, which summaries have from format 3 on."""


def part_prefixes(paths: Sequence[str]) -> list[str]:
    """Give the prefix of each part that `paths` name, whether by that prefix or by its files.

    A shell's `part*` gives all the files of a part. Only one file named twice is a repeated part.
    """
    named: Counter[tuple[str, str]] = Counter()
    for path in [path for path in paths if not path.endswith((SET_ASIDE, *INDEXES))] or paths:
        end = next((e for e in SUFFIXES if path.endswith(e) and not os.path.exists(path + GENES_SUFFIX)), "")
        named[path.removesuffix(end), end] += 1
    most: Counter[str] = Counter()
    for (prefix, _), count in named.items():
        most[prefix] = max(most[prefix], count)
    return list(most.elements())


def command_of(paths: Sequence[str]) -> str:
    """Say which command made the parts that `paths` name. The first readable summary decides."""
    for prefix in part_prefixes(paths):
        with suppress(MobsError, OSError):
            if (name := read_shard(prefix, summary_path(prefix)).summary["command_name"]) in GENES:
                return str(name)
    # Whichever merge gets them will say what is wrong with their summaries.
    return (
        "cis"
        if any(p.endswith(GENES_SUFFIX) or os.path.exists(p + GENES_SUFFIX) for p in paths)
        else "screen"
    )


class WarningRecord(logging.Handler):
    """It keeps the warnings that are logged until `stack` closes, for the summary."""

    def __init__(self, stack: ExitStack) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        package = logging.getLogger("mobs_cli")
        self._alone = not package.hasHandlers()
        package.addHandler(self)
        stack.callback(package.removeHandler, self)

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())
        if self._alone and logging.lastResort:  # Python shows a warning only if it finds no handler
            logging.lastResort.handle(record)


def flat_settings(settings: Any) -> dict[str, Any]:
    """Give a dataclass's fields, and those of the dataclasses inside it, by the names of their flags."""

    def flat(values: dict[str, Any]) -> Iterable[tuple[str, Any]]:
        for name, value in values.items():
            yield from flat(value) if isinstance(value, dict) else [(name, value)]

    return {name: value for name, value in flat(asdict(settings)) if name != "choose_components"}


def shared_settings(study: Study) -> dict[str, Any]:
    """Give the choices in which the shards of a run, and its attempts under --resume, must agree."""
    job = study.job
    return flat_settings(job.settings) | {
        "field": study.source.field,
        "dosage_tolerance": job.genotypes.dosage_tolerance,
        "soft_calls": job.genotypes.soft_calls,
        "strata": study.cohort.strata_name,
        "expression_pcs": job.cohort.expression_pcs,
    }


def input_digests(study: Study) -> dict[str, Any]:
    """Give what a merge compares of the shards' inputs."""
    cohort, genotypes = study.cohort, study.job.genotypes
    digests = {
        f"{role.replace(' ', '_')}_digest": stamp.fingerprint for role, stamp in study.stamps().items()
    }
    sizes = {"samples": len(cohort.samples), "covariates": len(cohort.covariate_names)}
    return sizes | digests | {"genotypes": genotypes.identity(genotypes.read_options())}


def grouped_warnings(genes_by_text: dict[str, list[str]], covariates: Sequence[str]) -> list[str]:
    """Give one line for each kind of warning on genes. Those that differ only in a covariate are one kind."""
    names = sorted({re.escape(name.partition("=")[0]) for name in covariates}, key=len, reverse=True)
    covariate = re.compile(rf"the covariate ({'|'.join(names)})(?=[ ,:]|$)")
    kinds: dict[tuple[str, ...], tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for text, genes in genes_by_text.items():
        before, *rest = covariate.split(text, maxsplit=1)
        kinds[before, *rest[1:]][0].extend(genes)
        kinds[before, *rest[1:]][1].extend(rest[:1])
    lines = []
    for parts, (genes, found) in kinds.items():
        genes = list(dict.fromkeys(genes))
        which = (
            f"one of {len(found)} covariates ({some(found, 2)})"
            if found[1:]
            else f"the covariate {some(found)}"
        )
        lines.append(f"in {len(genes):,} gene{'s' * (len(genes) > 1)} ({some(genes)}), {which.join(parts)}")
    return lines


@dataclass(kw_only=True)
class StudyAnalysis(Analysis):
    """It holds the results that every analysis of a whole study has."""

    run: dict[str, Any]
    rows: list[Row]
    """These are the gene table's. A cell DISTRIBUTIONS goes to the summary: see engine/distributions.py."""
    tally: Tally
    description: dict[str, Any]
    gene_warnings: dict[str, list[str]]
    """It lists the genes that each warning is of."""
    input_warnings: list[str]
    """These were logged while the inputs were read.

    The summary sorts them, as their order varies by shard.
    """
    stored: dict[str, ResultTable] = field(default_factory=dict)
    """It gives a stored shard's large tables with the columns that they have, as their lines are copied."""

    @classmethod
    def output(cls, name: str, inputs: Sequence[str | None]) -> RunOutput:
        prefix = name.removesuffix(GENES_SUFFIX).removesuffix(PAIRS.suffix)
        if prefix in (STDOUT, "") or prefix.endswith("/"):
            raise MobsError(
                f"-o {name}: `{cls.name}` writes several files: give the start of their names, "
                "such as out/study"
            )
        return RunOutput(prefix, summary_path(prefix), inputs, SUFFIXES)

    @classmethod
    def find_shards(cls, paths: Sequence[str]) -> list[Shard]:
        """Each shard's `path` is its gene table."""
        return [read_shard(prefix + GENES_SUFFIX, summary_path(prefix)) for prefix in part_prefixes(paths)]

    @classmethod
    def checked_path(cls, shard: Shard, table: ResultTable) -> str:
        """Give the path of one of a shard's files, if it is still the one that was finished."""
        path = shard.path.removesuffix(GENES_SUFFIX) + table.suffix
        check_stamp(path, shard.summary["files"][table.name])
        return path

    @classmethod
    def of_shard(cls, shard: Shard, tally: Tally, **more: Any) -> Self:
        """Take up what all stored studies have. `tally` needs only its histogram and contigs."""
        summary, genes = shard.summary, GENES[cls.name]
        counts = summary.get("variants", {"used": 0, "skipped": {}})  # format 1 counted none
        tally.used, tally.skipped = counts["used"], Counter(counts["skipped"])
        tally.relatives = summary.get("relatives", tally.relatives)
        tally.linkage_blocks = summary.get("linkage_blocks", 0.0)
        tally.one_cross = summary.get("one_cross")
        rows, distributions = (
            genes.read_rows(cls.checked_path(shard, genes)),
            summary.get("distributions", {}),
        )
        return cls(
            run=summary["run"],
            rows=[row | {"DISTRIBUTIONS": distributions.get(escape(row["GENE"]))} for row in rows],
            tally=tally,
            description={key: summary[key] for key in DESCRIPTION if key in summary},
            gene_warnings=summary.get("gene_warnings", {}),
            input_warnings=summary.get("warnings", [])[: summary.get("input_warnings", 0)],
            **more,
        )

    def combine(self, later: Self) -> None:
        self.tally.add(later.tally)
        self.input_warnings = sorted({*self.input_warnings, *later.input_warnings})
        for text, genes in later.gene_warnings.items():
            self.gene_warnings[text] = list(dict.fromkeys([*self.gene_warnings.get(text, ()), *genes]))

    def egenes(self) -> list[Row]:
        """List the rows whose Q_VALUE, as written, is within the false discovery rate."""
        return [row for row in self.rows if as_written(row.get("Q_VALUE", 1.0)) <= self.fdr]

    @property
    def fdr(self) -> float:
        return self.run.get("fdr", 0.05)  # older releases had no --fdr

    def finish_study(self, output: RunOutput, shard: ShardNumber, warnings: Sequence[str]) -> dict[str, Any]:
        """Write the gene table, log all warnings with these last, and give the summary's common entries."""
        output.write_rows("genes", self.rows)
        skipped = defaultdict(list)
        for row in self.rows:
            if (reason := row.get("SKIPPED", NO_TEXT)) != NO_TEXT:
                skipped[reason].append(row["GENE"])
        lines = grouped_warnings(self.gene_warnings, self.description.get("covariates", {}).get("used", ()))
        lines += [
            f"{len(names):,} of {len(self.rows):,} genes skipped ({reason}): {some(names)}"
            for reason, names in skipped.items()
            if is_whole(shard) or reason != "no_variants" or self.name == "cis"  # another shard may have some
        ]
        if unused := self.tally.entry()["skipped"]:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in unused.items())
            log.info(f"{self.tally.used:,} variants used, and {sum(unused.values()):,} skipped: {reasons}")
        for line in (*lines, *warnings):
            log.warning(line)
        genes: dict[str, Any] = {
            "tested": len(self.rows) - sum(map(len, skipped.values())),
            "skipped": {reason: len(names) for reason, names in skipped.items()},
        }
        if is_whole(shard):
            kinds = Counter(row["KIND"] for row in self.egenes())
            genes |= {"fdr": self.fdr, "egenes": kinds.total(), "kinds": dict(kinds.most_common())}
        entries = {"genes": genes, "variants": self.tally.entry(), "files": output.files} | self.description
        entries |= {
            "warnings": [*sorted(self.input_warnings), *lines, *warnings],
            "relatives": self.tally.relatives,
        }
        if shard:
            entries |= {
                "input_warnings": len(self.input_warnings),
                "linkage_blocks": self.tally.linkage_blocks,
                "one_cross": self.tally.one_cross,
            }
        distributions = {
            escape(row["GENE"]): row["DISTRIBUTIONS"]
            for row in self.rows
            if row.get("DISTRIBUTIONS")
            and (
                not is_whole(shard)
                or any(as_written(row.get(q, 1.0)) <= self.fdr for q in ("Q_VALUE", "Q_SHAPE"))
            )
        }
        return entries | {"gene_warnings": self.gene_warnings, "distributions": distributions}

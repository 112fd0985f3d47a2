"""A study is a run's inputs, aligned: its genes with their values, its cohort, and its open genotypes."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import CohortFiles, load_cohort, pcs_transform, report_redundant
from mobs_cli.engine.genotypes import GenotypeInput
from mobs_cli.engine.runner import Job
from mobs_cli.engine.targets import Target, choose_targets, genome_order
from mobs_cli.errors import MobsError
from mobs_cli.flags import Flags, from_flags
from mobs_cli.io.genotypes.contigs import ContigKey, contig_matcher
from mobs_cli.io.genotypes.source import ReadOptions, Source
from mobs_cli.io.tables.expression import Expression, Gene, open_expression
from mobs_cli.io.tables.frames import as_path
from mobs_cli.io.tables.positions import chosen_genes
from mobs_cli.io.tables.samples import read_groups, read_names
from mobs_cli.runtime.checkpoint import InputStamp, fingerprint
from mobs_cli.runtime.output import input_name

log = logging.getLogger(__name__)

PANEL_GENES = 64
IN_MEMORY = "<in memory>"
"""A summary's `flags` has this in the place of a DataFrame or an array."""
FILE_FLAGS = (
    *("expression", "paths", "covariates", "size_factors", "samples", "sample_map", "kinship", "strata"),
    *("genes", "positions", "groups", "regions_file", "variant_positions", "oxford_samples"),
)


def _storable(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_storable(one) for one in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else as_path(value) or IN_MEMORY


@dataclass(frozen=True, kw_only=True)
class StudyJob(Job):
    """It names a study's inputs. Each is a path or, from Python, a table in memory."""

    expression: Any
    genotypes: GenotypeInput
    cohort: CohortFiles = field(default_factory=CohortFiles)
    genes: Any = None
    gene: tuple[str, ...] = ()
    positions: Any = None
    groups: Any = None
    flags: Flags = field(default_factory=dict)
    """They are kept in the summary, so that other commands can open the study again."""

    cohort_by_chosen_genes: ClassVar[bool] = True
    """It says whether a sample leaves if the chosen genes have no value for it, or only if no gene has."""

    @classmethod
    def of(cls, flags: Flags, **given: Any) -> Self:
        """Make the job from the shell's flags or Python's keywords. `paths` are the genotypes."""
        transform = pcs_transform(flags.get("family", "gaussian"), flags["transform"])
        running = {one.name for one in fields(Job)} | {"chunk_size"}
        stored = {name: _storable(flags[name]) for name in sorted(flags) if name not in running}
        # A script's empty variable means no file.
        empty = {
            name: None for name in FILE_FLAGS[2:] if isinstance(flags.get(name), str) and not flags[name]
        }
        return from_flags(cls, {**flags, **empty, "pcs_transform": transform}, flags=stored, **given)

    @classmethod
    def of_summary(cls, summary: dict[str, Any], path: str, **changes: Any) -> Self:
        """Make a finished run's job again, with some flags changed. `path` is the summary's, for messages."""
        if "flags" not in summary:
            raise MobsError(
                f"{path}: an earlier release wrote it, and kept no flags: give the inputs and flags"
            )

        def found(name: str, value: Any) -> Any:
            if isinstance(value, list):
                return tuple(found(name, one) for one in value)
            if name not in FILE_FLAGS or not isinstance(value, str):
                return value
            if value in (IN_MEMORY, "-") or value.startswith("/dev/fd/"):
                raise MobsError(
                    f"{path}: its run read a pipe or a table in memory: give the inputs and flags"
                )
            there = os.path.join(summary["folder"], value)
            return there if os.path.exists(there) else value  # the study may have moved with its inputs

        kept = {name: found(name, value) for name, value in summary["flags"].items() if name not in changes}
        return cls.of(kept | changes)

    def name(self, what: str) -> str | None:
        """Say what messages call one of the inputs, or give None if it is absent."""
        source = getattr(self, what)
        return None if source is None else input_name(as_path(source) or what)

    def files(self) -> list[str | None]:
        paths = map(as_path, (self.expression, self.genes, self.positions, self.groups))
        return [*super().files(), *paths, *self.cohort.files(), *self.genotypes.files()]

    def asked_genes(self, genes: Sequence[Gene]) -> list[str]:
        """Name those of the table's `genes` that are to be tested, or none for all of them."""
        listed = () if self.genes is None else read_names(self.genes, self.cohort.table_options)
        return [*self.gene, *listed]

    def share(self, targets: int) -> slice:
        """Say which of so many targets this shard tests."""
        return slice(0, targets)

    def read_options(self, targets: Sequence[Target], samples: int) -> ReadOptions:
        """Say how to read the genotypes for this shard's targets."""
        return self.genotypes.read_options()

    def without_positions(self, of_genes: bool) -> str | None:
        """End the refusal of genes or variants without positions, or give None if none are needed."""
        return ""


@dataclass(frozen=True)
class Study:
    job: Any
    """It is the `StudyJob` that was opened."""
    everything: list[Target]
    """These are the targets of all shards, without values."""
    targets: list[Target]
    """These are this shard's, with values for the cohort's samples, in the order of the output."""
    panel: list[Gene]
    """These genes, with values, lie evenly along the genome, so that few are near any one variant."""
    given: Cohort
    """It is the `cohort` before its redundant covariates were dropped."""
    cohort: Cohort
    source: Source
    key: ContigKey
    values_digest: str
    dropped: dict[str, list[str]]
    """It names the expression's samples that were left out, by reason."""

    def stamps(self) -> dict[str, InputStamp]:
        """Identify each table by the values that were read from it, for --resume and `merge`.

        They are in the order of cause and effect, so that a refusal names the file that was changed: other
        values make other expression PCs among the covariates.
        """
        job, cohort, table = self.job, self.cohort, str(self.job.name("expression"))
        layout = [
            (genome_order(target), [(g.id, g.start, g.end, g.strand) for g in target.phenotypes])
            for target in self.everything
        ]
        genes = job.name("groups") or job.name("genes") or job.name("positions")
        found: dict[str, tuple[Any, ...]] = {
            "samples": (job.cohort.name("samples") or job.cohort.name("sample_map"), cohort.samples),
            "genes": (genes, layout),
            "expression": (table, self.values_digest),
            "covariates": (job.cohort.name("covariates"), cohort.covariates, cohort.strata),
            "size factors": (job.cohort.name("size_factors"), cohort.size_factors),
            "kinship": (job.cohort.name("kinship") or "--kinship", cohort.kinship and cohort.kinship.matrix),
        }
        return {role: InputStamp(name or table, fingerprint(*read)) for role, (name, *read) in found.items()}

    def description(self) -> dict[str, Any]:
        """Give the summary's entries on what went in."""
        kept = self.cohort.covariate_names
        return {
            "flags": dict(self.job.flags),
            "folder": os.getcwd(),
            "samples": {
                "used": len(self.cohort.samples),
                "genotyped": len(self.source.samples),
                "dropped": self.dropped,
            },
            "covariates": {"used": kept, "dropped": [n for n in self.given.covariate_names if n not in kept]},
        }


def _read_values(
    job: StudyJob, expression: Expression, chosen: set[str], wanted: set[str]
) -> tuple[dict[str, np.ndarray], str, np.ndarray | None]:
    """Read the `wanted` genes' values. Also digest all the `chosen`, and mark the samples that have any."""
    values, digests, measured = {}, {}, np.zeros(len(expression.samples), bool)
    for gene in expression.genes(chosen):
        digests[gene.id] = fingerprint(gene.values)
        measured |= ~np.isnan(gene.values)
        if gene.id in wanted:
            values[gene.id] = gene.values
    if not (job.cohort_by_chosen_genes or measured.all()):
        for gene in expression.genes():
            if (measured := measured | ~np.isnan(gene.values)).all():
                break
    digest = fingerprint(list(expression.samples), sorted(digests.items()))
    return values, digest, measured if measured.any() else None


@contextmanager
def open_study(job: StudyJob) -> Iterator[Study]:
    """Read and align a job's tables, and keep its genotypes open."""
    options, name = job.cohort.table_options, job.genotypes.name
    groups = read_groups(job.groups, options) if job.groups is not None else None
    with ExitStack() as stack:
        with open_expression(job.expression, options) as expression:
            genes = chosen_genes(expression, (), job.positions, options)
            typed = job.asked_genes(genes)
            everything = choose_targets(genes, typed, expression.name, groups, str(job.name("groups")))
            other_cure = job.without_positions(of_genes=True)
            if other_cure is not None and everything[0].chrom is None:
                table = job.name("positions") or expression.name
                raise MobsError(
                    f"{table}: no gene has a position: give a BED or --positions FILE{other_cure}"
                )
            targets = everything[job.share(len(everything))]
            evenly = np.unique(np.linspace(0, len(everything) - 1, PANEL_GENES).round().astype(int))
            panel = [everything[place].phenotypes[0] for place in evenly]

            # With contigs, even just this placeholder, a table of genotypes is held to calls of 0, 1 and 2.
            contigs = tuple(dict.fromkeys(gene.chrom for gene in genes if gene.chrom)) or (".",)
            read = replace(job.read_options(targets, len(expression.samples)), gene_contigs=contigs)
            source = stack.enter_context(closing(job.genotypes.open(read)))
            if (other_cure := job.without_positions(of_genes=False)) is not None and not source.has_positions:
                raise MobsError(
                    f"{name}: its variants have no positions: give --variant-positions FILE{other_cure}"
                )

            chosen, wanted = (
                {g.id for one in some for g in one.phenotypes} for some in (everything, targets)
            )
            values, digest, measured = _read_values(job, expression, chosen, wanted | {g.id for g in panel})
            owner, dropped = as_path(job.expression) or expression.name, dict[str, list[str]]()
            given, places = load_cohort(
                expression.samples, owner, job.cohort, (source.samples, name), expression, measured, dropped
            )
        for gene_id, row in values.items():
            values[gene_id] = row[places]
        cohort = given.without_redundant_covariates()
        report_redundant(given, cohort)
        source.select(cohort.samples)
        log.info(
            f"{len(targets):,} {'group' if groups else 'gene'}{'s' * (len(targets) != 1)}: "
            f"{len(cohort.samples):,} samples, {len(cohort.covariate_names)} covariates, "
            f"{source.field} calls from {name}, {job.threads} thread{'s' * (job.threads > 1)}"
        )
        targets = [target.with_values(values) for target in targets]
        panel = [replace(gene, values=values[gene.id]) for gene in panel]
        values.clear()  # the study alone holds them now, and may let them go
        key = contig_matcher(source.contigs, contigs)
        yield Study(job, everything, targets, panel, given, cohort, source, key, digest, dropped)

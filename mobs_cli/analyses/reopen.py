"""Open one gene of a finished study again, with the inputs and settings that the study had."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.scan import tested_gene
from mobs_cli.analyses.cis.window_scan import WindowScan
from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.engine.response import Response, prepare_response
from mobs_cli.engine.results import GeneTable
from mobs_cli.engine.study import Study, open_study
from mobs_cli.engine.study_analysis import input_digests
from mobs_cli.errors import MobsError
from mobs_cli.io.results.summary import summary_path
from mobs_cli.io.results.table import NO_TEXT, escape
from mobs_cli.io.tables.expression import Gene
from mobs_cli.io.tables.genes import select_genes


def study_job(study: GeneTable, gene: str) -> Any:
    """Make a study's job again. That of `cis` keeps only `gene`, as its genes don't depend on each other."""
    kind = CisJob if study.summary["command_name"] == "cis" else TransJob
    job = study.job or kind.of_summary(study.summary, summary_path(study.name))
    return replace(job, gene=(gene,), genes=None) if kind is CisJob else job


def stored_row(study: GeneTable, gene: str, p_values: Mapping[str, float]) -> pd.Series:
    """Return a gene's row, unless it differs from the `p_values` that were just found, by column."""
    if escape(gene) not in study.index:
        raise MobsError(f"{study.name}: it lacks {gene}: choose one of its genes, or give a run that has it")
    row = study.loc[escape(gene)]
    if row.SKIPPED != NO_TEXT:
        raise MobsError(f"{study.name}: {gene} was not tested ({row.SKIPPED}): choose another gene")
    for column, here in p_values.items():
        if not (math.isnan(there := row.get(column, math.nan)) or math.isclose(there, here, rel_tol=0.01)):
            raise MobsError(
                f"{study.name}: {gene} has {column} {there:.3g} there, but {here:.3g} here: give the same "
                "inputs and flags as that run, or run it again if its inputs or mobs have changed"
            )
    return row


@contextmanager
def reopened_trait(study: GeneTable, gene: str) -> Iterator[tuple[Study, Gene]]:
    """Open the inputs of a `trans` study, unless they have changed, and find one gene that it tested."""
    with open_study(study_job(study, gene)) as opened:
        run = study.summary["run"]
        if changed := [name for name, digest in input_digests(opened).items() if digest != run[name]]:
            what = changed[0].removesuffix("_digest").replace("_", " ")
            raise MobsError(f"{study.name}: its {what} changed after the run: run it again")
        chosen, *_ = select_genes([t.phenotypes[0] for t in opened.targets], [gene], study.name)
        stored_row(study, chosen.id, {})
        yield opened, chosen


@dataclass(frozen=True)
class ReopenedGene:
    """Hold one gene as its study prepared it."""

    job: Any
    response: Response
    kappa: np.ndarray
    row: pd.Series
    """It is the gene's row of the study."""

    @property
    def lead(self) -> str:
        """Name the lead as `find_variants` takes it."""
        row = self.row
        return row.ID if NO_TEXT in (row.CHROM, row.REF) else f"{row.CHROM}:{row.POS:.0f}:{row.REF}:{row.ALT}"


def reopen_gene(study: GeneTable, gene: str) -> ReopenedGene:
    """Prepare a gene again, unless the inputs have changed. A group gives the member named, or its best."""
    job = study_job(study, gene)
    if isinstance(job, CisJob):
        target, tested = tested_gene(job)
        row = stored_row(study, target.id, {"P_GENE": tested.p_gene})
        names = [member.response.gene for member in tested.members]
        at = names.index(gene if gene in names else tested.gene.id)
        scan = WindowScan(tested.members[at], tested.variants, tested.mobs_factors[at])
        response, kappa = scan.model.response, scan.kappa
    else:
        with reopened_trait(study, gene) as (opened, chosen):
            row, settings = stored_row(study, chosen.id, {}), job.settings
        response = prepare_response(
            chosen.id, chosen.values, opened.cohort, transform=settings.transform, seed=settings.fit.seed
        )
        kappa = np.array(settings.kappa)
    return ReopenedGene(job, response, kappa, row)

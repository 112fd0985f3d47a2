"""`mobs fit-baseline` samples the mixture model of one response, and saves the draws."""

import logging
from dataclasses import dataclass, field

import numpy as np

from mobs_cli.engine.baseline.fit import FitSettings, fit_response
from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.cohort_files import (
    CohortFiles,
    condition_on,
    load_cohort,
    report_redundant,
    with_kinship,
)
from mobs_cli.engine.genotypes import GenotypeInput
from mobs_cli.engine.measurements import ResponseForm, open_measurements
from mobs_cli.engine.response import Response, UnusableResponse
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import samples_left_out
from mobs_cli.runtime.output import Outputs
from mobs_cli.stats.settings import DEFAULT_SEED

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitJob:
    expression: str
    gene: tuple[str, ...] = ()
    cohort: CohortFiles = field(default_factory=CohortFiles)
    family: str = "gaussian"
    transform: str = "none"
    condition: tuple[str, ...] = ()
    genotypes: GenotypeInput | None = None
    """It says where the variants of `condition` are."""
    config: str | None = None
    form: ResponseForm = field(default_factory=ResponseForm)

    def files(self) -> list[str | None]:
        genotypes = self.genotypes.files() if self.genotypes else []
        return [self.expression, *self.cohort.files(), *genotypes, self.config]


def load_response(job: FitJob, seed: int = DEFAULT_SEED) -> Response:
    files = job.cohort
    with open_measurements(job.expression, job.gene, job.family, job.form, files) as (measured, table):
        samples = measured.samples
        # The kinship waits until the samples are final: it needs no others, and is decomposed only once.
        cohort, places = load_cohort(samples, job.expression, files, expression=table, add_kinship=False)
    if job.genotypes:
        cohort, places = condition_on(cohort, places, job.expression, job.genotypes, job.condition)
    present = measured.present[places]
    if absent := [cohort.samples[row] for row in np.flatnonzero(~present)]:
        log.warning(samples_left_out(absent, "no expression value"))
    cohort, places = cohort.take(np.flatnonzero(present)), places[present]
    cohort = with_kinship(cohort, samples, places, files)
    try:
        response = measured.response(places, cohort, job.family, job.transform, seed)
    except UnusableResponse as error:
        raise MobsError(f"{job.expression}: {error}") from error
    report_redundant(cohort, response.cohort)
    return response


def _report(baseline: Baseline) -> None:
    found, covariates = baseline.diagnostics, len(baseline.response.cohort.covariate_names)
    mixing = "chains too short to judge mixing"
    if found["rhat"] is not None:
        mixing = f"R-hat {found['rhat']:.2f}, effective sample size {found['ess']:.0f}"
    log.info(
        f"{baseline.gene}: {len(baseline.samples):,} samples, {covariates} covariates, "
        f"{len(baseline.draws):,} draws from {found['chains']} chains; {mixing}"
    )
    for warning in found["warnings"]:
        log.warning(f"{baseline.gene}: {warning}")


def fit_files(job: FitJob, settings: FitSettings, output: str) -> None:
    with Outputs(job.files()) as outputs:
        file = outputs.open(output)
        baseline = fit_response(load_response(job, settings.seed), settings)
        file.write(baseline.to_bytes())
    _report(baseline)

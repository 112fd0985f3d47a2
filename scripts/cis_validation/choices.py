"""The measurements behind two defaults: kappa from each window, and the short schedule."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cis_validation.study import DEFAULTS, Study, shuffled
from mobs_cli.baseline.fit import FitSettings, fit_response, gene_rng
from mobs_cli.cis.gene import analyse_gene
from mobs_cli.data.response import prepare_response
from mobs_cli.data.variants import select_variants
from mobs_cli.formats.tables.expression import Gene
from mobs_cli.model.settings import Schedule
from mobs_cli.screen.passes import scan_variants

KAPPA_GENES, SCHEDULE_GENES = 60, 12
SHORTER = Schedule(chains=16, draws=64, burn_in=50, thin=5)


def _smallest_p_null(
    study: Study, gene: Gene, transform: str, kappa: np.ndarray | None
) -> tuple[np.ndarray, list[float]]:
    """The real window's kappa times its variants, and the smallest P_NULL in it and in a permuted copy."""
    baseline = fit_response(
        prepare_response(gene.id, gene.values, study.cohort, transform=transform), DEFAULTS.fit
    )
    window, weighted, smallest = study.window(gene), [], []
    for calls in (window.calls, shuffled(window, gene_rng(0, gene.id)).calls):
        (rows,), prior = scan_variants(baseline, [select_variants(calls, DEFAULTS.filters)], kappa)
        weighted.append(prior.kappa * len(calls))
        smallest.append(rows.probabilities[0].min())
    return weighted[0], smallest


def _kappa_rows(study: Study, transform: str) -> list[dict[str, object]]:
    genes = study.spread(KAPPA_GENES)
    own = list(study.map(lambda gene: _smallest_p_null(study, gene, transform, None), genes))
    total = np.sum([weighted for weighted, _ in own], axis=0)
    mean = total / total.sum()
    pooled = list(study.map(lambda gene: _smallest_p_null(study, gene, transform, mean), genes))
    rows = []
    for name, results in (("per gene", own), (f"pooled, kappa0 {mean[0]:.2f}", pooled)):
        real, permuted = np.array([smallest for _, smallest in results]).T
        row = {"transform": transform, "kappa": name, "genes": len(genes)}
        for level in (0.05, 0.5):
            row |= {f"real < {level}": np.sum(real < level), f"permuted < {level}": np.sum(permuted < level)}
        rows.append(row | {"ROC area": np.mean(real[:, None] < permuted)})
    return rows


def kappa(study: Study, out: Path) -> pd.DataFrame:
    """Genes whose smallest P_NULL is under a level, as they are and permuted."""
    return pd.DataFrame(
        [row for transform in ("rank-normal", "none") for row in _kappa_rows(study, transform)]
    )


def _top_scores(study: Study, gene: Gene, transform: str, schedules: list[Schedule]) -> np.ndarray:
    """For each schedule after the first: seconds, and the errors in the best LOG10_BF and in log10 P_GENE."""
    found = []
    for seed, schedule in enumerate(schedules):
        settings = replace(DEFAULTS, fit=FitSettings(schedule=schedule, seed=seed), transform=transform)
        start = time.process_time()
        result = analyse_gene(gene, study.cohort, study.window(gene), settings)
        found.append(
            (time.process_time() - start, result.rows.log10_bf.max(), np.log10(max(result.row.p_gene, 1e-4)))
        )
    return np.array(found[1:]) - [0, *found[0][1:]]


def schedule(study: Study, out: Path) -> pd.DataFrame:
    """Root mean square differences from a run with `fit-baseline`'s schedule and another seed."""
    choices = {"fit-baseline's": Schedule(), "cis's": DEFAULTS.fit.schedule, "shorter": SHORTER}
    schedules = [SHORTER] * 4 if study.tiny else [Schedule(), *choices.values()]
    cases = [
        (gene, transform) for transform in ("rank-normal", "none") for gene in study.spread(SCHEDULE_GENES)
    ]
    found = np.array(list(study.map(lambda case: _top_scores(study, *case, schedules), cases)))
    rows = []
    for transform, part in zip(("rank-normal", "none"), np.split(found, 2), strict=True):
        for name, (seconds, log10_bf, log10_p) in zip(
            choices, np.sqrt(np.mean(part**2, axis=0)), strict=True
        ):
            errors = {"best LOG10_BF": log10_bf, "log10 P_GENE, down to -4": log10_p}
            rows.append({"transform": transform, "schedule": name, "CPU seconds a gene": seconds} | errors)
    return pd.DataFrame(rows)

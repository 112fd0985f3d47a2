"""Fitting and screening arrays that are already in memory, for notebooks."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mobs_cli.analyses.screen.findings import Findings
from mobs_cli.analyses.screen.passes import scan_variants
from mobs_cli.engine.arrays import array_cohort, axis_names, by_sample
from mobs_cli.engine.baseline.fit import FitSettings, fit_response
from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.measurements import ResponseForm, as_frame, has_types, long_table, mixed_columns
from mobs_cli.engine.predictor_arrays import array_chunk
from mobs_cli.engine.response import prepare_response
from mobs_cli.engine.self_check import inflation
from mobs_cli.engine.variants import select_chunk
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.io.results.variants import VALUE_COLUMNS
from mobs_cli.keywords import check_keywords
from mobs_cli.stats.settings import DEFAULT_SEED, Filters, Hyperparameters, Schedule, checked_kappa

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


def fit_baseline(
    y: ArrayLike,
    *,
    samples: Sequence[str] | None = None,
    covariates: ArrayLike | None = None,
    transform: str = "none",
    family: str = "gaussian",
    size_factors: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    kinship: ArrayLike | None = None,
    types: Mapping[str, str] | None = None,
    object: str | None = None,
    coordinates: int | None = None,
    gene: str = "response",
    seed: int = DEFAULT_SEED,
    **settings: Any,
) -> Baseline:
    """Sample the mixture model of a response.

    `y` has one value per sample, or one column per gene for a multivariate response. Samples with a NaN
    in `y` or `covariates` (samples x columns) are left out. `samples` names them, as does a pandas index.
    `strata` has a label for each sample, and `kinship` is their square relationship matrix.
    With `family="mixed"`, `y` may be a DataFrame with text, and `types` gives columns' types by name.
    With `object`, `y` is a long table whose first column names the samples.
    `settings` are `fit-baseline`'s flags with underscores: components, mu0, q, a, b, alpha, tau_mu,
    tau_sigma, tau_omega, chains, draws, burn_in and thin.
    """
    form = ResponseForm(types or {}, object, coordinates)
    form.check(family)
    objects = long_table(y, gene, form) if object else None
    if objects:
        if samples is not None:
            raise MobsError("a long table names its own samples: drop samples=")
        samples = objects.samples
    elif has_types(family):
        y = as_frame(y)
    names = [str(name) for name in samples] if samples is not None else axis_names(getattr(y, "index", None))
    named = names is not None
    names = names or [str(row) for row in range(len(np.atleast_1d(y)))]
    cohort, complete = array_cohort(names, named, covariates, size_factors, strata, kinship)
    check_keywords(
        fit_baseline, settings, [field.name for kind in (Hyperparameters, Schedule) for field in fields(kind)]
    )
    schedule = Schedule(**{f.name: settings.pop(f.name) for f in fields(Schedule) if f.name in settings})
    if measured := objects or (mixed_columns(y, names, form) if has_types(family) else None):
        rows = np.flatnonzero(measured.present[complete])
        response = measured.response(complete[rows], cohort.take(rows), family, transform, seed)
        response = response if gene == "response" else replace(response, gene=gene)
    else:
        values = by_sample("y", y, names, named=False)
        response = prepare_response(gene, values[complete], cohort, family, transform, seed)
    fit = FitSettings(Hyperparameters(**settings), schedule, seed, "components" not in settings)
    baseline = fit_response(response, fit)
    for warning in baseline.diagnostics["warnings"]:
        log.warning(f"{baseline.gene}: {warning}")
    return baseline


def screen(
    baseline: Baseline,
    predictors: ArrayLike,
    *,
    samples: Sequence[str] | None = None,
    kappa: Sequence[float] | None = None,
    exact: bool = False,
    knots: int | None = None,
    soft_calls: bool = False,
    max_missing: float = Filters.max_missing,
    min_maf: float = Filters.min_maf,
    min_mac: int = Filters.min_mac,
    **unknown: Any,
) -> "pd.DataFrame":
    """Screen a predictors x samples array of levels 0, 1, 2... (negative or NaN where missing).

    With `knots`, rows of measurements are continuous predictors. With `soft_calls`, the array holds dosages,
    or on a third axis the probabilities of 0, 1 and 2 copies.

    Columns are matched to the baseline by `samples`, or by a DataFrame's column names; without names they
    must be `baseline.samples`, in order. The result has `mobs screen`'s columns from N0 on, indexed by
    row number or by the DataFrame's index. Skipped predictors have no row. `attrs` holds `kappa`, the
    `skipped` counts and the `inflation` factor.
    """
    import pandas as pd

    check_keywords(screen, unknown)
    array = np.asarray(predictors)
    names = (
        [str(name) for name in samples]
        if samples is not None
        else axis_names(getattr(predictors, "columns", None))
    )
    names = baseline.samples if names is None else names
    place = {name: column for column, name in enumerate(names)}
    if array.ndim not in (2, 3) or array.shape[1] != len(names) or len(place) < len(names):
        raise MobsError(
            f"predictors have shape {array.shape}: give a row for each predictor and a column for each of "
            f"{len(place)} distinct samples, or name the columns with samples="
        )
    shared = [name for name in baseline.samples if name in place]
    if not shared:
        raise MobsError(
            f"no sample is shared: the baseline has {baseline.samples[0]}, the predictors {names[0]}"
        )
    columns = [place[name] for name in shared]
    step = ReadOptions(soft_calls=soft_calls, continuous=bool(knots)).chunk_rows(len(shared))
    blocks = (array[start : start + step, columns] for start in range(0, len(array) or 1, step))
    fixed = None if kappa is None else np.array(checked_kappa(kappa))
    filters = Filters(max_missing, min_maf, min_mac)
    selected = [select_chunk(array_chunk(block, knots, soft_calls), filters, knots=knots) for block in blocks]
    parts, prior = scan_variants(baseline.restrict(shared), selected, fixed, exact)
    findings = Findings()
    for variants, rows in zip(selected, parts, strict=True):
        findings.add(Findings.of(b"", variants, rows, np.ones(len(rows.draws), bool)))
    for warning in findings.warnings(shared, baseline.response.cohort.kinship is not None):
        log.warning(f"{baseline.gene}: {warning}")
    values = zip(
        *([column[rows.index[rows.index >= 0]] for column in rows.columns()] for rows in parts), strict=True
    )
    used = np.flatnonzero(np.concatenate([rows.index for rows in parts]) >= 0)
    frame = pd.DataFrame(
        dict(zip(list(VALUE_COLUMNS)[1:], map(np.concatenate, values), strict=True)),
        index=predictors.index[used] if isinstance(predictors, pd.DataFrame) else used,
    )
    frame.attrs = {
        "kappa": prior.kappa.tolist(),
        "skipped": dict(findings.skipped),
        "inflation": inflation(findings.p_linear),
    }
    return frame

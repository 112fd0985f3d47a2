"""One response is fitted and screened here, from arrays that are already in memory."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mobs_cli.analyses.screen.findings import Findings
from mobs_cli.analyses.screen.scan import scan_variants
from mobs_cli.engine.baseline.fit import FitSettings, fit_response
from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.cohort_files import CohortFiles, load_cohort
from mobs_cli.engine.measurements import ResponseForm, as_frame, has_types, long_table, mixed_columns
from mobs_cli.engine.predictor_arrays import array_chunk
from mobs_cli.engine.response import prepare_response
from mobs_cli.engine.self_check import inflation
from mobs_cli.engine.variants import select_chunk
from mobs_cli.errors import MobsError
from mobs_cli.flags import check_keywords
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.io.results.pairs import columns_frame
from mobs_cli.io.tables.frames import NumberedSamples, axis_names
from mobs_cli.stats.settings import (
    DEFAULT_SEED,
    SCREEN_TESTS,
    Filters,
    Hyperparameters,
    Schedule,
    checked_kappa,
)

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


def _numbers(y: ArrayLike, samples: int) -> np.ndarray:
    try:
        array = np.asarray(y, np.float64)
    except (TypeError, ValueError) as error:
        raise MobsError(f"y must be numbers ({error}): encode categories as 0/1 columns") from error
    if array.ndim not in (1, 2) or len(array) != samples:
        raise MobsError(f"y has shape {array.shape}: it needs a row for each of {samples} samples")
    return array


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
    names = names or NumberedSamples(len(np.atleast_1d(y)))
    files = CohortFiles(covariates=covariates, size_factors=size_factors, strata=strata, kinship=kinship)
    cohort, complete = load_cohort(names, "y", files)
    check_keywords(
        fit_baseline, settings, [field.name for kind in (Hyperparameters, Schedule) for field in fields(kind)]
    )
    schedule = Schedule(**{f.name: settings.pop(f.name) for f in fields(Schedule) if f.name in settings})
    if measured := objects or (mixed_columns(y, names, form) if has_types(family) else None):
        rows = np.flatnonzero(measured.present[complete])
        response = measured.response(complete[rows], cohort.take(rows), family, transform, seed)
        response = response if gene == "response" else replace(response, gene=gene)
    else:
        values = _numbers(y, len(names))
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
    tests: str = SCREEN_TESTS[0],
    knots: int | None = None,
    soft_calls: bool = False,
    max_missing: float = Filters.max_missing,
    min_maf: float = Filters.min_maf,
    min_mac: int = Filters.min_mac,
    **unknown: Any,
) -> "pd.DataFrame":
    """Screen a predictors x samples array of levels 0, 1, 2... (negative or NaN where missing).

    With `knots`, rows of measurements are continuous predictors. With `soft_calls`, the array holds dosages,
    or on a third axis the probabilities of 0, 1 and 2 copies. `tests="all"` also tests plainly null rows.

    Columns are matched to the baseline by `samples`, or by a DataFrame's column names; without names they
    must be `baseline.samples`, in order. The result has `mobs screen`'s columns from N0 on, indexed by
    row number or by the DataFrame's index. Skipped predictors have no row. `attrs` holds `kappa`, the
    `skipped` counts and the `inflation` factor.
    """
    import pandas as pd

    check_keywords(screen, unknown)
    if tests not in SCREEN_TESTS:
        raise MobsError(f"unknown tests {tests!r}: choose from {', '.join(SCREEN_TESTS)}")
    array = np.asarray(predictors)
    names = (
        [str(name) for name in samples]
        if samples is not None
        else axis_names(getattr(predictors, "columns", None))
    )
    names = baseline.samples if names is None else names
    in_order = names == baseline.samples  # which may repeat a donor
    place = {name: column for column, name in enumerate(names)}
    if array.ndim not in (2, 3) or array.shape[1] != len(names) or (len(place) < len(names) and not in_order):
        raise MobsError(
            f"predictors have shape {array.shape}: give a row for each predictor and a column for each of "
            f"{len(place)} distinct samples, or name the columns with samples="
        )
    shared = [name for name in baseline.samples if name in place]
    if not shared:
        raise MobsError(
            f"no sample is shared: the baseline has {baseline.samples[0]}, the predictors {names[0]}"
        )
    columns = list(range(len(names))) if in_order else [place[name] for name in shared]
    step = ReadOptions(soft_calls=soft_calls, continuous=bool(knots)).chunk_rows(len(shared))
    blocks = (array[start : start + step, columns] for start in range(0, len(array) or 1, step))
    fixed = None if kappa is None else np.array(checked_kappa(kappa))
    filters = Filters(max_missing, min_maf, min_mac)
    selected = [select_chunk(array_chunk(block, knots, soft_calls), filters, knots=knots) for block in blocks]
    parts, prior = scan_variants(baseline := baseline.restrict(shared), selected, fixed, exact, tests)
    findings = Findings()
    for variants, rows in zip(selected, parts, strict=True):
        findings.add(Findings.of(b"", variants, rows, np.ones(len(rows.draws), bool)))
    findings.tally.check_genotypes(baseline.response.cohort)
    for warning in findings.tally.warnings():
        log.warning(f"{baseline.gene}: {warning}")
    used = np.flatnonzero(np.concatenate([rows.index for rows in parts]) >= 0)
    frame = columns_frame([rows.by_site() for rows in parts])
    frame.index = predictors.index[used] if isinstance(predictors, pd.DataFrame) else used
    frame.attrs = {
        "kappa": prior.kappa.tolist(),
        "skipped": dict(findings.tally.skipped),
        "inflation": inflation(findings.tally.p_histogram),
    }
    return frame

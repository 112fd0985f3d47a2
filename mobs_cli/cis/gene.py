"""One gene and its window: fit, screen, permute, and describe the lead variant."""

from dataclasses import dataclass, field, replace

import numpy as np

from mobs_cli.baseline.fit import HIGHEST_SKEWNESS, HIGHEST_TIED_SHARE, fit_response, gene_rng
from mobs_cli.baseline.stored import Baseline
from mobs_cli.cis.job import GeneSettings
from mobs_cli.cis.windows import Window
from mobs_cli.data.cohort import Cohort
from mobs_cli.data.response import Response, UnusableResponse, prepare_response
from mobs_cli.data.variants import Variants, select_variants
from mobs_cli.formats.results.genes import GeneRow
from mobs_cli.formats.results.numbers import SMALLEST
from mobs_cli.formats.results.variants import Rows
from mobs_cli.formats.tables.expression import Gene
from mobs_cli.model.association.gene_p import LINEAR_WEIGHT, gene_log_p
from mobs_cli.model.association.kind import group_moments, kind_of_change
from mobs_cli.model.association.window_test import WindowTest
from mobs_cli.model.bayes_factors.second_order import leading_directions
from mobs_cli.model.null.adjust import skewness
from mobs_cli.screen.passes import scan_variants


@dataclass(frozen=True)
class GeneResult:
    row: GeneRow
    """Without its q-value."""
    rows: Rows | None = None
    notes: list[str] = field(default_factory=list)
    """Keys of `run.NOTES`."""
    message: str | None = None
    """Why the expression could not be used."""


def measured(response: Response) -> np.ndarray:
    """The adjusted expression in its own units, as BETA has it."""
    return response.centre + np.asarray(response.linear_response())


def window_test(baseline: Baseline, variants: Variants, weights: np.ndarray, seed: int) -> WindowTest:
    """`weights` are by row of the window."""
    response, used = baseline.response, variants.index >= 0
    directions = leading_directions(
        baseline.family(), baseline.draws, gene_rng(seed, response.gene, "directions")
    )
    by_pattern = np.bincount(variants.index[used], weights[used], len(variants.patterns))
    return WindowTest(
        measured(response), directions, response.null, variants.patterns, by_pattern, baseline.hyper.tau_mu
    )


def gene_p_values(
    baseline: Baseline, variants: Variants, weights: np.ndarray, settings: GeneSettings
) -> list[float]:
    """Of the linear, MOBS and combined tests."""
    test = window_test(baseline, variants, weights, settings.fit.seed)
    statistics = test.permute(
        settings.permutations, gene_rng(settings.fit.seed, baseline.gene, "permutations")
    )
    return np.maximum(np.exp(gene_log_p(statistics)[:, 0]), SMALLEST).tolist()


def _lead(rows: Rows, by_linear: bool, weights: np.ndarray, distances: np.ndarray) -> int:
    """The window's row with the most evidence of that kind, and of equals the nearest to the gene."""
    beta, error, p_linear = rows.linear
    if by_linear and not np.isnan(p_linear).all():
        with np.errstate(divide="ignore", invalid="ignore"):
            past_underflow = np.where(p_linear <= SMALLEST, np.abs(beta / error), 0)
        evidence = np.nan_to_num(past_underflow - np.log10(np.maximum(p_linear, SMALLEST)), nan=-1e9)
    else:
        evidence = rows.log10_bf
    used = np.flatnonzero(rows.index >= 0)
    score = np.round(evidence[rows.index[used]] + np.log10(weights[used]), 6)
    return int(used[np.lexsort((distances[used], -score))[0]])


def _described(row: GeneRow, y: np.ndarray, window: Window, rows: Rows, lead: int) -> GeneRow:
    _, _, name, ref, alt = window.sites[lead].decode(errors="replace").split("\t")
    n0, n1, n2, p_null, _, _, _, log10_bf, _, beta, se, p_linear = (
        column[rows.index[lead]].item() for column in rows.columns()
    )
    means, sds = group_moments(y, window.calls[lead])
    row = replace(row, id=name, pos=int(window.positions[lead]), ref=ref, alt=alt, n0=n0, n1=n1, n2=n2)
    row = replace(row, p_null=p_null, log10_bf=log10_bf, beta=beta, se=se, p_linear=p_linear)
    row = replace(row, mean0=means[0], mean1=means[1], mean2=means[2], sd0=sds[0], sd1=sds[1], sd2=sds[2])
    return replace(row, kind=kind_of_change(y, window.calls[lead], p_linear))


def _notes(response: Response, present: np.ndarray) -> list[str]:
    found = {
        "missing": not present.all(),
        "skewed": not response.counts and abs(skewness(response.y)) > HIGHEST_SKEWNESS,
        "tied": response.tied_share > HIGHEST_TIED_SHARE,
    }
    return [note for note, applies in found.items() if applies]


def analyse_gene(gene: Gene, cohort: Cohort, window: Window | None, settings: GeneSettings) -> GeneResult:
    """The gene's values and the window's columns are the cohort's samples."""
    present = ~np.isnan(gene.values)
    row = GeneRow(gene.id, gene.chrom or GeneRow.chrom, gene.anchor, int(present.sum()))
    if gene.anchor is None:
        return GeneResult(replace(row, skipped="no_position"))
    try:
        response = prepare_response(gene.id, gene.values, cohort, settings.family, settings.transform)
    except UnusableResponse as error:
        return GeneResult(replace(row, skipped=error.reason), message=str(error))
    if window is None:
        return GeneResult(replace(row, variants=0, skipped="no_variants"))
    if not present.all():
        window = replace(window, calls=window.calls.compress(present, axis=1))
    variants = select_variants(window.calls, settings.filters)
    if not len(variants.patterns):
        return GeneResult(replace(row, variants=0, skipped="variants_filtered"))

    distances = np.abs(window.positions - gene.anchor)
    weights = 1 / (1 + distances / (settings.distance_scale or np.inf))
    baseline = fit_response(response, settings.fit)
    kappa = np.array(settings.kappa) if settings.kappa else None
    (rows,), prior = scan_variants(baseline, [variants], kappa, settings.exact)
    linear, mobs, both = gene_p_values(baseline, variants, weights, settings)
    row = replace(row, p_gene_linear=linear, p_gene_mobs=mobs, p_gene=both)
    row = replace(row, variants=int(variants.repeats.sum()), kappa0=float(prior.kappa[0]))
    lead = _lead(rows, LINEAR_WEIGHT * mobs >= (1 - LINEAR_WEIGHT) * linear, weights, distances)
    return GeneResult(
        _described(row, measured(response), window, rows, lead), rows, _notes(response, present)
    )

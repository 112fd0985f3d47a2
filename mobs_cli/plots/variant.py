"""Draw `plot variant`: the data and the posterior density for each genotype, or along a predictor."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mobs_cli.analyses.reopen import reopen_gene
from mobs_cli.analyses.screen.findings import gene_entries
from mobs_cli.analyses.screen.scan import scan_variants
from mobs_cli.engine.baseline.fit import fit_response
from mobs_cli.engine.baseline.stored import Baseline, load_baseline
from mobs_cli.engine.frames import FrameGenotypes
from mobs_cli.engine.genotypes import GenotypeInput, Variant, find_variants
from mobs_cli.engine.results import GeneTable, as_study
from mobs_cli.engine.variants import Variants, select_chunk
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Chunk
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.pairs import Rows
from mobs_cli.io.results.summary import summary_path
from mobs_cli.plots.canvas import (
    DARK,
    GREY,
    FilePath,
    genotype_names,
    new_figure,
    plain,
    styled,
)
from mobs_cli.plots.levels import KnotFit, Level, level_panels, regression_panel, short_number, slope_title
from mobs_cli.plots.response import ResponseView
from mobs_cli.plots.scan import screen_summary
from mobs_cli.stats.bayes_factors.kappa import hypothesis_probabilities
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns, expected_genotypes
from mobs_cli.stats.bayes_factors.weighted_kernel import WeightedKernel
from mobs_cli.stats.mixture.densities import level_draws
from mobs_cli.stats.settings import Filters, checked_kappa

log = logging.getLogger(__name__)

ASSUMED_KAPPA = (0.97, 0.01, 0.01, 0.01)
MOST_LEVELS = 12
HYPOTHESES = ("no effect", "weights", "kernels", "both")


def _level_name(variant: Variant, code: int) -> str:
    chrom, _, _, ref, alt = variant.site
    return f"level {code}" if chrom == "." or code > 2 else genotype_names(ref, alt, 4)[code]


def _hypotheses(
    view: ResponseView, patterns: Patterns, kappa: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Pick a hypothesis for each draw by its probabilities, so that the densities average over all four."""
    if isinstance(patterns, WeightedPatterns):
        kernel = WeightedKernel(view.family, view.draws)
        factors = kernel.log_factors(patterns.memberships, range(len(view.draws)), np.zeros(1, np.intp))
    else:
        factors = Kernel(view.family, view.draws).log_factors(patterns.calls())
    cumulative = hypothesis_probabilities(factors[..., 0], kappa).cumsum(axis=0)
    return (cumulative[:3] < rng.random(len(view.draws))).sum(axis=0)


def _probabilities(axes: Axes, rows: Rows, prior: str) -> None:
    values = np.maximum(rows.probabilities[:, 0], SMALLEST)
    bars = axes.barh(HYPOTHESES, values, 0.7, color=[GREY, DARK, DARK, DARK])
    axes.bar_label(bars, [f"{value:.2g}" for value in values], padding=3, fontsize=7)
    axes.set(xlim=(0, 1.25), xticks=[], title=f"MOBS: log10 BF = {rows.log10_bf[0]:.3g}")
    axes.set_xlabel(f"Posterior probability, with\n{prior}", fontsize=7)
    axes.spines["bottom"].set_visible(False)
    axes.invert_yaxis()


def _selected(variant: Variant, knots: int | None) -> Variants:
    """Prepare the variant as `screen` does, and fail if there is nothing to draw."""
    chunk = Chunk(b"", variant.calls[None], unordered=np.array([variant.unordered]))
    if variant.values is not None:
        chunk.values, chunk.continuous = variant.values[None], np.ones(1, bool)
    chunk.probabilities = None if variant.probabilities is None else variant.probabilities[None]
    selected = select_chunk(chunk, Filters(max_missing=1), knots=knots)
    count = len(np.unique(variant.calls[variant.calls >= 0]))
    if not len(selected.patterns) or count > MOST_LEVELS:
        raise MobsError(
            f"{variant.label} has {count} level{'s' * (count != 1)} among the baseline's samples: "
            f"choose a variant with 2 to {MOST_LEVELS}"
        )
    return selected


def _along(figure: Figure, fit: KnotFit, name: str, linear: np.ndarray) -> Axes:
    """Draw the fit along a continuous predictor, and return an empty panel for the probabilities."""
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2.1, 1]).flat
    axes = left.add_subplot()
    fit.draw(axes, linear[0])
    axes.set(xlabel=name, title=slope_title(linear).replace("\n", ", "))
    left.legend(loc="outside lower center", ncols=5, columnspacing=1, handlelength=1.5)
    return right.add_subplot(right.add_gridspec(3, height_ratios=[1, 3, 1])[1])


def _draw(
    baseline: Baseline,
    variant: Variant,
    kappa: np.ndarray,
    origin: str,
    genes: Sequence[str],
    knots: int | None,
) -> Figure:
    """Draw a variant whose samples are the baseline's. `origin` says where kappa came from."""
    figure = new_figure(3.6)
    selected, view, rng = _selected(variant, knots), ResponseView(baseline), np.random.default_rng(0)
    (rows,), _ = scan_variants(baseline, [selected], kappa, exact=True)
    patterns, linear, name = (
        selected.patterns,
        rows.linear[:, 0],
        plain(variant.label.removesuffix(":.:."), 28),
    )
    hypotheses, calls = _hypotheses(view, patterns, kappa, rng), patterns.calls()[0]
    fit = None if variant.values is None else KnotFit(view, variant.values, knots or 0, hypotheses)
    is_soft = isinstance(patterns, WeightedPatterns) and not fit
    if fit and len(view.genes) == 1 and not view.labels[0] and not genes:
        below = _along(figure, fit, name, linear)
    else:  # each sample goes in the panel of its nearest call or knot
        levels = [
            Level(
                code,
                f"near {short_number(fit.knots[code])}" if fit else _level_name(variant, code),
                calls == code,
                level_draws(view.family, view.draws, calls == code, hypotheses, rng),
            )
            for code in np.unique(calls[calls >= 0]).tolist()
        ]
        above, below = level_panels(figure, view, levels, genes)
        if above:
            regression_panel(
                above, view, levels, linear, expected_genotypes(patterns)[0, 0] if is_soft else None
            )
    _probabilities(below, rows, f"{origin} kappa\n{', '.join(f'{value:.3g}' for value in kappa)}")
    notes = ["soft calls"] * is_soft + [f"{np.sum(calls < 0):,} missing"] * bool(calls.min() < 0)
    figure.suptitle(f"{plain(baseline.gene, 56)} by {name}" + f" ({', '.join(notes)})" * bool(notes))
    return figure


def summary_beside(result: str) -> str:
    """Return the path of a screen's summary, given the result or the summary itself."""
    return result if result.endswith(".json") else summary_path(result)


def _as_screened(
    result: str, gene: str, genotypes: GenotypeInput, knots: int | None
) -> tuple[tuple[float, ...], GenotypeInput, int | None]:
    """Return a screen's kappa, and how it read its predictors, as kappa holds only if they are read so."""
    path = summary_beside(result)
    if not os.path.exists(path):
        raise MobsError(f"{path}: no such summary: give a result that `mobs screen -o` wrote, or --kappa")
    with screen_summary(path) as summary:
        kappas = [checked_kappa(entry["kappa"]) for entry in gene_entries(summary) if entry["gene"] == gene]
        settings = dict(summary.get("run", {}))
    if not kappas:
        raise MobsError(f"{path}: it has no kappa for {gene}: give that gene's result, or --kappa")
    screened_knots, soft_calls = settings.get("knots"), settings.get("soft_calls", False)
    for flag, given, used in (
        (f"--knots {knots}", knots, screened_knots),
        ("--soft-calls", genotypes.soft_calls, soft_calls),
    ):
        if given and given != used:
            raise MobsError(f"{result}: it was not screened with {flag}: leave out that flag, or --result")
    field = genotypes.field
    if soft_calls and not field and settings["field"] in ("GP", "HDS", "DS"):
        field = settings["field"]
    genotypes = replace(genotypes, field=field, soft_calls=soft_calls, continuous=bool(screened_knots))
    return kappas[0], genotypes, screened_knots


def _of_study(study: GeneTable, gene: str, variant: str | None, kappa: Sequence[float] | None) -> Figure:
    """Fit a baseline to one gene as the study prepared it, and draw a variant or else the gene's lead."""
    opened = reopen_gene(study, gene)
    baseline = fit_response(opened.response, opened.job.settings.fit, judge_mixing=False)
    (found,) = find_variants(opened.job.genotypes, [variant or opened.lead], baseline.samples, study.name)
    prior = (opened.kappa, "the study's") if kappa is None else (np.array(checked_kappa(kappa)), "the given")
    figure = _draw(baseline.restrict(found.samples), found, *prior, (), None)
    if not variant:  # the study's tests on ranks can see what the mixture does not
        figure.suptitle(f"{figure.get_suptitle()}: {opened.row.KIND}, P_GENE = {opened.row.P_GENE:.2g}")
    return figure


@styled()
def draw_variant(
    source: Baseline | GeneTable | FilePath,
    genotypes: GenotypeInput | pd.DataFrame | FilePath | None = None,
    variant: str | None = None,
    *,
    gene: str | Sequence[str] = (),
    result: FilePath | None = None,
    kappa: Sequence[float] | None = None,
    knots: int | None = None,
    soft_calls: bool = False,
) -> Figure:
    """Draw the data and the posterior density for each genotype of a variant, or along a predictor.

    `source` may be a finished study, with a `gene` whose lead is the default `variant`. Or it is a baseline,
    with `genotypes` as a file or as variants x samples. Then the probabilities use `kappa`, or that of the
    screen which wrote `result`, and `gene` may name two genes to show of a multivariate baseline.
    `variant` is an ID, CHROM:POS or CHROM:POS:REF:ALT.
    """
    genes = [gene] if isinstance(gene, str) else gene
    if isinstance(source, GeneTable) or (genotypes is None and not isinstance(source, Baseline)):
        if len(genes) != 1 or genotypes is not None or result or knots or soft_calls:
            raise MobsError(
                "a study has its own inputs and settings: give one gene=, and any variant= or kappa="
            )
        return _of_study(as_study(source), genes[0], variant, kappa)
    if genotypes is None or variant is None or (result and kappa is not None):
        raise MobsError(
            "with a baseline, give the genotypes and a variant, and at most one of kappa= and result="
        )
    owner = "the baseline" if isinstance(source, Baseline) else os.fspath(source)
    baseline = source if isinstance(source, Baseline) else load_baseline(owner)
    if isinstance(genotypes, pd.DataFrame):
        genotypes = FrameGenotypes(("genotypes",), frame=genotypes, soft_calls=soft_calls)
    elif not isinstance(genotypes, GenotypeInput):
        genotypes = GenotypeInput((os.fspath(genotypes),), continuous=bool(knots), soft_calls=soft_calls)
    if result:
        kappa, genotypes, knots = _as_screened(os.fspath(result), baseline.gene, genotypes, knots)
    if knots and isinstance(genotypes, FrameGenotypes):
        raise MobsError(
            "a DataFrame is read as genotypes: for knots=, save the predictors and give that file"
        )
    origin = "the screen's" if result else "an assumed" if kappa is None else "the given"
    prior = np.array(ASSUMED_KAPPA if kappa is None else checked_kappa(kappa))
    (found,) = find_variants(genotypes, [variant], baseline.samples, owner)
    figure = _draw(baseline.restrict(found.samples), found, prior, origin, genes, knots)
    if kappa is None:
        log.info(
            f"assumed kappa {','.join(map(str, prior))}: for a screen's own probabilities, give --result"
        )
    return figure

"""`plot variant`: the data and the model's posterior density for each genotype, or along a predictor."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mobs_cli.analyses.screen.passes import scan_variants
from mobs_cli.engine.baseline.stored import Baseline, load_baseline
from mobs_cli.engine.genotypes import GenotypeInput, Variant, find_variants
from mobs_cli.engine.variants import Variants, select_chunk
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import Chunk
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.variants import Rows
from mobs_cli.plots.along import KnotFit
from mobs_cli.plots.canvas import DARK, GREY, WIDTH, Picture, canvas, plain
from mobs_cli.plots.levels import Level, level_panels, regression_panel, short_number, slope_title
from mobs_cli.plots.response import ResponseView
from mobs_cli.plots.summaries import beside, result_kappa, result_settings
from mobs_cli.stats.bayes_factors.kappa import hypothesis_probabilities
from mobs_cli.stats.bayes_factors.kernel import Kernel
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.bayes_factors.weighted import WeightedPatterns, expected_genotypes
from mobs_cli.stats.bayes_factors.weighted_kernel import WeightedKernel
from mobs_cli.stats.mixture.densities import level_draws
from mobs_cli.stats.settings import Filters

log = logging.getLogger(__name__)

ASSUMED_KAPPA = (0.97, 0.01, 0.01, 0.01)
MOST_LEVELS = 12
HYPOTHESES = ("no effect", "weights", "kernels", "both")


@dataclass(frozen=True)
class VariantJob:
    baseline: str
    genotypes: GenotypeInput
    variant: str
    kappa: tuple[float, ...] | None = None
    result: str | None = None
    gene: tuple[str, ...] = ()
    """The two to show, of a multivariate baseline."""
    knots: int | None = None


def _level_name(variant: Variant, code: int) -> str:
    chrom, _, _, ref, alt = variant.site
    if chrom == ".":
        return f"level {code}"
    alleles = (plain(ref), plain(alt)) if max(len(ref), len(alt)) <= 4 else ("REF", "ALT")
    return f"{alleles[code > 1]}/{alleles[code > 0]}"


def _hypotheses(
    view: ResponseView, patterns: Patterns, kappa: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each draw picks a hypothesis by its own probabilities, so the densities average over all four."""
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
    """The variant as `screen` takes it, or an error if there is nothing to draw."""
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
    """Gives an empty panel for the probabilities."""
    figure.set_size_inches(WIDTH, 3.6)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2.1, 1]).flat
    axes = left.add_subplot()
    fit.draw(axes, linear[0])
    axes.set(xlabel=name, title=slope_title(linear).replace("\n", ", "))
    left.legend(loc="outside lower center", ncols=5, columnspacing=1, handlelength=1.5)
    return right.add_subplot(right.add_gridspec(3, height_ratios=[1, 3, 1])[1])


def draw_variant(
    figure: Figure, baseline: Baseline, variant: Variant, kappa: np.ndarray, origin: str, job: VariantJob
) -> None:
    """The baseline's samples must be the variant's. `origin` says where kappa came from."""
    selected, view, rng = _selected(variant, job.knots), ResponseView(baseline), np.random.default_rng(0)
    (rows,), _ = scan_variants(baseline, [selected], kappa, exact=True)
    patterns, linear, name = selected.patterns, rows.linear[:, 0], plain(variant.label, 28)
    hypotheses, calls = _hypotheses(view, patterns, kappa, rng), patterns.calls()[0]
    fit = None if variant.values is None else KnotFit(view, variant.values, job.knots or 0, hypotheses)
    is_soft = isinstance(patterns, WeightedPatterns) and not fit
    if fit and len(view.genes) == 1 and not view.labels[0] and not job.gene:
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
        above, below = level_panels(figure, view, levels, job.gene)
        if above:
            regression_panel(
                above, view, levels, linear, expected_genotypes(patterns)[0, 0] if is_soft else None
            )
    _probabilities(below, rows, f"{origin} kappa\n{', '.join(f'{value:.3g}' for value in kappa)}")
    notes = ["soft calls"] * is_soft + [f"{np.sum(calls < 0):,} missing"] * bool(calls.min() < 0)
    figure.suptitle(f"{plain(baseline.gene, 56)} by {name}" + f" ({', '.join(notes)})" * bool(notes))


def _as_screened(job: VariantJob, result: str) -> VariantJob:
    """A screen's kappa gives its probabilities only if the predictor is read as that screen read it."""
    settings = result_settings(result)
    knots, soft_calls = settings.get("knots"), settings.get("soft_calls", False)
    for flag, given, used in (
        (f"--knots {job.knots}", job.knots, knots),
        ("--soft-calls", job.genotypes.soft_calls, soft_calls),
    ):
        if given and given != used:
            raise MobsError(f"{result}: it was not screened with {flag}: leave out that flag, or --result")
    field = job.genotypes.field
    if soft_calls and not field and settings["field"] in ("GP", "HDS", "DS"):
        field = settings["field"]
    genotypes = replace(job.genotypes, field=field, soft_calls=soft_calls, continuous=bool(knots))
    return replace(job, genotypes=genotypes, knots=knots)


def plot_variant(job: VariantJob, picture: Picture) -> None:
    results = [job.result, beside(job.result)] if job.result else []
    with canvas(picture, [job.baseline, *job.genotypes.files(), *results]) as figure:
        baseline = load_baseline(job.baseline)
        if job.result:
            kappa, origin = result_kappa(job.result, baseline.gene), "the screen's"
            job = _as_screened(job, job.result)
        else:
            kappa, origin = job.kappa or ASSUMED_KAPPA, "the given" if job.kappa else "an assumed"
        (variant,) = find_variants(job.genotypes, [job.variant], baseline.samples, job.baseline)
        draw_variant(figure, baseline.restrict(variant.samples), variant, np.array(kappa), origin, job)
    if not (job.result or job.kappa):
        log.info(
            f"assumed kappa {','.join(map(str, kappa))}: for a screen's own probabilities, give --result"
        )

"""`plot variant`: the data and the model's posterior density for each genotype."""

import logging
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from mobs_cli.baseline.stored import Baseline, load_baseline
from mobs_cli.data.genotypes import GenotypeInput, Variant, find_variants
from mobs_cli.data.variants import select_variants
from mobs_cli.errors import MobsError
from mobs_cli.formats.results.numbers import SMALLEST
from mobs_cli.formats.results.variants import Rows
from mobs_cli.formats.tables.cells import some
from mobs_cli.formats.tables.genes import unversioned
from mobs_cli.model.bayes_factors.kappa import hypothesis_probabilities
from mobs_cli.model.bayes_factors.kernel import Kernel
from mobs_cli.model.mixture.densities import level_draws
from mobs_cli.model.mixture.sampler import Draws
from mobs_cli.model.settings import Filters
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    WIDTH,
    Picture,
    canvas,
    plain,
)
from mobs_cli.plots.response import ResponseView
from mobs_cli.plots.summaries import beside, result_kappa
from mobs_cli.screen.passes import scan_variants

log = logging.getLogger(__name__)

ASSUMED_KAPPA = (0.97, 0.01, 0.01, 0.01)
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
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


@dataclass(frozen=True)
class Level:
    code: int
    name: str
    rows: np.ndarray
    draws: Draws

    @property
    def colour(self) -> str:
        return COLOURS[self.code % len(COLOURS)]


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _level_name(variant: Variant, code: int) -> str:
    chrom, _, _, ref, alt = variant.site
    if chrom == ".":
        return f"level {code}"
    alleles = (plain(ref), plain(alt)) if max(len(ref), len(alt)) <= 4 else ("REF", "ALT")
    return f"{alleles[code > 1]}/{alleles[code > 0]}"


def _levels(view: ResponseView, variant: Variant, kappa: np.ndarray) -> list[Level]:
    """Each draw picks a hypothesis by its own probabilities, so the densities average over all four."""
    rng, calls = np.random.default_rng(0), variant.calls
    factors = Kernel(view.family, view.draws).log_factors(calls[None])[..., 0]
    cumulative = hypothesis_probabilities(factors, kappa).cumsum(axis=0)
    hypotheses = (cumulative[:3] < rng.random(len(view.draws))).sum(axis=0)
    return [
        Level(
            code,
            _level_name(variant, code),
            rows,
            level_draws(view.family, view.draws, rows, hypotheses, rng),
        )
        for code in np.unique(calls[calls >= 0]).tolist()
        for rows in [calls == code]
    ]


def _histograms(part: SubFigure, view: ResponseView, levels: list[Level]) -> None:
    panels = part.subplots(len(levels), sharex=True)
    for axes, level in zip(panels, levels, strict=True):
        view.histogram(axes, 0, level.rows, level.draws, level.colour)
        values = view.values[level.rows, 0]
        spread = f", SD {_rounded(values.std(ddof=1))}" if len(values) > 1 else ""
        axes.set_title(f"{level.name}: n = {len(values):,}, mean {_rounded(values.mean())}{spread}", pad=2)
    # A handful of samples makes tall bars, which must not flatten the rest.
    enough = min(20, max(level.rows.sum() for level in levels))
    top = max(a.get_ylim()[1] for a, level in zip(panels, levels, strict=True) if level.rows.sum() >= enough)
    for axes in panels:
        axes.set_ylim(0, max(top, axes.get_ylim()[1]))
    panels[-1].set_xlabel(view.unit)
    part.supylabel("Density")
    handles = panels[0].get_legend_handles_labels()
    part.legend(*handles, loc="outside lower center", ncols=4, columnspacing=1, handlelength=1.5)


def _scatters(part: SubFigure, view: ResponseView, levels: list[Level], pair: list[int]) -> None:
    panels = part.subplots(-(-len(levels) // 3), min(3, len(levels)), sharex=True, sharey=True, squeeze=False)
    for axes, level in zip(panels.flat, levels, strict=False):
        view.scatter(axes, pair, level.rows, level.draws, level.colour)
        values = view.values[level.rows][:, pair]
        varies = len(values) > 2 and np.ptp(values, axis=0).all()
        correlation = f", r = {np.corrcoef(values.T)[0, 1]:.2f}" if varies else ""
        axes.set_title(f"{level.name}: n = {len(values):,}{correlation}")
    for axes in panels.flat[len(levels) :]:
        axes.set_visible(False)
    part.supylabel(plain(view.genes[pair[1]], 24))
    part.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def _regression(axes: Axes, view: ResponseView, levels: list[Level], linear: np.ndarray) -> None:
    sizes, rng = view.response.cohort.size_factors, np.random.default_rng(0)
    values = view.values[:, 0] / (1 if sizes is None else sizes)
    codes = np.array([level.code for level in levels])
    for level in levels:
        own = values[level.rows]
        x = level.code + rng.uniform(-0.25, 0.25, len(own))
        axes.plot(x, own, "o", color=level.colour, markersize=2.2, alpha=0.7, rasterized=len(own) > 2000)
    beta, error, p_value = linear
    if np.isnan(beta):
        axes.set_title("Regression: none is possible")
    else:
        centre = np.average(codes, weights=[level.rows.sum() for level in levels])
        middle, ends = values[np.any([level.rows for level in levels], axis=0)].mean(), codes[[0, -1]]
        axes.plot(ends, middle + beta * (ends - centre), color=DARK, linewidth=1)
        axes.set_title(f"Regression: P = {max(p_value, SMALLEST):.2g}\nslope {beta:.3g}, SE {error:.2g}")
    axes.set_xticks(codes, [level.name.removeprefix("level ") for level in levels])
    axes.set_ylabel(view.unit.split(" (")[0] + " / size factor" * (sizes is not None))


def _probabilities(axes: Axes, rows: Rows, prior: str) -> None:
    values = np.maximum(rows.probabilities[:, 0], SMALLEST)
    bars = axes.barh(HYPOTHESES, values, 0.7, color=[GREY, DARK, DARK, DARK])
    axes.bar_label(bars, [f"{value:.2g}" for value in values], padding=3, fontsize=7)
    axes.set(xlim=(0, 1.25), xticks=[], title=f"MOBS: log10 BF = {rows.log10_bf[0]:.3g}")
    axes.set_xlabel(f"Posterior probability, with\n{prior}", fontsize=7)
    axes.spines["bottom"].set_visible(False)
    axes.invert_yaxis()


def _pair(view: ResponseView, wanted: tuple[str, ...]) -> list[int]:
    found = [
        index for name in wanted for index, gene in enumerate(view.genes) if name in (gene, unversioned(gene))
    ]
    if wanted and not len(wanted) == len(found) == len(set(found)) == 2:
        raise MobsError(
            f"--gene picks two genes of a multivariate baseline, and this one has {some(view.genes, 20)}: "
            "name two of them, or none"
        )
    return found or [0, 1]


def draw_variant(
    figure: Figure,
    baseline: Baseline,
    variant: Variant,
    kappa: np.ndarray,
    origin: str,
    genes: tuple[str, ...],
) -> None:
    """The baseline's samples must be the variant's. `origin` says where kappa came from."""
    count = len(np.unique(variant.calls[variant.calls >= 0]))
    if not 2 <= count <= MOST_LEVELS:
        raise MobsError(
            f"{variant.label} has {count} level{'s' * (count != 1)} among the baseline's samples: "
            f"choose a variant with 2 to {MOST_LEVELS}"
        )
    selected = select_variants(variant.calls[None], Filters(max_missing=1))
    (rows,), _ = scan_variants(baseline, [selected], kappa, exact=True)
    view = ResponseView(baseline)
    levels, pair = _levels(view, variant, kappa), _pair(view, genes)
    prior = f"{origin} kappa\n{', '.join(f'{value:.3g}' for value in kappa)}"
    if len(view.genes) == 1:
        figure.set_size_inches(WIDTH, max(4.3, count + 1))
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[1.7, 1]).flat
        _histograms(left, view, levels)
        above, below = right.subplots(2, height_ratios=[2.3, 1])
        _regression(above, view, levels, np.full(3, np.nan) if variant.unordered else rows.linear[:, 0])
    else:
        height = 2 * -(-count // 3) + 0.6
        figure.set_size_inches(WIDTH, height + 1.7)
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, 1.5]).flat
        _scatters(top, view, levels, pair)
        below = bottom.add_subplot(bottom.add_gridspec(1, 3, width_ratios=[1, 2, 1])[1])
    _probabilities(below, rows, prior)
    missing = f" ({absent:,} missing)" if (absent := (variant.calls < 0).sum()) else ""
    figure.suptitle(f"{plain(baseline.gene, 56)} by {plain(variant.label, 28)}{missing}")


def plot_variant(job: VariantJob, picture: Picture) -> None:
    results = [job.result, beside(job.result)] if job.result else []
    with canvas(picture, [job.baseline, *job.genotypes.files(), *results]) as figure:
        baseline = load_baseline(job.baseline)
        if job.result:
            kappa, origin = result_kappa(job.result, baseline.gene), "the screen's"
        else:
            kappa, origin = job.kappa or ASSUMED_KAPPA, "the given" if job.kappa else "an assumed"
        (variant,) = find_variants(job.genotypes, [job.variant], baseline.samples, job.baseline)
        draw_variant(figure, baseline.restrict(variant.samples), variant, np.array(kappa), origin, job.gene)
    if not (job.result or job.kappa):
        log.info(
            f"assumed kappa {','.join(map(str, kappa))}: for a screen's own probabilities, give --result"
        )

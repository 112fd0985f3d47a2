"""Draw one trait of `trans --independent`: its scans of the genome, and a signal by its partner."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mobs_cli.analyses.reopen import reopened_trait
from mobs_cli.analyses.trans.tracks import genome_tracks
from mobs_cli.engine.genotypes import find_variants
from mobs_cli.engine.results import GeneTable, as_study
from mobs_cli.errors import MobsError
from mobs_cli.io.results.table import NO_TEXT, escape
from mobs_cli.plots.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    FilePath,
    genotype_names,
    name_contigs,
    new_figure,
    plain,
    styled,
)

SPREAD_SCANS = {
    "measured": (GREY, "variance, as measured"),
    "variance": (ORANGE, "variance or shape of the residuals"),
    "background": (GREEN, "variance from the effects of other loci"),
}
GENOTYPE_COLOURS = (BLUE, ORANGE, GREEN)
MOST_DOTS = 3000


def _searched(source: GeneTable | FilePath) -> GeneTable:
    study = as_study(source)
    if study.summary["command_name"] != "trans" or "shape_genes" not in study.summary:
        raise MobsError(
            f"{study.name}: this picture is of `mobs trans --independent` with all tests: run that, and "
            "merge any shards"
        )
    return study


def _signals_of(study: GeneTable, gene: str) -> pd.DataFrame:
    return study.signals[escape(gene) == study.signals.GENE]


def _place(contig: str, position: float) -> str:
    return f"{plain(contig, 12)}:{position:,.0f}"


@styled()
def draw_genome(study: GeneTable | FilePath, gene: str) -> Figure:
    """Draw a trait's scans for the mean and for the variance, with their thresholds and its signals."""
    study = _searched(study)
    with reopened_trait(study, gene) as (opened, chosen):
        points, thresholds = genome_tracks(study, opened, chosen)
    extents = points.groupby("CHROM", sort=False).POS.agg(["min", "max"])
    lengths = extents["max"] - extents["min"]
    edges = np.append(0, np.cumsum(lengths + max(lengths.sum() / len(lengths) / 12, 1)))
    offsets = pd.Series(edges[:-1], extents.index) - extents["min"]

    def along(table: pd.DataFrame) -> np.ndarray:
        return (table.CHROM.map(offsets) + table.POS).to_numpy(float)

    figure, x, signals = new_figure(4.4), along(points), _signals_of(study, chosen.id)
    figure.suptitle(plain(chosen.id))
    means, spreads = figure.subplots(2, sharex=True)
    means.plot(x, points["mean"], ".", color=BLUE, markersize=2, rasterized=True)
    for name, (colour, label) in SPREAD_SCANS.items():
        spreads.plot(x, points[name], ".", color=colour, markersize=2, label=label, rasterized=True)
    for axes, name, colour in (
        (means, "mean", BLUE),
        (spreads, "variance", ORANGE),
        (spreads, "background", GREEN),
    ):
        axes.axhline(thresholds[name], color=colour, linestyle="--", linewidth=0.8)
    for axes, kinds, what in ((means, "mean", "Mean"), (spreads, "variance|shape", "Variance and shape")):
        shown = signals[signals.KIND.str.contains(kinds)]
        axes.set_title(
            f"{what}: {len(shown)} signal{'s' * (len(shown) != 1)} (▼). Dashes mark 5% genome-wide"
        )
        axes.set(ylabel="-log10 p", ylim=(0, 1.25 * axes.get_ylim()[1]), xlim=(0, edges[-1]))
        marks = axes.get_xaxis_transform()
        axes.plot(along(shown), np.full(len(shown), 0.86), "v", color=DARK, markersize=4, transform=marks)
        # Neighbours' numbers stand at two heights, so that 1 and 5 don't read as 15.
        for turn, (at, number) in enumerate(sorted(zip(along(shown), shown.SIGNAL, strict=True))):
            axes.text(at, 0.89 + 0.055 * (turn % 2), str(number), ha="center", fontsize=6, transform=marks)
        for start, end in zip(edges[1::2], edges[2::2], strict=False):
            axes.axvspan(start, end, color=GREY, alpha=0.1, linewidth=0)
    name_contigs(spreads.xaxis, list(extents.index), edges)
    figure.legend(loc="outside lower center", ncols=3, markerscale=4)
    return figure


def _strip(axes: Axes, at: float, values: np.ndarray, colour: str, width: float, share: float) -> None:
    """Draw a `share` of one group's values, as wide as they are dense, with their mean and SD."""
    rng, (counts, bins) = np.random.default_rng(0), np.histogram(values, 16)
    density = np.interp(values, (bins[1:] + bins[:-1]) / 2, counts / counts.max())
    x, shown = at + width * density * rng.uniform(-1, 1, len(values)), rng.random(len(values)) <= share
    axes.plot(x[shown], values[shown], ".", color=colour, markersize=4, alpha=0.6)
    axes.errorbar(at, values.mean(), values.std(), color=DARK, marker="_", markersize=9, markeredgewidth=1.3)


def _chosen_signal(study: GeneTable, gene: str, number: int | None) -> pd.Series:
    signals = _signals_of(study, gene)
    usable = signals[signals.KIND != "mean"]
    if not len(usable):
        raise MobsError(f"{study.name}: {gene} has no signal of variance or shape: see `mobs plot variant`")
    if number is not None and number not in usable.SIGNAL.to_numpy():
        numbers = ", ".join(map(str, usable.SIGNAL))
        raise MobsError(
            f"{study.name}: signal {number} of {gene} is none of variance or shape: choose {numbers}"
        )
    return usable.iloc[0] if number is None else usable[number == usable.SIGNAL].iloc[0]


@styled()
def draw_signal(study: GeneTable | FilePath, gene: str, signal: int | None = None) -> Figure:
    """Draw a trait by the genotypes of a variance signal, and then by those of its partner too.

    `signal` is its number in the signals table, and by default the first that changes the variance or shape.
    """
    study = _searched(study)
    with reopened_trait(study, gene) as (opened, chosen):
        row, present = _chosen_signal(study, chosen.id, signal), np.flatnonzero(~np.isnan(chosen.values))
        cohort, job = opened.cohort.take(present), opened.job
    places = [(row.CHROM, row.POS, row.ID), (row.PARTNER_CHROM, row.PARTNER_POS, row.PARTNER_ID)]
    places = places[: 1 + (row.PARTNER_CHROM != NO_TEXT)]
    names = [f"{contig}:{position:.0f}" if name == NO_TEXT else name for contig, position, name in places]
    locus, *partners = find_variants(job.genotypes, names, cohort.samples, study.name)
    values, logged = chosen.values[present], job.settings.transform.startswith("log1p")
    values = np.log1p(values) if logged else values
    values = cohort.null_model(job.settings.transform).residualiser.residuals(values) + values.mean()

    figure, share = new_figure(3.3), MOST_DOTS / len(values)
    figure.suptitle(
        f"{plain(chosen.id)}: a {row.KIND.replace('+', ' and ')} QTL at {_place(row.CHROM, row.POS)}"
    )
    panels = figure.subplots(
        1, 1 + len(partners), sharey=True, squeeze=False, width_ratios=[2, 3][: len(places)]
    )[0]
    groups = {copies: locus.calls == copies for copies in range(3) if (locus.calls == copies).any()}
    labels = ["0", "1", "2"] if row.REF == NO_TEXT else genotype_names(row.REF, row.ALT)
    for at, members in enumerate(groups.values()):
        _strip(panels[0], at, values[members], GREY, 0.35, share)
    panels[0].set_title("By the locus")
    panels[0].set_ylabel(
        f"{'log1p of ' * logged}{plain(chosen.id, 24)}{', less covariates' * bool(cohort.covariate_names)}"
    )
    panels[0].set_xticks(
        range(len(groups)),
        [f"{labels[copies]}\nSD {values[members].std():.3g}" for copies, members in groups.items()],
    )
    for partner, axes in zip(partners, panels[1:], strict=True):
        levels = np.unique(partner.calls[partner.calls >= 0]).tolist()
        for shift, level in enumerate(levels):
            colour, width = GENOTYPE_COLOURS[level], 0.85 / len(levels)
            axes.plot([], [], "o", color=colour, markersize=4, label=str(level))
            for at, members in enumerate(groups.values()):
                if (both := members & (partner.calls == level)).any():
                    _strip(
                        axes,
                        at + width * (shift - (len(levels) - 1) / 2),
                        values[both],
                        colour,
                        0.42 * width,
                        share,
                    )
        axes.set_xticks(range(len(groups)), [labels[copies] for copies in groups])
        explained = f", {row.EXPLAINED:.0%} of the gap in variance" if row.EXPLAINED >= 0 else ""
        axes.set_title(f"And by its partner: P = {row.P_PARTNER:.1g}{explained}")
        axes.legend(
            title=f"ALT copies at\n{_place(*places[1][:2])}",
            title_fontsize=7,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    figure.supxlabel(f"Genotype at {_place(row.CHROM, row.POS)}")
    return figure

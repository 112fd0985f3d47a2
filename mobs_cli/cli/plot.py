"""`mobs plot`."""

from typing import TYPE_CHECKING, Any

import click

from mobs_cli.cli import cis
from mobs_cli.cli.options import cohort, common, groups, model, scanning, study, tables, variants
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.flags import Flags, from_flags

if TYPE_CHECKING:
    from mobs_cli.plots.canvas import Picture

picture_options = groups.together(
    click.option("--output", "-o", metavar="FILE", required=True, help="A name in .png, .pdf or .svg."),
    click.option("--dpi", type=click.IntRange(50, 1200), default=300, help="Dots per inch of raster parts."),
    click.option("--title", metavar="TEXT", help="Replaces the figure's title. '' leaves none."),
    common.general,
)


def _picture(flags: Flags) -> "Picture":
    from mobs_cli.plots.canvas import Picture

    return Picture(flags["output"], flags["dpi"], flags["title"], flags.get("config"))


@click.group("plot")
def command() -> None:
    """Draw a baseline, a scan, a variant, a locus, or a whole study.

    \b
    Example:
      mobs plot scan result.tsv.gz -o scan.png
    """


@command.command("baseline", cls=GroupedCommand)
@click.argument("baseline")
@picture_options
def baseline_command(baseline: str, **flags: Any) -> None:
    """The data against the fitted density, and the chains' traces.

    \b
    Example:
      mobs plot baseline baseline.npz -o baseline.png
    """
    from mobs_cli.plots.baseline import plot_baseline

    plot_baseline(baseline, _picture(flags))


@command.command("scan", cls=GroupedCommand)
@click.argument("result")
@click.option(
    "--column",
    type=click.Choice(["LOG10_BF", "P_NULL", "P_LINEAR"], case_sensitive=False),
    metavar="[LOG10_BF|P_NULL|P_LINEAR]",
    default="LOG10_BF",
    help="What goes up the y axis. Probabilities are shown as -log10.",
)
@click.option("--region", "-r", multiple=True, metavar="CHR[:FROM-TO]", help="Only rows here. Repeatable.")
@click.option("--gene", metavar="ID", show_default="all together", help="Only this gene's rows.")
@click.option("--threshold", type=common.Share(-1e6, 1e6), metavar="Y", help="Draw a line at this height.")
@picture_options
def scan_command(
    result: str, column: str, region: tuple[str, ...], gene: str | None, threshold: float | None, **flags: Any
) -> None:
    """A Manhattan or locus plot, and the histogram of P_NULL.

    RESULT is what `mobs screen` wrote, as TSV or VCF, or - for standard input. It may be of any length.

    \b
    Example:
      mobs plot scan result.tsv.gz --region chr22:42000000-43000000 -o locus.pdf
    """
    from mobs_cli.plots.scan import ScanPlotJob, plot_scan

    plot_scan(ScanPlotJob(result, column, region, gene, threshold), _picture(flags))


@command.command("variant", cls=GroupedCommand)
@click.argument("baseline")
@click.argument("paths", metavar="GENOTYPES...", nargs=-1, required=True)
@click.argument("variant")
@click.option("--result", metavar="FILE", help="Take kappa from the JSON beside this result of `screen`.")
@click.option(
    "--kappa",
    type=model.Kappa(),
    show_default="0.97,0.01,0.01,0.01",
    help="Prior probabilities of the hypotheses.",
)
@click.option(
    "--gene",
    metavar="ID",
    multiple=True,
    show_default="the first two",
    help="Give it twice, for the genes to show of a multivariate baseline.",
)
@variants.calls
@variants.soft_calls
@scanning.knots
@tables.text
@picture_options
def variant_command(baseline: str, paths: tuple[str, ...], variant: str, **flags: Any) -> None:
    """The data and the posterior density by genotype, or along a predictor.

    VARIANT is an ID, CHROM:POS or CHROM:POS:REF:ALT.

    \b
    Example:
      mobs plot variant baseline.npz genotypes.vcf.gz chr22:42466509 --result result.tsv.gz -o variant.png
    """
    from mobs_cli.engine.genotypes import GenotypeInput
    from mobs_cli.plots.variant import VariantJob, plot_variant

    if flags["kappa"] and flags["result"]:
        raise click.UsageError("Give --kappa or --result, not both.")
    job = VariantJob(
        baseline,
        from_flags(GenotypeInput, scanning.with_knots(flags), paths=paths),
        variant,
        flags["kappa"],
        flags["result"],
        flags["gene"],
        flags["knots"],
    )
    plot_variant(job, _picture(flags))


@command.command("locus", cls=GroupedCommand, everyday=("covariates", "transform"))
@click.argument("expression")
@click.argument("paths", metavar="GENOTYPES...", nargs=-1, required=True)
@click.option("--gene", "-g", metavar="ID", required=True, help="The gene, group or member to draw.")
@click.option(
    "--result",
    metavar="PREFIX",
    show_default="those with P_SIGNAL up to --fdr",
    help="Show the signals that this run of `cis --independent` found.",
)
@click.option(
    "--zoom",
    type=click.IntRange(1, cis.LONGEST),
    metavar="BP",
    show_default="the whole window",
    help="Draw only this far each side of the lead. The tests still use the whole window.",
)
@study.positions
@cis.grouping
@cis.test
@cohort.expression
@variants.selection
@model.hyperparameters
@model.schedule(cis.SCHEDULE)
@common.seed
@picture_options
def locus_command(expression: str, paths: tuple[str, ...], gene: str, **flags: Any) -> None:
    """One gene's window: its signals, their credible sets, and shape before and after they are removed.

    It works the gene out again, so give it the inputs and flags that `mobs cis` had.

    \b
    Example:
      mobs plot locus genes.bed.gz genotypes.vcf.gz --transform rank-normal -g RRP7A --result study -o a.png
    """
    from mobs_cli.analyses.cis.job import CisJob
    from mobs_cli.plots.locus import plot_locus

    job = CisJob.of(flags | {"independent": True, "expression": expression, "paths": paths, "gene": (gene,)})
    plot_locus(job, flags["result"], flags["zoom"], _picture(flags))


@command.command("genes", cls=GroupedCommand)
@click.argument("table", metavar="GENES_TSV")
@click.option("--fdr", type=common.Share(0, 1), default=0.05, help="False discovery rate of each test.")
@click.option("--labels", type=click.IntRange(0, 15), default=10, help="The most genes to name.")
@picture_options
def genes_command(table: str, fdr: float, labels: int, **flags: Any) -> None:
    """A QQ plot of `mobs cis`'s genes, and MOBS against regression.

    \b
    Example:
      mobs plot genes study.genes.tsv -o genes.png
    """
    from mobs_cli.plots.genes import plot_genes

    plot_genes(table, fdr, labels, _picture(flags))


@command.command("hotspots", cls=GroupedCommand)
@click.argument("table", metavar="GENES_TSV")
@click.option("--fdr", type=common.Share(0, 1), default=0.05, help="Show the genes with Q_VALUE up to this.")
@click.option(
    "--window",
    type=click.IntRange(1, 10**12),
    metavar="BP",
    show_default="about 1/250 of the genome",
    help="The width within which leads are counted together.",
)
@click.option("--labels", type=click.IntRange(0, 100), default=10, help="The most hotspots to name.")
@picture_options
def hotspots_command(table: str, fdr: float, window: int | None, labels: int, **flags: Any) -> None:
    """Where the leads of `mobs trans` lie, and the places that many genes share.

    GENES_TSV is the run's PREFIX.genes.tsv, or just its PREFIX.

    \b
    Example:
      mobs plot hotspots study.genes.tsv -o hotspots.png
    """
    from mobs_cli.plots.hotspots import plot_hotspots

    plot_hotspots(table, fdr, window, labels, _picture(flags))

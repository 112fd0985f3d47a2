"""Read the options of `mobs plot`. Each command saves the figure that one function returns."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from mobs_cli.cli import cis
from mobs_cli.cli.options import cohort, common, groups, model, scanning, study, tables, variants
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.flags import Flags, from_flags

if TYPE_CHECKING:
    from matplotlib.figure import Figure

picture_options = groups.together(
    click.option("--output", "-o", metavar="FILE", required=True, help="A name in .png, .pdf or .svg."),
    click.option("--dpi", type=click.IntRange(50, 1200), default=300, help="Dots per inch of raster parts."),
    click.option("--title", metavar="TEXT", help="Replaces the figure's title. '' leaves none."),
    common.general,
)


def _save(draw: Callable[[], "Figure"], flags: Flags, inputs: Iterable[str | None]) -> None:
    from mobs_cli.plots.canvas import Picture, save

    save(draw, from_flags(Picture, flags), list(inputs))


def _refuse_settings(*allowed: str) -> None:
    """Refuse any typed flag but the picture's and the `allowed`, as a finished study has its settings."""
    context = click.get_current_context()
    for option in context.command.params:
        typed = option.name in context.params and isinstance(option, click.Option)
        typed = typed and context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
        if typed and option.name not in ("output", "dpi", "title", *allowed):
            raise click.UsageError(
                f"A study has its own settings: leave out {max(option.opts, key=len)}, or give the inputs."
            )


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
    """Draw the data against the fitted density, and the chains' traces.

    \b
    Example:
      mobs plot baseline baseline.npz -o baseline.png
    """
    from mobs_cli.plots.baseline import draw_baseline

    _save(lambda: draw_baseline(baseline), flags, [baseline])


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
    """Draw a Manhattan or locus plot, and the histogram of P_NULL.

    RESULT is what `mobs screen` wrote, as TSV or VCF, or - for standard input. It may be of any length.

    \b
    Example:
      mobs plot scan result.tsv.gz --region chr22:42000000-43000000 -o locus.pdf
    """
    from mobs_cli.plots.scan import draw_scan

    _save(
        lambda: draw_scan(result, column=column, region=region, gene=gene, threshold=threshold),
        flags,
        [result],
    )


@command.command("variant", cls=GroupedCommand)
@click.argument("names", metavar="STUDY [VARIANT] | BASELINE GENOTYPES... VARIANT", nargs=-1, required=True)
@click.option("--result", metavar="FILE", help="Take kappa from the JSON beside this result of `screen`.")
@click.option(
    "--kappa",
    type=model.Kappa(),
    show_default="0.97,0.01,0.01,0.01",
    help="Prior probabilities of the hypotheses.",
)
@click.option(
    "--gene",
    "-g",
    metavar="ID",
    multiple=True,
    help="The study's gene. Or twice, the genes to show of a multivariate baseline.",
)
@variants.calls
@variants.soft_calls
@scanning.knots
@tables.text
@picture_options
def variant_command(names: tuple[str, ...], gene: tuple[str, ...], **flags: Any) -> None:
    """Draw the data and the posterior density by genotype, or along a predictor.

    VARIANT is an ID, CHROM:POS or CHROM:POS:REF:ALT. With a finished STUDY of `cis` or `trans`, it is the
    gene's lead by default, and the study's inputs and settings are used.

    \b
    Examples:
      mobs plot variant study --gene RRP7A -o variant.png
      mobs plot variant baseline.npz genotypes.vcf.gz chr22:42466509 --result result.tsv.gz -o variant.png
    """
    from mobs_cli.engine.genotypes import GenotypeInput
    from mobs_cli.plots.variant import draw_variant, summary_beside

    source, *others = names
    if len(others) < 2:
        if len(gene) != 1:
            raise click.UsageError("Give a STUDY and one --gene, or else BASELINE GENOTYPES... VARIANT.")
        _refuse_settings("gene", "kappa")
        variant = others[0] if others else None
        return _save(
            lambda: draw_variant(source, variant=variant, gene=gene, kappa=flags["kappa"]), flags, []
        )
    if flags["kappa"] and flags["result"]:
        raise click.UsageError("Give --kappa or --result, not both.")
    genotypes = from_flags(GenotypeInput, scanning.with_knots(flags), paths=tuple(others[:-1]))
    options = {name: flags[name] for name in ("result", "kappa", "knots")}
    results = [flags["result"], summary_beside(flags["result"])] if flags["result"] else []
    inputs = [source, *genotypes.files(), *results]
    _save(lambda: draw_variant(source, genotypes, others[-1], gene=gene, **options), flags, inputs)


@command.command("locus", cls=GroupedCommand, everyday=("covariates", "transform"))
@click.argument("source", metavar="STUDY | EXPRESSION")
@click.argument("paths", metavar="GENOTYPES...", nargs=-1)
@click.option("--gene", "-g", metavar="ID", required=True, help="The gene, group or member to draw.")
@click.option("--gwas", metavar="FILE", help="Summary statistics to draw above the gene.")
@click.option(
    "--result",
    metavar="PREFIX",
    show_default="those with P_SIGNAL up to --fdr",
    help="With EXPRESSION, show the signals that pass this study's threshold.",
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
def locus_command(source: str, paths: tuple[str, ...], gene: str, **flags: Any) -> None:
    """Draw one gene's signals and credible sets, and its shape before and after they are removed.

    It works the gene out again, with the inputs and settings of a finished STUDY of `cis`, or else with
    those that you give.

    \b
    Examples:
      mobs plot locus study --gene RRP7A --gwas height.tsv.gz -o locus.png
      mobs plot locus genes.bed.gz genotypes.vcf.gz --transform rank-normal --gene RRP7A -o locus.png
    """
    from mobs_cli.analyses.cis.job import CisJob
    from mobs_cli.engine.results import load_study
    from mobs_cli.plots.locus import draw_locus, draw_locus_job

    zoom, gwas = flags["zoom"], flags["gwas"]
    if not paths:
        _refuse_settings("gene", "zoom", "gwas")
        return _save(lambda: draw_locus(source, gene, zoom=zoom, gwas=gwas), flags, [gwas])
    job = CisJob.of(flags | {"expression": source, "paths": paths, "gene": (gene,)})
    result = load_study(flags["result"]) if flags["result"] else None
    _save(lambda: draw_locus_job(job, result, zoom, gwas), flags, [*job.files(), gwas])


@command.command("genes", cls=GroupedCommand)
@click.argument("table", metavar="STUDY")
@click.option("--fdr", type=common.Share(0, 1), default=0.05, help="False discovery rate of each test.")
@click.option("--labels", type=click.IntRange(0, 15), default=10, help="The most genes to name.")
@picture_options
def genes_command(table: str, fdr: float, labels: int, **flags: Any) -> None:
    """Draw a QQ plot of `mobs cis`'s genes, and MOBS against regression.

    STUDY is the run's PREFIX or any of its files, or any selection of its gene table's rows.

    \b
    Example:
      mobs plot genes study.genes.tsv -o genes.png
    """
    from mobs_cli.plots.genes import draw_genes, gene_table_path

    _save(lambda: draw_genes(table, fdr=fdr, labels=labels), flags, [gene_table_path(table)])


@command.command("hotspots", cls=GroupedCommand)
@click.argument("table", metavar="STUDY")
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
    """Draw where the leads of `mobs trans` lie, and the places that many genes share.

    STUDY is the run's PREFIX or any of its files, or any selection of its gene table's rows.

    \b
    Example:
      mobs plot hotspots study.genes.tsv -o hotspots.png
    """
    from mobs_cli.plots.genes import gene_table_path
    from mobs_cli.plots.hotspots import draw_hotspots

    _save(
        lambda: draw_hotspots(table, fdr=fdr, window=window, labels=labels), flags, [gene_table_path(table)]
    )


@command.command("genome", cls=GroupedCommand)
@click.argument("source", metavar="STUDY")
@click.option("--gene", metavar="ID", required=True, help="The gene or trait to draw.")
@picture_options
def genome_command(source: str, gene: str, **flags: Any) -> None:
    """Draw one trait's scans of the genome for the mean and the variance.

    STUDY is a finished run of `mobs trans --independent`. Its inputs are read again.

    \b
    Example:
      mobs plot genome study --gene Maltose -o genome.png
    """
    from mobs_cli.plots.genome import draw_genome

    _save(lambda: draw_genome(source, gene), flags, [])


@command.command("signal", cls=GroupedCommand)
@click.argument("source", metavar="STUDY")
@click.option("--gene", metavar="ID", required=True, help="The gene or trait to draw.")
@click.option(
    "--signal",
    type=click.IntRange(1),
    metavar="N",
    show_default="its surest of variance or shape",
    help="The signal's number in STUDY.signals.tsv.",
)
@picture_options
def signal_command(source: str, gene: str, signal: int | None, **flags: Any) -> None:
    """Draw one trait by the genotypes of a variance QTL and of its partner.

    STUDY is a finished run of `mobs trans --independent`. Its inputs are read again.

    \b
    Example:
      mobs plot signal study --gene Maltose -o maltose.png
    """
    from mobs_cli.plots.genome import draw_signal

    _save(lambda: draw_signal(source, gene, signal), flags, [])

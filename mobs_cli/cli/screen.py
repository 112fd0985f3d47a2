"""This module reads the options of `mobs screen`."""

from typing import Any

import click

from mobs_cli.cli.options import common, model, scanning
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.flags import from_flags
from mobs_cli.stats.settings import SCREEN_TESTS


@click.command("screen", cls=GroupedCommand, everyday=("region", "min_maf", "threads"))
@scanning.files
@click.option("--output", "-o", metavar="FILE", default="-", help="The result. A name in .gz means BGZF.")
@click.option(
    "--output-type",
    "-O",
    type=click.Choice(["tsv", "vcf"]),
    show_default="vcf if -o names one, else tsv",
    help="A table, or a sites-only VCF.",
)
@common.no_header
@common.max_p_null
@click.option(
    "--tests",
    type=click.Choice(SCREEN_TESTS),
    default=SCREEN_TESTS[0],
    help="Which rows get KIND, P_PAIR and the variance test. all adds the plainly null ones, and is slower.",
)
@model.kappa
@click.option(
    "--prior", metavar="FILE", multiple=True, help="Pool kappa from `fit-prior`'s files. Repeatable."
)
@click.option(
    "--permutations",
    type=click.IntRange(0, 100_000),
    default=0,
    help="Also screen this many permutations, for a genome-wide threshold and false discovery rates.",
)
@common.seed
@common.tmp_dir
@scanning.shared
def command(files: tuple[str, ...], **flags: Any) -> None:
    """Write every variant's posterior probability of no effect.

    GENOTYPES are VCF, BCF, PLINK .bed or .pgen, BGEN, a table of predictors, or - for standard input.
    Several files share one kappa. Several baselines are screened in one reading of the genotypes.

    \b
    Examples:
      mobs screen baseline.npz genotypes.vcf.gz -o result.tsv.gz
      bcftools view -Ou -r chr22 all.bcf | mobs screen baseline.npz - | awk '$10 < 0.05'
    """
    from mobs_cli.analyses.screen.analysis import ScreenAnalysis
    from mobs_cli.analyses.screen.rows import ScreenJob
    from mobs_cli.engine.runner import run

    baselines, genotypes, more_priors = scanning.sort_files(files)
    priors = flags["prior"] + more_priors
    if flags["kappa"] and priors:
        raise click.UsageError("Give --kappa or --prior, not both.")
    if flags["shard"] and flags["shard"][1] > 1 and not (flags["kappa"] or priors):
        raise click.UsageError(
            "--shard needs the kappa of all shards: give --prior (see `mobs fit-prior`) or --kappa."
        )
    given = {"paths": genotypes, "baselines": baselines, "prior": priors}
    run(ScreenAnalysis, from_flags(ScreenJob, scanning.with_knots(flags | given)))

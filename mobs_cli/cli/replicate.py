"""This module reads the options of `mobs replicate`."""

from typing import Any

import click
from click.core import ParameterSource

from mobs_cli.cli.options import cohort, common, variants
from mobs_cli.cli.options.groups import GroupedCommand


@click.command(
    "replicate",
    cls=GroupedCommand,
    everyday=("covariates", "transform", "threads"),
    rare=("variant_positions", "size_factors", "region"),
)
@click.argument("study")
@click.argument("expression")
@click.argument("paths", metavar="GENOTYPES...", nargs=-1, required=True)
@click.option("--output", "-o", metavar="PREFIX", required=True, help="For PREFIX.replication.tsv and .json.")
@click.option(
    "--pairs",
    type=click.Choice(["leads", "signals", "significant"]),
    show_default="the signals if it has them, else the eGenes' leads",
    help="Which of a run's pairs to test.",
)
@cohort.expression
@variants.selection
@common.seed
@common.threads
@common.general
def command(**flags: Any) -> None:
    """Test the pairs that a study found in another cohort, and pool the two.

    STUDY is the prefix of a `cis` or `trans` run, whose --transform and --family are then the defaults, or
    any table of genes and variants, such as tensorQTL's. EXPRESSION and GENOTYPES are the other cohort's.

    \b
    Example:
      mobs replicate study genes2.bed.gz genotypes2.vcf.gz --covariates pcs2.txt -o second
    """
    from mobs_cli.analyses.replicate.analysis import ReplicateJob, run_replication

    source = click.get_current_context().get_parameter_source
    unset = {name: None for name in ("family", "transform") if source(name) is ParameterSource.DEFAULT}
    run_replication(ReplicateJob.of(flags | unset))

"""`mobs fit-baseline`."""

from typing import Any

import click

from mobs_cli.cli.options import cohort, common, groups, model, variants
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.model.settings import Schedule

conditioning = groups.together(
    click.option(
        "--condition",
        metavar="VARIANT",
        multiple=True,
        help="Remove this variant's genotype means first: an ID, CHROM:POS or CHROM:POS:REF:ALT. Repeatable.",
    ),
    click.option("--genotypes", metavar="FILE", multiple=True, help="Where to find --condition's variants."),
    title="Conditioning on a variant",
)


@click.command("fit-baseline", cls=GroupedCommand, everyday=("covariates", "transform"))
@click.argument("expression")
@click.option(
    "--gene",
    "-g",
    metavar="ID",
    multiple=True,
    help="The gene, if the table has several. Repeat it for a multivariate response.",
)
@common.archive_output
@cohort.expression
@conditioning
@variants.calls
@model.hyperparameters
@model.schedule(Schedule())
@common.seed
@common.general
def command(
    expression: str,
    gene: tuple[str, ...],
    output: str,
    condition: tuple[str, ...],
    genotypes: tuple[str, ...],
    **flags: Any,
) -> None:
    """Sample a mixture model of one gene's expression, for `screen`.

    EXPRESSION is a BED, GCT, PLINK phenotype file or plain table, in either orientation, gzipped or not.

    \b
    Example:
      mobs fit-baseline genes.bed.gz --gene ENSG00000183172 --covariates pcs.txt -o baseline.npz
    """
    from mobs_cli.baseline.run import FitJob, fit_files

    if condition and not genotypes:
        raise click.UsageError("--condition needs --genotypes, the file that has the variant.")
    job = FitJob(
        expression,
        gene,
        cohort.cohort_files(flags),
        flags["family"],
        flags["transform"],
        condition,
        variants.genotype_input(genotypes, flags) if condition else None,
        common.config_file(),
    )
    fit_files(job, model.fit_settings(flags), output)

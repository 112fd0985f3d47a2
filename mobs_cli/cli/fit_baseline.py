"""`mobs fit-baseline`."""

from typing import Any

import click

from mobs_cli.cli import options
from mobs_cli.model.settings import Schedule


@click.command("fit-baseline")
@click.argument("expression")
@click.option(
    "--gene",
    "-g",
    metavar="ID",
    multiple=True,
    help="The gene, if the table has several. Repeat it for a multivariate response.",
)
@options.archive_output
@options.expression
@click.option(
    "--condition",
    metavar="VARIANT",
    multiple=True,
    help="Remove this variant's genotype means first: an ID, CHROM:POS or CHROM:POS:REF:ALT. Repeatable.",
)
@click.option("--genotypes", metavar="FILE", multiple=True, help="Where to find --condition's variants.")
@options.calls
@options.hyperparameters
@options.schedule(Schedule())
@options.seed
@options.common
def command(output: str, genotypes: tuple[str, ...], **flags: Any) -> None:
    """Sample a mixture model of one gene's expression, for `screen`.

    EXPRESSION is a BED, GCT, PLINK phenotype file or plain table, in either orientation, gzipped or not.

    \b
    Example:
      mobs fit-baseline genes.bed.gz --gene ENSG00000183172 --covariates pcs.txt -o baseline.npz
    """
    from mobs_cli.baseline.run import FitJob, fit_files

    if flags["condition"] and not genotypes:
        raise click.UsageError("--condition needs --genotypes, the file that has the variant.")
    job = options.build(
        FitJob,
        flags,
        cohort=options.cohort_files(flags),
        genotypes=options.genotype_input(genotypes, flags) if flags["condition"] else None,
        config=options.config_file(),
    )
    fit_files(job, options.fit_settings(flags), output)

"""This module reads the options of `mobs fit-baseline`."""

from typing import Any

import click

from mobs_cli import limits
from mobs_cli.cli.options import cohort, common, groups, model, variants
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.flags import from_flags
from mobs_cli.stats.settings import COLUMN_KINDS, OBJECT_KINDS, Schedule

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


def _types(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    types: dict[str, str] = {}
    for name, _, kind in (text.rpartition("=") for text in given):
        if not name or kind not in COLUMN_KINDS:
            raise click.BadParameter(f"write NAME=TYPE, with one of the types {', '.join(COLUMN_KINDS)}.")
        if types.setdefault(name, kind) != kind:
            raise click.BadParameter(f"{name} is given two types.")
    return types


response_form = groups.together(
    click.option(
        "--type",
        "types",
        metavar="NAME=TYPE",
        multiple=True,
        callback=_types,
        show_default="detected",
        help=f"With --family mixed, a column's type: {', '.join(COLUMN_KINDS)}. Repeatable.",
    ),
    click.option(
        "--object",
        type=click.Choice(OBJECT_KINDS),
        help="EXPRESSION is a long table: `sample time value` for a curve, `sample node1 node2 [weight]` "
        "for a graph, or `sample landmark x y [z]`.",
    ),
    click.option(
        "--coordinates",
        type=click.IntRange(1, limits.MAX_DIMENSIONS),
        metavar="N",
        show_default="3 to 5, to keep 95% of the variance",
        help="How many principal components stand for an object.",
    ),
    title="Mixed responses and objects",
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
@response_form
@variants.calls
@model.hyperparameters
@model.schedule(Schedule())
@common.seed
@common.general
def command(output: str, genotypes: tuple[str, ...], **flags: Any) -> None:
    """Sample a mixture model of one gene's expression, for `screen`.

    EXPRESSION is a BED, GCT, PLINK phenotype file or plain table, in either orientation, gzipped or not.

    \b
    Example:
      mobs fit-baseline genes.bed.gz --gene ENSG00000183172 --covariates pcs.txt -o baseline.npz
    """
    from mobs_cli.analyses.fit_baseline import FitJob, fit_files
    from mobs_cli.engine.baseline.fit import FitSettings
    from mobs_cli.engine.cohort_files import pcs_transform
    from mobs_cli.engine.genotypes import GenotypeInput

    if flags["condition"] and not genotypes:
        raise click.UsageError("--condition needs --genotypes, the file that has the variant.")
    flags["pcs_transform"] = pcs_transform(flags["family"], flags["transform"])
    conditioned = from_flags(GenotypeInput, flags, paths=genotypes) if flags["condition"] else None
    fit_files(from_flags(FitJob, flags, genotypes=conditioned), from_flags(FitSettings, flags), output)

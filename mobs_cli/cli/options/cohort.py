"""Options that choose the samples and describe the null model."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click
from click import option

from mobs_cli.cli.options import model, tables
from mobs_cli.cli.options.groups import COHORT, Flags, together
from mobs_cli.model import settings

if TYPE_CHECKING:
    from mobs_cli.data.cohort_files import CohortFiles

samples = together(
    option("--samples", metavar="FILE", help="Use only these samples, one name a line."),
    option(
        "--sample-map", metavar="FILE", help="Two columns: name in the expression, name in the genotypes."
    ),
    title=COHORT,
)
expression = together(
    option("--covariates", metavar="FILE", help="Covariates to regress out, in either orientation."),
    option(
        "--categorical",
        metavar="NAME",
        multiple=True,
        help="A covariate whose numbers are labels. Repeatable.",
    ),
    option(
        "--transform",
        type=click.Choice(settings.TRANSFORMS),
        default="none",
        help="log1p comes before the covariates are regressed out, rank-normal after.",
    ),
    model.family,
    samples,
    tables.layouts,
    tables.text,
    title=COHORT,
)


def sample_files(flags: Flags) -> "CohortFiles":
    """From `samples` and `tables.text`."""
    from mobs_cli.data.cohort_files import CohortFiles

    return CohortFiles(tables.table_options(flags), samples=flags["samples"], sample_map=flags["sample_map"])


def cohort_files(flags: Flags) -> "CohortFiles":
    """From `expression`."""
    return replace(
        sample_files(flags),
        covariates=flags["covariates"],
        categorical=flags["categorical"],
        size_factors=flags["size_factors"],
    )

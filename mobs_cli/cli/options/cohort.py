"""These options choose the samples and describe the null model."""

import click
from click import option

from mobs_cli.cli.options import model, tables
from mobs_cli.cli.options.groups import COHORT, together
from mobs_cli.stats import settings

samples = together(
    option("--samples", metavar="FILE", help="Use only these samples, one name a line."),
    option(
        "--sample-map", metavar="FILE", help="Two columns: name in the expression, name in the genotypes."
    ),
    title=COHORT,
)
expression = together(
    option(
        "--covariates",
        metavar="FILE",
        multiple=True,
        help="Covariates to regress out, in either orientation. Repeat it to join files.",
    ),
    option(
        "--covariate",
        metavar="NAME",
        multiple=True,
        help="Use only this column of --covariates. Repeat it, or list names with commas.",
    ),
    option(
        "--categorical",
        metavar="NAME",
        multiple=True,
        help="A covariate whose numbers are labels. Repeatable.",
    ),
    option(
        "--strata",
        metavar="NAME",
        help="A covariate of groups, such as populations, within which to adjust and permute.",
    ),
    option(
        "--kinship",
        metavar="FILE",
        help="For relatives: plink2's .rel, GCTA's .grm.bin or a labelled square table.",
    ),
    option(
        "--expression-pcs",
        type=click.IntRange(0, 10_000),
        metavar="N",
        default=0,
        help="Add this many principal components of the whole expression table to the covariates.",
    ),
    option(
        "--transform",
        type=click.Choice(settings.TRANSFORMS),
        default="none",
        help="Applied to each gene. rank-normal suits most expression data.",
    ),
    model.family,
    samples,
    tables.layouts,
    tables.text,
    title=COHORT,
)

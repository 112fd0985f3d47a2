"""These options say how to read a table, where it does not show."""

import click
from click import option

from mobs_cli.cli.options.groups import TABLES, together

LAYOUTS = ("bed4", "bed6", "gct", "genes-by-samples", "samples-by-genes", "two-column", "plink")
COVARIATE_LAYOUTS = ("covariates-by-samples", "samples-by-covariates", "plink")

text = together(
    option(
        "--encoding", metavar="NAME", show_default="detected", help="Text encoding of tables, such as cp1252."
    ),
    option(
        "--delimiter",
        type=click.Choice(["tab", "comma", "semicolon", "space"]),
        show_default="detected",
        help="Column separator of tables.",
    ),
    option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        show_default="detected",
        help="Decimal mark of tables.",
    ),
    title=TABLES,
)
layouts = together(
    option(
        "--layout",
        type=click.Choice(LAYOUTS),
        show_default="detected",
        help="Layout of the expression table.",
    ),
    option(
        "--covariates-layout",
        type=click.Choice(COVARIATE_LAYOUTS),
        show_default="detected",
        help="Layout of the covariates.",
    ),
    title=TABLES,
)

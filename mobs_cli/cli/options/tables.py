"""Options that say how to read a table, where it does not show."""

from typing import TYPE_CHECKING

import click
from click import option

from mobs_cli.cli.options.groups import TABLES, Flags, together

if TYPE_CHECKING:
    from mobs_cli.io.tables.reader import TableOptions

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


def table_options(flags: Flags) -> "TableOptions":
    """From `text`, and from `layouts` if the command has them."""
    from mobs_cli.io.tables.reader import TableOptions

    layout, covariates_layout = flags.get("layout"), flags.get("covariates_layout")
    return TableOptions(flags["encoding"], flags["delimiter"], flags["decimal"], layout, covariates_layout)

"""Read the options of `mobs report`."""

import click

from mobs_cli.cli.options import common
from mobs_cli.cli.options.groups import GroupedCommand


@click.command("report", cls=GroupedCommand)
@click.argument("study")
@click.option("--output", "-o", metavar="FILE.html", required=True, help="Where to write the page.")
@common.general
def command(study: str, output: str, **flags: str) -> None:
    """Sum up a `cis` or `trans` study on one web page, which needs no network.

    STUDY is the PREFIX of a whole or merged run, or any of its files. Only the stored results are read.

    \b
    Example:
      mobs report study -o report.html
    """
    from mobs_cli.plots.report.page import report
    from mobs_cli.runtime.output import refuse_overwriting

    refuse_overwriting([output], [flags.get("config")])
    report(study, output)

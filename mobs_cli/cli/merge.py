"""This module reads the options of `mobs merge`."""

from importlib import import_module

import click

from mobs_cli.cli.options import common
from mobs_cli.cli.options.groups import GroupedCommand


@click.command("merge", cls=GroupedCommand)
@click.argument("parts", metavar="PART...", nargs=-1, required=True)
@click.option(
    "--output", "-o", metavar="FILE", default="-", help="The result, or for `cis` and `trans` its PREFIX."
)
@common.no_header
@common.general
def command(parts: tuple[str, ...], output: str, no_header: bool) -> None:
    """Join the shards of a `screen`, `cis` or `trans` run, given in any order.

    A missing, repeated, unfinished or foreign part is refused. Each part's JSON must lie beside it.

    \b
    Examples:
      mobs merge part.*.tsv.gz -o result.tsv.gz
      mobs merge shard*.genes.tsv -o study
    """
    from mobs_cli.engine.runner import merge
    from mobs_cli.engine.study_analysis import command_of

    name = command_of(parts)
    if name != "screen" and output == "-":
        raise click.UsageError(f"Parts of `{name}` need -o PREFIX.")
    if name == "trans" and no_header:
        raise click.UsageError("--no-header is for parts of `screen`: leave it out.")
    analysis = getattr(import_module(f"mobs_cli.analyses.{name}.analysis"), f"{name.title()}Analysis")
    merge(analysis, parts, output, header=not (no_header and name == "screen"))

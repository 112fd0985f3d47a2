"""`mobs merge`."""

import os

import click

from mobs_cli.cli.options import common
from mobs_cli.cli.options.groups import GroupedCommand


@click.command("merge", cls=GroupedCommand)
@click.argument("parts", metavar="PART...", nargs=-1, required=True)
@click.option("--output", "-o", metavar="FILE", default="-", help="The result, or for `cis` its PREFIX.")
@common.no_header
@common.general
def command(parts: tuple[str, ...], output: str, no_header: bool) -> None:
    """Join the shards of a `screen` or `cis` run, given in any order.

    A missing, repeated, unfinished or foreign part is refused. Each part's JSON must lie beside it.

    \b
    Examples:
      mobs merge part.*.tsv.gz -o result.tsv.gz
      mobs merge shard*.genes.tsv -o study
    """
    if any(part.endswith(".genes.tsv") or os.path.exists(f"{part}.genes.tsv") for part in parts):
        from mobs_cli.cis.merge import merge_cis

        if output == "-":
            raise click.UsageError("Parts of `cis` need -o PREFIX.")
        merge_cis(parts, output)
    else:
        from mobs_cli.screen.merge import merge_screens

        merge_screens(parts, output, no_header)

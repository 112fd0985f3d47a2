"""`mobs merge`."""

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
    from mobs_cli.io.results.parts import study_command

    study = study_command(parts)
    if study and output == "-":
        raise click.UsageError(f"Parts of `{study}` need -o PREFIX.")
    if study == "trans":
        from mobs_cli.analyses.trans.merge import merge_trans

        if no_header:
            raise click.UsageError("--no-header is for parts of `screen`: leave it out.")
        merge_trans(parts, output)
    elif study:
        from mobs_cli.analyses.cis.merge import merge_cis

        merge_cis(parts, output)
    else:
        from mobs_cli.analyses.screen.merge import merge_screens

        merge_screens(parts, output, no_header)

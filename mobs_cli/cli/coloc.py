"""This module reads the options of `mobs coloc`."""

from typing import Any

import click

from mobs_cli.cli.options import common, tables
from mobs_cli.cli.options.groups import GroupedCommand

PROBABILITY = common.Share(0, 1, min_open=True, max_open=True)


@click.command("coloc", cls=GroupedCommand)
@click.argument("study")
@click.argument("gwas")
@click.option("--output", "-o", metavar="FILE", default="-", help="Where to write the table.")
@click.option("--p1", type=PROBABILITY, default=1e-4, help="Prior that a variant causes only the signal.")
@click.option("--p2", type=PROBABILITY, default=1e-4, help="Prior that it causes only the GWAS's trait.")
@click.option("--p12", type=PROBABILITY, default=5e-6, help="Prior that it causes both.")
@click.option(
    "--prior-sd",
    type=common.Share(0, min_open=True),
    show_default="0.2 for odds ratios, or else 0.15 of the trait's SD",
    help="Prior SD of a causal variant's effect in the GWAS.",
)
@tables.text
@common.tmp_dir
@common.general
def command(**flags: Any) -> None:
    """Test whether each signal shares its cause with a GWAS.

    STUDY is the prefix of a run of `mobs cis --independent --sumstats`. GWAS has summary statistics on the
    same genome build, as the GWAS Catalog, plink2 or regenie write them. It is assumed to have at most one
    cause in a gene's window.

    \b
    Example:
      mobs coloc study height.tsv.gz -o height.coloc.tsv
    """
    from mobs_cli.analyses.coloc import write_coloc

    write_coloc(**flags)

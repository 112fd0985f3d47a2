"""The options of `cis` that look inside each gene's window."""

from typing import TYPE_CHECKING

from click import option

from mobs_cli.cli.options.groups import Flags, together

if TYPE_CHECKING:
    from mobs_cli.analyses.cis.locus.settings import LocusSettings

options = together(
    option(
        "--independent",
        is_flag=True,
        help="Find each eGene's independent signals and their credible sets, and test every gene for a "
        "change in variance or shape that outlasts its mean signals.",
    ),
    option(
        "--interaction",
        metavar="NAME",
        help="Test whether a variant's effect depends on this covariate, in PREFIX.interactions.tsv.",
    ),
    title="Inside a locus",
)


def settings(flags: Flags) -> "LocusSettings":
    from mobs_cli.analyses.cis.locus.settings import LocusSettings

    return LocusSettings(flags["independent"], flags["interaction"])

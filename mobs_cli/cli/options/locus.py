"""These options of `cis` look inside each gene's window."""

from click import option

from mobs_cli.cli.options.groups import together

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
        multiple=True,
        help="Test whether a variant's effect depends on this covariate, or on NAME=LEVEL, in "
        "PREFIX.interactions.tsv. Repeat it for several.",
    ),
    title="Inside a locus",
)

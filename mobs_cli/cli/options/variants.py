"""These options say how to read genotypes, and which variants to keep."""

import click
from click import option

from mobs_cli.cli.options.common import Share
from mobs_cli.cli.options.groups import VARIANTS, together
from mobs_cli.stats.settings import Filters

calls = together(
    option(
        "--field",
        type=click.Choice(["GT", "DS", "HDS", "GP"], case_sensitive=False),
        metavar="[GT|DS|HDS|GP]",
        show_default="GT where present; a .pgen's dosages",
        help="FORMAT field to read. Dosages and probabilities are rounded to calls.",
    ),
    option(
        "--dosage-tolerance",
        type=Share(0, 0.5),
        default=0.5,
        help="A dosage further than this from 0, 1 or 2 is missing.",
    ),
    option(
        "--variant-positions",
        metavar="FILE",
        help="ID, contig and position of the rows of a table of genotypes, as in MatrixEQTL's snpsloc.txt.",
    ),
    option(
        "--oxford-samples",
        metavar="FILE",
        show_default="the .sample beside it",
        help="The .sample file of a BGEN or a .gen.",
    ),
    option(
        "--reader",
        type=click.Choice(["auto", "htslib"], case_sensitive=False),
        default="auto",
        help="What reads VCF and BCF. The results are the same, and auto takes the faster.",
    ),
    title=VARIANTS,
)
soft_calls = together(
    option(
        "--soft-calls",
        is_flag=True,
        help="Use imputed genotypes' probabilities or dosages (GP, HDS or DS) without rounding.",
    ),
    title=VARIANTS,
)
selection = together(
    option("--region", "-r", multiple=True, metavar="CHR[:FROM-TO]", help="Only variants here. Repeatable."),
    option(
        "--regions-file",
        "-R",
        metavar="FILE",
        help="Only variants in these regions (BED, or CHROM POS [END]).",
    ),
    calls,
    soft_calls,
    option(
        "--max-missing",
        type=Share(0, 1),
        default=Filters.max_missing,
        help="Skip variants with a larger share of missing calls.",
    ),
    option(
        "--min-maf", type=Share(0, 0.5), default=Filters.min_maf, help="Skip variants with a lower frequency."
    ),
    option(
        "--min-mac",
        type=click.IntRange(0),
        default=Filters.min_mac,
        help="Skip variants with fewer minor alleles.",
    ),
    option(
        "--chunk-size",
        type=click.IntRange(1, 1_000_000),
        show_default="by sample count",
        help="Variants that a worker takes at a time. It changes no result.",
    ),
    title=VARIANTS,
)

"""Options that say how to read genotypes, and which variants to keep."""

from typing import TYPE_CHECKING

import click
from click import option

from mobs_cli.cli.options import tables
from mobs_cli.cli.options.common import Share
from mobs_cli.cli.options.groups import VARIANTS, Flags, together
from mobs_cli.stats.settings import Filters

if TYPE_CHECKING:
    from mobs_cli.engine.genotypes import GenotypeInput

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


def filters(flags: Flags) -> Filters:
    return Filters(flags["max_missing"], flags["min_maf"], flags["min_mac"])


def genotype_input(paths: tuple[str, ...], flags: Flags) -> "GenotypeInput":
    """From `calls` and `tables.text`, and from the rest of `selection` if the command has it."""
    from mobs_cli.engine.genotypes import GenotypeInput

    return GenotypeInput(
        paths,
        tables.table_options(flags),
        region=flags.get("region", ()),
        regions_file=flags.get("regions_file"),
        field=flags["field"],
        dosage_tolerance=flags["dosage_tolerance"],
        chunk_size=flags.get("chunk_size"),
        soft_calls=flags.get("soft_calls", False),
        continuous=bool(flags.get("knots")),
        variant_positions=flags["variant_positions"],
        reader=flags["reader"],
        oxford_samples=flags["oxford_samples"],
    )

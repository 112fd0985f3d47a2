"""`mobs cis`."""

from typing import Any

import click

from mobs_cli.cli import options
from mobs_cli.model.settings import Filters, Schedule

SCHEDULE = Schedule(chains=16, draws=128, burn_in=200, thin=12)
WINDOW, PERMUTATIONS = 1_000_000, 1000
LONGEST = 10**12

genes = options.together(
    click.option("--genes", metavar="FILE", help="Only these genes, one ID a line."),
    click.option("--gene", "-g", metavar="ID", multiple=True, help="Only this gene. Repeatable."),
    click.option(
        "--positions",
        metavar="FILE",
        help="For a table without positions: a BED, or the columns GENE CHROM START [END] [STRAND].",
    ),
)
test = options.together(
    click.option(
        "--window",
        type=click.IntRange(0, LONGEST),
        metavar="BP",
        default=WINDOW,
        help="How far a window reaches each side of the transcription start.",
    ),
    click.option(
        "--permutations",
        type=click.IntRange(100, 10_000_000),
        default=PERMUTATIONS,
        help="Permutations for each gene. Smaller p-values than they resolve come from a fitted tail.",
    ),
    click.option(
        "--distance-scale",
        type=click.IntRange(1, LONGEST),
        metavar="BP",
        show_default="equal weights",
        help="Favour variants near the gene: the weight has halved at this distance. Try 20000.",
    ),
)
variant_rows = options.together(
    click.option(
        "--write-variants", is_flag=True, help="Also write PREFIX.variants.tsv.gz, as do the next three."
    ),
    click.option(
        "--output-type", "-O", type=click.Choice(["tsv", "vcf"]), help="Write the variants in this form."
    ),
    click.option("--max-p-null", type=options.Share(0, 1), help="Write the variants with P_NULL up to this."),
    click.option(
        "--max-p-linear", type=options.Share(0, 1), help="Write those with P_LINEAR up to this too."
    ),
)


@click.command("cis")
@click.argument("expression")
@click.argument("genotypes", metavar="GENOTYPES...", nargs=-1, required=True)
@click.option("--output", "-o", metavar="PREFIX", required=True, help="For PREFIX.genes.tsv and PREFIX.json.")
@genes
@test
@variant_rows
@options.expression
@options.genotypes
@options.exact
@options.kappa
@options.hyperparameters
@options.schedule(SCHEDULE)
@options.seed
@options.shard
@options.threads
@options.tmp_dir
@options.common
def command(genotypes: tuple[str, ...], write_variants: bool, **flags: Any) -> None:
    """Find eGenes: test each gene against the variants near it.

    Every gene gets a lead variant, permutation p-values for MOBS, the linear test and both combined, and
    a q-value. GENOTYPES are sorted VCF, BCF or PLINK files, or - for standard input.

    \b
    Example:
      mobs cis genes.bed.gz genotypes.vcf.gz --covariates pcs.txt --transform rank-normal -o study
    """
    from mobs_cli.cis.job import CisJob, GeneSettings, VariantOutput
    from mobs_cli.cis.run import run_cis

    rows = {
        name: flags[name] for name in ("output_type", "max_p_null", "max_p_linear") if flags[name] is not None
    }
    fit, filters = options.fit_settings(flags), options.build(Filters, flags)
    job = options.build(
        CisJob,
        flags,
        genotypes=options.genotype_input(genotypes, flags),
        settings=options.build(GeneSettings, flags, fit=fit, filters=filters),
        cohort=options.cohort_files(flags),
        variant_output=VariantOutput(**rows) if rows or write_variants else None,
        threads=options.thread_count(flags),
        config=options.config_file(),
    )
    run_cis(job)

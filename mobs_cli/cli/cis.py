"""`mobs cis`."""

from typing import Any

import click

from mobs_cli.cli.options import cohort, common, groups, model, variants
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.model.settings import Schedule

SCHEDULE = Schedule(chains=16, draws=128, burn_in=200, thin=12)
WINDOW, PERMUTATIONS = 1_000_000, 1000
LONGEST = 10**12

genes = groups.together(
    click.option("--genes", metavar="FILE", help="Only these genes, one ID a line."),
    click.option("--gene", "-g", metavar="ID", multiple=True, help="Only this gene. Repeatable."),
    click.option(
        "--positions",
        metavar="FILE",
        help="For a table without positions: a BED, or the columns GENE CHROM START [END] [STRAND].",
    ),
    title="Genes",
)
test = groups.together(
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
    title="The test",
)
variant_rows = groups.together(
    click.option(
        "--write-variants", is_flag=True, help="Also write PREFIX.variants.tsv.gz, as do the next three."
    ),
    click.option(
        "--output-type", "-O", type=click.Choice(["tsv", "vcf"]), help="Write the variants in this form."
    ),
    click.option("--max-p-null", type=common.Share(0, 1), help="Write the variants with P_NULL up to this."),
    click.option("--max-p-linear", type=common.Share(0, 1), help="Write those with P_LINEAR up to this too."),
    title="Rows for variants",
)


@click.command("cis", cls=GroupedCommand, everyday=("covariates", "transform", "threads"))
@click.argument("expression")
@click.argument("genotypes", metavar="GENOTYPES...", nargs=-1, required=True)
@click.option("--output", "-o", metavar="PREFIX", required=True, help="For PREFIX.genes.tsv and PREFIX.json.")
@genes
@test
@variant_rows
@cohort.expression
@variants.selection
@model.exact
@model.kappa
@model.hyperparameters
@model.schedule(SCHEDULE)
@common.seed
@common.shard
@common.threads
@common.tmp_dir
@common.general
def command(
    expression: str, genotypes: tuple[str, ...], output: str, write_variants: bool, **flags: Any
) -> None:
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
    settings = GeneSettings(
        model.fit_settings(flags),
        flags["window"],
        flags["permutations"],
        flags["distance_scale"],
        variants.filters(flags),
        flags["family"],
        flags["transform"],
        flags["exact"],
        flags["kappa"],
    )
    job = CisJob(
        expression,
        variants.genotype_input(genotypes, flags),
        output,
        settings,
        cohort.cohort_files(flags),
        genes=flags["genes"],
        gene=flags["gene"],
        positions=flags["positions"],
        variant_output=VariantOutput(**rows) if rows or write_variants else None,
        shard=flags["shard"],
        threads=common.thread_count(flags),
        tmp_dir=flags["tmp_dir"],
        config=common.config_file(),
    )
    run_cis(job)

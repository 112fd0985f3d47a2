"""This module reads the options of `mobs cis`."""

from typing import Any

import click

from mobs_cli.analyses.cis.defaults import (
    FDR,
    FEWEST_PERMUTATIONS,
    LONGEST,
    MOST_PERMUTATIONS,
    PERMUTATIONS,
    SCHEDULE,
    WINDOW,
)
from mobs_cli.cli.options import cohort, common, groups, locus, model, study, variants
from mobs_cli.cli.options.groups import GroupedCommand

grouping = groups.together(
    click.option(
        "--groups",
        metavar="FILE",
        help="Test a group's phenotypes, such as a gene's introns, together. A line is an ID and its group.",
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
        type=click.IntRange(FEWEST_PERMUTATIONS, MOST_PERMUTATIONS),
        default=PERMUTATIONS,
        help="Permutations for each gene. Smaller p-values than they resolve come from a fitted tail.",
    ),
    click.option(
        "--distance-scale",
        type=click.IntRange(1, LONGEST),
        metavar="BP",
        show_default="equal weights",
        help="Favour variants near the gene: the weight has halved at this distance. Recommended: 1300.",
    ),
    click.option(
        "--fdr",
        type=common.Share(0, 1, min_open=True, max_open=True),
        metavar="Q",
        default=FDR,
        help="The false discovery rate at which eGenes are called and get their nominal thresholds.",
    ),
    title="The test",
)
variant_rows = groups.together(
    click.option(
        "--significant",
        is_flag=True,
        help="Write the pairs under their eGene's nominal threshold to PREFIX.significant.tsv.gz.",
    ),
    click.option(
        "--sumstats", is_flag=True, help="Write every pair to PREFIX.sumstats.tsv.gz, indexed for tabix."
    ),
    click.option(
        "--write-variants", is_flag=True, help="Write every pair's Bayes factors to PREFIX.variants.tsv.gz."
    ),
    click.option(
        "--output-type",
        "-O",
        type=click.Choice(["tsv", "vcf", "parquet"]),
        help="Write the variants in this form. parquet is for all the large tables.",
    ),
    click.option("--max-p-null", type=common.Share(0, 1), help="Write the variants with P_NULL up to this."),
    click.option("--max-p-linear", type=common.Share(0, 1), help="Write those with P_LINEAR up to this too."),
    title="Rows for variants",
)


@click.command(
    "cis",
    cls=GroupedCommand,
    everyday=("covariates", "transform", "threads"),
    rare=("output_type", "max_p_null", "max_p_linear", "variant_positions", "gene", "size_factors"),
)
@click.argument("expression")
@click.argument("paths", metavar="GENOTYPES...", nargs=-1, required=True)
@click.option("--output", "-o", metavar="PREFIX", required=True, help="For PREFIX.genes.tsv and PREFIX.json.")
@study.genes
@grouping
@test
@locus.options
@variant_rows
@cohort.expression
@variants.selection
@model.exact
@model.kappa
@model.hyperparameters
@model.schedule(SCHEDULE)
@common.seed
@common.shard
@study.resume
@common.threads
@common.tmp_dir
@common.general
def command(**flags: Any) -> None:
    """Find eGenes: test each gene against the variants near it.

    Every gene gets a lead variant, permutation p-values for MOBS, the linear test and both combined, and
    a q-value. GENOTYPES are sorted VCF, BCF, PLINK or BGEN files, or - for standard input.

    \b
    Example:
      mobs cis genes.bed.gz genotypes.vcf.gz --covariates pcs.txt --transform rank-normal -o study
    """
    from mobs_cli.analyses.cis.analysis import CisAnalysis
    from mobs_cli.analyses.cis.job import CisJob
    from mobs_cli.engine.runner import run

    run(CisAnalysis, CisJob.of(flags))

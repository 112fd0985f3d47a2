"""This module reads the options of `mobs trans`."""

from typing import Any

import click

from mobs_cli.analyses.trans.defaults import FDR, KAPPA, MAX_P, MIN_DISTANCE, MIN_MAF, PERMUTATIONS, SCHEDULE
from mobs_cli.cli.options import cohort, common, groups, model, study, variants
from mobs_cli.cli.options.groups import GroupedCommand

LONGEST = 10**12

test = groups.together(
    click.option(
        "--max-p",
        type=common.Share(1e-300, 1),
        metavar="P",
        default=MAX_P,
        help="Write the pairs with P_PAIR up to this.",
    ),
    click.option(
        "--min-distance",
        type=click.IntRange(0, LONGEST),
        metavar="BP",
        default=MIN_DISTANCE,
        help="Leave out variants within this distance of the gene. 0 keeps all pairs.",
    ),
    click.option(
        "--tests",
        type=click.Choice(["all", "linear"]),
        default="all",
        help="all is mean, dominance, variance and shape. linear is the mean alone, and much faster.",
    ),
    click.option(
        "--permutations",
        type=click.IntRange(100, 100_000),
        default=PERMUTATIONS,
        help="Permutations for P_GENE, which all genes share. Each costs as much as one more gene.",
    ),
    click.option(
        "--fdr",
        type=common.Share(0, 1, min_open=True, max_open=True),
        metavar="Q",
        default=FDR,
        help="The false discovery rate at which genes are counted as found.",
    ),
    title="The test",
)


search = groups.together(
    click.option(
        "--independent",
        is_flag=True,
        help="Find each gene's independent loci and their credible sets: those of the mean, and those of "
        "variance or shape that linked mean effects and the scale don't explain, with their partners. "
        "Traits without positions are welcome.",
    ),
    click.option(
        "--interaction",
        metavar="NAME",
        multiple=True,
        help="Test whether the effects of those loci depend on this covariate, or on NAME=LEVEL, in "
        "PREFIX.interactions.tsv. Repeat it for several. It implies --independent.",
    ),
    title="Independent loci",
)


def _with_trans_defaults(function: Any) -> Any:
    """Fit the shared options to this command. Those of count models stay, to be refused with a reason."""
    options = {option.name: option for option in function.__click_params__}
    options["transform"].default = "rank-normal"
    options["transform"].metavar = "[rank-normal|log1p-rank-normal]"
    options["transform"].help = "Applied to each gene. All genes share one null because they are ranked."
    options["min_maf"].default = MIN_MAF
    options["kappa"].default, options["kappa"].show_default = ",".join(map(str, KAPPA)), True
    options["family"].hidden = options["size_factors"].hidden = True
    return function


@click.command("trans", cls=GroupedCommand, everyday=("covariates", "threads"))
@_with_trans_defaults
@click.argument("expression")
@click.argument("paths", metavar="GENOTYPES...", nargs=-1, required=True)
@click.option(
    "--output",
    "-o",
    metavar="PREFIX",
    required=True,
    help="For PREFIX.genes.tsv, PREFIX.pairs.tsv.gz and PREFIX.json.",
)
@study.genes
@test
@search
@cohort.expression
@variants.selection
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
    """Find trans eQTLs: test every gene against every distant variant.

    Pairs that pass --max-p get a full MOBS row. Every gene gets a lead variant, a genome-wide p-value and a
    q-value. GENOTYPES are read once, in any format that `screen` takes, or - for standard input.

    \b
    Examples:
      mobs trans genes.bed.gz genotypes.vcf.gz --covariates pcs.txt -o study
      mobs trans traits.tsv cross.vcf.gz --independent -o study
    """
    from mobs_cli.analyses.trans.analysis import TransAnalysis
    from mobs_cli.analyses.trans.job import TransJob
    from mobs_cli.engine.runner import run

    if flags["family"] != "gaussian" or flags["size_factors"]:
        raise click.UsageError(
            "`trans` works on ranks, and takes no --family or --size-factors: give counts divided by "
            "their size factors."
        )
    if not flags["transform"].endswith("rank-normal"):
        raise click.UsageError(
            f"`trans` works on ranks, so --transform {flags['transform']} can't be honoured: leave it out."
        )
    run(TransAnalysis, TransJob.of(flags))

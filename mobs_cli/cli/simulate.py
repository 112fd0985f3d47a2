"""This module reads the options of `mobs simulate`."""

import click

from mobs_cli import limits
from mobs_cli.cli.options import common
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.stats.settings import OBJECT_KINDS

DEMO_SIZE, PAPER_SIZE = (462, 20_000), (200, 2_000)
FAMILY_MODELS = ("counts", "mixed", *OBJECT_KINDS)
MAX_VARIANTS = 2_000_000_000


@click.command("simulate", cls=GroupedCommand, short_help="Write a simulated study with known effects.")
@click.option("--output", "-o", metavar="FOLDER", required=True, help="Where the files go.")
@click.option(
    "--model",
    type=click.Choice(["demo", "continuous", *FAMILY_MODELS, *"123456"]),
    metavar="NAME",
    default="demo",
    help="demo has the genes mean, variance, shape and none. continuous has a table of measurements "
    "for --knots, and the genes trend, u_shape, fan and none. "
    "counts has read counts and size_factors.tsv, and mixed has traits.tsv. curve, graph and landmarks "
    "each have a long table of that name, for --object. "
    "1 to 6 are the paper's models, with the gene y: "
    "linear (1, 2), single-index (3, 4) and mixture (5, 6), the even ones with correlated variants.",
)
@click.option(
    "--samples",
    type=click.IntRange(10, limits.MAX_SAMPLES),
    show_default=f"{DEMO_SIZE[0]}, or {PAPER_SIZE[0]} for the paper's models",
    help="How many samples.",
)
@click.option(
    "--variants",
    type=click.IntRange(10, MAX_VARIANTS),
    show_default=f"{DEMO_SIZE[1]}, or {PAPER_SIZE[1]} for the paper's models",
    help="How many variants. They fill up to 22 chromosomes.",
)
@click.option(
    "--spectrum",
    type=click.Choice(["common", "rare"]),
    default="common",
    help="The demo's allele frequencies: 5% to 50%, as on an array, or mostly rare, as in sequenced genomes.",
)
@click.option(
    "--imputation-r2",
    type=common.Share(0.01, 1),
    metavar="R2",
    help="Write the genotypes as if imputed with this accuracy, with DS and GP for --soft-calls.",
)
@common.seed
@common.threads
@common.general
def command(
    output: str,
    model: str,
    samples: int | None,
    variants: int | None,
    spectrum: str,
    imputation_r2: float | None,
    seed: int,
    threads: int,
) -> None:
    """Write genotypes.vcf.gz, expression.bed, covariates.tsv, and the planted variants in truth.tsv.

    \b
    Example:
      mobs simulate -o demo
      mobs fit-baseline demo/expression.bed --gene shape -o shape.npz
      mobs screen shape.npz demo/genotypes.vcf.gz --max-p-null 0.05
    """
    from mobs_cli.simulate.run import Simulation, simulate, simulate_measurements

    sizes = dict.fromkeys(("demo", *FAMILY_MODELS), DEMO_SIZE) | {"continuous": (300, 1_000)}
    usual_samples, usual_variants = sizes.get(model, PAPER_SIZE)
    study = Simulation(
        model, samples or usual_samples, variants or usual_variants, spectrum, seed, imputation_r2
    )
    if model != "continuous":
        simulate(study, output, threads)
    elif imputation_r2 or spectrum != "common":
        raise click.UsageError("--model continuous writes no VCF: leave out --spectrum and --imputation-r2.")
    else:
        simulate_measurements(study, output)

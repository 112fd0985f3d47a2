"""Draw the manual's two pictures of shape: a simulated effect that is real, and a real gene's phantom."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
from benchmarking.measure import MOBS
from common import COVARIATES, EXPRESSION, GENOTYPES, script_parser

PHANTOM = "ENSG00000189306"


def mobs(*words: object) -> None:
    subprocess.run([*MOBS, *map(str, words), "--quiet"], check=True)


def shape_qtl(out: Path, picture: Path) -> None:
    """The README's commands on the simulated study, once the effect has passed the test for phantoms."""
    mobs("simulate", "-o", out)
    expression, genotypes = out / "expression.bed", out / "genotypes.vcf.gz"
    gene = ("--gene", "shape", "--covariates", out / "covariates.tsv")
    variant = pd.read_csv(out / "truth.tsv", sep="\t", index_col=0).ID["shape"]
    mobs("cis", expression, genotypes, *gene, "--independent", "-o", out / "shape")
    row = pd.read_csv(out / "shape.genes.tsv", sep="\t").iloc[0]
    print(f"{variant}: P_SHAPE {row.P_SHAPE:.2g}, led by {row.SHAPE_ID} ({row.SHAPE_KIND})")
    if not (row.P_SHAPE < 1e-6 and variant == row.SHAPE_ID):
        sys.exit("error: the planted change of shape does not outlast the removal of mean signals")
    baseline, result = out / "baseline.npz", out / "result.tsv"
    mobs("fit-baseline", expression, *gene, "-o", baseline)
    mobs("screen", baseline, genotypes, "-o", result)
    title = (
        "--title",
        "Simulated: a variant that splits expression into two modes, with the same mean and SD",
    )
    mobs(
        "plot",
        "variant",
        baseline,
        genotypes,
        variant,
        "--result",
        result,
        *title,
        "--dpi",
        150,
        "-o",
        picture,
    )


def phantom(data: Path, out: Path, picture: Path) -> None:
    inputs = (
        data / EXPRESSION,
        data / GENOTYPES,
        "--covariates",
        data / COVARIATES,
        "--transform",
        "rank-normal",
    )
    mobs("cis", *inputs, "--independent", "-o", out / "study")
    mobs("plot", "locus", out / "study", "--gene", PHANTOM, "--zoom", 130_000, "--dpi", 150, "-o", picture)


def main() -> None:
    parser = script_parser(__doc__, "out/figures", tiny=False)
    parser.add_argument("--images", type=Path, default="docs/images", help="where the pictures go")
    arguments = parser.parse_args()
    shape_qtl(arguments.out, arguments.images / "two-modes.png")
    phantom(arguments.data, arguments.out, arguments.images / "locus.png")


if __name__ == "__main__":
    main()

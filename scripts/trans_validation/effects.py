"""Check that real effects are found: planted ones beside the usual tests, and a yeast cross's hotspots."""

from argparse import Namespace
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import f_oneway, levene

from mobs_cli.plots.canvas import BLUE, ORANGE, WIDTH, Picture, canvas
from mobs_cli.plots.hotspots import find_hotspots, read_genome_map
from trans_validation.files import mobs, trans, write_genes, write_plink

LEVEL, FDR = 1e-5, 0.05
HOTSPOTS = (("2", 550_000), ("3", 100_000), ("14", 450_000), ("15", 150_000))
SEED, MARGIN = 19, 0.1
EXPECTED_POWER = {"mean": 0.64, "variance": 0.69, "overdominance": 0.56, "modes": 0.94}
"""Other seeds gave these. The margin is three standard errors of the difference between two runs."""
NEARBY, WINDOW = 50_000, 50_000


def _modes(g: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Split one mode in two, with the same mean and variance."""
    apart = np.array([0, 0.85, 0.97])[g]
    return apart * rng.choice([-1, 1], g.shape) + np.sqrt(1 - apart**2) * rng.standard_normal(g.shape)


PLANTED: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "mean": lambda g, rng: rng.standard_normal(g.shape) + 0.35 * g,
    "variance": lambda g, rng: rng.standard_normal(g.shape) * 1.3**g,
    "overdominance": lambda g, rng: rng.standard_normal(g.shape) + 0.48 * (g == 1),
    "modes": _modes,
}


def power(arguments: Namespace, require: Callable[[bool, str], None]) -> pd.DataFrame:
    """Give the share of planted pairs with a p-value up to 1e-5, at 500 samples and a frequency of 0.3."""
    rng, each, folder = np.random.default_rng(SEED), 20 if arguments.tiny else 400, arguments.out
    calls = rng.binomial(2, 0.3, (len(PLANTED), each, 500)).astype(np.int8)
    values = np.vstack([plant(g, rng) for plant, g in zip(PLANTED.values(), calls, strict=True)])
    calls = np.vstack(calls)
    words = [write_genes(folder / "genes.bed", values), write_plink(folder / "calls.bed", calls, 1000)]
    found = {}
    for tests in ("all", "linear"):
        pairs = trans(
            folder / "power", [*words, "--tests", tests, "--min-distance", 0], arguments.threads
        ).pairs
        chosen = pairs.ID[pairs.ID.str[1:] == pairs.GENE.str[1:]].str[1:].astype(int)
        found[f"--tests {tests}"] = np.isin(np.arange(len(calls)), chosen)
    for name, test in (("ANOVA", f_oneway), ("Brown-Forsythe", levene)):
        groups = ([y[g == level] for level in range(3)] for y, g in zip(values, calls, strict=True))
        found[name] = np.array([test(*chosen).pvalue <= LEVEL for chosen in groups])
    table = pd.DataFrame(found).groupby(np.repeat(list(PLANTED), each), sort=False).mean()
    for effect, row in table.iterrows():
        least = EXPECTED_POWER[str(effect)] - (0.35 if arguments.tiny else MARGIN)
        require(row["--tests all"] >= least, f"{effect}: the power is under {least:.2f}")
    return table.reset_index(names="effect")


def _draw_genes(arguments: Namespace, genes: pd.DataFrame) -> None:
    values, calls = (
        pd.read_csv(arguments.yeast / f"{name}.tsv.gz", sep="\t", index_col=0)
        for name in ("expression", "genotypes")
    )
    rng = np.random.default_rng(0)
    with canvas(Picture(str(arguments.out / "yeast-genes.png"), dpi=130), []) as figure:
        figure.set_size_inches(WIDTH, 4.2)
        for axes, (gene, row) in zip(figure.subplots(2, 4).flat, genes.iterrows(), strict=False):
            g = calls.loc[row.ID, values.columns].to_numpy()
            axes.scatter(g + rng.uniform(-0.3, 0.3, len(g)), values.loc[gene], 5, np.where(g, ORANGE, BLUE))
            axes.set_title(f"{gene}: {row.TEST}\nQ {row.Q_VALUE:.1g}", fontsize=8)
            axes.set(xticks=[0, 1], xlabel=f"{row.CHROM}:{row.POS:,}")
        figure.supylabel("Expression", fontsize=8)


def yeast(arguments: Namespace, require: Callable[[bool, str], None]) -> pd.DataFrame | None:
    """List the yeast cross's hotspots. yeast-nonlinear.tsv has the genes that only non-linear tests find."""
    data, folder = arguments.yeast, arguments.out
    if not data:
        return None
    words = [data / "expression.tsv.gz", data / "genotypes.tsv.gz", "--positions", data / "genes.tsv"]
    words += ["--variant-positions", data / "markers.tsv"]
    genes, linear = (
        trans(folder / f"yeast-{tests}", [*words, "--tests", tests], arguments.threads).genes
        for tests in ("all", "linear")
    )
    mobs("plot", "hotspots", folder / "yeast-all", "--dpi", 130, "-o", folder / "hotspots.png")
    found, by_regression = genes.Q_VALUE <= FDR, linear.Q_VALUE <= FDR
    beyond = found & (genes.TEST != "mean")
    only = genes.assign(Q_LINEAR=linear.Q_VALUE)[beyond & ~by_regression].sort_values("P_GENE")
    only.to_csv(folder / "yeast-nonlinear.tsv", sep="\t")
    _draw_genes(
        arguments, pd.concat([only.query("TEST == 'variance'")[:6], only.query("TEST == 'shape'")[:2]])
    )
    counts = {
        "genes": len(genes),
        "found by all tests": found.sum(),
        "found by the linear test": by_regression.sum(),
        "by the linear test alone": (by_regression & ~found).sum(),
        "led by a non-linear test": beyond.sum(),
        # Genes that are far from significant show how often such a test leads by chance.
        "of those, at most expected by chance": round(
            len(genes) * genes.P_GENE[found].max() * (genes.TEST[genes.P_GENE > 0.3] != "mean").mean()
        ),
        "of those, missed by the linear test": only.TEST.value_counts().to_dict(),
    }
    print("\n".join(f"{name}: {count}" for name, count in counts.items()))
    genome = read_genome_map(str(folder / "yeast-all.genes.tsv"))
    hotspots = find_hotspots(np.sort(genome.leads[genome.q <= FDR]), genome.edges, WINDOW, genome.edges[-1])[
        2
    ]
    table = pd.DataFrame([(*genome.position(chosen.place), chosen.genes) for chosen in hotspots])
    table.columns = ["contig", "position", "genes"]
    for contig, position in HOTSPOTS:
        near = (table.contig == contig) & ((table.position - position).abs() <= NEARBY)
        require(near.any(), f"no hotspot near {contig}:{position:,}")
    return table.astype({"position": int})

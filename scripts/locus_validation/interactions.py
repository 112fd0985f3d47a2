"""`--interaction`: its level where variances differ, its power, and its estimates beside tensorQTL's."""

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from locus_validation.bench import Bench, Planted, Scenario, Site
from mobs_cli.stats.null.residualiser import Residualiser

SIMULATIONS = 300


def _least_squares_p(bench: Bench, gene: Planted, covariate: np.ndarray, known: Residualiser) -> float:
    """The rival: the window's best t-test of g x c, against its null for normal noise of one variance."""
    calls = bench.variants[2][gene.rows].T.astype(np.float32)
    calls = calls[:, np.abs(calls.mean(axis=0) - 1) <= 0.9]  # tensorQTL's default: a frequency of 5%
    g, product = known.residuals(calls.T).T, known.residuals(calls.T * covariate.astype(np.float32)).T
    g /= np.maximum(np.linalg.norm(g, axis=0), 1e-6)
    product -= g * np.sum(g * product, axis=0)
    product /= np.maximum(np.linalg.norm(product, axis=0), 1e-6)
    noise = np.random.default_rng(0).normal(size=(len(covariate), SIMULATIONS))
    y = np.column_stack([ndtri((rankdata(gene.values) - 0.5) / len(covariate)), noise])
    y = known.residuals(y.T.astype(np.float32)).T
    best = ((product.T @ y) ** 2 / (np.sum(y * y, axis=0) - (g.T @ y) ** 2)).max(axis=0)
    return float(np.mean(best >= best[0]))


def _estimates(bench: Bench) -> None:
    if not bench.tensorqtl:
        return
    theirs = pd.read_csv(bench.out / "tensorqtl.interactions.tsv.gz", sep="\t")
    genes = [word for gene in theirs.gene.unique() for word in ("--gene", gene)]
    bench.cis(
        "estimates", "--transform", "rank-normal", "--interaction", bench.known.columns[0], *genes, real=True
    )
    ours = bench.table("estimates", "interactions").reset_index(names="gene")
    ours["variant"] = ours.CHROM + ":" + ours.POS.astype(str) + ":" + ours.REF + ":" + ours.ALT
    both = ours.merge(theirs)
    error = max((both.BETA_GXC / both.beta - 1).abs().max(), (both.SE_GXC / both.se - 1).abs().max())
    print(f"At {len(both)} leads, BETA_GXC and SE_GXC are within {error:.1g} of tensorQTL's, relatively.")
    bench.require(len(both) >= 10 and error < 1e-3, f"the estimates differ from tensorQTL's by {error:.1g}")


def interaction(bench: Bench) -> pd.DataFrame:
    """The share of genes with a gene-level p-value up to 0.05 or 0.01, with all the real covariates."""
    name = bench.known.columns[-1]
    c = ((bench.known[name] - bench.known[name].mean()) / bench.known[name].std()).to_numpy()

    def unequal(site: Site) -> np.ndarray:
        g = site.one()
        return 0.3 * g + site.noise * 1.3**g * 1.5**c

    scenarios: dict[str, Scenario] = {
        "none": lambda site: 0.5 * site.one() + 0.5 * c + site.noise,
        "none; spread by variant and covariate": unequal,
        "none; skewed, with 30% zeros": lambda site: np.maximum(np.exp(site.noise) - 0.6, 0),
        "0.4 g c": lambda site: 0.4 * (site.one() - 0.7) * c + site.noise,
        "0.8 g c": lambda site: 0.8 * site.one() * c + site.noise,
    }
    planted = bench.plant("interaction", scenarios)
    flags = ("--transform", "rank-normal", "--covariates", bench.covariates)
    bench.cis("interaction", *flags, "--interaction", name, "--independent")
    table, shapes = bench.table("interaction", "interactions"), bench.table("interaction", "genes").P_SHAPE
    known, rows = Residualiser.of(bench.known.to_numpy(float)), []
    for scenario in scenarios:
        genes = [gene for gene in planted if gene.scenario == scenario]
        own = table.loc[[gene.gene for gene in genes]]
        rival = np.array([_least_squares_p(bench, gene, c, known) for gene in genes])
        rows.append(
            {"interaction": scenario}
            | {f"mobs {level}": (level >= own.P_GENE).mean() for level in (0.05, 0.01)}
            | {f"least squares {level}": np.mean(rival <= level) for level in (0.05, 0.01)}
            | {
                "P_SHAPE 0.05": (shapes[own.index] <= 0.05).mean(),
                "left 0.05": (own.P_SHAPE_LEFT <= 0.05).mean(),
            }
        )
        if scenario.startswith("none"):
            bench.require_level(own.P_GENE, f"interaction, {scenario}")
        else:
            ours, theirs = rows[-1]["mobs 0.05"], rows[-1]["least squares 0.05"]
            bench.require(ours >= 0.8 * theirs, f"interaction: power {ours:.3f}, against {theirs:.3f}")
    _estimates(bench)
    return pd.DataFrame(rows)

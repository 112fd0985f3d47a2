"""Check the level of `--interaction` where variances differ, and its power beside least squares."""

from argparse import Namespace

import numpy as np
import pandas as pd
from cis_validation.study import Chromosome

from locus_validation.planting import RANKED, Scenario, Site, plant, require_level, unit_rows
from mobs_cli.stats.null.adjust import rank_normal
from mobs_cli.stats.null.residualiser import Residualiser

SIMULATIONS = 300
LEAST_RELATIVE_POWER = 0.75
"""The robust test had 0.89 of least squares' power on another seed, and this allows a margin of 0.14."""


def _least_squares_p(calls: np.ndarray, y: np.ndarray, covariate: np.ndarray, known: Residualiser) -> float:
    """Run the rival, which is the window's best t-test of g x c, against its null for normal noise."""
    calls = calls[np.abs(calls.mean(axis=1) - 1) <= 0.9].astype(np.float32)  # tensorQTL's frequency of 5%
    g, product = unit_rows(known.residuals(calls)), known.residuals(calls * covariate.astype(np.float32))
    product = unit_rows(product - g * np.sum(g * product, axis=1, keepdims=True))
    noise = np.random.default_rng(0).normal(size=(SIMULATIONS, len(y)))
    y = known.residuals(np.vstack([rank_normal(y), noise]).astype(np.float32)).T
    best = ((product @ y) ** 2 / (np.sum(y * y, axis=0) - (g @ y) ** 2)).max(axis=0)
    return float(np.mean(best >= best[0]))


def interaction(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Give the share of genes with a gene-level p-value up to 0.05, with all the real covariates."""
    known = pd.DataFrame(study.covariates)
    c = unit_rows(known.iloc[:, -1].to_numpy()) * np.sqrt(len(known))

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
    study, planted = plant(study, scenarios, arguments.genes)
    found = study.cis(**RANKED | {"covariates": known, "interaction": known.columns[-1]})
    table = found.interactions.set_index("GENE").assign(P_SHAPE=found.P_SHAPE)
    calls, residualiser, rows = study.genotypes.to_numpy(), Residualiser.of(known.to_numpy()), []
    table["least squares"] = pd.Series(
        {gene.gene: _least_squares_p(calls[gene.rows], gene.values, c, residualiser) for gene in planted}
    )
    for scenario in scenarios:
        p = table.loc[[gene.gene for gene in planted if gene.scenario == scenario]]
        shares = (p[["P_GENE", "least squares", "P_SHAPE", "P_SHAPE_LEFT"]] <= 0.05).mean()
        rows.append({"interaction": scenario, **shares})
        if scenario.startswith("none"):
            require_level(study, p.P_GENE, f"interaction, {scenario}")
        else:
            met = LEAST_RELATIVE_POWER * shares["least squares"] <= shares.P_GENE
            study.require(met, f"interaction, {scenario}: power {shares.P_GENE:.3f}")
    return pd.DataFrame(rows)

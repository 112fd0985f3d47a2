"""A simulated study whose predictors are measurements, for `screen --knots`."""

import logging
import os
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from mobs_cli.runtime.output import Outputs
from mobs_cli.simulate.run import Simulation, make_folder, table_text
from mobs_cli.simulate.scenarios import EXPRESSION_LEVEL

log = logging.getLogger(__name__)

EFFECTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "trend": lambda x, noise: 0.6 * x + noise,
    "u_shape": lambda x, noise: 0.6 * x**2 + noise,
    "fan": lambda x, noise: noise * np.exp(0.6 * x),
    "none": lambda x, noise: noise,
}
"""Each gene's expression, from a standard normal predictor and noise."""
CATEGORICAL_EVERY = 10  # even, so that the planted rows, which have even places, are measurements


def simulate_measurements(study: Simulation, folder: str) -> None:
    """Nine rows in ten are shares between 0 and 1, like methylation, and the tenth is a genotype."""
    rng, n = study.rng(), study.samples
    samples = [f"S{number + 1:0{len(str(n))}d}" for number in range(n)]
    genes = {(2 * quarter + 1) * study.variants // 16 * 2: gene for quarter, gene in enumerate(EFFECTS)}
    make_folder(folder)
    with Outputs() as outputs:
        predictors, table, truth = (
            outputs.open(os.path.join(folder, name))
            for name in ("predictors.tsv", "expression.tsv", "truth.tsv")
        )
        predictors.write(table_text(("id", *samples), []))
        expression, planted, shares = [], [], "\t%.5f" * n
        for row in range(study.variants):
            if row % CATEGORICAL_EVERY == CATEGORICAL_EVERY - 1:
                calls = rng.binomial(2, rng.uniform(0.05, 0.5), n)
                predictors.write(("\t".join([f"snp{row + 1}", *map(str, calls)]) + "\n").encode())
                continue
            x = rng.standard_normal(n)
            predictors.write(f"cpg{row + 1}{shares % tuple(expit(rng.normal() + x / 2))}\n".encode())
            if gene := genes.get(row):
                expression.append((gene, *(EXPRESSION_LEVEL + EFFECTS[gene](x, rng.standard_normal(n)))))
                planted.append((gene, gene, "." if gene == "none" else f"cpg{row + 1}"))
        table.write(table_text(("gene_id", *samples), expression))
        truth.write(table_text(("GENE", "EFFECT", "ID"), planted))
    log.info(f"wrote {study.variants:,} predictors by {n:,} samples to {folder}; genes: {', '.join(EFFECTS)}")

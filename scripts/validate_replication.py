"""Check `replicate` on random halves of GEUVADIS, one adjusted for 8 covariates and the other for 33.

Both halves have the same true effects, so Cochran's Q must reject at its level. A pair that is chosen in the
first half is too strong there, so Q is judged on pairs that favour neither: random ones, and the leads of the
whole cohort's eGenes. Signs and pi1 are judged on the first half's own eGenes, and with shuffled samples.
"""

import logging
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from cis_validation.study import Chromosome, load_chromosome, real_files
from common import script_parser

import mobs_cli

LEVEL, COVARIATE_COUNTS, RANDOM_PAIRS = 0.05, (8, 33), 600
RANKED = {"transform": "rank-normal", "min_maf": 0.05}
BOUNDS = {
    "P_HET < 0.05, leads": (0.025, 0.075),
    "P_HET < 0.05, random pairs": (0.035, 0.065),
    "P_VAR_HET < 0.05, leads": (0.025, 0.075),
    "P_VAR_HET < 0.05, random pairs": (0.035, 0.065),
    "pi1, discoveries": (0.8, 1),
    "same sign, discoveries": (0.9, 1),
    "pi1, shuffled": (0, 0.15),
    "same sign, shuffled": (0.4, 0.6),
    "P_REPLICATION < 0.05, shuffled": (0.02, 0.08),
}
"""These bound the means over the splits, with margins of about three standard errors."""


def half(study: Chromosome, samples: np.ndarray, covariates: int) -> Chromosome:
    return replace(
        study,
        expression=study.expression[samples],
        covariates=study.covariates.loc[samples].iloc[:, :covariates],
    )


def replicate(pairs: pd.DataFrame, cohort: Chromosome) -> pd.DataFrame:
    needed = cohort.variants.pos.isin(pairs.POS)
    tables = (cohort.expression, cohort.genotypes[needed], cohort.variants[needed])
    return mobs_cli.replicate(pairs, *tables, covariates=cohort.covariates, threads=cohort.threads, **RANKED)


def leads(cohort: Chromosome) -> pd.DataFrame:
    genes = cohort.cis(permutations=100, **RANKED)
    return genes[genes.Q_VALUE <= LEVEL].reset_index()


def random_pairs(study: Chromosome, rng: np.random.Generator) -> pd.DataFrame:
    genes = study.positions.sample(RANDOM_PAIRS, replace=True, random_state=rng)
    genes = genes[[study.near(position).any() for position in genes.pos]]
    places = [rng.choice(study.variants.pos[study.near(position)]) for position in genes.pos]
    return pd.DataFrame({"GENE": genes.index, "CHROM": genes.chrom.to_numpy(), "POS": places})


def rejected(p: pd.Series) -> float:
    return float(np.mean(p.dropna() < LEVEL))


def main() -> None:
    parser = script_parser(__doc__, "out/replication", tiny=False)
    parser.add_argument("--splits", type=int, default=5, help="how many times the cohort is halved")
    parser.add_argument("--seed", type=int, default=1, help="of the splits and the random pairs")
    parser.add_argument("--threads", type=int, default=1, help="cores to use")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    study, rng = (
        load_chromosome(real_files(arguments.data), False, arguments.threads),
        np.random.default_rng(arguments.seed),
    )
    whole, discoveries, found = leads(study), None, defaultdict(list)
    for _ in range(arguments.splits):
        samples = np.array_split(rng.permutation(study.expression.columns), 2)
        first, second = map(half, [study] * 2, samples, COVARIATE_COUNTS)
        for name, pairs in (("leads", whole), ("random pairs", random_pairs(study, rng))):
            both = replicate(replicate(pairs, first), second)
            for column in ("P_HET", "P_VAR_HET"):
                found[f"{column} < 0.05, {name}"].append((rejected(both[column]), both[column].count()))
        genotypes = study.genotypes[samples[1]].set_axis(rng.permutation(samples[1]), axis=1)
        cohorts = {"shuffled": replace(second, genotypes=genotypes)}
        if discoveries is None:  # once is enough, as it takes a whole run of cis
            discoveries, cohorts["discoveries"] = leads(first), second
        for name, cohort in cohorts.items():
            rows = replicate(discoveries, cohort)
            means, column = (
                rows.attrs["summary"]["kinds"]["mean"],
                "P_REPLICATION" if name == "shuffled" else "P_HET",
            )
            found[f"pi1, {name}"].append((means["pi1"], means["pairs"]))
            found[f"same sign, {name}"].append((means["same_sign"], means["pairs"]))
            found[f"{column} < 0.05, {name}"].append((rejected(rows[column]), rows[column].count()))
    rows = {name: (np.mean(one, axis=0)[0], np.sum(one, axis=0)[1]) for name, one in found.items()}
    table = pd.DataFrame(rows, ["measured", "pairs"]).T.join(pd.DataFrame(BOUNDS, ["lowest", "highest"]).T)
    arguments.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.out / "replication.tsv", sep="\t", float_format="%.4g")
    print(table.to_string(float_format="%.4g"))
    if missed := [name for name, (low, high) in BOUNDS.items() if not low <= table.measured[name] <= high]:
        sys.exit(f"validate_replication: missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()

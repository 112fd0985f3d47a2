"""Check `mobs coloc` on GWASs planted on real genotypes, and against R. A missed bound is an error."""

import subprocess
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS, measure
from cis_validation.study import Chromosome
from common import script_parser
from locus_validation.planting import (
    RANKED,
    SEED,
    Planted,
    Site,
    has_r_package,
    plant,
    run_parts,
    susie_sets,
    unit_rows,
)

import mobs_cli
from mobs_cli.stats.coloc import TRAIT_PRIOR_SD, ColocPriors, hypothesis_probabilities, wakefield_log_factors
from mobs_cli.stats.null.adjust import rank_normal

REACH = 100_000
"""The windows are short and side by side, so that one GWAS can have a cause in each."""
GWAS_SAMPLES, GWAS_Z = 100_000, 8.0
UNLINKED = 0.05
LEAST_SHARED, LEAST_APART = 0.8, 0.95
"""So many shared causes must get a PP4 over 0.8, and so many unlinked ones a PP4 under 0.2. A planted signal
that `cis` misses counts against the first, which leaves it a margin of about 0.1."""
REPEATS, BINS = 4, (0, 0.05, 0.2, 0.5, 0.8, 0.95, 1)
CALIBRATION = 0.05
"""In a bin, the share of shared causes must be this near the mean PP4, beyond three standard errors."""


def _two_means(site: Site) -> np.ndarray:
    first, second = site.two(0.02, 0.3)
    return first + 0.6 * second + site.noise


def _variance(site: Site) -> np.ndarray:
    first, second = site.two(0.02, 0.3)
    return first + site.noise * 1.6**second


def _write_gwas(
    study: Chromosome, causes: list[tuple[slice, int]], path: Path, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw z-scores with the genotypes' linkage for each window and cause. Half the alleles are swapped."""
    parts = []
    for rows, cause in causes:
        calls, sites = study.genotypes.to_numpy()[rows], study.variants[rows]
        directions, swapped = unit_rows(calls), rng.random(len(calls)) < 0.5
        z = directions @ (GWAS_Z * directions[cause - rows.start] + rng.normal(size=calls.shape[1]))
        se, f = 1 / np.sqrt(GWAS_SAMPLES * np.maximum(calls.var(axis=1), 1e-3)), calls.mean(axis=1) / 2
        columns = {
            "chromosome": sites.chrom.str.removeprefix("chr"),
            "base_pair_location": sites.pos,
            "effect_allele": sites.alt.mask(swapped, sites.ref),
            "other_allele": sites.ref.mask(swapped, sites.alt),
            "beta": np.where(swapped, -z, z) * se,
            "standard_error": se,
            "effect_allele_frequency": np.where(swapped, 1 - f, f),
            "variant_id": sites.chrom + "_" + sites.pos.astype(str) + "_" + sites.ref + "_" + sites.alt,
        }
        parts.append(pd.DataFrame(columns))
    (gwas := pd.concat(parts).assign(n=GWAS_SAMPLES)).to_csv(path, sep="\t", index=False, float_format="%.6g")
    return gwas


def _one_at_each_position(study: Chromosome) -> Chromosome:
    kept = ~study.variants.pos.duplicated(keep=False).to_numpy()
    genotypes, variants = (frame[kept].reset_index(drop=True) for frame in (study.genotypes, study.variants))
    return replace(study, genotypes=genotypes, variants=variants.assign(ref="A", alt="G"))


def _rival_pp4(factors: list[np.ndarray], gwas: pd.DataFrame) -> float:
    """Give the best PP4 of any of a rival's signals."""
    se = gwas.standard_error.to_numpy()
    trait = wakefield_log_factors(gwas.beta.to_numpy() / se, se, TRAIT_PRIOR_SD)
    return max((hypothesis_probabilities(one, trait, ColocPriors())[4] for one in factors), default=0.0)


def _loci(study: Chromosome, arguments: Namespace) -> Iterator[dict[str, object]]:
    """Give a row for each planted gene and GWAS. Our PP4 is that of the signal most like the second cause."""
    study, rng, path = _one_at_each_position(study), np.random.default_rng(SEED), arguments.out / "gwas.tsv"
    calls, priors, positions = study.genotypes.to_numpy(), ColocPriors(), study.variants.pos
    for label, scenario in (("second mean signal", _two_means), ("variance signal", _variance)):
        anchors = iter(range(positions.min() + REACH, positions.max() + REACH, 2 * REACH + 1))
        study, planted = plant(study, {label: scenario}, 2 * arguments.genes, anchors, REACH)
        found = study.cis(**RANKED | {"window": REACH, "sumstats": True})
        susie = susie_sets(study, planted, arguments) if scenario is _two_means else None

        def r2(gene: Planted, rows: slice | np.ndarray) -> np.ndarray:
            return np.square(unit_rows(calls[rows]) @ unit_rows(calls[gene.causes]).T)

        def drawn(gene: Planted, where: str) -> int:
            """Under the priors, a window of V variants has V p12 shared causes to V² p1 p2 others."""
            rows = np.arange(gene.rows.start, gene.rows.stop)
            odds = priors.p12 / (len(rows) * priors.p1 * priors.p2)
            if where == "shared" or (where == "by the priors" and rng.random() < odds / (1 + odds)):
                return gene.causes[1]
            linkage = r2(gene, rows).max(axis=1) * (where == "unlinked")
            return int(rng.choice(rows[linkage <= max(UNLINKED, linkage.min())]))

        for where in ("shared", "unlinked", *["by the priors"] * REPEATS):
            causes = [(gene.rows, drawn(gene, where)) for gene in planted]
            gwas = _write_gwas(study, causes, path, rng)
            table = mobs_cli.coloc(found, path).assign(ROW=found.signals.ID.astype(int))
            for gene, (rows, cause) in zip(planted, causes, strict=True):
                signals, window = table[gene.gene == table.GENE], gwas.loc[rows.start : rows.stop - 1]
                likeness = r2(gene, signals.ROW.to_numpy())
                signals = signals.assign(R2=likeness[:, 1])[likeness[:, 1] > likeness[:, 0]]
                r = unit_rows(calls[rows]) @ unit_rows(rank_normal(gene.values))
                se = np.sqrt((1 - r * r) / (calls.shape[1] * np.maximum(calls[rows].var(axis=1), 1e-3)))
                z = r * np.sqrt((calls.shape[1] - 2) / (1 - r * r))
                row = {"signal": label, "GWAS cause": where, "shared": cause == gene.causes[1]}
                row["mobs"] = signals.PP4[signals.R2.idxmax()] if len(signals) else np.nan
                row["one cause"] = _rival_pp4([wakefield_log_factors(z, se, TRAIT_PRIOR_SD)], window)
                if susie is not None:
                    row["susieR"] = _rival_pp4(
                        [np.array(x, float) for x in susie.LBF[gene.gene == susie.GENE]], window
                    )
                yield row


def planted_loci(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Give the share of loci with the right answer: a PP4 over 0.8 if shared, and under 0.2 if unlinked."""
    loci, rows = pd.DataFrame(_loci(study, arguments)), []
    for (signal, where), some in loci[loci["GWAS cause"] != "by the priors"].groupby(
        ["signal", "GWAS cause"]
    ):
        pp4 = some.filter(["mobs", "one cause", "susieR"]).dropna(axis=1, how="all").fillna(0)
        right = (pp4 > 0.8).mean() if where == "shared" else (pp4 < 0.2).mean()
        rows.append({"signal": signal, "GWAS cause": where, "loci": len(some), **right})
        least = LEAST_SHARED if where == "shared" else LEAST_APART
        study.require(right.get("mobs", 0) >= least, f"{signal}, {where}: under {least} are right")
    drawn = loci[loci["GWAS cause"] == "by the priors"]
    bins = drawn.groupby(pd.cut(drawn.mobs, BINS, include_lowest=True), observed=True)
    calibration = bins.agg(loci=("mobs", "size"), PP4=("mobs", "mean"), shared=("shared", "mean"))
    print(calibration.to_string(float_format="%.3g"), end="\n\n")
    for count, pp4, shared in calibration.to_numpy():
        allowed = CALIBRATION + 3 * np.sqrt(pp4 * (1 - pp4) / count)
        study.require(abs(shared - pp4) <= allowed, f"at a PP4 of {pp4:.2f}, {shared:.2f} are shared")
    return pd.DataFrame(rows)


def against_r(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Give the largest difference from coloc.bf_bf, which reads the real genes' lbf file for itself."""
    if not has_r_package(arguments, "coloc"):
        return pd.DataFrame()
    files, out, study = arguments.files, arguments.out, _one_at_each_position(study.spread(40))
    command = [*MOBS, "cis", files.expression, files.genotypes, "--covariates", files.covariates]
    command += [word for gene in study.expression.index for word in ("--gene", gene)]
    flags = ["--transform", "rank-normal", "--independent", "--sumstats", "--threads", study.threads]
    measure([[*command, *flags, "-o", out / "study"]], out / "study.log")
    found = mobs_cli.load_study(out / "study")
    alleles = found.lbf.drop_duplicates("position").set_index("position").variant.str.rsplit("_", n=2)
    positions = study.variants.pos
    ref, alt = (positions.map(alleles.str[place]).fillna("N") for place in (1, 2))
    study = replace(study, variants=study.variants.assign(ref=ref, alt=alt))
    # Each stretch of the chromosome gets a cause at a signal's lead, or at the variant nearest to one.
    stretches = [slice(part[0], part[-1] + 1) for part in np.array_split(np.arange(len(positions)), 15)]
    distances = np.abs(positions.to_numpy()[:, None] - found.signals.POS.to_numpy()).min(axis=1)
    causes = [(rows, rows.start + int(distances[rows].argmin())) for rows in stretches]
    _write_gwas(study, causes, out / "gwas.tsv", np.random.default_rng(SEED))
    ours = mobs_cli.coloc(out / "study", out / "gwas.tsv", prior_sd=TRAIT_PRIOR_SD).filter(regex=r"^PP\d")
    script = Path(__file__).parent / "locus_validation/coloc.R"
    subprocess.run([arguments.rscript, script, out / "study", out / "gwas.tsv", out / "r.tsv"], check=True)
    error = np.abs(
        pd.read_csv(out / "r.tsv", sep="\t").filter(like="PP.H").to_numpy() - ours.to_numpy()
    ).max()
    study.require(error < 1e-3, f"the probabilities differ from R's by {error:.1g}")
    between = ((ours > 0.01) & (ours < 0.99)).any(axis=1).sum()
    return pd.DataFrame([{"signals": len(ours), "with a doubtful answer": between, "difference": error}])


if __name__ == "__main__":
    run_parts(script_parser(__doc__, "out/coloc"), (planted_loci, against_r))

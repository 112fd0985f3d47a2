"""Check that planted effects are counted and placed rightly, and that P_SHAPE tells them from phantoms."""

import gzip
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pgenlib
from cis_validation.study import REACH, Chromosome

from locus_validation.planting import RANKED, SEED, Scenario, Site, judge, plant, require_level, susie_sets

LEAST_COVERAGE = 0.9
"""A set's 95% gets a margin of 0.05, which is over two standard errors for 100 genes."""
LEAST_RIGHT, LEAST_POWER, BEHIND_SUSIE = 0.8, 0.85, 0.05
"""Each lies at least 0.1 below what another seed gave, which is three standard errors or more."""
SHORT_CHAINS = {"chains": 4, "draws": 16, "burn_in": 60, "thin": 3}
"""Neither signals nor P_SHAPE come from the baseline."""
LINKED = (0.1, 0.4)
MICE, MARKERS, HERITABILITY = 500, 200, 0.6
"""So many mice are used, with so many markers in a window, and this polygenic share of their noise."""
UNCERTAIN = 0.6
"""This share of haplotypes is in doubt, which gives dosages an r² of about 0.8 with the truth."""


def _masked(site: Site) -> np.ndarray:
    first, second = site.two(*LINKED)
    return first - second + site.noise


def _modes(site: Site) -> np.ndarray:
    modes = np.array([0, 0.95, 0.99])[site.one()]
    return modes * site.rng.choice([-1, 1], len(modes)) + site.noise * np.sqrt(1 - modes**2)


def _linked(site: Site) -> np.ndarray:
    """Add two linked effects on the mean, of the same or of opposite signs, to the noise."""
    first, second = site.two(*LINKED)
    return 1.5 * first + site.rng.choice([-1, 1]) * second + site.noise


def _beside(site: Site) -> np.ndarray:
    first, second = site.two(0, 0.4)
    return site.noise * 1.7**first + 0.8 * second


def _zeros(site: Site) -> np.ndarray:
    values = _linked(site)
    return np.maximum(values - np.quantile(values, 0.3), 0)


MEANS: dict[str, Scenario] = {
    "one mean effect": lambda site: 0.5 * site.one() + site.noise,
    "two mean effects": lambda site: 0.7 * np.add(*site.two(0, 0.15)) + site.noise,
    "two that mask each other": _masked,
}
OTHERS: dict[str, Scenario] = {
    "overdominance": lambda site: 0.7 * (site.one() == 1) + site.noise,
    "variance": lambda site: site.noise * 1.5 ** site.one(),
    "modes": _modes,
    "variance beside a mean effect": _beside,
}
NULL, REAL = "two linked mean effects", "real: 1.7^g beside a mean effect"
SAME = "real: 1.7^g and a mean effect of one variant"
"""It has no bound, as in ranks it is much like a mean effect on a log scale."""


def sets(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Coverage is the share of 95% credible sets, false signals' included, that hold a causal variant."""
    study, planted = plant(study, MEANS | OTHERS, arguments.genes)
    found, rows = study.cis(**RANKED), []
    theirs = susie_sets(study, [gene for gene in planted if gene.scenario in MEANS], arguments)
    for scenario in MEANS | OTHERS:
        genes = [gene for gene in planted if gene.scenario == scenario]
        ours, signals = (
            judge(found.sets, genes),
            found.signals[found.signals.GENE.isin([g.gene for g in genes])],
        )
        kinds = signals.KIND.value_counts(normalize=True)[:2]
        shares = ", ".join(f"{kind} {share:.2f}" for kind, share in kinds.items())
        rows.append({"effect": scenario, "method": "mobs", **ours, "KIND": shares})
        for what, least in (("coverage", LEAST_COVERAGE), ("right count", LEAST_RIGHT)):
            study.require(ours[what] >= least, f"{scenario}: {what} {ours[what]:.3f} is under {least}")
        if theirs is not None and scenario in MEANS:
            rival = judge(theirs.explode("ID"), genes)
            rows.append({"effect": scenario, "method": "susieR", **rival, "KIND": ""})
            ahead = ours["causes found"] - rival["causes found"]
            study.require(ahead >= -BEHIND_SUSIE, f"{scenario}: susieR finds more")
    return pd.DataFrame(rows)


def _shape_rows(
    run: str,
    study: Chromosome,
    scenarios: Mapping[str, Scenario],
    count: int,
    seen: pd.DataFrame | None = None,
    **options: Any,
) -> Iterator[dict[str, object]]:
    """Run and judge some scenarios. `seen` are the genotypes that the run gets, if not the true ones."""
    study, planted = plant(study, scenarios, count)
    if options.pop("grouped", False):
        options["groups"] = {name: name.partition(".")[0] for name in study.expression.index}
    found = (study if seen is None else replace(study, genotypes=seen)).cis(**RANKED | SHORT_CHAINS | options)
    for scenario in scenarios:
        genes, what = [gene for gene in planted if gene.scenario == scenario], f"{run}, {scenario}"
        table, coverage = found.loc[[gene.gene for gene in genes]], judge(found.sets, genes)["coverage"]
        # A spread that follows the mean is real on the raw scale, and must be labelled.
        p = table.P_SHAPE.mask((table.SHAPE_KIND == "follows-mean") & (scenario != NULL), 1)
        shares = {"before": table.P_SHAPE_BEFORE, "after": table.P_SHAPE, "not follows-mean": p}
        if found.interactions is not None:
            shares["interaction"] = found.interactions.set_index("GENE").P_GENE[table.index]
            require_level(study, shares["interaction"], f"{what}, interaction")
            study.require(scenario != NULL or coverage >= LEAST_COVERAGE, f"{what}: coverage {coverage:.3f}")
        if scenario == REAL:
            study.require((p <= 0.05).mean() >= LEAST_POWER, f"{what}: found in {(p <= 0.05).mean():.3f}")
        elif scenario != SAME:
            require_level(study, p, what)
        cells = {name: (values <= 0.05).mean() for name, values in shares.items()}
        yield {"run": run, "gene": scenario, "coverage": coverage} | cells


def phantoms(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Give the share of genes with a P_SHAPE up to 0.05, before and after their mean signals are removed."""
    known, count = np.asarray(study.covariates)[:, -1], arguments.genes
    depth, plain = (known - known.mean()) / known.std(), {NULL: _linked, REAL: _beside}
    ranked: dict[str, Scenario] = {
        "with skewed noise": lambda site: _linked(site) - site.noise + site.rng.exponential(size=len(depth)),
        "with 30% zeros": _zeros,
        "one rare, large effect": lambda site: 2 * site.one(0.01, 0.07) + site.noise,
        SAME: lambda site: 0.8 * (g := site.one()) + site.noise * 1.7**g,
    }
    adjusted: dict[str, Scenario] = {
        "log-normal, spread by depth": lambda s: np.exp(
            (_linked(s) + depth + s.noise * (1.3**depth - 1)) / 2
        ),
        REAL: lambda site: _beside(site) + 0.7 * depth,
    }
    raw: dict[str, Scenario] = {"log-normal": lambda site: np.exp(_linked(site) / 2)}
    few = replace(study, genotypes=study.genotypes.iloc[:, :80])
    return pd.DataFrame(
        [
            *_shape_rows("rank-normal", study, {**plain, **ranked}, count),
            *_shape_rows("covariates", study, adjusted, count, covariates=study.covariates),
            *_shape_rows("80 samples", few, {NULL: _linked}, count),
            *_shape_rows("raw", study, {**plain, **raw}, count, transform="none"),
        ]
    )


def _with_interaction(study: Chromosome, **more: np.ndarray) -> dict[str, Any]:
    """Give the options for these covariates, and for a random one to test for an interaction."""
    samples = study.genotypes.columns
    age = np.random.default_rng(SEED).normal(size=len(samples))
    return {"covariates": pd.DataFrame({"age": age, **more}, samples), "interaction": "age"}


def _strata(study: Chromosome, count: int) -> Iterator[dict[str, object]]:
    """Give the upper third in ancestry, which is the first covariate, a higher mean and twice the spread."""
    ancestry = np.asarray(study.covariates)[:, 0]
    upper = (ancestry > np.quantile(ancestry, 2 / 3)).astype(int)
    scenarios: dict[str, Scenario] = {
        NULL: lambda site: _linked(site) + site.noise * upper + 2 * upper,
        REAL: lambda site: _beside(site) * 2**upper + 2 * upper,
    }
    options = _with_interaction(study, population=np.array(["a", "b"])[upper])
    return _shape_rows("strata", study, scenarios, count, strata="population", **options)


def _groups(study: Chromosome, count: int) -> Iterator[dict[str, object]]:
    """Plant three members with correlated noise, so that each mean effect shows in other members."""

    def noises(site: Site) -> np.ndarray:
        return (site.noise + site.rng.normal(size=(3, len(site.noise)))) / np.sqrt(2)

    scenarios: dict[str, Scenario] = {
        NULL: lambda site: np.array([[1, 0], [0, 1], [-0.5, 0]]) @ site.two(0.02, 0.3) + noises(site),
        REAL: lambda site: np.vstack([noises(site)[1:], _beside(site)]),
    }
    options = _with_interaction(study) | {"grouped": True, "permutations": 250}
    return _shape_rows("groups", study, scenarios, count, **options)


def imputed(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Give the same shares for dosages and for their rounding. An uncertain carrier has a wider residual."""
    calls, rng, samples = study.genotypes.to_numpy(), np.random.default_rng(SEED), study.genotypes.columns
    true, dosages = np.zeros(calls.shape, np.int8), np.zeros(calls.shape, np.float32)
    # As in imputation, a haplotype is one of two that the panel has, and its stated chances are honest.
    for alleles in (calls > 0, calls > 1):
        chance = np.minimum(rng.random(len(samples)) / UNCERTAIN, 1).astype(np.float32)
        other = rng.permutation(alleles, axis=1)
        true += np.where(rng.random(len(samples)) < chance, alleles, other)
        dosages += chance * alleles + (1 - chance) * other
    study, options = replace(study, genotypes=pd.DataFrame(true, columns=samples)), _with_interaction(study)
    seen, count = pd.DataFrame(dosages.round(3), columns=samples), arguments.genes
    scenarios = {NULL: _linked, REAL: _beside}
    unjudged = replace(study, missed=[])
    return pd.DataFrame(
        [
            *_shape_rows("soft calls", study, scenarios, count, seen, soft_calls=True, **options),
            *_shape_rows("rounded", unjudged, scenarios, count, seen, **options),
        ]
    )


def _relatives(study: Chromosome, arguments: Namespace) -> Iterator[dict[str, object]]:
    """Use the mice, with their first markers evenly spaced on one contig."""
    source, copy = arguments.mice / "mouse_hs1940.bed.gz", arguments.out / "mice.bed"
    if study.tiny or not source.exists():
        print(f"the mice are left out: {arguments.mice} comes with Debian's gemma-doc", file=sys.stderr)
        return iter(())
    copy.write_bytes(gzip.decompress(source.read_bytes()))
    reader = pgenlib.PgenReader(bytes(copy), 1940)
    reader.read_range(0, reader.get_variant_ct(), calls := np.empty((reader.get_variant_ct(), 1940), np.int8))
    calls = calls[(calls.min(axis=1) >= 0) & (calls[:, :MICE].std(axis=1) > 0), :MICE]
    centred, names = calls - calls.mean(axis=1, keepdims=True), [f"mouse{number}" for number in range(MICE)]
    values, vectors = np.linalg.eigh(kinship := centred.T @ centred / np.square(centred).sum() * MICE)
    root = vectors * np.sqrt(np.maximum(values, 0) * HERITABILITY / (1 - HERITABILITY))
    variants = pd.DataFrame({"chrom": "1", "pos": 2 * REACH // MARKERS * np.arange(1, 2001)})
    study = replace(study, genotypes=pd.DataFrame(calls[:2000], columns=names), variants=variants)
    scenarios: dict[str, Scenario] = {
        NULL: lambda site: (
            1.5 * np.add(*site.two(0.02, 0.3)) + site.noise + root @ site.rng.normal(size=MICE)
        ),
        REAL: lambda site: _beside(site) + root @ site.rng.normal(size=MICE),
    }
    options = _with_interaction(study) | {"kinship": pd.DataFrame(kinship, names, names)}
    return _shape_rows("kinship", study, scenarios, arguments.genes, **options)


def designs(study: Chromosome, arguments: Namespace) -> pd.DataFrame:
    """Give the same shares with strata, groups and relatives. No gene has an interaction."""
    count = arguments.genes
    return pd.DataFrame([*_strata(study, count), *_groups(study, count), *_relatives(study, arguments)])

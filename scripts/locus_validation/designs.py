"""Signals, P_SHAPE and interactions in studies with strata, with relatives, and with groups of phenotypes."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from locus_validation.bench import REACH, Bench, Scenario, Site, read_calls
from locus_validation.effects import RANKED, judge, set_members

MICE, MARKERS, HERITABILITY = 500, 200, 0.6
"""How many mice are used, the markers in a window, and the polygenic share of their noise."""
NULL, REAL = "two mean effects", "1.7^g beside a mean effect"


def _two(site: Site) -> np.ndarray:
    return np.add(*site.two(0.02, 0.3))


def _beside(site: Site) -> np.ndarray:
    first, second = site.two(0, 0.3)
    return site.noise * 1.7**first + 0.8 * second


def _known(bench: Bench, name: str, **columns: np.ndarray) -> tuple[object, ...]:
    """The flags for a file with these covariates, and with a random one to test for an interaction."""
    samples = bench.variants[0]
    age = np.random.default_rng(1).normal(size=len(samples)).round(3)
    pd.DataFrame({"age": age, **columns}, samples).to_csv(
        path := bench.out / f"{name}.known.tsv", sep="\t", index_label="id"
    )
    return *RANKED, "--covariates", path, "--interaction", "age"


def _rows(bench: Bench, name: str, scenarios: dict[str, Scenario], *flags: object) -> list[dict[str, object]]:
    planted, rows = bench.plant(name, scenarios), []
    bench.cis(name, *flags)
    members = set_members(bench, name)
    for scenario in scenarios:
        genes = [gene for gene in planted if gene.scenario == scenario]
        found, what, ids = judge(members, genes), f"{name}, {scenario}", [gene.gene for gene in genes]
        shape, product = (
            bench.table(name, "genes").P_SHAPE[ids],
            bench.table(name, "interactions").P_GENE[ids],
        )
        shares = {"P_SHAPE 0.05": (shape <= 0.05).mean(), "interaction 0.05": (product <= 0.05).mean()}
        rows.append({"design": name, "gene": scenario, **found, **shares})
        bench.require_level(product, f"{what}, interaction")
        if scenario == NULL:
            bench.require_level(shape, what)
            bench.require(found["coverage"] >= 0.9, f"{what}: coverage {found['coverage']:.3f}")
        else:
            bench.require(shares["P_SHAPE 0.05"] >= 0.8, f"{what}: found in {shares['P_SHAPE 0.05']:.3f}")
    return rows


def _strata(bench: Bench) -> list[dict[str, object]]:
    """The first covariate is ancestry. Its upper third has a higher mean and twice the spread."""
    ancestry = bench.known.iloc[:, 0].to_numpy()
    upper = (ancestry > np.quantile(ancestry, 2 / 3)).astype(int)
    scenarios: dict[str, Scenario] = {
        NULL: lambda site: _two(site) + site.noise * 2**upper + 2 * upper,
        REAL: lambda site: _beside(site) * 2**upper + 2 * upper,
    }
    flags = _known(bench, "strata", population=np.array(["a", "b"])[upper])
    return _rows(bench, "strata", scenarios, *flags, "--strata", "population")


def _groups(bench: Bench) -> list[dict[str, object]]:
    """Three members with correlated noise. Each mean effect shows in other members."""

    def noises(site: Site) -> np.ndarray:
        return (site.noise + site.rng.normal(size=(3, len(site.noise)))) / np.sqrt(2)

    def means(site: Site) -> np.ndarray:
        first, second = site.two(0.02, 0.3)
        return np.stack([first, second, -0.5 * first]) + noises(site)

    scenarios: dict[str, Scenario] = {
        NULL: means,
        REAL: lambda site: np.vstack([noises(site)[1:], _beside(site)]),
    }
    return _rows(
        bench,
        "groups",
        scenarios,
        *_known(bench, "groups"),
        "--permutations",
        250,
        "--groups",
        bench.out / "groups.groups",
    )


def _write_mice(source: Path, out: Path) -> np.ndarray:
    """mice.vcf, with their markers evenly spaced on one contig, and mice.kinship.tsv. Returns the kinship."""
    for end in ("bed", "bim", "fam"):
        data = gzip.decompress((source / f"mouse_hs1940.{end}.gz").read_bytes())
        (out / f"mice.{end}").write_bytes(data.replace(b"\t-9\t", b"\t1\t") if end == "bim" else data)
    samples, _, calls = read_calls(out / "mice.bed")
    samples, calls = samples[:MICE], calls[:, :MICE]
    calls = calls[(calls.min(axis=1) >= 0) & (calls.std(axis=1) > 0)]
    centred = calls - calls.mean(axis=1, keepdims=True)
    kinship = centred.T @ centred / np.square(centred).sum() * MICE
    pd.DataFrame(kinship, samples, samples).to_csv(
        out / "mice.kinship.tsv", sep="\t", index_label="id", float_format="%.6f"
    )
    texts, step = np.array(["0/0", "0/1", "1/1"]), 2 * REACH // MARKERS
    with (out / "mice.vcf").open("w") as file:
        file.write('##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n')
        print("#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *samples, sep="\t", file=file)
        for row, own in enumerate(calls[:2000], 1):
            file.write(f"1\t{row * step}\tm{row}\tA\tC\t.\t.\t.\tGT\t" + "\t".join(texts[own]) + "\n")
    return kinship


def _relatives(bench: Bench) -> list[dict[str, object]]:
    if bench.tiny or not bench.mice.exists():
        print(f"the mice are left out: {bench.mice} comes with Debian's gemma-doc", file=sys.stderr)
        return []
    values, vectors = np.linalg.eigh(_write_mice(bench.mice, bench.out))
    root = vectors * np.sqrt(np.maximum(values, 0) * HERITABILITY / (1 - HERITABILITY))
    bench = bench.on(bench.out / "mice.vcf")
    scenarios: dict[str, Scenario] = {
        NULL: lambda site: 1.5 * _two(site) + site.noise + root @ site.rng.normal(size=MICE),
        REAL: lambda site: _beside(site) + root @ site.rng.normal(size=MICE),
    }
    return _rows(
        bench, "kinship", scenarios, *_known(bench, "kinship"), "--kinship", bench.out / "mice.kinship.tsv"
    )


def designs(bench: Bench) -> pd.DataFrame:
    """Credible sets, and the share of genes with a p-value up to 0.05. No gene has an interaction."""
    return pd.DataFrame([*_strata(bench), *_groups(bench), *_relatives(bench)])

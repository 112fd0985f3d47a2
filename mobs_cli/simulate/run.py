"""Writes a simulated study: genotypes or measurements, expression, covariates and what was planted."""

import logging
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.runtime.output import OutputFile, Outputs
from mobs_cli.runtime.progress import Progress
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.simulate.genome import FORMAT_LINES, Genome, SimulatedSite, imputed_records, vcf_records
from mobs_cli.simulate.scenarios import (
    EXPRESSION_LEVEL,
    Counts,
    Demo,
    MixedTraits,
    Objects,
    PaperModel,
    Scenario,
    SimulatedGene,
)
from mobs_cli.stats.settings import OBJECT_KINDS

log = logging.getLogger(__name__)

FILES = ("genotypes.vcf.gz", "expression.bed", "covariates.tsv", "truth.tsv")
"""Names the demo's files. Another scenario may write its responses under other names."""
COVARIATES = ("sex", "age", "PC1")
SCENARIOS: dict[str, Callable[[int, int, str], Scenario]] = {
    "demo": Demo,
    "counts": Counts,
    "mixed": MixedTraits,
    **{kind: partial(Objects, kind) for kind in OBJECT_KINDS},
}
CHUNK_CALLS = 1 << 20
# Independent random streams. Each chunk of genotypes has its own, whichever worker draws it.
_SCENARIO, _GENOTYPES, _TRAITS = range(3)


@dataclass(frozen=True)
class Simulation:
    """Holds the flags of `mobs simulate`. The paper's models, "1" to "6", have no spectrum."""

    model: str
    samples: int
    variants: int
    spectrum: str
    seed: int
    imputation_r2: float | None = None

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def scenario(self) -> Scenario:
        if self.model in SCENARIOS:
            return SCENARIOS[self.model](self.samples, self.variants, self.spectrum)
        if self.spectrum != "common":
            raise MobsError(f"--model {self.model} has its own allele frequencies: leave out --spectrum")
        return PaperModel(int(self.model), self.samples, self.variants, self.rng(_SCENARIO))


class _Planted(NamedTuple):
    site: SimulatedSite
    calls: np.ndarray


def _write_genotypes(
    file: OutputFile, study: Simulation, scenario: Scenario, genome: Genome, threads: int
) -> dict[int, _Planted]:
    wanted = [variant for gene in scenario.genes for variant in gene.planted]

    def draw(variants: range) -> tuple[int, bytes, dict[int, _Planted]]:
        rng = study.rng(_GENOTYPES, variants.start)
        sites, alleles = genome.draw_sites(variants, rng), scenario.alleles(variants, rng)
        rows = {variant: variants.index(variant) for variant in wanted if variant in variants}
        found = {v: _Planted(sites[row], alleles[row].reshape(-1, 2).sum(axis=1)) for v, row in rows.items()}
        r2 = study.imputation_r2
        text = imputed_records(sites, alleles, r2, rng) if r2 else vcf_records(sites, alleles)
        return variants.stop, bgzf.compress(text), found

    planted: dict[int, _Planted] = {}
    written = 0
    chunks = genome.chunks(max(CHUNK_CALLS // study.samples, 1))
    with ordered_map(draw, chunks, threads) as results, Progress("simulating") as progress:
        for stop, blocks, found in results:
            file.write(blocks)
            planted |= found
            progress.advance(stop - written, stop / study.variants)
            written = stop
    file.write(bgzf.EOF_BLOCK)
    return planted


def _draw_covariates(samples: int, rng: np.random.Generator) -> np.ndarray:
    sex = rng.permutation(samples) % 2
    return np.array([sex, rng.uniform(20, 80, samples).round(1), rng.standard_normal(samples).round(4)])


def table_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    lines = (
        "\t".join(f"{c:.6g}" if isinstance(c, float) else str(c) for c in row) for row in (header, *rows)
    )
    return "\n".join([*lines, ""]).encode()


def _truth(genes: Sequence[SimulatedGene], planted: dict[int, _Planted]) -> bytes:
    """Write a row for each planted variant, and one of dots for a gene that has none."""
    rows: list[Sequence[object]] = []
    for gene in genes:
        sites: list[Sequence[object]] = [planted[variant].site for variant in gene.planted]
        rows += [(gene.name, gene.effect, *site) for site in sites or [["."] * len(SimulatedSite._fields)]]
    return table_text(("GENE", "EFFECT", "CHROM", "POS", "ID", "REF", "ALT"), rows)


def make_folder(folder: str) -> None:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise MobsError(f"{folder}: cannot make this folder ({error.strerror}): choose another -o") from error


def simulate(study: Simulation, folder: str, threads: int = 1) -> None:
    """Write the study's files into `folder`. Their bytes depend on `study` alone."""
    scenario, genome, rng = study.scenario(), Genome(study.variants), study.rng(_TRAITS)
    samples = [f"S{number + 1:0{len(str(study.samples))}d}" for number in range(study.samples)]
    given = {name.replace("_", "-"): value for name, value in asdict(study).items() if value is not None}
    command = " ".join(["mobs simulate", *(f"--{name} {value}" for name, value in given.items())])
    make_folder(folder)
    with Outputs() as outputs:
        vcf, covariate_table, truth = (
            outputs.open(os.path.join(folder, name)) for name in (FILES[0], *FILES[2:])
        )
        vcf.write(
            bgzf.compress(genome.vcf_header(samples, command, FORMAT_LINES if study.imputation_r2 else ()))
        )
        planted = _write_genotypes(vcf, study, scenario, genome, threads)
        covariates = _draw_covariates(study.samples, rng)
        calls = {variant: found.calls for variant, found in planted.items()}
        for name, table in scenario.tables(calls, covariates, samples, rng).items():
            outputs.open(os.path.join(folder, name)).write(table_text(*table))
        named = [(name, *row) for name, row in zip(COVARIATES, covariates, strict=True)]
        covariate_table.write(table_text(("id", *samples), named))
        truth.write(_truth(scenario.genes, planted))
    log.info(
        f"wrote {study.variants:,} variants by {study.samples:,} samples to {folder}; "
        f"genes: {', '.join(gene.name for gene in scenario.genes)}"
    )


EFFECTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "trend": lambda x, noise: 0.6 * x + noise,
    "u_shape": lambda x, noise: 0.6 * x**2 + noise,
    "fan": lambda x, noise: noise * np.exp(0.6 * x),
    "none": lambda x, noise: noise,
}
"""Gives each gene's expression, from a standard normal predictor and noise."""
CATEGORICAL_EVERY = 10  # even, so that the planted rows, which have even places, are measurements


def simulate_measurements(study: Simulation, folder: str) -> None:
    """Write a study for `--knots`. Nine rows in ten are shares, as of methylation, and one a genotype."""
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

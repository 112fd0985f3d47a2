"""A small study for `mobs trans`, and running a command in this process."""

import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from small_study import summary, table, write_vcf

from mobs_cli.cli.main import mobs

SAMPLES, VARIANTS, FIRST = 240, 600, 1200
"""The variants are v1200 to v1799, 100 bp apart, and the second half is on chr2."""
PLANTED = {"mean": 350, "dominance": 400, "variance": 450, "shape": 500, "gaps": 550, "near": 20}
"""Each gene's row. All genes lie on chr1 at the place of row 0."""
NULL_GENES, GENE_POSITION = 10, 100 * (FIRST + 1)
QUICK = ("--chains", 2, "--draws", 8, "--burn-in", 20, "--thin", 2, "--permutations", 100)


def command(*words):
    mobs.main(list(map(str, words)), "mobs", standalone_mode=False)


def write_genes(path, genes, samples):
    frame = pd.DataFrame(genes, samples).T.rename_axis("gene").reset_index()
    places = pd.DataFrame({"#chr": "chr1", "start": GENE_POSITION - 1, "end": GENE_POSITION}, frame.index)
    places.join(frame).to_csv(path, sep="\t", index=False, na_rep="NA")
    return path


@dataclass(frozen=True)
class Result:
    prefix: Path

    @property
    def genes(self):
        return table(Path(f"{self.prefix}.genes.tsv").read_text()).set_index("#GENE")

    @property
    def pairs(self):
        return table(gzip.decompress(Path(f"{self.prefix}.pairs.tsv.gz").read_bytes()).decode())

    @property
    def summary(self):
        return summary(self.prefix)

    def content(self):
        files = [Path(f"{self.prefix}{end}").read_bytes() for end in (".genes.tsv", ".pairs.tsv.gz")]
        return [*files, self.summary | {"command": ""}]


class TransStudy:
    def __init__(self, folder):
        rng = np.random.default_rng(15)
        self.folder, self.samples = folder, [f"s{number}" for number in range(SAMPLES)]
        calls = rng.binomial(2, rng.uniform(0.02, 0.5, (VARIANTS, 1)), (VARIANTS, SAMPLES)).astype(np.int8)
        calls[list(PLANTED.values())] = rng.binomial(2, 0.5, (len(PLANTED), SAMPLES))
        calls[PLANTED["mean"] + 1] = calls[PLANTED["mean"]]
        calls[3::10, :5] = -1
        g = {name: calls[row] for name, row in PLANTED.items()}
        age, noise = rng.normal(50, 10, SAMPLES).round(1), rng.standard_normal((6 + NULL_GENES, SAMPLES))
        modes = np.sign(noise[3]) * np.array([0, 0.9, 0.99])[g["shape"]]
        genes = {
            "mean": noise[0] + g["mean"] + 0.05 * age,
            "dominance": noise[1] + 1.3 * (g["dominance"] == 1),
            "variance": noise[2] * 2.5 ** g["variance"],
            "shape": modes + np.sqrt(1 - modes**2) * rng.standard_normal(SAMPLES),
            "gaps": np.where(np.arange(SAMPLES) % 12, noise[4] + g["gaps"], np.nan),
            "near": noise[5] + g["near"],
            "constant": np.ones(SAMPLES),
        }
        genes |= {f"null{number}": np.exp(row + 0.03 * age) for number, row in enumerate(noise[6:])}
        self.calls, self.genes = calls, {name: values.round(5) for name, values in genes.items()}
        self.covariates = pd.DataFrame({"age": age, "lab": rng.choice(list("xyz"), SAMPLES)}, self.samples)
        self.covariate_file = folder / "covariates.tsv"
        self.covariates.to_csv(self.covariate_file, sep="\t", index_label="id")
        self.expression = write_genes(folder / "genes.bed", self.genes, self.samples)
        self.vcf = write_vcf(folder / "calls.vcf.gz", calls, self.samples, FIRST)

    def words(self, prefix, *flags, expression=None, genotypes=None):
        inputs = (expression or self.expression, genotypes or self.vcf, "--covariates", self.covariate_file)
        return ["trans", *inputs, *QUICK, "--min-distance", 10_000, "--threads", 1, "-o", prefix, *flags]

    def run(self, prefix, *flags, **inputs):
        command(*self.words(prefix, *flags, **inputs))
        return Result(prefix)

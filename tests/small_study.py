"""A small study on disk, with the arrays that it was written from."""

import io
import json
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import mobs

from mobs_cli.io.bgzf import writer as bgzf

SAMPLES, VARIANTS = 120, 3000
MEAN, VARIANCE = 700, 2200
"""The rows of the planted variants."""
QUICK = ("--chains", "8", "--draws", "128", "--burn-in", "200", "--thin", "10")


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {' and '.join(tools)}")


def table(text):
    return pd.read_csv(io.StringIO(text), sep="\t").rename(columns={"#CHROM": "CHROM"})


def summary(result):
    return json.loads(Path(f"{result}.json").read_text())


def vcf_text(calls, samples, first=0):
    """Rows from 1,500 on lie on chr2."""
    texts = np.array(["0|0", "0|1", "1|1", "./."])
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=chr1>", "##contig=<ID=chr2>"]
    lines += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']
    lines += ["\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples])]
    for row, values in enumerate(calls, first):
        site = f"chr{1 + (row >= 1500)}\t{100 * (row + 1)}\tv{row}\tA\tC\t.\t.\t.\tGT"
        lines.append("\t".join([site, *texts[values]]))
    return "\n".join(lines) + "\n"


def write_vcf(path, calls, samples, first=0):
    path.write_bytes(bgzf.compress(vcf_text(calls, samples, first).encode()) + bgzf.EOF_BLOCK)
    return path


@dataclass
class Study:
    folder: Path
    samples: list
    calls: np.ndarray
    genes: dict
    covariates: np.ndarray

    @property
    def expression(self):
        return self.folder / "genes.bed"

    @cached_property
    def vcf(self):
        return write_vcf(self.folder / "calls.vcf.gz", self.calls, self.samples)

    def fit(self, gene, output, *flags):
        mobs("fit-baseline", self.expression, "--gene", gene, "-o", output, *QUICK, *flags)
        return output

    @cached_property
    def baseline(self):
        return self.fit("mean", self.folder / "mean.npz")

    @cached_property
    def result(self):
        """The default screen of `baseline`."""
        mobs("screen", self.baseline, self.vcf, "-o", self.folder / "mean.tsv", "--threads", 1)
        return self.folder / "mean.tsv"


def make_study(folder):
    rng = np.random.default_rng(20)
    samples = [f"{index:04d}" for index in range(SAMPLES)]
    calls = rng.binomial(2, rng.beta(0.6, 1.2, (VARIANTS, 1)), (VARIANTS, SAMPLES)).astype(np.int8)
    calls[[MEAN, VARIANCE]] = rng.binomial(2, 0.45, (2, SAMPLES))
    for step in range(1, 40):  # linked neighbours, the first of them an exact copy
        changed = rng.random(SAMPLES) < (step - 1) / 40
        calls[MEAN + step] = np.where(changed, rng.permutation(calls[MEAN]), calls[MEAN])
    for row in range(3, VARIANTS, 10):
        calls[row, rng.choice(SAMPLES, row % 17, replace=False)] = -1
    covariates = np.column_stack([rng.normal(50, 10, SAMPLES).round(1), rng.integers(3, size=SAMPLES)])
    noise = rng.normal(size=(3, SAMPLES))
    genes = {
        "mean": 20 + 3 * (noise[0] + 1.6 * calls[MEAN]) + 0.1 * covariates[:, 0] + (covariates[:, 1] == 1),
        "variance": 50 + noise[1] * 4.0 ** calls[VARIANCE],
        "none": np.exp(noise[2] / 2),
    }
    genes = {name: values.round(5) for name, values in genes.items()}
    order = rng.permutation(SAMPLES)
    rows = [["#chr", "start", "end", "gene", *np.array(samples)[order]]]
    rows += [["chr1", "999", "1000", name, *map(str, values[order])] for name, values in genes.items()]
    (folder / "genes.bed").write_text("".join("\t".join(row) + "\n" for row in rows))
    lines = [
        f"{name}\t{age}\t{'xyz'[int(lab)]}\n" for name, (age, lab) in zip(samples, covariates, strict=True)
    ]
    (folder / "covariates.tsv").write_text("".join(["#IID\tage\tlab\n", *lines]))
    return Study(folder, samples, calls, genes, covariates)

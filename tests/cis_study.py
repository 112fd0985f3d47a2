"""Seven genes and eighty variants, with planted effects and every reason to skip a gene."""

import json
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest

from mobs_cli.cli.main import mobs as command_line

N = 240
SAMPLES = [f"{number:04d}" for number in range(N)]
QUICK = ("--window", 1000, "--permutations", 200, "--chains", 8, "--draws", 32, "--burn-in", 60, "--thin", 3)
RANKED = ("--transform", "rank-normal", "--write-variants", "--significant")
# The genotypes have contig 10 before 2, and the BED is in no order.
PLACES = {
    "null": ("chr2", 2500),
    "variance": ("chr10", 3000),
    "constant": ("chr2", 2000),
    "mean": ("chr2", 1000),
    "far": ("chr2", 90_000),
    "gaps": ("chr10", 1000),
    "elsewhere": ("chr5", 1000),
}


def write_rows(path, rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


class SmallCisStudy:
    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(1), folder
        self.sites = [(chrom, position) for chrom in ("10", "2") for position in range(100, 4100, 100)]
        self.calls = rng.binomial(2, 0.4, (80, N))
        self.calls[rng.random((80, N)) < 0.01] = -1
        self.calls[41] = 0
        self.age = rng.standard_normal(N)
        self.y = {name: 10 + self.age + rng.standard_normal(N) for name in PLACES}
        self.y["mean"] += 0.9 * self.dose("2", 1200)
        self.y["variance"] = 10 + self.age + rng.standard_normal(N) * 2.0 ** self.dose("10", 2500).clip(0)
        self.y["gaps"] = np.where(np.arange(N) % 8 == 3, np.nan, self.y["gaps"] - self.dose("10", 900))
        self.y["constant"] = np.full(N, 3.0)
        self.write_bed("genes.bed", PLACES)
        self.write_vcf("all.vcf", range(80))
        write_rows(folder / "age.txt", [("id", "age"), *zip(SAMPLES, self.age, strict=True)])

    def dose(self, chrom, position):
        return self.calls[self.sites.index((chrom, position))]

    def write_bed(self, name, genes):
        rows = [(PLACES[g][0], PLACES[g][1] - 1, PLACES[g][1], g, *self.y[g]) for g in genes]
        write_rows(self.folder / name, [("#chr", "start", "end", "gene", *SAMPLES), *rows])

    def write_vcf(self, name, rows):
        head = [["##fileformat=VCFv4.2"], ["##contig=<ID=10>"], ["##contig=<ID=2>"]]
        head += [['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']]
        head += [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *SAMPLES[::-1]]]
        texts = np.array(["0/0", "0/1", "1/1", "./."])[self.calls[:, ::-1]]
        write_rows(
            self.folder / name, head + [(*self.sites[i], f"v{i}", *"AC...", "GT", *texts[i]) for i in rows]
        )

    def run(self, *words):
        """In this process, which is many times quicker. A refusal is raised."""
        with chdir(self.folder):
            command_line.main(list(map(str, words)), standalone_mode=False)

    def words(self, prefix, *more, inputs=("genes.bed", "all.vcf")):
        return ("cis", *inputs, "--covariates", "age.txt", *QUICK, "--threads", 1, "-o", prefix, *more)

    def cis(self, prefix, *more, **inputs):
        self.run(*self.words(prefix, *more, **inputs))
        return self.table(prefix)

    def summary(self, prefix):
        return json.loads(self.read(f"{prefix}.json")) | {"command": ""}

    def read(self, name):
        return (self.folder / name).read_bytes()

    def table(self, prefix):
        return pd.read_csv(
            self.folder / f"{prefix}.genes.tsv", sep="\t", index_col=0, keep_default_na=False, na_values="nan"
        )

    def variants(self, prefix, name="variants"):
        return pd.read_csv(self.folder / f"{prefix}.{name}.tsv.gz", sep="\t", keep_default_na=False)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = SmallCisStudy(tmp_path_factory.mktemp("cis"))
    study.cis("whole", "--write-variants")
    study.cis("ranked", *RANKED)
    return study

"""Makes each of the benchmark's inputs once, and keeps it in the work folder."""

import gzip
import subprocess
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from common import EXPRESSION, GENOTYPES, KNOWN_EGENE

from benchmarking.measure import MOBS
from mobs_cli.engine.genotypes import GenotypeInput
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.runtime.output import Outputs
from mobs_cli.runtime.workers import ordered_map

ROWS_AT_ONCE = 4000
DECLARED = {
    "GT": 'Number=1,Type=String,Description="Genotype"',
    "DP": 'Number=1,Type=Integer,Description="Depth"',
    "DS": 'Number=1,Type=Float,Description="Dosage"',
}


def run(*words: object) -> None:
    subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL)


def all_calls(path: Path, samples: list[str]) -> np.ndarray:
    genotypes = GenotypeInput((str(path),))
    with closing(genotypes.open(genotypes.read_options())) as source:
        source.select(samples)
        return np.vstack([source.decode(task.payload).calls for task in source.tasks()])


def _cells(calls: np.ndarray, form: str, rng: np.random.Generator) -> np.ndarray:
    """Write zero-padded text for (rows, samples, 4) bytes of GT. Depths and dosages vary in width."""
    if form == "GT":
        return calls
    if form == "GT:DP":
        depths = np.array([f":{depth}\t" for depth in range(100)], "S4").view(np.uint8).reshape(-1, 4)
        return np.concatenate([calls[..., :3], depths[rng.integers(5, 40, calls.shape[:2])]], axis=2)
    dosages = np.array([f"{value / 1000:g}\t" for value in range(2001)], "S6").view(np.uint8).reshape(-1, 6)
    copies = calls[..., 0].astype(int) + calls[..., 2] - 2 * ord("0")
    doubt = rng.integers(-1500, 300, copies.shape).clip(0)
    return dosages[1000 * copies + np.where(copies == 0, doubt, -doubt)]


def write_copies(source: Path, target: Path, copies: int, form: str) -> None:
    """Copy `source`'s complete calls to `copies` contigs, with the samples reshuffled after the first."""
    with gzip.open(source) as file:
        header, *records = (line.rstrip(b"\n").split(b"\t", 9) for line in file if line[:2] != b"##")
    calls = np.frombuffer(b"".join(record[9] + b"\t" for record in records), np.uint8).reshape(
        len(records), -1, 4
    )

    def block(place: tuple[int, int]) -> bytes:
        copy, start = place
        order = np.random.default_rng(copy).permutation(calls.shape[1]) if copy > 1 else slice(None)
        cells = _cells(calls[start : start + ROWS_AT_ONCE, order], form, np.random.default_rng(place))
        lines = (
            b"\t".join([b"%d" % copy, *record[1:8], form.encode(), row.tobytes().replace(b"\0", b"")[:-1]])
            + b"\n"
            for record, row in zip(records[start : start + ROWS_AT_ONCE], cells, strict=True)
        )
        return bgzf.compress(b"".join(lines), 6)

    lines = ["##fileformat=VCFv4.2", *(f"##contig=<ID={copy + 1}>" for copy in range(copies))]
    lines += [f"##FORMAT=<ID={key},{DECLARED[key]}>" for key in form.split(":")]
    with gzip.open(source, "rt") as file:
        lines += [line.rstrip() for line in iter(file.readline, "") if line.startswith("##INFO")]
    places = [(copy + 1, start) for copy in range(copies) for start in range(0, len(records), ROWS_AT_ONCE)]
    with Outputs() as outputs, ordered_map(block, places, 2) as blocks:
        file = outputs.open(str(target))
        file.write(bgzf.compress("\n".join([*lines, b"\t".join(header).decode(), ""]).encode()))
        for data in blocks:
            file.write(data)
        file.write(bgzf.EOF_BLOCK)


@dataclass(frozen=True)
class Case:
    """Names a gene and some genotypes."""

    baseline: Path
    genotypes: Path


@dataclass
class Inputs:
    data: Path
    work: Path
    tiny: bool

    def fit(self, expression: Path, gene: str, target: Path, *flags: object) -> Path:
        if not target.exists():
            run(*MOBS, "fit-baseline", expression, "--gene", gene, "-o", target, "--quiet", *flags)
        return target

    def simulated(self, variants: int, samples: int = 462, *fit_flags: object) -> Case:
        """Simulate a sequenced genome's mostly rare variants. A tiny run takes far fewer of both."""
        variants, samples = (
            (max(variants // 20_000, 100), samples // 10) if self.tiny else (variants, samples)
        )
        folder = self.work / f"rare-{variants}x{samples}"
        if not (folder / "truth.tsv").exists():
            sizes = ("--variants", variants, "--samples", samples)
            run(*MOBS, "simulate", "-o", folder, "--spectrum", "rare", *sizes, "--quiet")
        baseline = self.fit(folder / "expression.bed", "mean", folder / "mean.npz", *fit_flags)
        return Case(baseline, folder / "genotypes.vcf.gz")

    @cached_property
    def chr22(self) -> Case:
        if self.tiny:
            return self.simulated(1_000_000)
        baseline = self.fit(self.data / EXPRESSION, KNOWN_EGENE, self.work / "geuvadis.npz")
        return Case(baseline, self.data / GENOTYPES)

    def copies(self, form: str = "GT") -> Case:
        """Make about a million real variants."""
        target = self.work / f"copies-{form.replace(':', '-')}.vcf.gz"
        if not target.exists():
            write_copies(self.chr22.genotypes, target, 2 if self.tiny else 12, form)
        return Case(self.chr22.baseline, target)

    def converted(self, suffix: str, form: str = "GT") -> Case:
        """Convert the copies to .bcf, .pgen or an 8-bit .bgen."""
        target = self.work / f"{'dosages' if form == 'DS' else 'copies'}{suffix}"
        if not target.exists():
            source, unfinished = self.copies(form).genotypes, self.work / "unfinished"
            unfinished.mkdir(exist_ok=True)
            if suffix == ".bcf":
                run("bcftools", "view", "--threads", 2, "-Ob", source, "-o", unfinished / target.name)
            else:
                writing = "--make-pgen" if suffix == ".pgen" else "--export bgen-1.2 bits=8 ref-first"
                reading = ["--vcf", source, *["dosage=DS"] * (form == "DS")]
                run("plink2", *reading, *writing.split(), "--out", unfinished / target.stem)
            for file in unfinished.iterdir():
                file.rename(self.work / file.name)
        return Case(self.chr22.baseline, target)

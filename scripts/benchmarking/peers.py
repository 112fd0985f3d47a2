"""`mobs screen` beside `plink2 --glm` and QTLtools' nominal pass, for each kind of input."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarking.inputs import Case, Inputs, run
from benchmarking.measure import MOBS, alternately, measure
from mobs_cli import load_baseline
from mobs_cli.io.bgzf import writer as bgzf

CORES = 2
KAPPA = "0.997,0.001,0.001,0.001"
QTLTOOLS_VARIANTS = 85_000


def screen(case: Case, result: Path, threads: int = CORES, mobs: Sequence[object] = MOBS) -> list[object]:
    return [*mobs, "screen", case.baseline, case.genotypes, "-o", result, "--threads", threads]


def recorded(result: Path) -> dict:
    return json.loads(Path(f"{result}.json").read_text())


def variants_read(result: Path) -> int:
    counts = recorded(result)["variants"]
    return counts["used"] + sum(counts["skipped"].values())


def plink2(case: Case, work: Path, dosage: bool = False) -> list[object]:
    baseline, path = load_baseline(case.baseline), case.genotypes
    rows = (f"{name}\t{value}\n" for name, value in zip(baseline.samples, baseline.response.y, strict=True))
    (work / "y.txt").write_text("".join(["#IID\ty\n", *rows]))
    reading = {".pgen": ["--pfile", path.with_suffix("")], ".bcf": ["--bcf", path]}.get(
        path.suffix, ["--vcf", path]
    )
    test = [
        "--pheno",
        work / "y.txt",
        "--glm",
        "allow-no-covars",
        "--threads",
        CORES,
        "--out",
        work / "plink2",
    ]
    return ["plink2", *reading, *["dosage=DS"] * dosage, *test]


def _qtltools_us(case: Case, work: Path, result: Path) -> float:
    """Per variant, on the start of the first contig. It has no threads, so each core runs a copy."""
    if not Path(f"{case.genotypes}.csi").exists():
        run("bcftools", "index", case.genotypes)
    with result.open() as file:
        sites = [line.split("\t", 2)[:2] for _, line in zip(range(QTLTOOLS_VARIANTS), file, strict=False)][1:]
    contig, baseline = sites[0][0], load_baseline(case.baseline)
    reach = max(int(position) for name, position in sites if name == contig)
    rows = [["#chr", "start", "end", "pid", "gid", "strand", *baseline.samples]]
    rows += [[contig, "0", "1", "y", "y", "+", *map(str, baseline.response.y)]]
    bed = work / "y.bed.gz"
    bed.write_bytes(bgzf.compress("".join("\t".join(row) + "\n" for row in rows).encode()) + bgzf.EOF_BLOCK)
    run("tabix", "-f", "-p", "bed", bed)
    command = ["QTLtools", "cis", "--vcf", case.genotypes, "--bed", bed, "--nominal", 1, "--window", reach]
    outputs = [work / f"qtltools.{core}.txt" for core in range(CORES)]
    cost = measure([[*command, "--out", output] for output in outputs], work / "log.txt")
    return 1e6 * cost.wall_s / sum(output.read_text().count("\n") for output in outputs)


def _row(name: str, case: Case, work: Path, repeats: int, *flags: str) -> dict[str, object]:
    result = work / "result.tsv"
    commands = [[*screen(case, result), *flags], plink2(case, work, "DS" in name)]
    ours, theirs = alternately(commands, work / "log.txt", repeats)
    per_variant, qtltools = 1e6 * ours.wall_s / variants_read(result), _qtltools_us(case, work, result)
    return {
        "input": name,
        "variants": variants_read(result),
        "mobs_s": ours.wall_s,
        "plink2_s": theirs.wall_s,
        "over_plink2": ours.wall_s / theirs.wall_s,
        "mobs_us": per_variant,
        "qtltools_us": qtltools,
        "over_qtltools": per_variant / qtltools,
        "mobs_mb": ours.peak_mb,
    }


def other_inputs(inputs: Inputs) -> Iterator[dict[str, object]]:
    work, repeats = inputs.work, 1 if inputs.tiny else 3
    yield _row("VCF.gz", inputs.copies(), work, repeats)
    yield _row("VCF.gz, DS", inputs.copies("DS"), work, repeats)
    yield _row("VCF.gz, GT:DP", inputs.copies("GT:DP"), work, repeats)
    yield _row("VCF.gz, --exact", inputs.copies(), work, 1, "--exact")

"""Times `mobs screen` beside `plink2 --glm` and QTLtools' nominal pass, for each kind of input."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarking.inputs import Case, Inputs, run
from benchmarking.measure import MOBS, alternately, measure
from mobs_cli import load_baseline
from mobs_cli.io.bgzf import writer as bgzf

CORES = 2
KAPPA = "0.997,0.001,0.001,0.001"
QTLTOOLS_VARIANTS = 85_000
Row = dict[str, object]


def screen(case: Case, result: Path, threads: int = CORES) -> list[object]:
    return [*MOBS, "screen", case.baseline, case.genotypes, "-o", result, "--threads", threads]


def recorded(result: Path) -> dict:
    return json.loads(Path(f"{result}.json").read_text())


def variants_read(result: Path) -> int:
    counts = recorded(result)["variants"]
    return counts["used"] + sum(counts["skipped"].values())


def plink2(case: Case, work: Path, field: str | None = None) -> list[object]:
    """Make the command that tests the same response, by a VCF's `field` if one is given."""
    baseline, path = load_baseline(case.baseline), case.genotypes
    rows = (f"{name}\t{value}\n" for name, value in zip(baseline.samples, baseline.response.y, strict=True))
    (work / "y.txt").write_text("".join(["#IID\ty\n", *rows]))
    prefix, kind = path.with_name(path.name.partition(".")[0]), path.suffixes[0][1:]
    reading = ["--pfile", prefix] if kind == "pgen" else [f"--{kind}", path]
    reading += ["ref-first", "--sample", f"{prefix}.sample"] * (kind in ("bgen", "gen"))
    reading += [f"dosage={field}"] * bool(field)
    test = ["--pheno", work / "y.txt", "--glm", "allow-no-covars"]
    return ["plink2", *reading, *test, "--threads", CORES, "--out", work / "plink2"]


def beside_plink2(inputs: Inputs, case: Case, *flags: str, field: str | None = None, repeats: int = 3) -> Row:
    """Time both programs in turn, and stop unless they read the same number of variants."""
    work, result = inputs.work, inputs.work / "result.tsv"
    commands = [[*screen(case, result), *flags, *["--field", field] * bool(field)], plink2(case, work, field)]
    ours, theirs = alternately(commands, work / "log.txt", 1 if inputs.tiny else repeats)
    tested = (work / "plink2.y.glm.linear").read_bytes().count(b"\n") - 1
    if tested != variants_read(result):
        sys.exit(f"error: {case.genotypes}: plink2 read {tested} variants, and mobs {variants_read(result)}")
    return {
        "variants": tested,
        "mobs_s": ours.wall_s,
        "plink2_s": theirs.wall_s,
        "ratio": ours.wall_s / theirs.wall_s,
        "mobs_cpu_s": ours.cpu_s,
        "plink2_cpu_s": theirs.cpu_s,
        "mobs_mb": ours.peak_mb,
    }


def targets(inputs: Inputs) -> Iterator[Row]:
    """Time a million variants in the main formats, each beside the ratio that it should stay under."""
    cases = {
        "VCF.gz": (inputs.copies(), 0.9),
        ".pgen": (inputs.converted(".pgen"), 3.0),
        "BGEN, 8 bits": (inputs.converted(".bgen", "DS"), 2.0),
    }
    for name, (case, target) in cases.items():
        row = beside_plink2(inputs, case)
        yield {"input": name} | row | {"target": target, "met": row["ratio"] <= target}
    bgen_s, row = row["mobs_s"], beside_plink2(inputs, inputs.converted(".pgen", "DS"))
    target = bgen_s / row["plink2_s"]  # it should take no longer than the BGEN did
    yield {"input": ".pgen, dosages"} | row | {"target": target, "met": row["ratio"] <= target}


def other_inputs(inputs: Inputs) -> Iterator[Row]:
    yield {"input": "VCF.gz, rare"} | beside_plink2(inputs, inputs.simulated(1_000_000))
    yield {"input": "BCF"} | beside_plink2(inputs, inputs.converted(".bcf"))
    yield {"input": "VCF.gz, --kappa"} | beside_plink2(inputs, inputs.copies(), "--kappa", KAPPA)
    yield {"input": "VCF.gz, DS"} | beside_plink2(inputs, inputs.copies("DS"), field="DS")
    yield {"input": "VCF.gz, GT:DP"} | beside_plink2(inputs, inputs.copies("GT:DP"))
    yield {"input": "VCF.gz, --exact"} | beside_plink2(inputs, inputs.copies(), "--exact", repeats=1)


def qtltools(inputs: Inputs) -> Iterator[Row]:
    """Time a variant. QTLtools has no threads, so each core runs a copy on the first contig's start."""
    case, work, result = inputs.copies(), inputs.work, inputs.work / "result.tsv"
    ours = 1e6 * measure([screen(case, result)], work / "log.txt").wall_s / variants_read(result)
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
    theirs = 1e6 * cost.wall_s / sum(output.read_text().count("\n") for output in outputs)
    yield {"mobs_us": ours, "qtltools_us": theirs, "ratio": ours / theirs}

"""`mobs screen` beside `plink2 --glm` on one chromosome of dosages, in each format that holds them."""

from collections.abc import Iterator
from pathlib import Path

from benchmarking.inputs import Case, Inputs, run, write_copies
from benchmarking.measure import alternately, measure
from benchmarking.peers import CORES, screen, variants_read
from mobs_cli import load_baseline

_DS = (".vcf.gz", "--export vcf bgz vcf-dosage=DS-force", "--vcf {path} dosage=DS")
_OXFORD = "{path} ref-first --sample {prefix}.sample"
# By name: the file's suffix, how plink2 writes it, how plink2 reads it, and mobs's flags.
FORMATS = {
    ".pgen, dosages": (".pgen", "--make-pgen", "--pfile {prefix}", ""),
    "BGEN 1.2, 8 bits": (".bgen", "--export bgen-1.2 bits=8 ref-first", f"--bgen {_OXFORD}", ""),
    ".gen.gz": (".gen.gz", "--export oxford bgz ref-first", f"--gen {_OXFORD}", ""),
    "VCF.gz, GP": (".vcf.gz", "--export vcf bgz vcf-dosage=GP", "--vcf {path} dosage=GP", "--field GP"),
    "VCF.gz, HDS": (
        ".vcf.gz",
        "--export vcf bgz vcf-dosage=HDS-force",
        "--vcf {path} dosage=HDS",
        "--field HDS",
    ),
    "VCF.gz, DS": (*_DS, "--field DS"),
    "VCF.gz, DS, htslib": (*_DS, "--field DS --reader htslib"),
}


def _converted(inputs: Inputs, writing: str) -> Path:
    """The prefix of the files."""
    source = inputs.work / "imputed.vcf.gz"
    if not source.exists():
        write_copies(inputs.chr22.genotypes, source, 1, "DS")
    prefix = inputs.work / ("imputed-" + "".join(filter(str.isalnum, writing)))
    if not prefix.with_suffix(".done").exists():
        run("plink2", "--vcf", source, "dosage=DS", *writing.split(), "--threads", CORES, "--out", prefix)
        prefix.with_suffix(".done").touch()
    return prefix


def formats(inputs: Inputs) -> Iterator[dict[str, object]]:
    """Memory is flat if half the file, as a shard, takes as much as the whole."""
    work, baseline = inputs.work, load_baseline(inputs.chr22.baseline)
    rows = (f"{name}\t{value}\n" for name, value in zip(baseline.samples, baseline.response.y, strict=True))
    (work / "y.txt").write_text("".join(["#IID\ty\n", *rows]))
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
    for name, (suffix, writing, reading, flags) in FORMATS.items():
        prefix, result = _converted(inputs, writing), work / "result.tsv"
        path = prefix.with_suffix(suffix)
        ours = [*screen(Case(inputs.chr22.baseline, path), result), *flags.split()]
        theirs = ["plink2", *(word.format(prefix=prefix, path=path) for word in reading.split()), *test]
        half = measure([[*ours, "--shard", "1/2", "--kappa", "0.997,0.001,0.001,0.001"]], work / "log.txt")
        mobs, plink2 = alternately([ours, theirs], work / "log.txt", 1)
        yield {
            "input": name,
            "variants": variants_read(result),
            "mobs_s": mobs.wall_s,
            "plink2_s": plink2.wall_s,
            "over_plink2": mobs.wall_s / plink2.wall_s,
            "mobs_mb": mobs.peak_mb,
            "half_mb": half.peak_mb,
        }

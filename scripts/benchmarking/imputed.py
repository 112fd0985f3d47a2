"""`mobs screen` beside `plink2 --glm` on one chromosome of dosages, in each format that holds them."""

import gzip
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarking.inputs import Case, Inputs, run, write_copies
from benchmarking.measure import alternately, measure
from benchmarking.peers import CORES, screen, variants_read
from mobs_cli import load_baseline
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.runtime.output import Outputs

_DS = (".vcf.gz", "--export vcf bgz vcf-dosage=DS-force", "--vcf {path} dosage=DS")
_HDS = (".vcf.gz", "--export vcf bgz vcf-dosage=HDS-force")
_CYVCF2 = "import sys, cyvcf2\nfor record in cyvcf2.VCF(sys.argv[1]): record.format('DS')"
_OXFORD = "{path} ref-first --sample {prefix}.sample"
# By name: the file's suffix, how plink2 writes it, how plink2 reads it, and mobs's flags.
FORMATS = {
    ".pgen, dosages": (".pgen", "--make-pgen", "--pfile {prefix}", ""),
    "BGEN 1.2, 8 bits": (".bgen", "--export bgen-1.2 bits=8 ref-first", f"--bgen {_OXFORD}", ""),
    ".gen.gz": (".gen.gz", "--export oxford bgz ref-first", f"--gen {_OXFORD}", ""),
    "VCF.gz, GP": (".vcf.gz", "--export vcf bgz vcf-dosage=GP", "--vcf {path} dosage=GP", "--field GP"),
    "VCF.gz, HDS": (*_HDS, "--vcf {path} dosage=HDS", "--field HDS"),
    "VCF.gz, DS": (*_DS, "--field DS"),
    "VCF.gz, DS, htslib": (*_DS, "--field DS --reader htslib"),
}


def _source(inputs: Inputs) -> Path:
    if not (source := inputs.work / "imputed.vcf.gz").exists():
        write_copies(inputs.chr22.genotypes, source, 1, "DS")
    return source


def _converted(inputs: Inputs, writing: str) -> Path:
    """The prefix of the files."""
    prefix = inputs.work / ("imputed-" + "".join(filter(str.isalnum, writing)))
    if not prefix.with_suffix(".done").exists():
        run(
            "plink2",
            "--vcf",
            _source(inputs),
            "dosage=DS",
            *writing.split(),
            "--threads",
            CORES,
            "--out",
            prefix,
        )
        prefix.with_suffix(".done").touch()
    return prefix


def _multiallelic(inputs: Inputs) -> Path:
    """Every record gets a second ALT that nobody carries."""
    if not (target := inputs.work / "imputed-multiallelic.vcf.gz").exists():
        with gzip.open(_source(inputs)) as lines, Outputs() as outputs:
            file = outputs.open(str(target))
            while batch := lines.readlines(1 << 22):
                file.write(bgzf.compress(b"".join(map(_with_second_alt, batch))))
            file.write(bgzf.EOF_BLOCK)
    return target


def _with_second_alt(line: bytes) -> bytes:
    if line.startswith(b"#"):
        return line.replace(b"ID=DS,Number=1", b"ID=DS,Number=A")
    cells = line.rstrip().split(b"\t", 9)
    cells[4], cells[9] = cells[4] + b",N", cells[9].replace(b"\t", b",0\t") + b",0\n"
    return b"\t".join(cells)


def _row(inputs: Inputs, path: Path, flags: str, peer: list[object]) -> dict[str, object]:
    """Memory is flat if half the file, in small chunks, takes as much as an eighth."""
    result, log = inputs.work / "result.tsv", inputs.work / "log.txt"
    ours = [*screen(Case(inputs.chr22.baseline, path), result), *flags.split()]
    eighth, half = (
        measure([[*ours, "--shard", shard, "--chunk-size", 2048, "--kappa", "0.997,0.001,0.001,0.001"]], log)
        for shard in ("1/8", "1/2")
    )
    mobs, other = alternately([ours, peer], log, 1)
    return {
        "variants": variants_read(result),
        "mobs_s": mobs.wall_s,
        "peer_s": other.wall_s,
        "ratio": mobs.wall_s / other.wall_s,
        "mobs_cpu_s": mobs.cpu_s,
        "peer_cpu_s": other.cpu_s,
        "mobs_mb": mobs.peak_mb,
        "eighth_mb": eighth.peak_mb,
        "half_mb": half.peak_mb,
    }


def formats(inputs: Inputs) -> Iterator[dict[str, object]]:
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
        prefix = _converted(inputs, writing)
        path = prefix.with_suffix(suffix)
        plink2 = ["plink2", *(word.format(prefix=prefix, path=path) for word in reading.split()), *test]
        yield {"input": name, "peer": "plink2"} | _row(inputs, path, flags, plink2)
    # plink2 refuses multi-allelic dosages, so here the peer only reads them.
    path = _multiallelic(inputs)
    reading_alone = [sys.executable, "-c", _CYVCF2, path]
    yield {"input": "VCF.gz, multi-allelic DS", "peer": "cyvcf2"} | _row(inputs, path, "", reading_alone)

"""Times `mobs screen` beside `plink2 --glm` on one chromosome of dosages, in the rarer formats."""

import gzip
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarking.inputs import Case, Inputs, run, write_copies
from benchmarking.measure import alternately, measure
from benchmarking.peers import CORES, KAPPA, Row, beside_plink2, screen, variants_read
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.runtime.output import Outputs

_CYVCF2 = "import sys, cyvcf2\nfor record in cyvcf2.VCF(sys.argv[1]): record.format('DS')"
# By name: the field of a VCF, or None for a .gen, and more flags for mobs.
FORMATS = {
    ".gen.gz": (None, ""),
    "VCF.gz, GP": ("GP", ""),
    "VCF.gz, HDS": ("HDS", ""),
    "VCF.gz, DS": ("DS", ""),
    "VCF.gz, DS, htslib": ("DS", "--reader htslib"),
}


def _source(inputs: Inputs) -> Path:
    if not (source := inputs.work / "imputed.vcf.gz").exists():
        write_copies(inputs.chr22.genotypes, source, 1, "DS")
    return source


def _converted(inputs: Inputs, field: str | None) -> Case:
    prefix = inputs.work / f"imputed-{field or 'oxford'}"
    if not prefix.with_suffix(".done").exists():
        writing = (
            f"vcf bgz vcf-dosage={field}{'-force' * (field != 'GP')}" if field else "oxford bgz ref-first"
        )
        reading = ["--vcf", _source(inputs), "dosage=DS"]
        run("plink2", *reading, "--export", *writing.split(), "--threads", CORES, "--out", prefix)
        prefix.with_suffix(".done").touch()
    return Case(inputs.chr22.baseline, prefix.with_suffix(".vcf.gz" if field else ".gen.gz"))


def _multiallelic(inputs: Inputs) -> Path:
    """Give every record a second ALT that nobody carries."""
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


def formats(inputs: Inputs) -> Iterator[Row]:
    """Time each format. Memory is flat if half the file, in small chunks, takes as much as an eighth."""
    result, log = inputs.work / "result.tsv", inputs.work / "log.txt"
    for name, (field, flags) in FORMATS.items():
        case = _converted(inputs, field)
        row = {"input": name} | beside_plink2(inputs, case, *flags.split(), field=field, repeats=1)
        command = [*screen(case, result), *flags.split(), *["--field", field] * bool(field), "--kappa", KAPPA]
        for part, shard in (("eighth_mb", "1/8"), ("half_mb", "1/2")):
            row[part] = measure([[*command, "--shard", shard, "--chunk-size", 2048]], log).peak_mb
        yield row


def multiallelic(inputs: Inputs) -> Iterator[Row]:
    """Time multi-allelic dosages beside cyvcf2, which only reads them. plink2 refuses them."""
    path, result = _multiallelic(inputs), inputs.work / "result.tsv"
    commands = [screen(Case(inputs.chr22.baseline, path), result), [sys.executable, "-c", _CYVCF2, path]]
    ours, theirs = alternately(commands, inputs.work / "log.txt", 1)
    yield {"variants": variants_read(result), "mobs_s": ours.wall_s, "cyvcf2_s": theirs.wall_s}

"""Generated genotype files of every form, and independent readings of them."""

import gzip
import random
import shutil
import subprocess
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
import pytest
import zstandard

from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.genotypes.opening import open_genotypes
from mobs_cli.io.genotypes.source import ReadOptions

CONTIGS = ("chr1", "chr2", "chrX")
FORMATS = (
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth, with a false ID=DS,IDX=1">',
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
)
STYLES = ("phased", "unphased", "missing", "multi", "haploid", "depth", "dosage", "both")


def header(samples, contigs=CONTIGS, version="4.2"):
    names = [f"S{i}" for i in range(samples)] if isinstance(samples, int) else samples
    lines = [f"##fileformat=VCFv{version}", *(f"##contig=<ID={name}>" for name in contigs), *FORMATS]
    lines.append('##INFO=<ID=NOTE,Number=1,Type=String,Description="Padding">')
    return (
        "\n".join([*lines, "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *names])])
        + "\n"
    )


def record(cells, pos=1, chrom="chr1", alt="C", keys="GT", ref="A", name=".", info="."):
    cells = cells.split() if isinstance(cells, str) else cells
    return "\t".join([chrom, str(pos), name, ref, alt, ".", ".", info, keys, *cells]) + "\n"


def _cell(rng, style, alts):
    def allele():
        return (
            "." if style not in ("phased", "unphased") and rng.random() < 0.1 else str(rng.randint(0, alts))
        )

    mark = {"phased": "|", "unphased": "/"}.get(style) or rng.choice("/|")
    call = allele() if style == "haploid" and rng.random() < 0.5 else allele() + mark + allele()
    numbers = (
        rng.choice(["{:.0f}", "{:.2f}", "{:.3f}", "{:.3e}"]).format(2 * rng.random()) for _ in range(alts)
    )
    dosage = "." if rng.random() < 0.05 else ",".join(numbers)
    if style == "depth":
        return rng.choice([call, f"{call}:.", f"{call}:{rng.randrange(300)}"])
    return {"dosage": dosage, "both": rng.choice([call, *[f"{call}:7:{dosage}"] * 5])}.get(style, call)


def random_vcf(styles, records=120, samples=11, seed=0):
    """Sorted, over three contigs, with some repeated positions, long deletions and long INFO."""
    rng, lines = random.Random(seed), [header(samples)]
    for chrom in CONTIGS:
        pos = 0
        for _ in range(records // len(CONTIGS)):
            style, pos = rng.choice(styles), max(1, pos + rng.choice([0, 1, 700, 9_000, 60_000]))
            alts = rng.choice([1, 1, 1, 2, 3, 12]) if style not in ("phased", "unphased", "missing") else 1
            alt = ",".join(
                rng.choice(["<DEL>", "G", "GT" * 9]) + "A" * i if i == 0 else "C" * i for i in range(alts)
            )
            cells = [_cell(rng, style, alts) for _ in range(samples)]
            keys = {"depth": "GT:DP", "dosage": "DS", "both": "GT:DP:DS"}.get(style, "GT")
            if style == "both":
                cells[0] = "0/0:7:" + ",".join("0" * alts)
            ref, info = (
                rng.choice(["A", "A", "ACGT" * 200]),
                rng.choice([".", "NOTE=" + "x" * rng.randrange(1, 600)]),
            )
            lines.append(
                record(cells, pos, chrom, alt, keys, ref, rng.choice([".", f"rs{len(lines)}"]), info)
            )
    return "".join(lines)


def run(*command, stdin=None):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    return subprocess.run(list(map(str, command)), input=stdin, capture_output=True, check=True).stdout


def small_blocks(data, size=700):
    """BGZF in which most records straddle blocks."""
    return b"".join(bgzf.compress(data[at : at + size]) for at in range(0, len(data), size)) + bgzf.EOF_BLOCK


def write(folder, text, form="vcf", name="genotypes"):
    """The name says nothing of the form, since readers must go by content."""
    data, path = text.encode() if isinstance(text, str) else text, folder / f"{name}.{form}.data"
    if form in ("bcf", "raw_bcf"):
        data = gzip.decompress(run("bcftools", "view", "--no-version", "-Ob", stdin=data))
    if form in ("bgzf", "bcf"):
        data = small_blocks(data)
    elif form == "gzip":
        data = gzip.compress(data[:1000], mtime=0) + gzip.compress(data[1000:], mtime=0)
    elif form == "zstd":
        data = zstandard.compress(data[:1000]) + zstandard.compress(data[1000:])
    path.write_bytes(data)
    return path


@dataclass
class Reading:
    sites: list
    calls: list
    skipped: Counter = field(default_factory=Counter, compare=False)
    warnings: str = field(default="", compare=False)
    tasks: int = field(default=0, compare=False)

    def where(self, wanted):
        rows = [row for row, site in enumerate(self.sites) if wanted(site[0], int(site[1]))]
        return Reading([self.sites[row] for row in rows], [self.calls[row] for row in rows])

    def __add__(self, other):
        return Reading(self.sites + other.sites, self.calls + other.calls, self.skipped + other.skipped)


def read(*paths, samples=None, **options):
    with closing(open_genotypes([str(path) for path in paths], ReadOptions(**options))) as source:
        source.select(samples or source.samples)
        chunks = [source.decode(task.payload) for task in source.tasks()]
    assert all(chunk.calls.dtype == np.int8 and chunk.calls.flags.c_contiguous for chunk in chunks)
    assert all(chunk.sites.count(b"\n") == len(chunk.calls) for chunk in chunks)
    return Reading(
        [
            tuple(line.decode(errors="replace").split("\t"))
            for c in chunks
            for line in c.sites.split(b"\n")[:-1]
        ],
        [row for chunk in chunks for row in chunk.calls.tolist()],
        sum((chunk.skipped for chunk in chunks), Counter()),
        "\n".join(sorted({warning for chunk in chunks for warning in chunk.warnings})),
        len(chunks),
    )


def soft(path, **options):
    """All the probabilities, checked against what `Chunk` promises of them."""
    with closing(open_genotypes([str(path)], ReadOptions(soft_calls=True, **options))) as source:
        chunks = [source.decode(task.payload) for task in source.tasks()]
    for chunk in chunks:
        values, called = chunk.probabilities, chunk.calls >= 0
        assert values.dtype == np.float32 and values.flags.c_contiguous
        assert np.isnan(values[~called]).all() and (values[called] >= 0).all()
        np.testing.assert_allclose(values[called].sum(axis=1), 1, atol=1e-6)
    return np.concatenate([chunk.probabilities for chunk in chunks])


def imputed_vcf(keys, records=30, samples=9, seed=0):
    """As an imputation server writes it, with the exact probabilities that its haplotypes stand for."""
    rng = np.random.default_rng(seed)
    first, second = np.where(
        rng.random((2, records, samples)) < 0.4, *rng.random((2, 2, records, samples)).round(2)
    )
    first[:, :3], second[:, :3] = first[:, :3].round(), second[:, :3].round()
    first[np.isclose((first + second) % 1, 0.5, atol=0.011)] = 0  # no dosage is near a tie
    second[np.isclose(second, 0.5, atol=0.011)] = 0
    first[np.isclose(first, 0.5, atol=0.011)] = 0
    truth = np.stack(
        [(1 - first) * (1 - second), first + second - 2 * first * second, first * second], axis=2
    )

    def cell(a, b, probabilities):
        texts = {"GT": f"{a:.0f}|{b:.0f}", "DS": f"{a + b:g}", "HDS": f"{a:g},{b:g}"}
        texts["GP"] = ",".join(f"{abs(each):.4g}" for each in probabilities.round(4))
        return ":".join(texts[key] for key in keys.split(":"))

    rows = zip(first, second, truth, strict=True)
    lines = [
        record(list(map(cell, *row)), 100 * n + 1, keys=keys, name=f"rs{n}") for n, row in enumerate(rows)
    ]
    return declaring(keys, samples) + "".join(lines), truth


def declaring(keys, samples):
    """A header that has just these FORMAT keys."""
    kinds = {"GT": "1,Type=String", "DS": "A,Type=Float", "HDS": "2,Type=Float", "GP": "G,Type=Float"}
    declared = [f'##FORMAT=<ID={key},Number={kinds[key]},Description="">' for key in keys.split(":")]
    return header(samples).replace("\n".join(FORMATS), "\n".join(declared))


def read_piped(path, **options):
    """As with the shell's <(cat path)."""
    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as cat:
        return read(f"/dev/fd/{cat.stdout.fileno()}", **options)


def read_shards(*paths, count, **options):
    return [read(*paths, shard=(number, count), **options) for number in range(1, count + 1)]


def _call(text, key, allele):
    if key == "DS":
        value = (text.split(",") + ["."] * allele)[allele - 1]
        return -1 if value == "." else round(float(value))
    alleles = text.replace("|", "/").split("/")
    return -1 if "." in alleles else alleles.count(str(allele)) * 2 // len(alleles)


def by_bcftools(path, key="GT"):
    text = run("bcftools", "query", "-f", rf"%CHROM\t%POS\t%ID\t%REF\t%ALT[\t%{key}]\n", path).decode()
    result = Reading([], [])
    for cells in (line.split("\t") for line in text.splitlines()):
        for allele, alt in enumerate(cells[4].split(","), 1):
            result.sites.append((*cells[:4], alt))
            result.calls.append([_call(cell, key, allele) for cell in cells[5:]])
    return result

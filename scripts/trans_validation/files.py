"""Write a simulated study, and run `mobs trans` on it as a user would."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from benchmarking.measure import MOBS

CONTIGS, CONTIG_LENGTH = 22, 130_000_000
PLINK_CODES = np.array([3, 2, 0, 1], np.uint8)
"""These stand for 0, 1 and 2 copies, and for a missing call."""


def sample_names(count: int) -> list[str]:
    return [f"s{number}" for number in range(count)]


def write_by_sample(path: Path, columns: Any) -> Path:
    frame = pd.DataFrame(columns)
    frame.set_axis(sample_names(len(frame))).to_csv(path, sep="\t", index_label="id")
    return path


def write_genes(path: Path, values: np.ndarray) -> Path:
    """Write genes g0, g1 and so on, evenly over the genome."""
    genes, samples = values.shape
    with path.open("w") as file:
        file.write("\t".join(["#chr", "start", "end", "gene", *sample_names(samples)]) + "\n")
        for number, row in enumerate(values):
            contig, start = divmod(number * CONTIGS * CONTIG_LENGTH // genes, CONTIG_LENGTH)
            cells = "\t%.6g" * samples % tuple(row)
            file.write(f"{contig + 1}\t{start}\t{start + 1}\tg{number}{cells}\n")
    return path


def write_plink(path: Path, calls: np.ndarray, spacing: int) -> Path:
    """Write variants v0, v1 and so on, `spacing` apart. `path` is the .bed."""
    variants, samples = calls.shape
    codes = PLINK_CODES[np.pad(calls, [(0, 0), (0, -samples % 4)])]
    packed = np.bitwise_or.reduce([codes[:, place::4] << 2 * place for place in range(4)])
    path.write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    places = (divmod(spacing * number, CONTIG_LENGTH) for number in range(variants))
    lines = (f"{contig + 1}\tv{number}\t0\t{at + 1}\tC\tA\n" for number, (contig, at) in enumerate(places))
    path.with_suffix(".bim").write_text("".join(lines))
    path.with_suffix(".fam").write_text(
        "".join(f"0\t{name}\t0\t0\t0\t-9\n" for name in sample_names(samples))
    )
    return path


class Run(NamedTuple):
    genes: pd.DataFrame
    pairs: pd.DataFrame
    summary: dict[str, Any]


def mobs(*words: object) -> None:
    done = subprocess.run([*MOBS, *map(str, words)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)


def trans(prefix: Path, words: Sequence[object], threads: int) -> Run:
    mobs("trans", *words, "--threads", threads, "-o", prefix)
    return Run(
        pd.read_csv(f"{prefix}.genes.tsv", sep="\t", index_col=0),
        pd.read_csv(f"{prefix}.pairs.tsv.gz", sep="\t", low_memory=False),
        json.loads(Path(f"{prefix}.json").read_text()),
    )

"""Turns alleles and dosages into rows of calls, by the same rules for every format."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mobs_cli.io.byte_ranges import ramps
from mobs_cli.io.genotypes.contigs import HUMAN_CODES, bare_name
from mobs_cli.io.genotypes.source import MISSING, Chunk, ReadOptions

_SLACK = 1e-6  # dosages are single precision, so 1.1 is a little more than 0.1 from 1
_UNEVEN_CONTIGS = ("X", "Y", "M", "MT", "23", "24", "26")  # not the pseudo-autosomal XY, which is 25
POLYPLOID = "calls with more than two alleles are read as missing: only haploid and diploid calls are counted"
OUT_OF_RANGE = "dosages outside 0 to 2 are read as missing"


class Genotypes(NamedTuple):
    """Holds a chunk's genotypes without their sites."""

    calls: np.ndarray
    probabilities: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Genotypes":
        return Genotypes(self.calls[rows], None if self.probabilities is None else self.probabilities[rows])

    def chunk(self, sites: bytes) -> Chunk:
        return Chunk(sites, self.calls, probabilities=self.probabilities)


def count_alleles(first: np.ndarray, second: np.ndarray, alts: np.ndarray) -> np.ndarray:
    """Count each ALT in (records, samples) signed alleles, which are negative if missing, into a row."""
    missing = ((first | second) < 0).view(np.int8)
    if (alts == 1).all():
        calls = (first + second).astype(np.int8, copy=False)
    else:
        records = np.repeat(np.arange(len(alts)), alts)
        allele = ramps(np.ones_like(alts), alts)[:, None].astype(np.min_scalar_type(-alts.max() - 1))
        calls = (first[records] == allele).view(np.int8) + (second[records] == allele).view(np.int8)
        missing = missing[records]
    calls |= -missing  # -1 has every bit set
    return calls


def round_dosages(dosages: np.ndarray, tolerance: float, warnings: set[str]) -> np.ndarray:
    """Round float32 dosages to the nearest calls. NaN is missing, and ties go to the homozygote."""
    calls = (dosages > 0.5).view(np.int8) + (dosages >= 1.5).view(np.int8)
    with np.errstate(invalid="ignore"):
        far = ~(np.abs(dosages - calls) <= tolerance + _SLACK)
    if far.any():
        if (far & ((dosages < 0) | (dosages > 2))).any():
            warnings.add(OUT_OF_RANGE)
        calls |= far.view(np.int8) * np.int8(MISSING)
    return calls


def dosage_probabilities(dosages: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """Make `Chunk.probabilities` from dosages and their rounded calls. Calls may serve as the dosages.

    A dosage alone does not say how uncertain it is. Like plink2's exports, this shares it between the two
    nearest calls, which is the least uncertainty that gives that mean, and leaves 0, 1 and 2 certain.
    """
    excess = np.clip(dosages, 0, 2).astype(np.float32, copy=False) - np.float32(1)
    excess[calls == MISSING] = np.nan
    probabilities = np.empty((*excess.shape, 3), np.float32)
    probabilities[..., 0] = np.maximum(0 - excess, 0)
    probabilities[..., 1] = 1 - np.abs(excess)
    probabilities[..., 2] = np.maximum(excess, 0)
    return probabilities


def are_sexual(contigs: list[str]) -> np.ndarray:
    """Mark the contigs of which some people have only one copy."""
    return np.array([bare_name(name).upper().lstrip("0") in _UNEVEN_CONTIGS for name in contigs], bool)


def ploidy_warnings(
    contigs: list[str], contig: np.ndarray, haploid: np.ndarray, unknown: bool = False
) -> set[str]:
    """Word the warnings for records on `contigs[contig]`, of which the `haploid` had calls of one allele.

    Ploidy is `unknown` where there is only DS.
    """
    rule = "dosages are taken to run from 0 to 2" if unknown else "haploid calls count as 0 or 2 copies"
    bare, sexual = [bare_name(name).upper() for name in contigs], are_sexual(contigs)[contig]
    warnings = set()
    for each in np.flatnonzero(np.bincount(contig[sexual])).tolist():
        human = f" (in humans {HUMAN_CODES[bare[each]]})" if bare[each] in HUMAN_CODES else ""
        warnings.add(f"on {contigs[each]}{human}, {rule}: if ploidy differs by sex, make sex a covariate")
    if (haploid & ~sexual).any():
        warnings.add(f"there are haploid calls outside X, Y and MT: {rule}")
    return warnings


def split_alts(sites: bytes, alts: np.ndarray) -> bytes:
    """Make a line per ALT allele, from lines whose last field lists them."""
    if (alts == 1).all():
        return sites
    lines = sites.split(b"\n")
    for row in np.flatnonzero(alts > 1).tolist():
        head, _, listed = lines[row].rpartition(b"\t")
        lines[row] = b"\n".join(head + b"\t" + alt for alt in listed.split(b","))
    return b"\n".join(lines)


def interleave(parts: Sequence[tuple[np.ndarray, Genotypes]], alts: np.ndarray, samples: int) -> Genotypes:
    """Put all rows in order, from pairs of ascending records and their rows. The others are missing."""
    parts = [part for part in parts if len(part[0])]
    if len(parts) == 1 and len(parts[0][0]) == len(alts):
        return parts[0][1]
    calls, firsts = np.full((alts.sum(), samples), MISSING, np.int8), np.cumsum(alts) - alts
    soft = any(rows.probabilities is not None for _, rows in parts)
    probabilities = np.full((*calls.shape, 3), np.nan, np.float32) if soft else None
    for records, rows in parts:
        at = ramps(firsts[records], alts[records])
        calls[at] = rows.calls
        if probabilities is not None:
            probabilities[at] = rows.probabilities
    return Genotypes(calls, probabilities)


def keep_usable(keep: np.ndarray, usable: dict[str, np.ndarray], chunk: Chunk) -> np.ndarray:
    """Return the records of `keep` that are usable in every way. `chunk` counts the rest by first reason."""
    for reason, passes in usable.items():
        if lost := int(np.count_nonzero(keep & ~passes)):
            chunk.skipped[reason] += lost
            keep = keep & passes
    return np.flatnonzero(keep)


def empty_chunk(samples: int) -> Chunk:
    return Chunk(b"", np.empty((0, samples), np.int8))


def join_chunks(chunks: Iterable[Chunk], columns: np.ndarray, options: ReadOptions) -> Chunk:
    """Join these columns of many chunks. Each is narrowed as it comes, while it is in the cache."""
    leading = np.array_equal(columns, np.arange(len(columns)))

    def narrowed(rows: np.ndarray) -> np.ndarray:  # "wrap" skips the check of bounds
        return rows[:, : len(columns)] if leading else rows.take(columns, axis=1, mode="wrap")

    joined, pack = empty_chunk(len(columns)), None if options.soft_calls else options.pack
    sites, calls = [], [pack(joined.calls) if pack else joined.calls]
    probabilities = [np.empty((0, len(columns), 3), np.float32)]
    for chunk in chunks:
        joined.skipped += chunk.skipped
        joined.warnings |= chunk.warnings
        if not chunk.sites:
            continue
        sites.append(chunk.sites)
        rows = narrowed(chunk.calls)
        calls.append(pack(rows) if pack else rows)
        if options.soft_calls:
            known = chunk.probabilities
            probabilities.append(dosage_probabilities(rows, rows) if known is None else narrowed(known))
    joined = Chunk(b"".join(sites), np.concatenate(calls), joined.skipped, joined.warnings)
    if pack:
        joined.packed, joined.calls = joined.calls, np.empty((len(joined.calls), 0), np.int8)
    if options.soft_calls:
        joined.probabilities = np.concatenate(probabilities)
    return joined

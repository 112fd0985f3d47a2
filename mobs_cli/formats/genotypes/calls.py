"""From alleles and dosages to rows of calls, by the same rules for every format."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from mobs_cli.formats.byte_ranges import ramps
from mobs_cli.formats.genotypes.contigs import contig_key
from mobs_cli.formats.genotypes.source import MISSING, Chunk
from mobs_cli.formats.vcf.codec import RecordError
from mobs_cli.limits import MAX_LINE_BYTES

_SLACK = 1e-6  # dosages are single precision, so 1.1 is a little more than 0.1 from 1
_UNEVEN_CONTIGS = ("X", "Y", "MT", "23", "24", "26")  # PLINK numbers them
POLYPLOID = "calls with more than two alleles are read as missing: only haploid and diploid calls are counted"
OUT_OF_RANGE = "dosages outside 0 to 2 are read as missing"


def count_alleles(first: np.ndarray, second: np.ndarray, alts: np.ndarray) -> np.ndarray:
    """A row per ALT from records x samples of alleles: signed, negative if missing, none past `alts`."""
    missing = ((first | second) < 0).view(np.int8)
    if (alts == 1).all():
        calls = (first + second).astype(np.int8, copy=False)
    else:
        records = np.repeat(np.arange(len(alts)), alts)
        allele = ramps(np.ones_like(alts), alts)[:, None].astype(np.min_scalar_type(-alts.max() - 1))
        calls = (first[records] == allele).view(np.int8) + (second[records] == allele).view(np.int8)
        missing = missing[records]
    calls |= -missing
    return calls


def round_dosages(dosages: np.ndarray, tolerance: float, warnings: set[str]) -> np.ndarray:
    """The nearest calls to float32 dosages, NaN being missing. Ties go to the homozygote."""
    calls = (dosages > 0.5).view(np.int8) + (dosages >= 1.5).view(np.int8)
    with np.errstate(invalid="ignore"):
        far = ~(np.abs(dosages - calls) <= tolerance + _SLACK)
    if far.any():
        if (far & ((dosages < 0) | (dosages > 2))).any():
            warnings.add(OUT_OF_RANGE)
        calls |= far.view(np.int8) * np.int8(MISSING)
    return calls


def dosage_probabilities(dosages: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """`Chunk.probabilities` from dosages and their rounded calls. Calls may stand for their own dosages.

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


def ploidy_warnings(contigs: list[str], contig: np.ndarray, field: str, haploid: np.ndarray) -> set[str]:
    """For records on `contigs[contig]`, of which those marked `haploid` had calls of one allele."""
    rule = "haploid calls count as 0 or 2 copies" if field == "GT" else "dosages are taken to run from 0 to 2"
    sexual = np.array([contig_key(name) in _UNEVEN_CONTIGS for name in contigs], bool)[contig]
    warnings = {
        f"on {contigs[each]}, {rule}: if ploidy differs by sex, make sex a covariate"
        for each in set(contig[sexual].tolist())
    }
    if (haploid & ~sexual).any():
        warnings.add(f"there are haploid calls outside X, Y and MT: {rule}")
    return warnings


def check_rows(alts: np.ndarray, samples: int, starts: np.ndarray) -> None:
    """A short record with very many ALT alleles must not ask for more memory than a long one."""
    if (wide := np.cumsum(alts - 1) * samples > MAX_LINE_BYTES).any():
        raise RecordError(
            f"ALT lists {alts[wide][0]:,} alleles, too many for {samples:,} samples: drop such records",
            starts[wide][0],
        )


def split_alts(sites: bytes, alts: np.ndarray) -> bytes:
    """A line per ALT allele, from lines whose last field lists them."""
    if (alts == 1).all():
        return sites
    lines = sites.split(b"\n")
    for row in np.flatnonzero(alts > 1).tolist():
        head, _, listed = lines[row].rpartition(b"\t")
        lines[row] = b"\n".join(head + b"\t" + alt for alt in listed.split(b","))
    return b"\n".join(lines)


def interleave(parts: Sequence[tuple[np.ndarray, np.ndarray]], alts: np.ndarray, samples: int) -> np.ndarray:
    """All rows in order, from (records, their rows) pairs that between them hold every record once."""
    if len(parts) == 1:
        return parts[0][1]
    calls, firsts = np.empty((alts.sum(), samples), np.int8), np.cumsum(alts) - alts
    for records, rows in parts:
        calls[ramps(firsts[records], alts[records])] = rows
    return calls


def keep_usable(
    keep: np.ndarray, alts: np.ndarray, has_field: np.ndarray, field: str, chunk: Chunk
) -> np.ndarray:
    """The records of `keep` that give rows. The others are counted in `chunk`."""
    for reason, usable in (("no_alt", alts > 0), (f"no_{field.lower()}", has_field)):
        if lost := int(np.count_nonzero(keep & ~usable)):
            chunk.skipped[reason] += lost
            keep = keep & usable
    if chunk.skipped[f"no_{field.lower()}"]:
        chunk.warnings.add(f"records without {field} are skipped: --field chooses between GT and DS")
    return np.flatnonzero(keep)


def empty_chunk(samples: int) -> Chunk:
    return Chunk(b"", np.empty((0, samples), np.int8))


def join_chunks(chunks: Iterable[Chunk], columns: np.ndarray) -> Chunk:
    """One chunk that holds these columns of many. Each is narrowed as it comes, while it is in the cache."""
    sites, calls = [], [np.empty((0, len(columns)), np.int8)]
    skipped: Counter[str] = Counter()
    warnings: set[str] = set()
    leading = np.array_equal(columns, np.arange(len(columns)))
    for chunk in chunks:
        sites.append(chunk.sites)
        calls.append(
            chunk.calls[:, : len(columns)] if leading else chunk.calls.take(columns, axis=1, mode="wrap")
        )
        skipped += chunk.skipped
        warnings |= chunk.warnings
    return Chunk(b"".join(sites), np.concatenate(calls), skipped, warnings)

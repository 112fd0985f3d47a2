"""Draws the variants of a simulated genome, with their haplotypes and imputation, and spells them as VCF."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

CHROMOSOMES = 22
FEWEST_ON_A_CHROMOSOME = 5000
LONGEST_CHROMOSOME = 130_000_000
WIDEST_SPACING = 1000
_BASES = "ACGT"


class SimulatedSite(NamedTuple):
    chrom: str
    pos: int
    id: str
    ref: str
    alt: str


class Genome:
    """Lays out equal chromosomes, cut into slots of `spacing` bases that hold one variant each."""

    def __init__(self, variants: int) -> None:
        self._variants = variants
        self._chromosomes = min(max(variants // FEWEST_ON_A_CHROMOSOME, 1), CHROMOSOMES)
        self._slots = -(-variants // self._chromosomes)
        self._spacing = min(max(LONGEST_CHROMOSOME // self._slots, 1), WIDEST_SPACING)

    def chunks(self, size: int) -> Iterator[range]:
        """Yield runs of at most `size` variants, none of which spans two chromosomes."""
        for first in range(0, self._variants, self._slots):
            end = min(first + self._slots, self._variants)
            for start in range(first, end, size):
                yield range(start, min(start + size, end))

    def slot(self, variant: int) -> tuple[str, int]:
        """Return the chromosome, and the first position of the variant's slot."""
        chromosome, index = divmod(variant, self._slots)
        return f"chr{chromosome + 1}", index * self._spacing + 1

    def draw_sites(self, variants: range, rng: np.random.Generator) -> list[SimulatedSite]:
        chrom, first = self.slot(variants.start)
        count = len(variants)
        positions = first + self._spacing * np.arange(count) + rng.integers(self._spacing, size=count)
        refs = rng.integers(4, size=count)
        alts = (refs + rng.integers(1, 4, count)) % 4
        return [
            SimulatedSite(chrom, pos, f"snp{variant + 1}", _BASES[ref], _BASES[alt])
            for variant, pos, ref, alt in zip(
                variants, positions.tolist(), refs.tolist(), alts.tolist(), strict=True
            )
        ]

    def vcf_header(self, samples: Sequence[str], source: str, formats: Sequence[str] = ()) -> bytes:
        length = self._slots * self._spacing
        lines = [
            "##fileformat=VCFv4.2",
            f"##source={source}",
            *(f"##contig=<ID=chr{number + 1},length={length}>" for number in range(self._chromosomes)),
            '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
            *formats,
            "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples]),
        ]
        return "\n".join([*lines, ""]).encode()


def vcf_records(sites: Sequence[SimulatedSite], alleles: np.ndarray) -> bytes:
    """Spell phased calls. Adding an allele to the low byte of `0|` or `0<tab>` turns its 0 into 1."""
    all_reference = (b"0|0\t" * (alleles.shape[1] // 2))[:-1] + b"\n"
    calls = (alleles + np.frombuffer(all_reference, "<u2")).astype("<u2", copy=False)
    pieces: list[bytes | np.ndarray] = []
    for (chrom, pos, name, ref, alt), row in zip(sites, calls, strict=True):
        pieces += [f"{chrom}\t{pos}\t{name}\t{ref}\t{alt}\t.\tPASS\t.\tGT\t".encode(), row]
    return b"".join(pieces)  # type: ignore[arg-type]


# Random haplotypes in blocks of linkage disequilibrium.
#
# Within a block every haplotype has a place on a circle, and a variant is carried by the haplotypes on one
# arc, whose length is its frequency. Overlapping arcs make variants correlated. From one variant to the
# next a few haplotypes move to a new place, as if they had recombined, so the correlation decays.


BLOCK_VARIANTS = 64
RECOMBINING_SHARE = 0.015
COMMON = 0.05
PLANTED_FREQUENCY = 0.45
# Arcs of common variants begin at one of a few places, as those on one branch of a genealogy do.
BRANCHES = 3
# Allele counts k have density k^-1.25: steeper than a constant population's 1/k, as in humans.
RARE_EXPONENT = 0.25
_CIRCLE = 2**32


def draw_frequencies(spectrum: str, variants: int, haplotypes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the chance that a haplotype carries ALT, beside the one that always does. 0 makes a singleton."""
    if spectrum == "common":
        return rng.uniform(COMMON, 0.5, variants)
    low, high = 0.5**-RARE_EXPONENT, (haplotypes - 0.5) ** -RARE_EXPONENT
    counts = np.rint(rng.uniform(high, low, variants) ** (-1 / RARE_EXPONENT))
    return np.maximum(counts - 1, 0) / (haplotypes - 1)


def draw_alleles(frequencies: np.ndarray, haplotypes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (variants, haplotypes) bool alleles. Every variant has both."""
    variants = len(frequencies)
    steps = min(BLOCK_VARIANTS, variants)
    blocks = -(-variants // steps)
    lengths = (np.resize(frequencies, (blocks, steps, 1)) * _CIRCLE).astype(np.uint32)
    anywhere = rng.integers(_CIRCLE, size=lengths.shape, dtype=np.uint32)
    branches = rng.integers(BRANCHES, size=lengths.shape, dtype=np.uint32) * np.uint32(_CIRCLE // BRANCHES)
    starts = np.where(lengths >= COMMON * _CIRCLE, branches, anywhere)
    places = rng.integers(_CIRCLE, size=(blocks, haplotypes), dtype=np.uint32)
    alleles = np.empty((blocks, steps, haplotypes), bool)
    for step in range(steps):
        np.less(places - starts[:, step], lengths[:, step], out=alleles[:, step])  # wraps round the circle
        moved = rng.integers(places.size, size=rng.binomial(places.size, RECOMBINING_SHARE))
        places.reshape(-1)[moved] = rng.integers(_CIRCLE, size=len(moved), dtype=np.uint32)
    rows = alleles.reshape(-1, haplotypes)[:variants]
    carrier = rng.integers(haplotypes, size=variants)
    rows[np.arange(variants), carrier] = True
    rows[np.arange(variants), (carrier + rng.integers(1, haplotypes, variants)) % haplotypes] = False
    return rows


FORMAT_LINES = (
    '##FORMAT=<ID=DS,Number=1,Type=Float,Description="Expected copies of ALT">',
    '##FORMAT=<ID=GP,Number=G,Type=Float,Description="Probabilities of 0, 1 and 2 copies of ALT">',
)


def allele_chances(alleles: np.ndarray, r2: float, rng: np.random.Generator) -> np.ndarray:
    """Draw each haplotype's reported chance of ALT, for (variants, haplotypes) true alleles.

    A chance has a beta prior about the variant's frequency, and is drawn given the true allele. So it is
    honest, in that a share q of the haplotypes reported at q carry ALT, and its squared correlation with
    the truth is `r2`.
    """
    if r2 == 1:
        return alleles.astype(np.float64)
    frequency, strength = alleles.mean(axis=1, keepdims=True).clip(1e-9, 1 - 1e-9), (1 - r2) / r2
    return rng.beta(frequency * strength + alleles, (1 - frequency) * strength + (1 - alleles))


def genotype_chances(chances: np.ndarray) -> np.ndarray:
    """Return (variants, samples, 3) probabilities of 0, 1 and 2 copies, from `allele_chances`."""
    one, other = chances[:, ::2], chances[:, 1::2]
    return np.stack([(1 - one) * (1 - other), one + other - 2 * one * other, one * other], axis=2)


def imputed_records(
    sites: Sequence[SimulatedSite], alleles: np.ndarray, r2: float, rng: np.random.Generator
) -> bytes:
    """Spell VCF lines with GT, the likelier alleles, and with DS and GP, which agree to three decimals."""
    chances = allele_chances(alleles, r2, rng)
    gp = np.diff(np.rint(genotype_chances(chances).cumsum(axis=2) * 1000), prepend=0).astype(np.intp)
    decimals = np.array([f"{value / 1000:.3f}" for value in range(2001)], "S5").view(np.uint8).reshape(-1, 5)
    cells = np.tile(np.frombuffer(b"0|0:0.000:0.000,0.000,0.000\t", np.uint8), (*gp.shape[:2], 1))
    cells[..., 0:3:2] += chances.reshape(*gp.shape[:2], 2) > 0.5
    for place, values in enumerate([gp[..., 1] + 2 * gp[..., 2], *np.moveaxis(gp, 2, 0)]):
        cells[..., 4 + 6 * place : 9 + 6 * place] = decimals.take(values, axis=0)
    cells[:, -1, -1] = ord("\n")
    return b"".join(
        f"{chrom}\t{pos}\t{name}\t{ref}\t{alt}\t.\tPASS\t.\tGT:DS:GP\t".encode() + row.tobytes()
        for (chrom, pos, name, ref, alt), row in zip(sites, cells, strict=True)
    )

"""Where simulated variants lie, and their text as VCF."""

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
    """Equal chromosomes, cut into slots of `spacing` bases that hold one variant each."""

    def __init__(self, variants: int) -> None:
        self._variants = variants
        self._chromosomes = min(max(variants // FEWEST_ON_A_CHROMOSOME, 1), CHROMOSOMES)
        self._slots = -(-variants // self._chromosomes)
        self._spacing = min(max(LONGEST_CHROMOSOME // self._slots, 1), WIDEST_SPACING)

    def chunks(self, size: int) -> Iterator[range]:
        """Runs of at most `size` variants, none of which spans two chromosomes."""
        for first in range(0, self._variants, self._slots):
            end = min(first + self._slots, self._variants)
            for start in range(first, end, size):
                yield range(start, min(start + size, end))

    def slot(self, variant: int) -> tuple[str, int]:
        """The chromosome, and the first position of the variant's slot."""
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
    """Phased calls. Adding an allele to the low byte of `0|` or `0<tab>` turns its 0 into 1."""
    all_reference = (b"0|0\t" * (alleles.shape[1] // 2))[:-1] + b"\n"
    calls = (alleles + np.frombuffer(all_reference, "<u2")).astype("<u2", copy=False)
    pieces: list[bytes | np.ndarray] = []
    for (chrom, pos, name, ref, alt), row in zip(sites, calls, strict=True):
        pieces += [f"{chrom}\t{pos}\t{name}\t{ref}\t{alt}\t.\tPASS\t.\tGT\t".encode(), row]
    return b"".join(pieces)  # type: ignore[arg-type]

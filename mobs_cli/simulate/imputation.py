"""Simulated genotypes as an imputation program would report them."""

from collections.abc import Sequence

import numpy as np

from mobs_cli.simulate.genome import SimulatedSite

FORMAT_LINES = (
    '##FORMAT=<ID=DS,Number=1,Type=Float,Description="Expected copies of ALT">',
    '##FORMAT=<ID=GP,Number=G,Type=Float,Description="Probabilities of 0, 1 and 2 copies of ALT">',
)


def allele_chances(alleles: np.ndarray, r2: float, rng: np.random.Generator) -> np.ndarray:
    """Each haplotype's reported chance of ALT, for (variants, haplotypes) true alleles.

    A chance has a beta prior about the variant's frequency, and is drawn given the true allele. So it is
    honest, in that a share q of the haplotypes reported at q carry ALT, and its squared correlation with
    the truth is `r2`.
    """
    if r2 == 1:
        return alleles.astype(np.float64)
    frequency, strength = alleles.mean(axis=1, keepdims=True).clip(1e-9, 1 - 1e-9), (1 - r2) / r2
    return rng.beta(frequency * strength + alleles, (1 - frequency) * strength + (1 - alleles))


def genotype_chances(chances: np.ndarray) -> np.ndarray:
    """(variants, samples, 3) probabilities of 0, 1 and 2 copies, from `allele_chances`."""
    one, other = chances[:, ::2], chances[:, 1::2]
    return np.stack([(1 - one) * (1 - other), one + other - 2 * one * other, one * other], axis=2)


def imputed_records(
    sites: Sequence[SimulatedSite], alleles: np.ndarray, r2: float, rng: np.random.Generator
) -> bytes:
    """VCF lines with GT, the likelier alleles, and with DS and GP, which agree to their three decimals."""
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

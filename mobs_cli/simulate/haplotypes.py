"""Random haplotypes in blocks of linkage disequilibrium.

Within a block every haplotype has a place on a circle, and a variant is carried by the haplotypes on one
arc, whose length is its frequency. Overlapping arcs make variants correlated. From one variant to the
next a few haplotypes move to a new place, as if they had recombined, so the correlation decays.
"""

import numpy as np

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
    """The chance that a haplotype carries ALT, beside the one that always does. 0 makes a singleton."""
    if spectrum == "common":
        return rng.uniform(COMMON, 0.5, variants)
    low, high = 0.5**-RARE_EXPONENT, (haplotypes - 0.5) ** -RARE_EXPONENT
    counts = np.rint(rng.uniform(high, low, variants) ** (-1 / RARE_EXPONENT))
    return np.maximum(counts - 1, 0) / (haplotypes - 1)


def draw_alleles(frequencies: np.ndarray, haplotypes: int, rng: np.random.Generator) -> np.ndarray:
    """(variants, haplotypes) bool. Every variant has both alleles."""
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

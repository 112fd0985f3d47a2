"""A simulated cross, and its traits and markers as DataFrames."""

import numpy as np
import pandas as pd


def gametes(rng, samples, contigs, markers, recombination):
    """Return (contigs x markers, samples) 0 and 1, with this chance of a crossover between neighbours."""
    chances = np.r_[0.5, np.full(markers - 1, recombination)][:, None]
    switches = rng.random((contigs, markers, samples)) < chances
    return (switches.cumsum(axis=1) % 2).reshape(-1, samples).astype(np.int8)


def marker_frames(calls, contigs, spacing):
    """Return the genotypes and their positions, with markers named m0 and on."""
    names, markers = [f"m{row}" for row in range(len(calls))], len(calls) // contigs
    positions = np.tile(np.arange(1, markers + 1) * spacing, contigs)
    places = pd.DataFrame({"chr": np.repeat(np.arange(1, contigs + 1), markers), "pos": positions}, names)
    return by_sample(dict(zip(names, calls, strict=True))), places.rename_axis("snp")


def by_sample(rows):
    frame = pd.DataFrame(rows).T
    return frame.set_axis([f"s{number}" for number in range(frame.shape[1])], axis=1).rename_axis("id")

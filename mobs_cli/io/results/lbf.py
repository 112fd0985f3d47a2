"""Write and read the signals' log Bayes factors, in the eQTL Catalogue's `lbf_variable` layout."""

import csv
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from mobs_cli.io.compression import open_decompressed
from mobs_cli.io.results.columns import FACTORS, LBF
from mobs_cli.io.results.table import escape

if TYPE_CHECKING:
    import pandas as pd

LOWEST = -30.0
"""A variant that can't be a signal's cause, such as another signal's lead, gets this in place of -inf."""
ROWS_AT_ONCE = 20_000


def factors_text(log_factors: np.ndarray) -> str:
    """Give one signal's cells, separated by spaces, as a shard stores them."""
    return " ".join(map(str, (np.maximum(log_factors, LOWEST).round(4) + 0).tolist()))


def variants_text(sites: Sequence[str]) -> str:
    """Give the cells `variant`, `chromosome` and `position` of each site, with a line for each."""
    cells = (site.split("\t") for site in sites)
    return "\n".join(f"{chrom}_{pos}_{ref}_{alt}\t{chrom}\t{pos}" for chrom, pos, _, ref, alt in cells)


def lbf_lines(gene: str, region: str, variants: str, factors: Sequence[str]) -> bytes:
    """Write one gene's rows, from its `variants_text` and each of its signals' `factors_text`."""
    start, end = f"{escape(gene)}\t{region}\t", "\t0" * (len(FACTORS) - len(factors)) + "\n"
    rows = zip(variants.split("\n"), *map(str.split, factors), strict=True)
    return (start + (end + start).join(map("\t".join, rows)) + end).encode(errors="replace")


def read_lbf(path: str) -> Iterator[tuple[str, "pd.DataFrame"]]:
    """Give each gene's name and rows in turn. Memory holds little more than one gene."""
    import pandas as pd

    types = {name: column.type for name, column in LBF.columns.items()}
    with open_decompressed(path) as file:
        chunks = pd.read_csv(
            file, sep="\t", quoting=csv.QUOTE_NONE, dtype=types, na_filter=False, chunksize=ROWS_AT_ONCE
        )
        parts = (part for chunk in chunks for part in chunk.groupby("molecular_trait_id", sort=False))
        for gene, same in groupby(parts, itemgetter(0)):
            yield gene, pd.concat([rows for _, rows in same], ignore_index=True)

"""Store how a variance or shape QTL's values are distributed in each genotype, for the report to draw.

A gene's row holds them in the cell DISTRIBUTIONS, which no table has, as `genotype_histograms` by `site_key`.
"""

import numpy as np

from mobs_cli.io.results.table import Row

BINS = 40


def site_key(site: Row) -> str:
    """Name a variant among those of one gene, from its ID and POS."""
    position = site.get("POS")
    placed = isinstance(position, float | int) and position >= 0  # a table's predictor has "." or NaN
    return f"{site['ID']} {position:.0f}" if placed else site["ID"]


def lead_distributions(lead: Row, values: np.ndarray, calls: np.ndarray) -> Row:
    """Give the cell DISTRIBUTIONS for a lead whose KIND is variance or shape, and no cell for any other."""
    if not {"variance", "shape"} & set(lead["KIND"].split("+")):
        return {}
    return {"DISTRIBUTIONS": {site_key(lead): genotype_histograms(values, calls)}}


def genotype_histograms(values: np.ndarray, calls: np.ndarray) -> str:
    """Count the (samples,) values with 0, 1 and 2 ALT copies, in the same even bins over their range.

    The three histograms are one line of text, as JSON would give each number a line.
    """
    edges = np.histogram_bin_edges(values[calls >= 0], BINS)
    counts = (np.histogram(values[calls == copies], edges)[0] for copies in range(3))
    return ";".join(" ".join(map(str, row)) for row in counts)

"""What only a whole study can say: q-values, the eGenes, and each eGene's threshold for its variants.

All of it is worked out from numbers as the tables show them, so that a merge gets the same digits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.io.results.genes import GeneRow, as_written
from mobs_cli.io.results.variants import COLUMNS
from mobs_cli.stats.association.gene_p import nominal_threshold
from mobs_cli.stats.association.significance import null_share, q_values

P_LINEAR = COLUMNS.index("P_LINEAR")


@dataclass(frozen=True)
class StudyCalls:
    rows: list[GeneRow]
    egenes: list[GeneRow]
    level: float
    """Benjamini and Hochberg's cut: the eGenes are those with a P_GENE up to this."""
    null_share: float


def call_egenes(rows: Sequence[GeneRow], shapes: Mapping[str, tuple[float, float]], fdr: float) -> StudyCalls:
    """`shapes` has the `smallest_p_shapes` of the genes that may be eGenes."""
    rows, tested = list(rows), [place for place, row in enumerate(rows) if row.tested]
    p = np.array([as_written(rows[place].p_gene) for place in tested])
    q, share = q_values(p), null_share(p)
    found = np.array([as_written(value) <= fdr for value in q.tolist()], bool)
    level = fdr * int(found.sum()) / max(len(p), 1)
    for place, q_value, is_egene in zip(tested, q.tolist(), found, strict=True):
        row = rows[place] = replace(rows[place], q_value=q_value, q_storey=share * q_value)
        if is_egene and row.gene in shapes:
            rows[place] = replace(row, p_threshold=nominal_threshold(shapes[row.gene], level))
    return StudyCalls(rows, [rows[tested[place]] for place in np.flatnonzero(found)], level, share)


def significant_lines(candidates: bytes, row: GeneRow) -> bytes:
    """Those with a P_LINEAR up to the gene's threshold, which is nan unless it is an eGene."""
    threshold, lines = as_written(row.p_threshold), candidates.split(b"\n")[:-1]
    return b"".join(line + b"\n" for line in lines if float(line.split(b"\t")[P_LINEAR]) <= threshold)

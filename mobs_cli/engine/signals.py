"""Write the signals, their credible sets and the interactions, in the same way for `cis` and `trans`."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mobs_cli.engine.output import RunOutput
from mobs_cli.io.results.signals import SignalRow
from mobs_cli.io.results.table import Row, as_written
from mobs_cli.stats.association.significance import q_values


def write_signals(output: RunOutput, genes: Iterable[tuple[Row, Sequence[SignalRow]]]) -> dict[str, Any]:
    """Write both tables from each gene's row and signals, fill the row's SIGNALS, and count them by KIND.

    `genes` is gone through once, and no set is kept.
    """
    rows: list[Row] = []

    def sets() -> Iterator[bytes]:
        for gene, signals in genes:
            gene["SIGNALS"] = len(signals)
            for number, signal in enumerate(signals, 1):
                rows.append({"GENE": gene["GENE"], "SIGNAL": number} | signal.cells())
                yield signal.set_lines(gene["GENE"], number)

    output.write("sets", sets())
    output.write_rows("signals", rows)
    return {"total": len(rows), "kinds": dict(Counter(row["KIND"] for row in rows).most_common())}


def q_values_of(rows: Sequence[Row], column: str) -> list[float]:
    """Adjust a column's p-values, as the table shows them, over the rows that have one."""
    q = np.array([as_written(row.get(column, math.nan)) for row in rows])
    q[~np.isnan(q)] = q_values(q[~np.isnan(q)])
    return [as_written(value) for value in q.tolist()]


def write_interactions(
    output: RunOutput, rows: list[Row], covariates: Iterable[str], fdr: float
) -> tuple[dict[str, int], list[str]]:
    """Write the table, and return the summary's entry and the findings to log.

    Each covariate gets the q-values that it would have in a run of its own.
    """
    total, findings = Counter(tested=0, found=0), []
    for name in covariates:
        own = [row for row in rows if row["COVARIATE"] == name]
        for row, q in zip(own, q_of_rows := q_values_of(own, "P_GENE"), strict=True):
            row["Q_VALUE"] = q
        tested, found = sum(not math.isnan(q) for q in q_of_rows), sum(q <= fdr for q in q_of_rows)
        total.update(tested=tested, found=found)
        findings.append(f"genes with an interaction with {name}: {found:,} of {tested:,} tested")
    output.write_rows("interactions", rows)
    return dict(total), findings

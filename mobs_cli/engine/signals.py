"""Write the signals and their credible sets, in the same way for `cis` and `trans`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mobs_cli.engine.output import RunOutput
from mobs_cli.io.results.signals import SignalRow
from mobs_cli.io.results.table import Row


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

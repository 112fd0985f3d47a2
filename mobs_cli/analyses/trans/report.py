"""The files of a `trans` run, for a run and for a merge alike: the pairs, the genes and the summary."""

import logging
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from mobs_cli.analyses.trans.checks import inflation_factors
from mobs_cli.analyses.trans.describe import PAIR_COLUMNS
from mobs_cli.analyses.trans.leads import Leads
from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.results.genes import SUFFIX
from mobs_cli.io.results.parts import PAIRS_SUFFIX
from mobs_cli.io.results.summary import stamp, summary_path
from mobs_cli.io.tables.cells import some
from mobs_cli.runtime.output import STDOUT, Outputs

log = logging.getLogger(__name__)

FDR = 0.05


def output_prefix(output: str) -> str:
    prefix = output.removesuffix(SUFFIX).removesuffix(PAIRS_SUFFIX)
    if prefix in (STDOUT, "") or prefix.endswith("/"):
        raise MobsError(
            f"-o {output}: `trans` writes several files: give the start of their names, such as out/study"
        )
    return prefix


class TransReport:
    """It opens its files at once, so that a bad prefix fails before the work."""

    def __init__(self, outputs: Outputs, prefix: str) -> None:
        prefix = output_prefix(prefix)
        self._pairs, self._genes = outputs.open(prefix + PAIRS_SUFFIX), outputs.open(prefix + SUFFIX)
        self._summary = outputs.open(summary_path(prefix))
        self._written = 0

    def write_pairs(self, texts: Iterable[bytes]) -> None:
        """The blocks are all of one size, so that even the compressed bytes don't depend on the chunks."""
        held = ("#" + "\t".join(PAIR_COLUMNS) + "\n").encode()
        for text in texts:
            self._written += text.count(b"\n")
            held += text
            whole = len(held) - len(held) % bgzf.BLOCK_BYTES
            self._pairs.write(bgzf.compress(held[:whole]))
            held = held[whole:]
        self._pairs.write(bgzf.compress(held) + bgzf.EOF_BLOCK)

    def finish(
        self,
        start: dict[str, Any],
        leads: Leads,
        variants: dict[str, Any],
        histograms: np.ndarray,
        contigs: list[str],
    ) -> None:
        """`start` is the summary's heading. One shard of several gets no genome-wide p-values."""
        whole = not start["shard"] or start["shard"][1] == 1
        if whole:
            leads.add_significance()
        self._genes.write(leads.to_bytes())
        rows, tested = leads.rows, int(leads.variants().sum())
        skipped = Counter(row["SKIPPED"] for row in rows if row["SKIPPED"] != ".")
        found = [row for row in rows if float(row["Q_VALUE"]) <= FDR]
        genes: dict[str, Any] = {"tested": len(rows) - skipped.total(), "skipped": dict(skipped)}
        if whole:
            genes |= {"fdr": FDR, "egenes": len(found)}
            genes["kinds"] = dict(Counter(row["KIND"] for row in found).most_common())
            genes["tests"] = dict(Counter(row["TEST"] for row in found).most_common())
        by_chance = round(tested * start["run"]["max_p"])
        summary = start | {
            "genes": genes,
            "variants": variants,
            "pairs": {"tested": tested, "written": self._written, "expected_by_chance": by_chance},
            "inflation": inflation_factors(histograms),
            "files": {"genes": stamp(self._genes), "pairs": stamp(self._pairs)},
        }
        if start["shard"]:
            summary["for_merge"] = leads.to_json() | {"histograms": histograms.tolist(), "contigs": contigs}
        self._summary.write_json(summary)

        for reason, count in skipped.items():
            if whole or reason != "no_variants":
                names = some([row["GENE"] for row in rows if row["SKIPPED"] == reason])
                log.warning(f"{count:,} of {len(rows):,} genes skipped ({reason}): {names}")
        log.info(
            f"{tested:,} pairs tested: {self._written:,} pass --max-p, as would about {by_chance:,} by chance"
        )
        if whole:
            beyond = sum(row["TEST"] != "mean" for row in found)
            log.info(
                f"{genes['tested']:,} genes tested: {len(found):,} have a trans eQTL at {FDR:.0%} FDR, "
                f"{beyond:,} of them by a non-linear test"
            )
        else:
            log.info("P_GENE and Q_VALUE come with `mobs merge`")

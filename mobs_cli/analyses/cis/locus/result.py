"""Keep each gene's locus as a worker leaves it, and write the tables once the study's threshold is known.

A shard can't know that threshold, so a locus holds its signals for every threshold that the study may set.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.runner import ShardNumber, is_whole
from mobs_cli.engine.signals import q_values_of, write_interactions, write_signals
from mobs_cli.io.results.columns import INTERACTIONS, LBF, LOCI, SETS, SIGNALS
from mobs_cli.io.results.lbf import lbf_lines
from mobs_cli.io.results.signals import SignalRow
from mobs_cli.io.results.table import NO_TEXT, ResultTable, Row, site_cells
from mobs_cli.stats.finemap.locus import FOLLOWS_MEAN

Models = list[list[SignalRow]]
"""These go from the loosest threshold to the strictest, and a threshold takes the first that passes it."""


def _worst(model: list[SignalRow]) -> float:
    return max(signal.p_signal for signal in model)


@dataclass(frozen=True)
class LocusResult:
    """Holds what a worker found in one window. The fields about shape are columns of the gene table."""

    p_shape: float = math.nan
    p_shape_before: float = math.nan
    shape_id: str = NO_TEXT
    shape_pos: int | None = None
    shape_kind: str = NO_TEXT
    shape_phenotype: str = NO_TEXT
    means: Models = field(default_factory=list)
    spreads: Models = field(default_factory=list)
    kinds_joined: bool = False
    """It says that a signal of both the mean and the spread has both in its KIND. Format 2 lacks that."""
    region: str = ""
    variants: str = ""
    """If the run writes the lbf table, this is the window's `variants_text`."""
    interactions: list[Row] = field(default_factory=list)
    distributions: dict[str, str] = field(default_factory=dict)
    """If P_SHAPE may be significant, it has the histograms at that test's lead, for the report."""

    def cells(self) -> Row:
        """Give its cells of the gene table."""
        cells = {name.upper(): value for name, value in vars(self).items() if "shape" in name}
        return cells if math.isnan(self.p_shape) else cells | {"DISTRIBUTIONS": self.distributions}

    def _as_one(self, mean: SignalRow, spread: SignalRow) -> SignalRow | None:
        """Return the row of the surer of two signals, if they have one cause."""
        if mean.phenotype != spread.phenotype or not (mean.holds(spread) or spread.holds(mean)):
            return None
        first, second = sorted((mean, spread), key=lambda signal: signal.p_signal)
        if self.kinds_joined:
            return first if "+" in first.kind and "+" in second.kind else None
        kind = f"{first.kind}+{second.kind}"
        return replace(first, kind=kind, dominance=mean.dominance, sd_ratio=spread.sd_ratio)

    def signals(self, threshold: float) -> list[SignalRow]:
        """List an eGene's signals, surest first. If none passes, it has the one that comes nearest."""
        lowest = min((_worst(model) for model in (*self.means, *self.spreads)), default=0)
        means, spreads = (
            next((list(model) for model in models if _worst(model) <= max(threshold, lowest)), [])
            for models in (self.means, self.spreads)
        )
        for spread in spreads.copy():
            for place, mean in enumerate(means):
                if both := self._as_one(mean, spread):
                    means[place] = both
                    spreads.remove(spread)
                    break
        return sorted([*means, *spreads], key=lambda signal: signal.p_signal)

    def to_json(self) -> str:
        """Write one line. Python's floats come back exactly, so a merge writes the digits of a single run."""
        return json.dumps(self, default=vars, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "LocusResult":
        content = json.loads(text)
        for name in ("means", "spreads"):
            content[name] = [[SignalRow(**signal) for signal in model] for model in content[name]]
        if old := content.pop("interaction", None):  # format 2 had one, with its cells in lower case
            content["interactions"] = [{name.upper(): old[name] for name in old} | site_cells(old["site"])]
        return cls(**content)


def locus_tables(settings: LocusSettings, shard: ShardNumber) -> list[ResultTable]:
    """List the tables to write. A lone shard writes its loci too, as it may be merged or not."""
    tables = [SIGNALS, SETS, *[LBF] * settings.sumstats] * settings.independent
    tables += [INTERACTIONS] * bool(settings.covariates)
    return tables * is_whole(shard) + [LOCI] * bool(settings and shard)


class LocusWriter:
    """Writes a run's tables of loci, reading one locus at a time, and fills in the gene table's columns."""

    def __init__(
        self, output: RunOutput, rows: list[Row], loci: Sequence[Callable[[], Iterable[str]]], fdr: float
    ) -> None:
        """Take the gene table's `rows`. Each of `loci` reads the next few rows' `LocusResult`s."""
        self._output, self._rows, self._readers, self._fdr = output, rows, loci, fdr
        self._interactions: list[Row] = []
        self.counts: dict[str, Any] = {}
        """These are the summary's entries."""
        self.findings: list[str] = []

    def _texts(self) -> Iterator[str]:
        return chain.from_iterable(read() for read in self._readers)

    def _loci(self) -> Iterator[tuple[Row, LocusResult]]:
        """Go through the tested genes."""
        pairs = zip(self._rows, self._texts(), strict=False)
        return ((row, LocusResult.from_json(text)) for row, text in pairs if text)

    def write(self, egenes: set[str], level: float) -> None:
        """Hold signals to the eGenes' `level` for P_GENE, as QTLtools and tensorQTL do."""
        output = self._output
        if "loci" in output.tables:
            output.write("loci", (LOCI.encode(f"{text}\n".encode()) for text in self._texts()))
        for row, locus in self._loci():
            row |= locus.cells()
            self._interactions += [{"GENE": row["GENE"]} | cells for cells in locus.interactions]

        def with_signals() -> Iterator[tuple[Row, LocusResult, list[SignalRow]]]:
            return ((row, one, one.signals(level) * (row["GENE"] in egenes)) for row, one in self._loci())

        if "signals" in output.tables:
            counts = write_signals(output, ((row, signals) for row, _, signals in with_signals()))
            self.counts["signals"] = {"threshold": level} | counts
            several = sum(row.get("SIGNALS", 0) > 1 for row in self._rows)
            self.findings.append(
                f"independent signals: {counts['total']:,}; eGenes with several: {several:,}"
            )
            self._call_shape_genes()
        if table := output.tables.get("lbf"):
            lines = (
                lbf_lines(row["GENE"], locus.region, locus.variants, [one.log_factors for one in signals])
                for row, locus, signals in with_signals()
                if signals
            )
            output.write("lbf", map(table.encode, lines))
        if "interactions" in output.tables:
            names = dict.fromkeys(row["COVARIATE"] for row in self._interactions)
            self.counts["interactions"], findings = write_interactions(
                output, self._interactions, names, self._fdr
            )
            self.findings += findings

    def _call_shape_genes(self) -> None:
        for row, q in zip(self._rows, q_values_of(self._rows, "P_SHAPE"), strict=True):
            row["Q_SHAPE"] = q
        kinds = Counter(row["SHAPE_KIND"] for row in self._rows if row["Q_SHAPE"] <= self._fdr)
        before = sum(q <= self._fdr for q in q_values_of(self._rows, "P_SHAPE_BEFORE"))
        self.counts["shape_genes"] = {"before": before, "after": dict(kinds.most_common())}
        following = f" (in {kinds[FOLLOWS_MEAN]:,} the spread only follows the mean)"
        self.findings.append(
            "genes with a change in variance or shape that outlasts their mean signals (Q_SHAPE): "
            f"{kinds.total():,}{following * (FOLLOWS_MEAN in kinds)}"
        )

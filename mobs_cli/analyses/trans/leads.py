"""The gene table of `trans` has each gene's lead variant, and how significant it is over the whole genome."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mobs_cli.analyses.trans.scan import Totals, TransScan
from mobs_cli.engine.distributions import lead_distributions
from mobs_cli.engine.pair_columns import as_cells, row_of
from mobs_cli.io.results.columns import LEAD_STATISTICS
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.table import NO_TEXT, Row, site_cells
from mobs_cli.io.tables.expression import Gene
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.genome_wide import PermutedLeads
from mobs_cli.stats.association.linear import Regression
from mobs_cli.stats.association.pair_statistics import StrongestTest
from mobs_cli.stats.association.significance import q_values


@dataclass
class Leads:
    """It holds what P_GENE needs of one shard or of several. The arrays follow the rows of the gene table."""

    neg_log_p: np.ndarray
    """It is the lead's -ln P_PAIR, or -inf for a gene without one."""
    left_out: np.ndarray
    """It is (genes, 2): see `Neighbourhoods.whole_bins`."""
    permuted: PermutedLeads

    def add(self, later: "Leads") -> np.ndarray:
        """Add a later shard's, and mark the genes that it leads.

        Of equal leads the first stays, as in a run.
        """
        better = later.neg_log_p > self.neg_log_p
        self.neg_log_p = np.maximum(self.neg_log_p, later.neg_log_p)
        self.permuted = PermutedLeads.of(self.permuted, later.permuted)
        return better

    def add_significance(self, rows: list[Row]) -> None:
        """Fill P_GENE and Q_VALUE, once every variant is in."""
        if len(tested := np.flatnonzero(self.neg_log_p > -np.inf)):
            variants = np.array([rows[gene]["VARIANTS"] for gene in tested])
            p = np.maximum(
                self.permuted.p_values(self.neg_log_p[tested], self.left_out[tested], variants), SMALLEST
            )
            for gene, p_gene, q in zip(tested, p.tolist(), q_values(p).tolist(), strict=True):
                rows[gene] |= {"P_GENE": p_gene, "Q_VALUE": q}

    def to_json(self) -> dict[str, Any]:
        return {
            "evidence": [None if value == -np.inf else value for value in self.neg_log_p.tolist()],
            "first_bin": self.left_out[:, 0].tolist(),
            "last_bin": self.left_out[:, 1].tolist(),
            "permuted": self.permuted.to_json(),
        }

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Leads":
        return cls(
            np.array([-np.inf if value is None else value for value in entry["evidence"]], np.float64),
            np.column_stack([entry["first_bin"], entry["last_bin"]]),
            PermutedLeads.from_json(entry["permuted"]),
        )


def _lead_cells(scan: TransScan, totals: Totals, genes: np.ndarray) -> list[Row]:
    """Describe these genes' leads. One that does not vary among its gene's samples gets only its counts."""
    leads = totals.leads.take(genes)
    calls = np.where(np.isnan(scan.genes.linear[genes]), -1, leads.calls)
    cells = {f"N{level}": (calls == level).sum(axis=1) for level in range(3)}
    cells |= as_cells(StrongestTest.of_search(totals.neg_log_p[genes], totals.test[genes]))
    rows = [
        site_cells(site) | row_of(cells, place) | {"KIND": "none", "SKIPPED": NO_TEXT}
        for place, site in enumerate(leads.sites)
    ]
    varying, cells = scan.describer.cells(genes, leads, (*Regression.columns, "KIND", *LEAD_STATISTICS))
    for place, row in enumerate(varying):
        rows[row] |= row_of(cells, place)
    scores = np.sort(scan.genes.shared.y)[scan.genes.ranks[genes]]
    return [row | lead_distributions(row, y, g) for row, y, g in zip(rows, scores, calls, strict=True)]


def describe_leads(
    scan: TransScan, totals: Totals, genes: Sequence[Gene], skipped: dict[str, str], threads: int
) -> tuple[list[Row], Leads]:
    """Give a row for each of `genes`, which are those of the scan with the `skipped` among them."""
    rows: list[Row] = [
        {"GENE": gene.id, "VARIANTS": 0, "SKIPPED": skipped.get(gene.id, "no_variants")}
        | {"GENE_CHROM": gene.chrom, "GENE_POS": gene.anchor}
        for gene in genes
    ]
    places = np.flatnonzero([gene.id not in skipped for gene in genes])
    present = (~np.isnan(scan.genes.linear)).sum(axis=1)
    for place, samples, variants in zip(places, present.tolist(), totals.distant.tolist(), strict=True):
        rows[place] |= {"N": samples, "VARIANTS": variants}
    led, step = np.flatnonzero(totals.neg_log_p > -np.inf), scan.describer.at_once
    batches = [led[start : start + step] for start in range(0, len(led), step)]
    with ordered_map(lambda batch: _lead_cells(scan, totals, batch), batches, threads) as results:
        for batch, cells in zip(batches, results, strict=True):
            for place, own in zip(places[batch], cells, strict=True):
                rows[place] |= own
    leads = Leads(np.full(len(rows), -np.inf), np.zeros((len(rows), 2), np.int64), totals.permuted)
    leads.neg_log_p[places], leads.left_out[places] = totals.neg_log_p, scan.near.whole_bins()
    return rows, leads

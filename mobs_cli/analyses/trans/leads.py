"""PREFIX.genes.tsv of `trans`: each gene's lead variant, and how significant it is over the whole genome."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mobs_cli.analyses.trans.describe import pair_p
from mobs_cli.analyses.trans.scan import Totals, TransScan
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.variants import SITE_COLUMNS, escape
from mobs_cli.io.tables.expression import Gene
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.genome_wide import PermutedLeads
from mobs_cli.stats.association.pair_tests import TESTS
from mobs_cli.stats.association.significance import q_values

LEAD_COLUMNS = (
    *("GENE", *SITE_COLUMNS, "KIND", "P_GENE", "Q_VALUE", "P_PAIR", "TEST", "N0", "N1", "N2"),
    *("BETA", "SE", "P_LINEAR", "N", "VARIANTS", "GENE_CHROM", "GENE_POS", "SKIPPED"),
)
_TEXTS = ("CHROM", "ID", "REF", "ALT", "KIND", "TEST", "GENE_CHROM", "SKIPPED")
BLANK = {name: "." if name in _TEXTS else "nan" for name in LEAD_COLUMNS}


@dataclass
class Leads:
    """Of one shard or of several. The arrays follow `rows`, which are the table's cells by column."""

    rows: list[dict[str, str]]
    neg_log_p: np.ndarray
    """The lead's, or -inf for a gene without one."""
    left_out: np.ndarray
    """(genes, 2): see `Neighbourhoods.whole_bins`."""
    permuted: PermutedLeads = field(default_factory=PermutedLeads.of)

    def variants(self) -> np.ndarray:
        return np.array([int(row["VARIANTS"]) for row in self.rows])

    def add(self, later: "Leads") -> None:
        """A later shard's. Of equal leads the first stays, as within a run."""
        variants = self.variants() + later.variants()
        for gene, count in enumerate(variants):
            best = later if later.neg_log_p[gene] > self.neg_log_p[gene] else self
            self.rows[gene] = best.rows[gene] | {"VARIANTS": str(count)}
        self.neg_log_p = np.maximum(self.neg_log_p, later.neg_log_p)
        self.permuted = PermutedLeads.of(self.permuted, later.permuted)

    def add_significance(self) -> None:
        """Fill P_GENE and Q_VALUE, once every variant is in."""
        tested = np.flatnonzero(self.neg_log_p > -np.inf)
        if len(tested):
            p = self.permuted.p_values(self.neg_log_p[tested], self.left_out[tested], self.variants()[tested])
            p = np.maximum(p, SMALLEST)
            for gene, own, q in zip(tested, p, q_values(p), strict=True):
                self.rows[gene] |= {"P_GENE": f"{own:.6g}", "Q_VALUE": f"{q:.6g}"}

    def to_bytes(self) -> bytes:
        lines = ["#" + "\t".join(LEAD_COLUMNS), *("\t".join(row.values()) for row in self.rows), ""]
        return "\n".join(lines).encode(errors="surrogateescape")

    def to_json(self) -> dict[str, Any]:
        """What a merge needs besides the table."""
        return {
            "evidence": [None if value == -np.inf else value for value in self.neg_log_p.tolist()],
            "first_bin": self.left_out[:, 0].tolist(),
            "last_bin": self.left_out[:, 1].tolist(),
            "permuted": self.permuted.to_json(),
        }

    @classmethod
    def read(cls, path: str, entry: dict[str, Any]) -> "Leads":
        """From a table known to be as `to_bytes` wrote it, and `to_json`."""
        with open(path, encoding="utf-8", errors="surrogateescape", newline="\n") as file:
            header, *lines = (line.rstrip("\n").split("\t") for line in file)
        header[0] = header[0].removeprefix("#")
        return cls(
            [BLANK | dict(zip(header, cells, strict=True)) for cells in lines],
            np.array([-np.inf if value is None else value for value in entry["evidence"]], np.float64),
            np.column_stack([entry["first_bin"], entry["last_bin"]]),
            PermutedLeads.from_json(entry["permuted"]),
        )


def _lead_cells(scan: TransScan, totals: Totals, genes: np.ndarray) -> list[dict[str, str]]:
    rows = totals.leads.take(genes)
    described = scan.describer.describe(genes, rows)
    calls = np.where(np.isnan(scan.genes.linear[genes]), -1, rows.calls)
    counts = np.stack([(calls == level).sum(axis=1) for level in range(3)], axis=1)
    usable = described.variants.index >= 0
    counts[usable] = described.variants.patterns.counts[described.variants.index[usable], :3]
    beta, error, p_linear = described.linear
    numbers = np.column_stack([pair_p(totals.neg_log_p[genes]), beta, error, np.maximum(p_linear, SMALLEST)])
    return [
        dict(zip(SITE_COLUMNS, site.decode(errors="surrogateescape").split("\t"), strict=True))
        | dict(zip(("N0", "N1", "N2"), map(str, sizes), strict=True))
        | dict(zip(("P_PAIR", "BETA", "SE", "P_LINEAR"), (f"{value:.6g}" for value in values), strict=True))
        | {"KIND": kind, "TEST": TESTS[test], "SKIPPED": "."}
        for site, sizes, values, kind, test in zip(
            rows.sites, counts.tolist(), numbers.tolist(), described.kinds, totals.test[genes], strict=True
        )
    ]


def describe_leads(
    scan: TransScan, totals: Totals, genes: Sequence[Gene], skipped: dict[str, str], threads: int
) -> Leads:
    """A row for each of `genes`: those of the scan, with the `skipped` among them."""
    rows = [
        BLANK
        | {"GENE": escape(gene.id), "VARIANTS": "0", "SKIPPED": skipped.get(gene.id, "no_variants")}
        | ({"GENE_CHROM": escape(gene.chrom), "GENE_POS": str(gene.anchor)} if gene.chrom else {})
        for gene in genes
    ]
    places = np.flatnonzero([gene.id not in skipped for gene in genes])
    present = (~np.isnan(scan.genes.linear)).sum(axis=1)
    for place, samples, variants in zip(places, present, totals.counts.distant, strict=True):
        rows[place] |= {"N": str(samples), "VARIANTS": str(variants)}
    led, step = np.flatnonzero(totals.neg_log_p > -np.inf), scan.describer.at_once
    batches = [led[start : start + step] for start in range(0, len(led), step)]
    with ordered_map(lambda batch: _lead_cells(scan, totals, batch), batches, threads) as results:
        for batch, cells in zip(batches, results, strict=True):
            for place, own in zip(places[batch], cells, strict=True):
                rows[place] |= own
    leads = Leads(rows, np.full(len(rows), -np.inf), np.zeros((len(rows), 2), np.int64), totals.permuted)
    leads.neg_log_p[places], leads.left_out[places] = totals.neg_log_p, scan.near.whole_bins()
    return leads

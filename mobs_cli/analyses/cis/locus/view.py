"""One gene's locus worked out again for a picture, with the evidence at every variant."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.locus.gene import GeneLocus
from mobs_cli.analyses.cis.locus.result import LocusResult
from mobs_cli.analyses.cis.scan import tested_gene
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import CIS_GENES
from mobs_cli.io.results.signals import SignalRow
from mobs_cli.io.results.summary import read_shard, summary_path
from mobs_cli.stats.finemap.spread_signals import SpreadSignals


@dataclass(frozen=True)
class ShapeTrack:
    p: float
    """For the window."""
    kind: str
    evidence: np.ndarray
    """Each variant's nominal -log10 p."""
    y: np.ndarray
    """The normal scores that were tested."""


@dataclass(frozen=True)
class LocusView:
    """Arrays run over the variants that were tested, and a variant is named by its place among them."""

    gene: str
    anchor: int
    sites: list[str]
    positions: np.ndarray
    calls: np.ndarray
    p_gene: float
    threshold: float
    signals: list[SignalRow]
    mean_evidence: np.ndarray
    lead: int
    linkage: np.ndarray
    before: ShapeTrack
    after: ShapeTrack
    removed: int
    """How many mean signals `after` has lost."""
    shape_lead: int
    """That of `after` if it passes `SHOWN`, and else that of `before`, which may be a phantom."""


SHOWN = 0.01


def _track(spreads: SpreadSignals, p: float, kind: str, patterns: np.ndarray) -> ShapeTrack:
    return ShapeTrack(p, kind, -np.log10(spreads.nominal_p()[patterns]), spreads.y)


def _study(prefix: str, gene: str, p_gene: float, locus: LocusResult) -> tuple[float, bool]:
    """A study's threshold for signals, and whether the gene is an eGene there."""
    table = prefix + CIS_GENES.suffix
    row = next((row for row in CIS_GENES.read_rows(table) if row["GENE"] == gene), None)
    found = read_shard(table, summary_path(prefix)).summary.get("signals")
    if not isinstance(found, dict) or not isinstance(found.get("threshold"), int | float):
        raise MobsError(f"{table}: it has no signals: give a whole or merged run of `mobs cis --independent`")
    if row is None:
        raise MobsError(f"{table}: it lacks {gene}: give a run that has this gene, or leave --result out")
    for column, there, here in (
        ("P_GENE", row["P_GENE"], p_gene),
        ("P_SHAPE", row["P_SHAPE"], locus.p_shape),
        ("P_SHAPE_BEFORE", row["P_SHAPE_BEFORE"], locus.p_shape_before),
    ):
        if not math.isclose(there, here, rel_tol=0.01):
            raise MobsError(
                f"{table}: {gene} has {column} {there:.3g} there, but {here:.3g} here: give the same inputs "
                f"and flags as that run, which {summary_path(prefix)} records"
            )
    return found["threshold"], row["SIGNALS"] > 0


def locus_view(job: CisJob, result: str | None) -> LocusView:
    """Of the job's one gene. Signals are held to the threshold of the study `result`, or else to the FDR."""
    (target, tested), fdr = tested_gene(job), job.settings.fdr
    gene, name = GeneLocus(target, tested), target.id
    found = gene.independent(with_signals=True)
    threshold, egene = _study(result, name, tested.p_gene, found) if result else (fdr, tested.p_gene <= fdr)
    # A group shows the member that was named, or else the one with its lead.
    names = [member.response.gene for member in gene.members]
    member = next(own for own in (*job.gene, tested.gene.id) if own in names)
    locus = gene.loci[names.index(member)]
    signals = found.signals(threshold) if egene else []
    sites = [gene.site(row) for row in gene.rows.tolist()]

    freedom, shares = locus.means.marginal()
    z = np.sqrt(-(freedom - 1.5) * np.log1p(-np.minimum(shares, 1 - 1e-9)))  # Wallace's normal form of t
    mean_evidence = (-(log_ndtr(-z) + np.log(2)) / np.log(10))[gene.patterns]
    # Where mean signals mask each other, the surest of them may show nothing by itself.
    of_spread = signals and "mean" not in signals[0].kind
    lead = sites.index(signals[0].site) if of_spread else int(mean_evidence.argmax())

    first, second = locus.whole.shape_lead(), locus.remainder.shape_lead()
    shown = second if second.p <= SHOWN else first
    return LocusView(
        name if name == member else f"{name}, shown in {member}",
        tested.gene.anchor or target.first,
        sites,
        tested.window.positions[gene.rows],
        tested.window.calls[gene.rows],
        tested.p_gene,
        threshold,
        signals,
        mean_evidence,
        lead,
        locus.design.linkage(gene.patterns[lead], gene.patterns),
        _track(locus.whole.reported, first.p, first.kind, gene.patterns),
        _track(locus.remainder.reported, second.p, second.kind, gene.patterns),
        len(locus.removed),
        int(np.searchsorted(gene.rows, gene.row_of[shown.variant])),
    )

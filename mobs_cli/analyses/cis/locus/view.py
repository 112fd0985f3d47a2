"""Work one gene's locus out again for a picture, with a p-value at every variant."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.cis.locus.gene import GeneLocus
from mobs_cli.analyses.cis.scan import tested_gene
from mobs_cli.analyses.reopen import stored_row
from mobs_cli.engine.results import GeneTable
from mobs_cli.io.results.signals import SignalRow
from mobs_cli.stats.finemap.spread_signals import SpreadSignals


@dataclass(frozen=True)
class ShapeTrack:
    """Hold the test of variance and shape along a window."""

    p: float
    """It is for the whole window."""
    kind: str
    log_p: np.ndarray
    """It is each variant's nominal -log10 p."""
    y: np.ndarray
    """These are the normal scores that were tested."""


@dataclass(frozen=True)
class LocusView:
    """Hold all that is drawn. Arrays run over the tested variants, which are named by their places."""

    gene: str
    anchor: int
    sites: list[str]
    positions: np.ndarray
    calls: np.ndarray
    p_gene: float
    threshold: float
    signals: list[SignalRow]
    mean_log_p: np.ndarray
    lead: int
    linkage: np.ndarray
    before: ShapeTrack
    after: ShapeTrack
    removed: int
    """It says how many mean signals `after` has lost."""
    shape_lead: int
    """It is that of `after` if it passes `SHOWN`, and else that of `before`, which may be a phantom."""


SHOWN = 0.01


def _track(spreads: SpreadSignals, p: float, kind: str, patterns: np.ndarray) -> ShapeTrack:
    return ShapeTrack(p, kind, -np.log10(spreads.nominal_p()[patterns]), spreads.y)


def locus_view(job: CisJob, study: GeneTable | None) -> LocusView:
    """Analyse the job's one gene. Signals are held to the threshold of `study`, or else to the FDR."""
    (target, tested), fdr = tested_gene(job), job.settings.fdr
    gene, name = GeneLocus(target, tested), target.id
    found = gene.independent(with_signals=True)
    threshold, egene = fdr, tested.p_gene <= fdr
    if study is not None:
        here = {"P_GENE": tested.p_gene, "P_SHAPE": found.p_shape, "P_SHAPE_BEFORE": found.p_shape_before}
        row, called = stored_row(study, name, here), study.summary["genes"]
        threshold, egene = called.get("p_gene_threshold", fdr), called.get("fdr", fdr) >= row.Q_VALUE
    # A group shows the member that was named, or else the one with its lead.
    names = [member.response.gene for member in gene.members]
    member = next(one for one in (*job.gene, tested.gene.id) if one in names)
    locus = gene.loci[names.index(member)]
    signals = found.signals(threshold) if egene else []
    sites = [gene.site(row) for row in gene.rows.tolist()]

    freedom, shares = locus.means.marginal()
    z = np.sqrt(-(freedom - 1.5) * np.log1p(-np.minimum(shares, 1 - 1e-9)))  # Wallace's normal form of t
    mean_log_p = (-(log_ndtr(-z) + np.log(2)) / np.log(10))[gene.patterns]
    # Where mean signals mask each other, the surest of them may show nothing by itself.
    of_spread = signals and "mean" not in signals[0].kind
    lead = sites.index(signals[0].site) if of_spread else int(mean_log_p.argmax())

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
        mean_log_p,
        lead,
        locus.design.linkage(gene.patterns[lead], gene.patterns),
        _track(locus.whole.reported, first.p, first.kind, gene.patterns),
        _track(locus.remainder.reported, second.p, second.kind, gene.patterns),
        len(locus.removed),
        int(np.searchsorted(gene.rows, gene.row_of[shown.variant])),
    )

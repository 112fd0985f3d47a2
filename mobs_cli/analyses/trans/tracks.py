"""Scan the genome again for one trait of a finished `trans --independent`, keeping every test's p-values."""

from contextlib import closing
from typing import NamedTuple

import numpy as np
import pandas as pd

from mobs_cli.analyses.trans.distance import NOWHERE
from mobs_cli.analyses.trans.independent import GenomeSearch
from mobs_cli.analyses.trans.scan import FamilyLeads
from mobs_cli.analyses.trans.store import GenotypeStore
from mobs_cli.engine.block import GenotypeBlock, GenotypeReader
from mobs_cli.engine.results import GeneTable
from mobs_cli.engine.study import Study
from mobs_cli.io.genotypes.source import Chunk
from mobs_cli.io.results.table import site_cells
from mobs_cli.io.tables.expression import Gene
from mobs_cli.stats.association.features import MEAN, VARIANCE
from mobs_cli.stats.association.genome_wide import GenomeWideNull
from mobs_cli.stats.loci.mean_loci import BACKGROUND
from mobs_cli.stats.loci.spread_loci import SCAN_SHARE, SpreadLoci

MOST_POINTS = 30_000
"""Among more variants, only the best of each few neighbours is kept."""
LEVEL = 0.05


class Tracks(NamedTuple):
    """Holds the scans, and the thresholds that chance passes in one genome of twenty. All are -log10 p."""

    points: pd.DataFrame
    """It has CHROM, POS, and the scans: mean, measured (the plain variance test), variance and background."""
    thresholds: dict[str, float]


def _read_genotypes(opened: Study, store: GenotypeStore) -> None:
    def used(chunk: Chunk) -> GenotypeBlock:
        block = GenotypeBlock.of(chunk)
        return block.take(block.variants(opened.job.settings.filters).index >= 0) if len(block) else block

    with GenotypeReader(opened.source, opened.job.threads).map(used, "reading") as blocks:
        for block in blocks:
            store.append(block, np.full(len(block), NOWHERE))


def genome_tracks(study: GeneTable, opened: Study, gene: Gene) -> Tracks:
    """Scan the `opened` inputs of a study, with the permutations that it stored."""
    maxima, run = np.array(study.summary["shape_genes"]["permuted"]), study.summary["run"]
    families = FamilyLeads.empty(1 + maxima.shape[1])
    families.neg_log_p[:, 1:] = maxima
    with closing(GenotypeStore(len(gene.values), run["soft_calls"])) as store:
        _read_genotypes(opened, store)
        search = GenomeSearch(
            run, store, families, opened.cohort, [gene.id], gene.values[None], np.array([[1, 0]])
        )
        genome, nulls, null = (
            search.genome,
            search.nulls,
            GenomeWideNull(np.sort(maxima.max(axis=0)), len(store)),
        )
        (means,) = search.mean_loci([search.trait(0, null)])
        before, after = (SpreadLoci(means.trait, genome, nulls, loci) for loci in ((), means.loci))
        parts, step = [], -(-len(store) // MOST_POINTS)
        for window in genome.tiles(means.trait.present):
            scans = {MEAN.name: means.marginal(window), "measured": before.marginal(window)} | after.scans(
                window
            )
            starts = np.arange(0, len(window.rows), step)
            part = pd.DataFrame([site_cells(site) for site in store.sites(window.rows[starts])])[
                ["CHROM", "POS"]
            ]
            parts.append(
                part.assign(
                    **{name: np.maximum.reduceat(scan, starts) / np.log(10) for name, scan in scans.items()}
                )
            )
    weights, level = nulls.tests.log_weights, LEVEL * SCAN_SHARE if means.loci else LEVEL
    thresholds = {
        MEAN.name: null.threshold(LEVEL) - weights[MEAN.name],
        VARIANCE.name: nulls.spreads.threshold(level) - weights[VARIANCE.name],
        BACKGROUND: nulls.means.threshold(level) - weights[MEAN.name],
    }
    return Tracks(
        pd.concat(parts, ignore_index=True), {name: at / np.log(10) for name, at in thresholds.items()}
    )

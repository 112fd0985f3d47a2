"""What a run notes of the variants as it reads them: how many it skips, and whether p-values are inflated.

Each variant counts in the first shard whose windows hold it, so the shards' counts add to a single run's.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mobs_cli.analyses.cis.job import GeneSettings
from mobs_cli.analyses.cis.targets import Target
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import UnusableResponse, prepare_response
from mobs_cli.engine.self_check import BINS, COMMON, GenotypeSample, sample_p_histogram
from mobs_cli.engine.variants import select_variants
from mobs_cli.io.genotypes.contigs import ContigKey
from mobs_cli.io.tables.genes import Gene

PANEL_GENES = 64
ONE_IN = 4
"""Inflation is judged on this share of the common variants, against a panel of genes from the whole study."""


@dataclass
class Census:
    used: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    p_histogram: np.ndarray = field(default_factory=lambda: np.zeros(BINS, np.int64))
    sample: GenotypeSample = field(default_factory=GenotypeSample)

    def add(self, other: "Census") -> None:
        self.used += other.used
        self.skipped += other.skipped
        self.p_histogram += other.p_histogram
        self.sample.add(other.sample)

    def entry(self) -> dict[str, Any]:
        return {"used": self.used, "skipped": dict(sorted(self.skipped.items()))}


def panel_genes(targets: Sequence[Target]) -> list[Gene]:
    """Evenly along the genome, so that few of them are near any one variant."""
    places = np.unique(np.linspace(0, len(targets) - 1, PANEL_GENES).round().astype(int))
    return [targets[place].phenotypes[0] for place in places]


class CensusTaker:
    def __init__(
        self,
        own: Sequence[Target],
        earlier: Sequence[Target],
        panel: Sequence[Gene],
        cohort: Cohort,
        settings: GeneSettings,
        key: ContigKey,
    ) -> None:
        """`earlier` are the targets of the shards before this one."""
        self._key, self._filters, self._null = key, settings.filters, cohort.null_model(settings.transform)
        spans, self._counted = defaultdict(list), dict[str, int]()
        for target in own:
            spans[key(target.chrom or "")].append(target.span(settings.window))
        self._spans = {name: np.maximum.accumulate(sorted(found)).T for name, found in spans.items()}
        for target in earlier:
            name = key(target.chrom or "")
            self._counted[name] = max(self._counted.get(name, -1), target.span(settings.window)[1])
        responses = []
        for gene in panel:
            try:
                response = (
                    prepare_response(
                        gene.id, gene.values, cohort, settings.family, settings.transform, settings.fit.seed
                    )
                    if not np.isnan(gene.values).any()
                    else None
                )
            except UnusableResponse:
                continue
            if response:
                responses.append(response.exchangeable())
        self._responses = np.array(responses)

    def count(self, block: GenotypeBlock) -> Census:
        name, positions = self._key(block.contig), block.positions
        if name not in self._spans:
            return Census()
        first, last = self._spans[name]
        nearest = np.searchsorted(first, positions, side="right") - 1
        rows = (nearest >= 0) & (positions <= last[nearest]) & (positions > self._counted.get(name, -1))
        if not rows.any():
            return Census()
        soft = None if block.probabilities is None else block.probabilities[rows]
        variants = select_variants(block.calls[rows], self._filters, probabilities=soft)
        patterns, counts = variants.patterns, variants.patterns.counts
        # Keys are hashes of the calls, so the choice doesn't depend on what is read with them.
        chosen = (counts.max(axis=1) <= (1 - COMMON) * counts.sum(axis=1)) & (patterns.keys % ONE_IN == 0)
        calls = patterns.take(chosen).calls().repeat(variants.repeats[chosen], axis=0)
        histogram = sample_p_histogram(calls, self._null, self._responses)
        return Census(int(variants.repeats.sum()), variants.skipped, histogram, GenotypeSample.of(patterns))

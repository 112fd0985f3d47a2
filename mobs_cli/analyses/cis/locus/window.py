"""Prepare one gene's or group's window for the statistics of its locus."""

from functools import cached_property

import numpy as np

from mobs_cli.analyses.cis.tested import TestedGene
from mobs_cli.engine.response import Response
from mobs_cli.engine.targets import Target
from mobs_cli.io.results.table import NO_TEXT, escape
from mobs_cli.stats.association.significance import q_values
from mobs_cli.stats.finemap.conditional import Whitening, WindowDesign, genotype_codes
from mobs_cli.stats.finemap.locus import Locus, LocusData
from mobs_cli.stats.finemap.stepwise import ResidualNull
from mobs_cli.stats.null.model import Adjusted
from mobs_cli.stats.seeds import gene_rng


def simes(p: list[float]) -> float:
    """Join the p-values of a group's members in one, which holds where they are positively correlated."""
    return float(q_values(np.array(p)).min())


class Member:
    """Holds a gene, or one phenotype of a group."""

    def __init__(self, response: Response, values: np.ndarray, seed: int, grouped: bool) -> None:
        self.response, self.name = response, response.gene if grouped else NO_TEXT
        self.values = np.log1p(values) if response.transform.startswith("log1p") else values
        self.seed = int(gene_rng(seed, response.gene, "locus").integers(1 << 62))
        self._heritability = response.adjustments["heritability"]
        self.whitening = Whitening(response.cohort.kinship, self._heritability)

    def ranked(self) -> Adjusted:
        """Adjust the values by the rank-normal null model, whatever the run's transform."""
        response, model = self.response, self.response.cohort.null_model("rank-normal")
        again = None if response.null.ranked else model.adjust(self.values, np.random.default_rng(self.seed))
        return again or Adjusted(response.y, 0.0, 1.0, response.linear, heritability=self._heritability)


class LocusWindow:
    """Ties the window's distinct patterns of calls, which the statistics know, to its variants."""

    def __init__(self, target: Target, tested: TestedGene) -> None:
        self.target, self.tested, index = target, tested, tested.variants.index
        self.rows = np.flatnonzero(index >= 0)
        """These rows of the window pass the filters."""
        self.patterns = index[self.rows]
        used = {model.response.gene: model.response for model in tested.members}
        genes, seed = [gene for gene in target.phenotypes if gene.id in used], tested.settings.fit.seed
        self.present = ~np.isnan([gene.values for gene in genes]).any(axis=0)
        """These samples of the study's cohort are analysed."""
        self.members = [Member(used[g.id], g.values[self.present], seed, target.grouped) for g in genes]
        order = np.lexsort((target.distances(tested.window.positions[self.rows]), -tested.weights[self.rows]))
        self.row_of = self.rows[order[np.unique(self.patterns[order], return_index=True)[1]]]
        """Of the variants with a pattern, the likeliest and then the nearest to the gene stands for it."""
        self.lead_prior = np.log(tested.weights[self.row_of])

    def site(self, row: int) -> str:
        text = self.tested.window.sites[row].decode(errors="replace")
        plain = text.replace("\t", "").isprintable()  # nearly always, and a set may have thousands
        return text if plain else "\t".join(map(escape, text.split("\t")))

    def likeliest(self, log_factors: np.ndarray) -> int:
        """Return the pattern that has the likeliest variant. A nan marks a pattern that was not tested."""
        return int(np.nanargmax(np.round(log_factors + self.lead_prior, 4)))

    @cached_property
    def codes(self) -> np.ndarray:
        return genotype_codes(self.tested.variants.patterns)

    @cached_property
    def loci(self) -> list[Locus]:
        """Search each member at the FDR, which no threshold for signals can exceed."""
        tested, patterns = self.tested, self.tested.variants.patterns
        model, raw = tested.response.cohort.null_model("rank-normal"), not tested.response.null.ranked
        weights = {test.name: test.weight for test in tested.model.tests}
        null = ResidualNull(tested.rank_null(), tested.pattern_weights, weights)
        design, calls = WindowDesign(self.codes, model.residualiser), patterns.calls()
        data = (
            LocusData(patterns, calls, m.values, m.ranked(), model, raw, null, self.lead_prior, m.seed)
            for m in self.members
        )
        return [Locus(one, design, tested.settings.fdr) for one in data]

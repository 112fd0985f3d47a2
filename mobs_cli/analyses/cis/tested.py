"""The gene-level test of one window, for a gene or a group, and all that it leaves for further work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.analyses.cis.gene_model import LINEAR, MOBS, GeneModel
from mobs_cli.analyses.cis.job import GeneSettings
from mobs_cli.analyses.cis.permutations import OwnNull, PermutedWindow, permute_until_clear
from mobs_cli.analyses.cis.targets import Target
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.response import Response
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.tables.genes import Gene
from mobs_cli.stats.association.features import EFFECTS
from mobs_cli.stats.association.gene_p import combined_log_p, in_tail, log_floor, log_p_values
from mobs_cli.stats.association.regressors import Regressors, rank_tests, tag_weights


@dataclass(frozen=True)
class TestedGene:
    __test__ = False  # for pytest

    gene: Gene
    """Of a group, the member with the most evidence. `model` is that one's too."""
    model: GeneModel
    members: list[GeneModel]
    window: GenotypeBlock
    """Its columns are the response's samples."""
    variants: Variants
    weights: np.ndarray
    """The prior, by row of the window."""
    pattern_weights: np.ndarray
    """The same by pattern, adding to 1."""
    regressors: Regressors
    p_linear: float
    p_mobs: float
    p_gene: float
    strongest: str
    """The test that adds most to `p_gene`."""
    factors: np.ndarray
    """Its log factor for each pattern."""
    mobs_factors: np.ndarray
    """(members, patterns): the same for the MOBS test."""
    peaks: np.ndarray
    """The linear test's best log factor in each permutation."""
    shared: Mapping[str, np.ndarray]
    """The permuted statistics that the shared null gave."""

    @property
    def response(self) -> Response:
        return self.model.response

    @property
    def settings(self) -> GeneSettings:
        return self.model.settings

    def rank_null(self) -> dict[str, np.ndarray]:
        """For each of `EFFECTS`, the window's permuted statistics for normal scores of these samples."""
        if self.shared.keys() >= EFFECTS.keys():
            return {name: self.shared[name] for name in EFFECTS}
        tests = [rank_tests(self.response.y)]
        own = OwnNull(self.gene.id, tests, self.regressors, self.pattern_weights, self.settings)
        return dict(zip(EFFECTS, np.hstack([own.permute(batch)[0] for batch in own.batches]), strict=True))


def permutation_test(
    target: Target,
    members: Sequence[tuple[Gene, Response]],
    window: GenotypeBlock,
    variants: Variants,
    settings: GeneSettings,
    shared: PermutedWindow | None = None,
) -> TestedGene:
    """The members' responses and the window have the same samples, and some variants pass the filters."""
    models = [GeneModel(response, settings) for _, response in members]
    names, shares = list(models[0].weights), np.array(list(models[0].weights.values()))
    weights, used = target.weights(window.positions, settings.distance_scale), variants.index >= 0
    by_pattern = np.bincount(variants.index[used], weights[used], len(variants.patterns))
    total = by_pattern.sum()
    by_pattern = by_pattern / total
    moments = None
    if shared:  # they are dearer than the gene's own products
        moments = np.empty((len(shared.moments[0]), len(variants.patterns)))
        moments[:, variants.index[used]] = np.hstack(shared.moments)
    regressors = Regressors(variants.patterns, models[0].response.null, moments)

    by_test = np.tile(by_pattern, (len(names), 1))
    if alone := not (shared and models[0].response.null.ranked):
        along = np.argsort(np.unique(variants.index[used], return_index=True)[1])
        by_test[1:] = tag_weights(variants.patterns, along, by_pattern)

    # (tests, members, patterns), then each member's statistic, and their mean: any one may be affected
    factors = regressors.log_factors(*(model.tests[name] for name in names for model in models))
    factors = factors.reshape(len(names), len(models), -1)
    by_member = np.log(np.einsum("tmv,tv->tm", np.exp(factors), by_test))
    observed, best = np.log(np.exp(by_member).mean(axis=1)), by_member.argmax(axis=1)
    floors: dict[int, float] = {}

    def log_p_of(permuted: np.ndarray) -> np.ndarray:
        statistics = np.column_stack([observed, permuted])
        for test, member in enumerate(best):
            if test not in floors and in_tail(statistics[test]):
                own = models[member].tests[names[test]]
                floors[test] = log_floor(regressors, own, factors[test, member], by_test[test] / len(models))
        return np.array([log_p_values(row, floors.get(test, -np.inf)) for test, row in enumerate(statistics)])

    known = {name: np.log(sums / total) for name, sums in shared.factors.items()} if shared else {}
    if shared and not alone:
        permuted, peaks = np.array([known[name] for name in names]), shared.peaks
    else:
        linear, others = (
            OwnNull(target.id, [{t: m.tests[t] for t in some} for m in models], regressors, own, settings)
            for some, own in (([LINEAR], by_test[0]), (names[1:], by_test[1]))
        )
        permuted, peaks = permute_until_clear(
            linear, others, lambda so_far: float(np.exp(combined_log_p(log_p_of(so_far), shares)[0]))
        )
    log_p = log_p_of(permuted)
    found = [log_p[0, 0], combined_log_p(log_p[1:], shares[1:])[0], combined_log_p(log_p, shares)[0]]
    p_linear, p_mobs, p_gene = np.maximum(np.exp(found), SMALLEST).tolist()
    strongest = int(np.argmax(np.log(shares) - log_p[:, 0]))
    lead = best[strongest]
    return TestedGene(
        members[lead][0],
        models[lead],
        models,
        window,
        variants,
        weights,
        by_pattern,
        regressors,
        p_linear,
        p_mobs,
        p_gene,
        names[strongest],
        factors[strongest, lead],
        factors[names.index(MOBS)],
        peaks,
        known,
    )

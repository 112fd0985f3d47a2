"""The gene-level test of one window, for a gene or a group, and all that it leaves for further work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.analyses.cis.gene_model import MOBS, GeneModel
from mobs_cli.analyses.cis.job import GeneSettings
from mobs_cli.analyses.cis.permutations import OwnNull, PermutedWindow, permute_until_clear
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.response import Response
from mobs_cli.engine.targets import Target
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.tables.genes import Gene
from mobs_cli.stats.association.features import RANK_TESTS, rank_features
from mobs_cli.stats.association.gene_p import PermutationNull, log_floor
from mobs_cli.stats.association.regressors import Regressors, tag_weights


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

    def rank_null(self) -> PermutationNull:
        """Return the window's null for `RANK_TESTS`, which holds for any normal scores of these samples."""
        tests = list(RANK_TESTS.values())
        if self.shared.keys() >= RANK_TESTS.keys():
            return PermutationNull(tests, np.array([self.shared[name] for name in RANK_TESTS]))
        features = [rank_features(self.response.y)]
        own = OwnNull(self.gene.id, tests, features, self.regressors, self.pattern_weights, self.settings)
        return PermutationNull(tests, np.hstack([own.permute(batch)[0] for batch in own.batches]))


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
    tests, features = models[0].tests, [model.features for model in models]
    names = [test.name for test in tests]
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
    factors = np.stack([regressors.log_factors(tests, rows) for rows in features], axis=1)
    by_member = np.log(np.einsum("tmv,tv->tm", np.exp(factors), by_test))
    observed, best = np.log(np.exp(by_member).mean(axis=1)), by_member.argmax(axis=1)
    floors: dict[str, float] = {}

    def log_p_of(null: PermutationNull) -> dict[str, np.ndarray]:
        for place in np.flatnonzero(null.in_tail(observed)):
            if (test := tests[place]).name not in floors:
                member, share = best[place], by_test[place] / len(models)
                floors[test.name] = log_floor(
                    regressors, test, features[member], factors[place, member], share
                )
        return null.log_p(observed, floors)

    def p_gene_of(permuted: np.ndarray) -> float:
        null = PermutationNull(tests, permuted)
        return float(np.exp(null.combine(log_p_of(null))))

    known = {name: np.log(sums / total) for name, sums in shared.factors.items()} if shared else {}
    if shared and not alone:
        permuted, peaks = np.array([known[name] for name in names]), shared.peaks
    else:
        linear = OwnNull(target.id, tests[:1], features, regressors, by_test[0], settings)
        others = OwnNull(target.id, tests[1:], features, regressors, by_test[1], settings)
        permuted, peaks = permute_until_clear(linear, others, p_gene_of)
    log_p = log_p_of(null := PermutationNull(tests, permuted))
    found = [null.combine({name: log_p[name] for name in some}) for some in (names[:1], names[1:], names)]
    p_linear, p_mobs, p_gene = np.maximum(np.exp(found), SMALLEST).tolist()
    strongest = int(np.argmax([np.log(test.weight) - log_p[test.name][0] for test in tests]))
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

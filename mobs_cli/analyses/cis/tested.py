"""Run the gene-level test of one window, for a gene or a group, and keep what further work needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.analyses.cis.gene_model import MOBS, GeneModel
from mobs_cli.analyses.cis.job import GeneSettings
from mobs_cli.analyses.cis.permutations import PermutedWindow, permutation_seed
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.response import Response
from mobs_cli.engine.targets import Target
from mobs_cli.engine.variants import Variants
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.tables.genes import Gene
from mobs_cli.stats.association.features import RANK_TESTS, rank_features
from mobs_cli.stats.association.gene_p import PermutationNull, smallest_p_shapes
from mobs_cli.stats.association.regressors import Regressors, tag_weights
from mobs_cli.stats.association.window_test import WindowTest

SAME_VARIANTS = 0.2
"""A gene with missing values shares the null if the filters leave it the cohort's weight to within this."""


@dataclass(frozen=True)
class TestedGene:
    """Holds a gene's p-values, and the window and models that they came from."""

    __test__ = False  # for pytest

    gene: Gene
    """Of a group, this is the member with the highest mean factor. `model` is that one's too."""
    model: GeneModel
    members: list[GeneModel]
    window: GenotypeBlock
    """Its columns are the response's samples."""
    variants: Variants
    weights: np.ndarray
    """Each row of the window has this prior weight."""
    pattern_weights: np.ndarray
    """These are the same by pattern, and add to 1."""
    regressors: Regressors
    p_linear: float
    p_mobs: float
    p_gene: float
    strongest: str
    """This test adds most to `p_gene`."""
    factors: np.ndarray
    """These are the strongest test's log factors, by pattern."""
    mobs_factors: np.ndarray
    """These are the MOBS test's, as (members, patterns)."""
    peaks: np.ndarray
    """These are the linear test's best log factor in each permutation."""
    freedom: int
    """The permuted residuals have this many degrees of freedom."""
    shared: PermutedWindow | None

    @property
    def response(self) -> Response:
        return self.model.response

    @property
    def settings(self) -> GeneSettings:
        return self.model.settings

    def smallest_p_shapes(self) -> tuple[float, float]:
        """Fit a beta distribution to the smallest P_LINEAR of each permuted window."""
        return smallest_p_shapes(self.peaks, self.freedom)

    def rank_null(self) -> PermutationNull:
        """Return the window's null for `RANK_TESTS`, which holds for any normal scores of these samples."""
        tests, settings = list(RANK_TESTS.values()), self.settings
        if self.shared and (null := self.shared.null(tests)):
            return null
        test = WindowTest(tests, [rank_features(self.response.y)], self.regressors, self.pattern_weights)
        seed = permutation_seed(settings, self.gene.id)
        return test.permute(self.response.null, settings.permutations, seed, stop_early=False)[0]


def _regressors(variants: Variants, response: Response, shared: PermutedWindow | None) -> Regressors:
    """Reuse the shared null's moments for a gene with every sample, as they are dearer than its products."""
    moments, index = None, variants.index
    if shared and len(response.y) == shared.permutations.features.shape[1]:
        moments = np.empty((len(shared.moments[0]), len(variants.patterns)))
        moments[:, index[index >= 0]] = np.hstack(shared.moments)
    return Regressors(variants.patterns, response.null.residualiser, moments)


def permutation_test(
    target: Target,
    members: Sequence[tuple[Gene, Response]],
    window: GenotypeBlock,
    variants: Variants,
    settings: GeneSettings,
    shared: PermutedWindow | None = None,
) -> TestedGene:
    """Test members whose responses have the window's samples. Some variants must pass the filters."""
    weights, used = target.weights(window.positions, settings.distance_scale), variants.index >= 0
    by_pattern = np.bincount(variants.index[used], weights[used], len(variants.patterns))
    tied = any(response.mostly_tied for _, response in members)
    if shared and (abs(shared.weight / by_pattern.sum() - 1) > SAME_VARIANTS or tied):
        shared = None
    by_pattern = by_pattern / by_pattern.sum()
    cohort_size = shared.permutations.features.shape[1] if shared else None
    models = [GeneModel(response, settings, cohort_size) for _, response in members]
    tests, features, response = models[0].tests, [model.features for model in models], models[0].response
    regressors = _regressors(variants, response, shared)

    if shared and (null := shared.null(tests)):
        test = WindowTest(tests, features, regressors, by_pattern)
        peaks, freedom = shared.peaks, shared.permutations.null.residualiser.freedom
    else:
        along = np.argsort(np.unique(variants.index[used], return_index=True)[1])
        test = WindowTest(
            tests, features, regressors, by_pattern, tag_weights(variants.patterns, along, by_pattern)
        )
        null, peaks = test.permute(
            response.null, settings.permutations, permutation_seed(settings, target.id)
        )
        freedom = response.null.residualiser.freedom

    log_p, names = test.log_p(null), list(null.tests)
    found = [null.combine({name: log_p[name] for name in some}) for some in (names[:1], names[1:], names)]
    p_linear, p_mobs, p_gene = np.maximum(np.exp(found), SMALLEST).tolist()
    strongest = int(np.argmax([np.log(each.weight) - log_p[each.name][0] for each in tests]))
    best = test.mean_factors[strongest].argmax()
    return TestedGene(
        members[best][0],
        models[best],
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
        test.factors[strongest, best],
        test.factors[names.index(MOBS)],
        peaks,
        freedom,
        shared,
    )

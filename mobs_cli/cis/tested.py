"""The gene-level test of one window, for a gene or a group, and all that it leaves for further work."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.cis.gene_model import MOBS, GeneModel
from mobs_cli.cis.job import GeneSettings
from mobs_cli.cis.shared_null import PermutedWindow, permutation_seed
from mobs_cli.cis.targets import Target
from mobs_cli.cis.windows import Window
from mobs_cli.data.response import Response
from mobs_cli.data.variants import Variants
from mobs_cli.formats.results.numbers import SMALLEST
from mobs_cli.formats.tables.genes import Gene
from mobs_cli.model.association.features import EFFECTS
from mobs_cli.model.association.gene_p import combined_log_p, in_tail, log_p_values
from mobs_cli.model.association.regressors import FeatureTest, Regressors, rank_tests
from mobs_cli.model.association.tail_bound import log_floor
from mobs_cli.model.association.window_test import Permutations, window_sums

ENOUGH_HITS, ALWAYS_FINISHED = 25, 0.025
"""A gene's own permutations stop once this many reach its statistic (Besag and Clifford, 1991), which gives
P_GENE to about a fifth of itself. A gene with a P_GENE under ALWAYS_FINISHED gets them all."""


@dataclass(frozen=True)
class TestedGene:
    __test__ = False  # for pytest

    gene: Gene
    """Of a group, the member with the most evidence. `model` is that one's too."""
    model: GeneModel
    members: list[GeneModel]
    window: Window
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
        batches = _own_permutations(self.gene.id, tests, self.regressors, self.pattern_weights, self.settings)
        return dict(zip(EFFECTS, np.hstack([statistics for statistics, _ in batches]), strict=True))


def _own_permutations(
    name: str,
    members: Sequence[Mapping[str, FeatureTest]],
    regressors: Regressors,
    weights: np.ndarray,
    settings: GeneSettings,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(tests, batch) statistics and their peaks, batch by batch. All members move by the same orders."""
    seed = permutation_seed(settings, name)
    permutations = [Permutations(tests, regressors.null, settings.permutations, seed) for tests in members]
    for batch in permutations[0].batches:
        sums = [window_sums(regressors, weights[None], own, [batch]) for own in permutations]
        statistics = np.log(np.mean([own.factors[0] for own in sums], axis=0))
        yield statistics, np.max([own.peaks[0] for own in sums], axis=0)


def permutation_test(
    target: Target,
    members: Sequence[tuple[Gene, Response]],
    window: Window,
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
    regressors = Regressors(variants.patterns, models[0].response.null)

    # (tests, members, patterns), then each member's statistic, and their mean: any one may be affected
    factors = np.array([[regressors.log_factors(model.tests[name]) for model in models] for name in names])
    by_member = np.log(np.exp(factors) @ by_pattern)
    observed, best = np.log(np.exp(by_member).mean(axis=1)), by_member.argmax(axis=1)
    floors: dict[int, float] = {}

    def log_p_of(permuted: np.ndarray) -> np.ndarray:
        statistics = np.column_stack([observed, permuted])
        for test, member in enumerate(best):
            if test not in floors and in_tail(statistics[test]):
                own = models[member].tests[names[test]]
                floors[test] = log_floor(regressors, own, factors[test, member], by_pattern / len(models))
        return np.array([log_p_values(row, floors.get(test, -np.inf)) for test, row in enumerate(statistics)])

    known = {name: np.log(sums / total) for name, sums in shared.factors.items()} if shared else {}
    if shared and models[0].response.null.ranked:
        permuted, peaks = np.array([known[name] for name in names]), shared.peaks
    else:
        permuted, peaks = np.empty((len(names), 0)), np.empty(0, np.float32)
        enough, look_at = max(ENOUGH_HITS, ALWAYS_FINISHED * settings.permutations), 0.0
        tests = [model.tests for model in models]
        for more, more_peaks in _own_permutations(target.id, tests, regressors, by_pattern, settings):
            permuted, peaks = np.hstack([permuted, more]), np.append(peaks, more_peaks)
            if len(peaks) >= look_at:  # ever more rarely, so that a million permutations are ranked few times
                if np.exp(combined_log_p(log_p_of(permuted), shares)[0]) * len(peaks) > enough:
                    break
                look_at = 1.4 * len(peaks)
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

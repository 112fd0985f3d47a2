"""A gene's own permutations, for when it can't share them. They stop once more would change no decision."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mobs_cli.cis.job import GeneSettings
from mobs_cli.cis.shared_null import permutation_seed
from mobs_cli.model.association.regressors import FeatureTest, Regressors
from mobs_cli.model.association.window_test import Permutations, window_sums

ENOUGH_HITS, ALWAYS_FINISHED = 25, 0.025
"""A clear null stops once this many permutations reach its statistic (Besag and Clifford, 1991), which gives
P_GENE to about a fifth of itself. No gene with a P_GENE under ALWAYS_FINISHED stops for that reason."""
FAR_BEYOND, LEAST_SHARE = 0.01, 0.25
"""A clear hit has a P_GENE under FAR_BEYOND / permutations, far below what they could count. It stops
after LEAST_SHARE of them, but for the linear test's peaks, on which its nominal threshold rests."""


class OwnNull:
    def __init__(
        self,
        name: str,
        members: Sequence[Mapping[str, FeatureTest]],
        regressors: Regressors,
        weights: np.ndarray,
        settings: GeneSettings,
    ) -> None:
        """`members` has each phenotype's tests, which move by the same orders. `weights` are by pattern."""
        used, null = weights > 0, regressors.null
        if not used.all():
            regressors = Regressors(regressors.patterns.take(used), null, regressors.moments[:, used])
        self._regressors, self._weights = regressors, weights[None, used]
        seed = permutation_seed(settings, name)
        self._members = [Permutations(tests, null, settings.permutations, seed) for tests in members]
        self.batches = self._members[0].batches

    def permute(self, batch: range) -> tuple[np.ndarray, np.ndarray]:
        """(tests, batch) statistics, and the first test's peaks."""
        sums = [window_sums(self._regressors, self._weights, own, [batch]) for own in self._members]
        statistics = np.log(np.mean([own.factors[0] for own in sums], axis=0))
        return statistics, np.max([own.peaks[0] for own in sums], axis=0)


def permute_until_clear(
    linear: OwnNull, others: OwnNull, p_gene: Callable[[np.ndarray], float]
) -> tuple[np.ndarray, np.ndarray]:
    """(tests, permutations) statistics, and the linear test's peaks. `p_gene` is that of the statistics."""
    count, batches = linear.batches[-1].stop, iter(linear.batches)
    statistics, peaks, look_at = [], [], 0.0
    for batch in batches:
        first, more_peaks = linear.permute(batch)
        statistics.append(np.vstack([first, others.permute(batch)[0]]))
        peaks.append(more_peaks)
        if batch.stop < look_at:
            continue
        p, look_at = p_gene(np.hstack(statistics)), 1.4 * batch.stop  # so a million are ranked few times
        if p * batch.stop > max(ENOUGH_HITS, ALWAYS_FINISHED * count):
            break
        if p * count < FAR_BEYOND and batch.stop >= LEAST_SHARE * count:
            peaks += [linear.permute(rest)[1] for rest in batches]
    return np.hstack(statistics), np.concatenate(peaks)

import numpy as np
import pytest
from scipy.stats import norm, rankdata

from mobs_cli.stats import sample_swaps


def find_swaps(scores, calls):
    return sample_swaps.find_swaps(scores, scores, calls)


def cohort(genes, samples=150, seed=0):
    """Skewed genes with a shared factor, rare alleles and missing calls, as normal scores."""
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0.03, 0.5, (genes, 1)), (genes, samples))
    y = calls + rng.exponential(size=calls.shape) + 0.3 * rng.normal(size=samples)
    calls[rng.random(calls.shape) < 0.03] = -1
    return norm.ppf((rankdata(y, axis=1) - 0.5) / samples), calls


def test_rotated_labels_are_named_with_their_matches_and_a_stranger_has_none(monkeypatch):
    monkeypatch.setattr(sample_swaps, "MOST_SEARCHED", 20)
    monkeypatch.setattr(sample_swaps, "ROWS_AT_ONCE", 3)
    scores, calls = cohort(250, 151)
    scores[:, [3, 7, 9, 20]] = scores[:, [7, 9, 3, 150]]
    suspects, power = find_swaps(scores[:, :150], calls[:, :150])
    found = {one.sample: one.match if one.clear else None for one in suspects}
    assert found == {3: 7, 7: 9, 9: 3, 20: None} and power > 0.95  # 4 of 150 have no right label to lose


def test_the_ratio_is_that_of_a_slow_twin():
    scores, calls = cohort(60)
    scores[:, [0, 1]] = scores[:, [1, 0]]

    def fit(sample, genotyped):
        total = 0
        for y, g in zip(scores, calls, strict=True):
            if min(g[sample], g[genotyped]) >= 0:
                means = np.array([y[g == copies].mean() for copies in g[g >= 0]])
                sd = np.std(y[g >= 0] - means)
                ratio = (
                    norm.pdf(y[sample], y[g == g[genotyped]].mean(), sd)
                    / norm.pdf(y[sample], means, sd).mean()
                )
                total += np.log(0.01 + 0.99 * ratio)
        return total

    first = find_swaps(scores, calls)[0][0]
    assert first.log_ratio == pytest.approx(
        fit(first.sample, first.match) - fit(first.sample, first.sample), 1e-4
    )


def test_right_labels_are_seldom_named_and_few_genes_have_no_power():
    assert sum(len(find_swaps(*cohort(genes, seed=genes))[0]) for genes in range(5, 105, 5)) <= 3  # of 3,000
    assert find_swaps(*cohort(3))[1] < 0.1


def test_another_samples_covariates_neither_hide_a_match_nor_accuse_a_right_label():
    measured, calls = cohort(250)
    measured[:, [0, 1]] = measured[:, [1, 0]]
    adjusted = measured.copy()
    adjusted[:, :3] = np.random.default_rng(1).normal(0, 1.5, (250, 3))
    assert [one.clear for one in find_swaps(adjusted, calls)[0]] == [False] * 3
    suspects, _ = sample_swaps.find_swaps(adjusted, measured, calls)
    assert sorted((one.sample, one.match, one.clear) for one in suspects) == [(0, 1, True), (1, 0, True)]

"""Cohorts with no genetic effect give no hits, or a warning that names the cause."""

from types import SimpleNamespace

import numpy as np
import pytest
from null_validation.cohorts import COHORTS, haplotypes
from running import mobs
from small_study import summary, write_vcf

import mobs_cli
from mobs_cli.engine.self_check import inflation, p_histogram
from mobs_cli.stats.bayes_factors.control import PermutedControl

QUICK = {"draws": 32, "burn_in": 100, "thin": 8}


def screened(cohort, y, **arguments):
    return mobs_cli.screen(mobs_cli.fit_baseline(y, **QUICK, **arguments), cohort.calls)


@pytest.mark.parametrize("name", ["level", "spread", "depth", "twice"])
def test_the_null_model_removes_the_false_hits(name):
    rng = np.random.default_rng(1)
    cohort = COHORTS[name](500, 2000, rng)
    y = cohort.draw(rng)
    assert screened(cohort, y).P_NULL.min() < 0.05 < screened(cohort, y, **cohort.arguments).P_NULL.min()


@pytest.mark.parametrize("samples", [12, 20])
def test_kappa_does_not_collapse_with_few_samples(samples):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.2, 0.5, (3000, 1)), (3000, samples))
    baseline = mobs_cli.fit_baseline(rng.normal(size=samples), transform="rank-normal", **QUICK)
    controlled = mobs_cli.screen(baseline, calls)
    del baseline.diagnostics["adjustments"]  # as in format 1, which has the paper's kappa
    plain = mobs_cli.screen(baseline, calls)
    assert plain.attrs["kappa"][0] < 0.5 and controlled.attrs["kappa"][0] > 0.95
    assert controlled.P_NULL.min() > 0.5


def test_outliers_that_share_a_genotype_by_chance_are_no_hit():
    rng = np.random.default_rng(3)
    y = np.exp(1.5 * rng.normal(size=2000))
    calls = rng.binomial(2, rng.uniform(0.02, 0.5, (300, 1)), (300, 2000))
    baseline = mobs_cli.fit_baseline(y, **QUICK)
    controlled = mobs_cli.screen(baseline, calls)
    del baseline.diagnostics["adjustments"]
    plain = mobs_cli.screen(baseline, calls)
    assert plain.P_NULL.min() < 0.05 < controlled.P_NULL.min()


def test_the_control_weighs_its_made_variants_by_their_chance():
    """If a factor is 1000 only when two given samples are both carriers, its null mean is known."""

    class Counting:
        samples, draws = 50, 8
        family = SimpleNamespace(points=np.r_[90, 80, 70, 60, np.arange(46)][:, None] ** 30.0)

        def log_factors(self, calls, draws, shifts):
            together = (calls[:, :2] > 0).all(axis=1)
            return np.broadcast_to(np.where(together, np.log(1000), 0.0), (2, 8, len(calls)))

    factors, weights = PermutedControl(SimpleNamespace(kernel=Counting()))._with_outliers_together(
        3, 2
    )  # 6 carriers
    chance = 6 / 50 * 5 / 49
    assert np.exp(factors[0]) @ weights == pytest.approx(1000 * chance + 1 - chance, rel=0.1)


def test_kappa_is_the_papers_where_that_is_sound():
    rng = np.random.default_rng(2)
    calls = rng.binomial(2, rng.uniform(0.05, 0.5, (1000, 1)), (1000, 400))
    baseline = mobs_cli.fit_baseline(rng.normal(size=400) + calls[0], **QUICK)
    controlled = mobs_cli.screen(baseline, calls)
    del baseline.diagnostics["adjustments"]
    assert controlled.equals(mobs_cli.screen(baseline, calls))


def test_counts_are_weighted_as_by_least_squares_written_out():
    rng = np.random.default_rng(3)
    cohort = COHORTS["counts"](200, 40, rng)
    cohort.calls[10, :7] = -1
    y, sizes = cohort.draw(rng), cohort.arguments["size_factors"]
    baseline = mobs_cli.fit_baseline(y, **QUICK, **cohort.arguments)
    weights, found = baseline.response.linear_weights, mobs_cli.screen(baseline, cohort.calls)
    assert np.corrcoef(weights, 1 / (1 / (8 * sizes) + 0.1))[0, 1] > 0.99
    for row in (10, 11):
        called = cohort.calls[row] >= 0
        fit, variance = np.polyfit(
            cohort.calls[row, called], (y / sizes)[called], 1, w=weights[called] ** 0.5, cov=True
        )
        assert (found.BETA[row], found.SE[row]) == pytest.approx((fit[0], variance[0, 0] ** 0.5), rel=1e-5)


def test_the_inflation_factor_is_the_median_chi_square():
    from scipy.stats import chi2

    for factor in (0.7, 1, 21):
        statistics = factor * np.random.default_rng(4).chisquare(1, 20_000)
        expected = np.median(statistics) / chi2.median(1)
        assert inflation(p_histogram(chi2.sf(statistics, 1))) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("twice", "duplicates or identical twins (0 and 1"),
        ("siblings", "closely related"),
        ("level", "inflated"),
    ],
)
def test_what_the_model_was_not_told_gets_a_warning(name, words, caplog):
    rng = np.random.default_rng(5)
    cohort = COHORTS[name](300, 8000, rng)
    y = cohort.draw(rng)
    screened(cohort, y, **cohort.arguments)
    assert "--kinship" not in caplog.text
    screened(cohort, y)
    assert words in caplog.text and "--kinship" in caplog.text


def test_duplicates_are_found_among_thousands():
    from mobs_cli.stats.null.relatives import relatedness

    calls = np.random.default_rng(6).binomial(2, 0.3, (300, 5000)).astype(np.int8)
    calls[5:, 7] = calls[5:, 4000]
    assert relatedness(calls).pairs.tolist() == [[7, 4000]]


def test_one_locus_with_a_strong_effect_stays_quiet(caplog):
    rng = np.random.default_rng(7)
    founders = haplotypes(np.full((100, 4), 0.3), rng).reshape(1000, 8)
    calls = founders[:, rng.integers(8, size=(2, 300))].sum(axis=1, dtype=np.int8)
    calls[rng.random(calls.shape) < 0.01] = 1
    baseline = mobs_cli.fit_baseline(2.0 * calls[calls.std(axis=1).argmax()] + rng.normal(size=300), **QUICK)
    assert mobs_cli.screen(baseline, calls).attrs["inflation"] > 10 and "--kinship" not in caplog.text


def test_permutations_keep_a_covariate_that_the_baseline_left_in(tmp_path):
    """Format 1 adjusted the mean alone. Shuffling across the groups would call its hits real."""
    rng = np.random.default_rng(8)
    cohort = COHORTS["spread"](240, 300, rng)
    y, samples = cohort.draw(rng), [f"s{row}" for row in range(240)]
    baseline = mobs_cli.fit_baseline(y, samples=samples, **QUICK)
    object.__setattr__(baseline.response.cohort, "covariates", cohort.arguments["covariates"].to_numpy(float))
    baseline.response.cohort.covariate_names.extend(["population", "depth"])
    baseline.save(tmp_path / "b.npz")
    vcf = write_vcf(tmp_path / "g.vcf.gz", cohort.calls, samples)
    mobs("screen", tmp_path / "b.npz", vcf, "--permutations", 19, "--threads", 1, "-o", tmp_path / "r.tsv")
    found = summary(tmp_path / "r.tsv")
    assert found["best"]["LOG10_BF"] > 1 and found["permutations"]["p_best"] > 0.1

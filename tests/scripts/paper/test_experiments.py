"""The paper's models, and the measures that its experiments take."""

import numpy as np
import pytest
from paper import comparison, prior, rates, roc
from paper.replicates import draw_replicate
from paper.run import Run
from scipy import integrate, stats
from sklearn import metrics

import mobs_cli
from mobs_cli.stats.settings import Hyperparameters, Schedule

SCHEDULE = {"chains": 2, "draws": 8, "burn_in": 30, "thin": 2}
QUICK = comparison.Comparison(3, Schedule(**SCHEDULE))


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_regression_models_leave_standard_normal_noise(model):
    x, y, causal = draw_replicate(model, 4000, 20, np.random.default_rng(model))
    index = 1 + 2 * x[0] + x[1] - 2 * x[2] + x[3] - 2 * x[4]
    assert causal.tolist() == [0, 1, 2, 3, 4]
    assert stats.kstest(y - (index if model < 3 else index**2), "norm").pvalue > 0.001


def test_mixture_model_has_64_narrow_cells():
    x, y, causal = draw_replicate(5, 30_000, 20, np.random.default_rng(0))
    cells = np.unique(x[causal], axis=1, return_inverse=True)[1].ravel()
    parts = [y[cells == cell] for cell in range(cells.max() + 1)]
    assert len(parts) == 64
    assert stats.kstest([part.mean() for part in parts], "uniform", (-1, 2)).pvalue > 0.001
    assert stats.kstest([part.std() for part in parts], "uniform", (0, 1 / 8)).pvalue > 0.001


@pytest.mark.parametrize(("model", "size"), [(1, 0), (2, 600), (5, 0), (6, 600)])
def test_even_models_have_600_predictors_correlated_at_one_half(model, size):
    x = draw_replicate(model, 200, 2000, np.random.default_rng(1)).predictors
    correlations = np.corrcoef(x)
    block = (correlations > 0.35).sum(axis=1) > 300
    assert block.sum() == size
    assert x.mean() == pytest.approx(0.5, abs=0.01)
    if size:
        assert np.median(correlations[block][:, block]) == pytest.approx(0.48, abs=0.03)  # medians differ


@pytest.mark.parametrize("decimals", [0, 8])
def test_roc_matches_scikit_learn(decimals):
    labels = np.arange(200) % 20 == 3
    scores = (np.random.default_rng(4).standard_normal(200) + labels).round(decimals)
    causal, grid = np.flatnonzero(labels), np.linspace(0.001, 0.999, 37) + 1e-6
    false, true, _ = metrics.roc_curve(labels, scores)
    assert roc.roc_area(scores, causal) == pytest.approx(metrics.roc_auc_score(labels, scores))
    assert roc.roc_curve(scores, causal, grid) == pytest.approx(np.interp(grid, false, true))


def test_comparison_ranks_by_the_products_own_results():
    x, y, _ = draw_replicate(1, 80, 30, np.random.default_rng(2))
    x[9], x[10] = 0, x[0]
    baseline = mobs_cli.fit_baseline(y, gene="y", components=3, seed=7, **SCHEDULE)
    table = mobs_cli.screen(baseline, x, exact=True)
    scores = comparison.screen_scores(QUICK.baseline(y, seed=7), x)
    assert scores[:, table.index] == pytest.approx(np.array([-table.P_NULL, table.LOG10_BF]))
    assert np.isneginf(scores[:, 9]).all()


def test_the_papers_kappa_has_no_control():
    """With 20 samples, Algorithm 1 alone finds effects where there are none."""
    rng = np.random.default_rng(0)
    x, y = rng.binomial(2, 0.3, (300, 20)).astype(np.int8), rng.lognormal(size=20)
    paper, product = QUICK.mobs_scores(x, y, seed=1), comparison.screen_scores(QUICK.baseline(y, seed=1), x)
    assert np.array_equal(paper[1], product[1])
    assert np.median(-paper[0]) < 0.5 < np.median(-product[0])


def test_mean_distance_adds_the_absolute_means_of_the_levels_present():
    x, y = np.array([[0, 0, 1, 2], [0, 2, 2, 2]]), np.array([1.0, -3.0, 2.0, 7.0])
    assert comparison.mean_distance(x, y) == pytest.approx(((1 + 2 + 7) + (1 + 2)) / 2)


def test_a_folds_own_responses_do_not_reach_its_predictions():
    x, y, _ = draw_replicate(1, 120, 40, np.random.default_rng(3))
    folds = np.arange(120) % 2
    changed = np.where(folds == 0, 50.0 * x[20], y)
    before, after = (comparison.cross_validate(QUICK, x, values, folds, 8, seed=1) for values in (y, changed))
    assert np.array_equal(before[:, folds == 0], after[:, folds == 0])
    assert not np.allclose(before[:, folds == 1], after[:, folds == 1])
    assert (np.mean((before - y) ** 2, axis=1) < 0.8 * y.var()).all()


def test_growth_rates_are_divergences_that_the_kernel_attains():
    baseline = rates.Mixture(np.array([0.6, 0.4]), np.array([-1.0, 1.0]), np.array([1.0, 1.5]))
    other = rates.Mixture(np.array([0.3, 0.7]), np.array([-0.5, 1.2]), np.array([1.6, 1.0]))

    def divergence(h):
        own, base = (stats.norm(m.means[h], np.sqrt(m.variances[h])) for m in (other, baseline))
        return integrate.quad(lambda t: own.pdf(t) * (own.logpdf(t) - base.logpdf(t)), -15, 15)[0]

    expected = (
        stats.entropy(other.weights, baseline.weights) / 2,
        other.weights @ [divergence(0), divergence(1)] / 2,
    )
    assert rates.growth_rates(baseline, (baseline, other)) == pytest.approx(expected)
    factors = rates.draw_log_factors(baseline, (baseline, other), 100_000, np.random.default_rng(0))
    assert factors / 100_000 == pytest.approx(expected, rel=0.07)


def test_a_verdict_that_fails_is_kept_for_the_exit_status(tmp_path, monkeypatch):
    run = Run(tmp_path, tmp_path, tiny=False, seed=1)
    monkeypatch.setattr(prior, "COMPONENTS", (1, 2))
    prior.reproduce(run)
    assert run.failed == []
    monkeypatch.setattr(prior, "Hyperparameters", lambda k: Hyperparameters(k, tau_mu=1.0))
    prior.reproduce(run)
    assert run.failed == ["the ratio is 0.05 to 0.1 from k = 2 up"]

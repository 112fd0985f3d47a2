"""MOBS and its rivals side by side, and the two measures of the paper's Tables 1 and 2."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from mobs_cli.analyses.screen.scan import scan_variants
from mobs_cli.engine.baseline.fit import FitSettings, fit_response
from mobs_cli.engine.baseline.stored import Baseline
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import prepare_response
from mobs_cli.engine.variants import select_variants
from mobs_cli.stats.settings import Filters, Hyperparameters, Schedule
from paper.rivals import RIVALS

# The paper ranks by P_NULL. MOBS-BF ranks the same fit by LOG10_BF.
METHODS = ("MOBS", "MOBS-BF", *RIVALS)
LASSO_FOLDS = 5
LASSO_PENALTIES = np.geomspace(1, 0.005, 24)  # for a response and predictors of variance 1


def without_control(baseline: Baseline) -> Baseline:
    """A baseline that records no adjustments is screened without the permuted control, as in the paper."""
    return replace(baseline, diagnostics={})


def screen_scores(baseline: Baseline, x: np.ndarray, kappa: np.ndarray | None = None) -> np.ndarray:
    """(2, predictors): -P_NULL and LOG10_BF from all draws, or -inf for a constant predictor."""
    variants = select_variants(np.ascontiguousarray(x), Filters())
    (rows,), _ = scan_variants(baseline, [variants], kappa, exact=True)
    scores = np.stack([-rows.probabilities[0], rows.log10_bf])
    return np.where(rows.index >= 0, scores[:, rows.index], -np.inf)


@dataclass(frozen=True)
class Comparison:
    """Scores are larger for stronger predictors. `x` is (predictors, samples) int8 without missing calls."""

    components: int
    schedule: Schedule

    def baseline(self, y: np.ndarray, seed: int) -> Baseline:
        cohort = Cohort([str(sample) for sample in range(len(y))], np.empty((len(y), 0)), [], None)
        settings = FitSettings(Hyperparameters(self.components), self.schedule, seed)
        return fit_response(prepare_response("y", y, cohort, "gaussian", "none"), settings)

    def mobs_scores(self, x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
        """With kappa from the paper's Algorithm 1."""
        return screen_scores(without_control(self.baseline(y, seed)), x)

    def scores(self, x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
        """(METHODS, predictors)."""
        return np.vstack([self.mobs_scores(x, y, seed), *(rival(x, y) for rival in RIVALS.values())])

    def best(self, x: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
        """(METHODS, count): each method's best predictors. Ties go to the earlier one."""
        return np.argsort(-self.scores(x, y, seed), axis=1, kind="stable")[:, :count]


def mean_distance(x: np.ndarray, y: np.ndarray) -> float:
    """Table 1: the sum over a predictor's levels of the absolute mean of y, averaged over predictors."""
    members = x == np.arange(x.max() + 1)[:, None, None]
    return float(np.abs(members @ y / np.maximum(members.sum(axis=2), 1)).sum(axis=0).mean())


def lasso_predictions(x: np.ndarray, y: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Table 2: predict the samples outside the mask `train`, choosing the penalty within it."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LassoCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    lasso = LassoCV(alphas=LASSO_PENALTIES * y[train].std(), cv=LASSO_FOLDS, tol=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # variants in full LD share a coefficient freely
        return make_pipeline(StandardScaler(), lasso).fit(x.T[train], y[train]).predict(x.T[~train])


def cross_validate(
    comparison: Comparison, x: np.ndarray, y: np.ndarray, folds: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """(METHODS, samples) predictions. A sample's own fold takes no part in the screening or the lasso."""
    predictions = np.empty((len(METHODS), len(y)))
    for fold in np.unique(folds):
        train = folds != fold
        chosen = comparison.best(x[:, train], y[train], count, seed)
        predictions[:, ~train] = [lasso_predictions(x[rows], y, train) for rows in chosen]
    return predictions

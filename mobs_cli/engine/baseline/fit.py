"""This module fits a baseline to a prepared response, and says when not to trust it."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from mobs_cli.engine.baseline.stored import Baseline, check_size
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import Response
from mobs_cli.errors import MobsError
from mobs_cli.stats.mixture.diagnostics import convergence
from mobs_cli.stats.mixture.sampler import sample_posterior
from mobs_cli.stats.null.adjust import skewness
from mobs_cli.stats.null.model import HIGHEST_TIED_SHARE
from mobs_cli.stats.seeds import gene_rng
from mobs_cli.stats.settings import DEFAULT_SEED, Hyperparameters, Schedule

HIGHEST_RHAT = 1.25  # up to here, LOG10_BF varies between seeds no more than when chains mix well
LOWEST_ESS = 45
HIGHEST_SKEWNESS = 3.0
FEWEST_JOINT_SAMPLES, SAMPLES_PER_GENE = 100, 15


@dataclass(frozen=True)
class FitSettings:
    hyper: Hyperparameters = field(default_factory=Hyperparameters)
    schedule: Schedule = field(default_factory=Schedule)
    seed: int = DEFAULT_SEED
    choose_components: bool = False
    """If true, the family may take fewer than `hyper` has, as the user didn't give their number."""


def _warnings(
    response: Response, genes: int, rhat: float | None, ess: float | None, skew: float
) -> list[str]:
    """List the doubts about a fit. `genes` counts the continuous columns, and `skew` is their worst."""
    found = list(response.warnings)
    if rhat is not None and ess is not None and (rhat > HIGHEST_RHAT or ess < LOWEST_ESS):
        found.append(
            f"the chains mix poorly (R-hat {rhat:.2f}, effective sample size {ess:.0f}), so results will "
            "vary with the seed: raise --thin and --burn-in"
        )
    if abs(skew) > HIGHEST_SKEWNESS:
        found.append(
            f"the expression is heavily skewed (skewness {skew:.1f}), which can lower P_NULL with no signal: "
            "consider --transform rank-normal"
        )
    if response.tied_share > HIGHEST_TIED_SHARE:
        found.append(
            f"many values are tied ({response.tied_share:.0%} of samples share one), which Gaussian kernels "
            "fit as a spike: for raw counts consider --family negative-binomial"
        )
    n = len(response.y)
    if genes > 1 and n < (enough := max(FEWEST_JOINT_SAMPLES, SAMPLES_PER_GENE * genes)):
        parts = "coordinates" if response.reduction else "columns" if response.columns else "genes"
        found.append(
            f"{genes} {parts} jointly need about {enough} samples, and with {n} P_NULL can be low with no "
            "signal: judge LOG10_BF by `screen --permutations`"
        )
    return found


def fit_response(response: Response, settings: FitSettings, judge_mixing: bool = True) -> Baseline:
    """Sample the mixture. Warnings are returned in the diagnostics, not logged."""
    hyper, schedule, n = settings.hyper, settings.schedule, len(response.y)
    if settings.choose_components:
        hyper = replace(hyper, components=response.bind(hyper).components_needed())
    check_size(response, hyper.components, max(schedule.draws, 4 * schedule.chains))
    family = response.bind(hyper)
    for name in family.unused_priors():
        if getattr(hyper, name) != getattr(Hyperparameters, name):
            flag = name.replace("_", "-")
            raise MobsError(f"--{flag} is for continuous values, and this response has none: drop it")
    with threadpool_limits(1):
        draws = sample_posterior(family, schedule, gene_rng(settings.seed, response.gene))
        rhat, ess = convergence(family, draws, schedule.chains) if judge_mixing else (None, None)
    continuous = response.y.reshape(n, -1).T[[kind == "continuous" for kind in family.kinds]]
    skew = max(map(skewness, continuous), key=abs, default=0.0)
    diagnostics = asdict(schedule) | {
        "seed": settings.seed,
        "rhat": rhat,
        "ess": ess,
        "skewness": skew,
        "tied_share": response.tied_share,
        "adjustments": response.adjustments,
        "warnings": _warnings(response, len(continuous), rhat, ess, skew),
    }
    return Baseline(response, hyper, draws, diagnostics)


NAME = "rank-normal"
"""This takes the place of a gene's ID, and so seeds the fit."""


def scores_baseline(samples: int, family: str, settings: FitSettings) -> Baseline:
    """Fit the ascending normal scores. To screen a gene with them, take its samples in `np.argsort(y)`."""
    cohort = Cohort([str(rank) for rank in range(samples)], np.empty((samples, 0)), [])
    scores = cohort.null_model(NAME).scores
    response = Response(NAME, cohort, scores / scores.std(ddof=1), family, NAME)
    return fit_response(response, settings, judge_mixing=False)

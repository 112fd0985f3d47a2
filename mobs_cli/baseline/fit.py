"""Fitting a baseline to a prepared response, and saying when not to trust it."""

from dataclasses import asdict, dataclass, field

from threadpoolctl import threadpool_limits

from mobs_cli.baseline.stored import Baseline, check_size
from mobs_cli.data.response import Response
from mobs_cli.model.mixture.diagnostics import convergence
from mobs_cli.model.mixture.families import make_family
from mobs_cli.model.mixture.sampler import sample_posterior
from mobs_cli.model.null.adjust import skewness
from mobs_cli.model.null.model import HIGHEST_TIED_SHARE
from mobs_cli.model.seeds import gene_rng
from mobs_cli.model.settings import DEFAULT_SEED, Hyperparameters, Schedule

HIGHEST_RHAT = 1.25  # up to here, LOG10_BF varies between seeds no more than when chains mix well
LOWEST_ESS = 45
HIGHEST_SKEWNESS = 3.0
FEWEST_JOINT_SAMPLES, SAMPLES_PER_GENE = 100, 15


@dataclass(frozen=True)
class FitSettings:
    hyper: Hyperparameters = field(default_factory=Hyperparameters)
    schedule: Schedule = field(default_factory=Schedule)
    seed: int = DEFAULT_SEED


def _warnings(response: Response, rhat: float | None, ess: float | None, skew: float) -> list[str]:
    found = list(response.warnings)
    if rhat is not None and ess is not None and (rhat > HIGHEST_RHAT or ess < LOWEST_ESS):
        found.append(
            f"the chains mix poorly (R-hat {rhat:.2f}, effective sample size {ess:.0f}), so results will "
            "vary with the seed: raise --thin and --burn-in"
        )
    if not response.counts and abs(skew) > HIGHEST_SKEWNESS:
        found.append(
            f"the expression is heavily skewed (skewness {skew:.1f}), which can lower P_NULL with no signal: "
            "consider --transform rank-normal"
        )
    if response.tied_share > HIGHEST_TIED_SHARE:
        found.append(
            f"many values are tied ({response.tied_share:.0%} of samples share one), which Gaussian kernels "
            "fit as a spike: for raw counts consider --family poisson"
        )
    n, genes = response.y.reshape(len(response.y), -1).shape
    if genes > 1 and n < (enough := max(FEWEST_JOINT_SAMPLES, SAMPLES_PER_GENE * genes)):
        found.append(
            f"{genes} genes jointly need about {enough} samples, and with {n} P_NULL can be low with no "
            "signal: judge LOG10_BF by `screen --permutations`"
        )
    return found


def fit_response(response: Response, settings: FitSettings) -> Baseline:
    """Sample the mixture. Warnings are returned in the diagnostics, not logged."""
    hyper, schedule, n = settings.hyper, settings.schedule, len(response.y)
    check_size(n, hyper.components, max(schedule.draws, 4 * schedule.chains), response.y.size // n)
    family = make_family(response.family, response.y, hyper, response.cohort.size_factors)
    with threadpool_limits(1):
        draws = sample_posterior(family, schedule, gene_rng(settings.seed, response.gene))
        rhat, ess = convergence(family, draws, schedule.chains)
    skew = max((skewness(column) for column in response.y.reshape(n, -1).T), key=abs)
    diagnostics = asdict(schedule) | {
        "seed": settings.seed,
        "rhat": rhat,
        "ess": ess,
        "skewness": skew,
        "tied_share": response.tied_share,
        "adjustments": response.adjustments,
        "warnings": _warnings(response, rhat, ess, skew),
    }
    return Baseline(response, hyper, draws, diagnostics)

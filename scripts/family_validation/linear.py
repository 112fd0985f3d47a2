"""Check P_LINEAR of counts and of a binary trait, where sequencing depth or the trait follows ancestry."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from family_validation.study import Row, Study, Trial
from mobs_cli.engine.response import Response
from mobs_cli.engine.variants import select_variants
from mobs_cli.simulate import responses
from mobs_cli.stats.settings import Filters

NO_SAMPLING = {"chains": 1, "draws": 1, "burn_in": 0, "thin": 1}
RUNS_PER_RUN = 8
"""A response's variants all follow the same ancestry, so a rate needs many responses. They are cheap."""
BOUNDS = {0.05: (0.04, 0.06), 0.001: (0.0, 0.002)}
COMMON = Filters(min_maf=0.05)


def _counts(family: str, mean: float, adjusted: bool = False) -> Callable[[Trial], Response]:
    def response(trial: Trial) -> Response:
        shift = trial.population * adjusted
        sizes = trial.sizes * 0.25**trial.population  # a tenth of the depth, in all
        y = responses.read_counts(mean * sizes * 2.0**shift, 0.15 * 3.0**shift, trial.rng)
        covariates = {} if adjusted else {"covariates": None}
        return trial.fit(y, family=family, size_factors=sizes, **covariates).response

    return response


def _binary(trial: Trial) -> Response:
    return trial.fit(trial.rng.random(trial.n) < 0.1 + 0.4 * trial.population, family="mixed").response


def _unweighted(trial: Trial) -> Response:
    return replace(_counts("poisson", 1)(trial), linear_weights=None)


CONTROL = "poisson: mean 1, without the weights"
CASES: dict[str, Callable[[Trial], Response]] = {
    **{f"poisson: mean {mean}": _counts("poisson", mean) for mean in (1, 300)},
    CONTROL: _unweighted,
    "negative-binomial: mean 1": _counts("negative-binomial", 1),
    **{
        f"negative-binomial: mean {mean}, population as covariate": _counts("negative-binomial", mean, True)
        for mean in (1, 300)
    },
    "mixed: binary, population as covariate": _binary,
}


def linear_row(study: Study, name: str) -> Row:
    p_values = []
    for trial in replace(study, schedule=NO_SAMPLING).trials(name, runs=RUNS_PER_RUN * study.runs):
        patterns = select_variants(trial.calls, COMMON).patterns
        p_values.append(CASES[name](trial).statistics.linear(patterns)[2])
    p = np.concatenate(p_values)
    rates = {level: np.mean(p < level) for level in BOUNDS}
    within = all(low <= rates[level] <= high for level, (low, high) in BOUNDS.items())
    return {
        "tests": len(p),
        **{f"below_{level}": rate for level, rate in rates.items()},
        "ok": within != (name == CONTROL),
    }

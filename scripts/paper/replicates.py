"""One data set from one of the paper's six models."""

from typing import NamedTuple

import numpy as np

from mobs_cli.simulate.responses import draw_causal, draw_predictors, draw_response


class Replicate(NamedTuple):
    predictors: np.ndarray  # (p, n) int8
    y: np.ndarray
    causal: np.ndarray  # rows of `predictors`


def draw_replicate(model: int, n: int, p: int, rng: np.random.Generator) -> Replicate:
    predictors = draw_predictors(model, p, rng.standard_normal(n), rng)
    causal = draw_causal(model, p, rng)
    return Replicate(predictors, draw_response(model, predictors[causal], rng), causal)

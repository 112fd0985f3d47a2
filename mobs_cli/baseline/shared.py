"""Under rank-normal every gene of n samples is the same n numbers in another order, so one fit serves all."""

import numpy as np

from mobs_cli.baseline.fit import FitSettings, fit_response
from mobs_cli.baseline.stored import Baseline
from mobs_cli.data.cohort import Cohort
from mobs_cli.data.response import Response

NAME = "rank-normal"
"""It stands in for a gene's ID, and so seeds the fit."""


def scores_baseline(samples: int, family: str, settings: FitSettings) -> Baseline:
    """Of the ascending normal scores. To screen a gene with it, take the samples in `np.argsort(y)`."""
    cohort = Cohort([str(rank) for rank in range(samples)], np.empty((samples, 0)), [])
    scores = cohort.null_model(NAME).scores
    response = Response(NAME, cohort, scores / scores.std(ddof=1), family, NAME)
    return fit_response(response, settings, judge_mixing=False)

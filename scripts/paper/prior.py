"""Section 3.2: the signal-to-noise ratio of the default prior, for the table in docs/method.md."""

import pandas as pd

from mobs_cli.stats.mixture.tuning import signal_to_noise
from mobs_cli.stats.settings import Hyperparameters
from paper.run import Run

COMPONENTS = (1, 2, 3, 5, 7, 10)


def reproduce(run: Run) -> None:
    simulations = 1000 if run.tiny else 200_000  # as in `mobs tune`
    ratios = [signal_to_noise(Hyperparameters(k), simulations, run.seed) for k in COMPONENTS]
    table = pd.DataFrame(
        {"K": COMPONENTS, "RATIO": [r.value for r in ratios], "SE": [r.error for r in ratios]}
    )
    run.save_table("prior", table)
    run.verdict(table.RATIO.between(0.05, 0.1) == (table.K > 1), "the ratio is 0.05 to 0.1 from k = 2 up")

"""The shell and the notebook share these defaults. The module is light enough for `--help` to import."""

from mobs_cli.stats.settings import Schedule

SCHEDULE = Schedule(chains=16, draws=128, burn_in=200, thin=12)
MAX_P, MIN_DISTANCE, PERMUTATIONS, MIN_MAF, FDR = 1e-5, 5_000_000, 1000, 0.05, 0.05
KAPPA = (0.999997, 1e-6, 1e-6, 1e-6)
"""Estimating kappa would take the Bayes factors of all pairs. Real trans effects are about this rare."""

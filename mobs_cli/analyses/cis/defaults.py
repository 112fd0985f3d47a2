"""The shell and the notebook share these defaults. The module is light enough for `--help` to import."""

from mobs_cli.stats.settings import Schedule

SCHEDULE = Schedule(chains=16, draws=128, burn_in=120, thin=8)
"""It is shorter than `fit-baseline`'s. P_GENE is valid however the chains mix."""
WINDOW, PERMUTATIONS, FDR = 1_000_000, 1000, 0.05
FEWEST_PERMUTATIONS, MOST_PERMUTATIONS, LONGEST = 100, 10_000_000, 10**12

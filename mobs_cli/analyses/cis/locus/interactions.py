"""Find the variant of a window whose effect depends most on a covariate, for `--interaction`."""

import math

import numpy as np
from scipy.special import ndtr

from mobs_cli.analyses.cis.locus.window import LocusWindow, simes
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.table import Row, site_cells
from mobs_cli.stats.association.gene_p import log_p_values
from mobs_cli.stats.bayes_factors.weighted import expected_genotypes
from mobs_cli.stats.finemap.conditional import joint_slopes
from mobs_cli.stats.finemap.interaction import interaction_scores
from mobs_cli.stats.null.adjust import rank_normal
from mobs_cli.stats.seeds import gene_rng

MOST_FLIPS = 10_000
"""The test holds all its signs at once. Beyond these, the fitted tail does as well."""


def interaction_row(window: LocusWindow, name: str, covariate: np.ndarray) -> Row:
    """Test a (samples,) covariate, and give the row of the interactions table. It may have no VARIANTS."""
    tested, row = window.tested, {"COVARIATE": name, "VARIANTS": 0}
    settings, null = tested.settings, tested.response.null
    if not np.ptp(covariate):
        return row
    # These are what tensorQTL would be given. The adjusted response has been divided by a spread that
    # follows the covariates, and that would turn any ordinary effect into an interaction.
    values = [rank_normal(member.values) if null.ranked else member.values for member in window.members]
    # All members take the same signs, which keeps their correlation.
    rng, flips = (
        gene_rng(settings.fit.seed, window.target.id, "signs"),
        min(settings.permutations, MOST_FLIPS),
    )
    signs = 2 * rng.integers(2, size=(flips, len(covariate)), dtype=np.int8) - 1
    counts, weights = window.codes[0], tested.pattern_weights
    scores = [
        interaction_scores(counts, covariate, y, null.residualiser, weights, signs, member.whitening)
        for y, member in zip(values, window.members, strict=True)
    ]
    if not (statistics := {place: flipped for place, (_, flipped) in enumerate(scores) if len(flipped)}):
        return row
    best = max(statistics, key=lambda place: statistics[place][0])
    member, z = window.members[best], scores[best][0]
    lead = window.likeliest(z**2 / 2)
    g = expected_genotypes(tested.variants.patterns.take(slice(lead, lead + 1)))[0, 0].astype(np.float64)
    g[np.isnan(g)] = np.nanmean(g)
    rows = np.stack([g, g * covariate])
    beta, error, robust = joint_slopes(rows, values[best], null.residualiser, member.whitening).tolist()
    if settings.locus.independent:
        product = (g - g.mean()) * (covariate - covariate.mean()) / covariate.std()
        row["P_SHAPE_LEFT"] = simes([locus.without(g - g.mean(), product).p_shape for locus in window.loci])
    log_p = log_p_values(np.logaddexp.reduce(list(statistics.values())))[0]
    row |= site_cells(window.site(window.row_of[lead]))
    return row | {
        "VARIANTS": int(np.count_nonzero(~np.isnan(z[window.patterns]))),
        "BETA_G": beta[0],
        "BETA_GXC": beta[1],
        "SE_GXC": error[1],
        "SE_ROBUST": robust[1],
        "P_INTERACTION": max(float(2 * ndtr(-abs(z[lead]))), SMALLEST),
        "P_GENE": max(math.exp(log_p), SMALLEST),
        "PHENOTYPE": member.name,
    }

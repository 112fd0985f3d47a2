"""Defines the negative binomial kernel, for one gene's read counts with covariates and size factors."""

from mobs_cli.stats.mixture.families.mixed import Mixed


class NegativeBinomial(Mixed):
    """Models one count as a mixed response: a level moves each component's mean and dispersion."""

    name = "negative-binomial"
    column_kind = "count"

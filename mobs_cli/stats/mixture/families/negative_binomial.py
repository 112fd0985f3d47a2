"""The negative binomial kernel, for one gene's read counts with covariates and size factors."""

from mobs_cli.stats.mixture.families.mixed import Mixed


class NegativeBinomial(Mixed):
    """A mixed response whose only column is a count: a level moves each component's mean and dispersion."""

    name = "negative-binomial"
    column_kind = "count"

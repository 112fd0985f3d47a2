"""This module aligns one gene's expression with its covariates, checks it, and adjusts it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from mobs_cli import limits
from mobs_cli.engine.cohort import Cohort
from mobs_cli.errors import MobsError
from mobs_cli.stats.association.pair_inputs import Traits, first_powers, standardised
from mobs_cli.stats.association.pair_statistics import PairStatistics
from mobs_cli.stats.mixture.families import FAMILIES, family_named, make_family
from mobs_cli.stats.mixture.families.base import Family
from mobs_cli.stats.null.adjust import rank_normal, tied_share
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.null.dependence import equalise_dependence
from mobs_cli.stats.null.discrete import (
    count_weights,
    fit_columns,
    random_quantiles,
    unmodelled_covariate,
    working_response,
)
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.objects import Reduction
from mobs_cli.stats.seeds import gene_rng
from mobs_cli.stats.settings import DEFAULT_SEED, TRANSFORMS, Hyperparameters

__all__ = ["FEWEST_SAMPLES", "Response", "UnusableResponse", "prepare_response"]

NO_SIZE_FACTORS = (
    "the counts have no size factors, so sequencing depth counts as expression: give --size-factors, such as "
    "each sample's total reads"
)
MOST_NOISE = 0.2
"""Tie-breaks make up this share of the variance when a little over half of the values are zero."""
BY_SAMPLE = ("linear", "linear_weights", "normal_scores")
"""A response may have these (samples,) arrays besides `y`."""


@dataclass(frozen=True)
class Response:
    gene: str
    cohort: Cohort
    y: np.ndarray
    """This is what is modelled: (n,) or (n, columns) standardised values, counts, or the codes of labels."""
    family: str = "gaussian"
    transform: str = "none"
    centre: np.ndarray = field(default_factory=lambda: np.zeros(()))
    scale: np.ndarray = field(default_factory=lambda: np.ones(()))
    """centre + scale * y is the adjusted expression, in its own units after any transform."""
    tied_share: float = 0.0
    """This is the largest share of samples that hold one measured value."""
    chrom: str | None = None
    position: int | None = None
    linear: np.ndarray | None = None
    """BETA is measured on these values, where `y` has been adjusted further than that."""
    linear_weights: np.ndarray | None = None
    normal_scores: np.ndarray | None = None
    """Under rank-normal, SLOPE is measured on these scores of the values before any adjustment."""
    tie_ranks: np.ndarray | None = None
    """If ranking broke many ties, these are the (tie-breaks, samples) ranks from 0 under each tie-break."""
    adjustments: dict[str, Any] = field(default_factory=dict)
    """The null model notes the `heritability` here, and the covariates that change `spread` and `shape`."""
    warnings: list[str] = field(default_factory=list)
    """These say what the null model could not remove."""
    columns: tuple[Column, ...] = ()
    """This is empty for plain genes of the Gaussian and Poisson families."""
    reduction: Reduction | None = None
    """For a curve, graph or shape, this says how `y` stands for it."""

    def take(self, rows: np.ndarray) -> "Response":
        """Keep only these samples."""
        by_sample = {name: getattr(self, name) for name in ("y", *BY_SAMPLE)}
        arrays: dict[str, Any] = {name: one[rows] for name, one in by_sample.items() if one is not None}
        if self.tie_ranks is not None:
            arrays["tie_ranks"] = self.tie_ranks[:, rows].argsort().argsort()
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, cohort=self.cohort.take(rows), columns=columns, **arrays)

    def bind(self, hyper: Hyperparameters) -> Family:
        return make_family(self.family, self.y, hyper, self.cohort.size_factors, self.columns)

    @property
    def null(self) -> NullModel:
        return self.cohort.null_model(self.transform)

    @property
    def counts(self) -> bool:
        """Say whether `y` holds one gene's read counts, and not standardised values."""
        return FAMILIES[self.family].counts

    def exchangeable(self) -> np.ndarray:
        """Give one gene's values mean 0 and one variance, so that the permutations may shuffle them."""
        if not self.counts:
            return self.y
        y, weights = self.linear_response(), self.linear_weights
        return (y - np.average(np.asarray(y), weights=weights)) * (1 if weights is None else np.sqrt(weights))

    @cached_property
    def _count_column(self) -> Column:
        """Give the counts' means and dispersions. The Poisson family has none stored, so they are fitted."""
        if self.columns:
            return self.columns[0]
        n, column = len(self.y), Column(self.gene, "count")
        intercept, confounders = np.full((n, 1), n**-0.5), np.empty((n, 0))
        return fit_columns(self.y[:, None], [column], intercept, confounders, self.cohort.size_factors)[0][0]

    def ranked(self) -> np.ndarray:
        """Give one gene's values for tests on ranks. A zero count's plain rank would show its depth."""
        if not (self.counts or any(column.kind == "count" for column in self.columns)):
            return self.y
        rng = gene_rng(DEFAULT_SEED, self.gene, "quantiles")
        return ndtri(random_quantiles(self.y, self._count_column, rng).clip(1e-15, 1 - 1e-15))

    def averaged(self, features: np.ndarray) -> np.ndarray:
        """Average (features, samples) functions of the ranks of `y` over the tie-breaks, if there are any.

        The first must be the normal score. It keeps its variance, and the others lose some of theirs.
        """
        if self.tie_ranks is None:
            return features
        averaged = features[:, np.argsort(self.y)][:, self.tie_ranks].mean(axis=1)
        return averaged * (features[0].std() / averaged[0].std())

    @property
    def mostly_tied(self) -> bool:
        """Say whether `averaged` features are too skewed for a null that was made for normal scores."""
        return self.tie_ranks is not None and self.null.scores[self.tie_ranks].var(axis=0).mean() > MOST_NOISE

    def versions(self) -> np.ndarray:
        """Give one gene's standardised values under each way of breaking ties, as (tie-breaks, samples)."""
        y = standardised(self.y[None])
        return y if self.tie_ranks is None else np.sort(y[0])[self.tie_ranks]

    def tie_powers(self) -> np.ndarray | None:
        """Average the first four powers of `y` over the tie-breaks, in float32 as `trans` keeps them all."""
        return (
            None if self.tie_ranks is None else first_powers(self.versions()).mean(axis=1).astype(np.float32)
        )

    def _ranks(self, y: np.ndarray) -> np.ndarray:
        """Give the (tie-breaks, samples) ranks of the adjusted values, which a raw scale may leave tied."""
        if self.tie_ranks is not None:
            return np.array([self.null.ranks(ranks, ranks) for ranks in self.tie_ranks])
        return self.null.tie_ranks(y, gene_rng(DEFAULT_SEED, self.gene, "ties").random(len(y)))

    @cached_property
    def traits(self) -> Traits:
        """Give the forms of the response that the pair statistics take. Several columns have none."""
        if (linear := self.linear_response()) is None:
            return Traits(None)
        kind = self.columns[0].kind if self.columns else "count" if self.counts else "continuous"
        linear, heritability = linear[None], np.array([self.adjustments.get("heritability") or 0.0])
        traits = Traits(None, self.null, linear, linear, self.linear_weights, heritability=heritability)
        if kind == "binary":
            return traits
        y = self.ranked()
        traits = replace(traits, adjusted=y[None], ranks=self._ranks(y), tie_powers=[self.tie_powers()])
        if kind == "count":
            return replace(traits, measured=self.y[None], expected_counts=self._count_column.expected)
        if self.null.ranked:
            return replace(traits, measured=None if self.normal_scores is None else self.normal_scores[None])
        return traits

    @cached_property
    def statistics(self) -> PairStatistics:
        """Give what computes the columns of this response's pairs."""
        return PairStatistics(self.traits)

    def linear_response(self) -> np.ndarray | None:
        """Give what BETA is measured on, or None for several columns, or for labels that have no order."""
        if self.y.ndim > 1 or any(column.kind == "label" for column in self.columns):
            return None
        if self.linear is not None:
            return self.linear
        sizes = self.cohort.size_factors
        return self.y * self.scale if sizes is None else self.y / sizes


def _confounders(cohort: Cohort) -> tuple[np.ndarray, list[str]]:
    """Gather whatever may change more than a mean, with its names. A conditioned variant is left out."""
    kept = [place for place, name in enumerate(cohort.covariate_names) if name not in cohort.conditioned]
    parts, names = [cohort.covariates[:, kept]], [cohort.covariate_names[i].partition("=")[0] for i in kept]
    if cohort.strata is not None:
        parts.append(cohort.strata[:, None] == np.unique(cohort.strata)[1:])
        names += [cohort.strata_name or "strata"] * parts[-1].shape[1]
    if cohort.size_factors is not None and np.ptp(cohort.size_factors) > 0:
        parts.append(np.log(cohort.size_factors)[:, None])
        names.append("size factor")
    return np.hstack(parts), names


def _with_continuous(response: Response, columns: Sequence[Column], rng: np.random.Generator) -> Response:
    """Adjust each continuous column of the (samples, columns) response, and then how they go together."""
    null, y = response.null, response.y.copy()
    centre, scale = np.zeros(len(columns)), np.ones(len(columns))
    places = [place for place, column in enumerate(columns) if column.continuous]
    found = []
    for place in places:
        if (adjusted := null.adjust(y[:, place], rng)) is None:
            message = f"gene {columns[place].name} is constant once the covariates are removed"
            raise UnusableResponse(f"{message}: choose a gene that varies", "constant")
        y[:, place], centre[place], scale[place] = adjusted.y, adjusted.centre, adjusted.scale
        found.append(adjusted)
    alone = found[0] if len(found) == len(columns) == 1 else None
    adjustments = {
        "heritability": alone and alone.heritability,
        "spread": list(dict.fromkeys(name for column in found for name in column.spread)),
        "shape": list(dict.fromkeys(name for column in found for name in column.shape)),
    }
    warnings = list(dict.fromkeys(text for column in found for text in column.warnings))
    if len(places) > 1:
        confounders, names = _confounders(response.cohort)
        y[:, places], chosen = equalise_dependence(y[:, places], confounders, null, rng)
        adjustments["correlation"] = list(dict.fromkeys(names[term] for term in chosen))
        warnings += null.joint_warnings(y[:, places])
    return replace(
        response,
        y=y,
        centre=centre,
        scale=scale,
        tied_share=max((tied_share(response.y[:, place]) for place in places), default=0.0),
        linear=alone.linear if alone else None,
        tie_ranks=alone.tie_ranks if alone else None,
        normal_scores=rank_normal(response.y[:, 0], offset=0) if alone and null.ranked else None,
        adjustments=adjustments,
        warnings=warnings,
    )


def _with_regressions(response: Response, columns: Sequence[Column], rng: np.random.Generator) -> Response:
    """Give each count, binary and label column of the (samples, columns) response its expected values."""
    y, sizes = response.y, response.cohort.size_factors
    confounders, names = _confounders(response.cohort)
    fitted, spreading = fit_columns(y, columns, response.null.basis, confounders, sizes)
    spread = dict.fromkeys([*response.adjustments["spread"], *(names[term] for term in spreading)])
    warnings = [
        f"the values of {column.name} depend on the covariate {names[term]} in a way that its regression "
        "misses, such as a share of extra zeros, and variants that follow it can be false hits: "
        + (
            "use the Gaussian family with --transform rank-normal"
            if column.kind == "count"
            else "use --strata"
        )
        for values, column in zip(y.T, fitted, strict=True)
        if not column.continuous
        and (term := unmodelled_covariate(values, column, confounders, rng)) is not None
    ]
    if len(fitted) == 1 and fitted[0].kind in ("count", "binary"):
        linear, weights = working_response(y[:, 0], fitted[0], sizes)
        response = replace(response, linear=linear, linear_weights=weights)
    return replace(
        response,
        columns=tuple(fitted),
        adjustments=response.adjustments | {"spread": list(spread)},
        warnings=response.warnings + warnings,
    )


def _without_unused_levels(values: np.ndarray, columns: Sequence[Column]) -> list[Column]:
    """Drop the levels that went with the samples left out, and recode `values` in place."""
    kept = list(columns)
    for place, column in enumerate(columns):
        if column.levels:
            used, values[:, place] = np.unique(values[:, place], return_inverse=True)
            levels = tuple(column.levels[int(code)] for code in used)
            kept[place] = replace(column, kind="binary" if len(levels) == 2 else "label", levels=levels)
    return kept


def prepare_response(
    gene: str,
    values: np.ndarray,
    cohort: Cohort,
    family: str = "gaussian",
    transform: str = "none",
    seed: int = DEFAULT_SEED,
    columns: Sequence[Column] = (),
) -> Response:
    """Adjust (samples,) or (samples, genes) `values` in the cohort's order. Samples with a NaN are left out.

    `columns` gives each one's name and type, which the mixed family needs.
    """
    values = values.reshape(len(values), -1)
    present = np.flatnonzero(~np.isnan(values).any(axis=1))
    values, cohort = values[present].astype(np.float64), cohort.take(present)
    named = tuple(_without_unused_levels(values, columns))
    columns = named or default_columns(gene, values.shape[1], family)
    check_choices(family, transform, cohort, columns)
    cohort = check_samples(gene, cohort, transform)
    check_values(values, columns, cohort.samples, family, transform)
    rng = gene_rng(seed, gene, "ties")
    response = _with_continuous(
        Response(gene, cohort, values, family, transform, columns=named), columns, rng
    )
    if FAMILIES[family].regressed:
        response = _with_regressions(response, columns, rng)
    elif cohort.size_factors is not None:
        response = replace(response, linear_weights=count_weights(values[:, 0], cohort.size_factors))
    if FAMILIES[family].counts and cohort.size_factors is None:
        response = replace(response, warnings=[*response.warnings, NO_SIZE_FACTORS])
    if len(columns) > 1:
        return response
    centre, scale = response.centre.reshape(()), response.scale.reshape(())
    return replace(response, y=response.y[:, 0], centre=centre, scale=scale)


FEWEST_SAMPLES = 5
SPARE_SAMPLES = 3  # beyond the intercept and the covariates
LARGEST_COUNT = 1e12


class UnusableResponse(MobsError):
    """This gene can't be fitted, though others in its table may be. `reason` is a short key for summaries."""

    def __init__(self, message: str, reason: str = "unusable") -> None:
        super().__init__(message)
        self.reason = reason


def default_columns(name: str, count: int, family: str) -> list[Column]:
    """Give a response that comes without types `count` columns of the family's kind."""
    if (kind := family_named(family).column_kind) is None:
        raise MobsError(
            f"--family {family} is for one response, in `fit-baseline`: for a study of many genes, use "
            "gaussian or negative-binomial"
        )
    return [Column(name, kind)] * count


def check_choices(family: str, transform: str, cohort: Cohort, columns: Sequence[Column]) -> None:
    """Refuse an option that would be ignored, or a size past the limits."""
    if transform not in TRANSFORMS:
        raise MobsError(f"unknown transform {transform!r}: choose from {', '.join(TRANSFORMS)}")
    if len(cohort.samples) > limits.MAX_SAMPLES:
        raise MobsError(
            f"{len(cohort.samples):,} samples: the limit is {limits.MAX_SAMPLES:,}; use --samples"
        )
    if len(columns) > limits.MAX_DIMENSIONS:
        raise MobsError(f"{len(columns)} genes in one response: the limit is {limits.MAX_DIMENSIONS}")
    if (width := sum(column.width for column in columns)) > limits.MAX_DIMENSIONS:
        raise MobsError(
            f"the columns take {width} dimensions, with one for each further level of a label: the limit is "
            f"{limits.MAX_DIMENSIONS}, so drop a column or join rare levels"
        )
    chosen, kinds = FAMILIES[family], {column.kind for column in columns}
    if chosen.counts and len(columns) > 1:
        raise MobsError(f"--family {family} models one gene's raw counts: for several, use --family mixed")
    if "continuous" not in kinds and transform != "none":
        raise MobsError(
            f"--family {family} models raw counts and labels as they are: drop --transform, or use the "
            "Gaussian family"
        )
    discrete, adjusting = kinds != {"continuous"}, cohort.covariate_names or cohort.strata is not None
    if discrete and adjusting and not chosen.regressed:
        raise MobsError(
            f"--family {family} models one gene's raw counts, with no --covariates, --strata or "
            "--condition: use --family negative-binomial"
        )
    if discrete and cohort.kinship:
        raise MobsError(
            f"--family {family} can't allow for --kinship in counts or labels: use the Gaussian family, "
            "with --transform rank-normal"
        )
    if "count" not in kinds and cohort.size_factors is not None:
        cure = "add --family negative-binomial" if chosen.column_kind else "no column is one, so drop it"
        raise MobsError(f"--size-factors applies to counts: {cure}")


def check_samples(gene: str, cohort: Cohort, transform: str) -> Cohort:
    """Return the cohort without redundant covariates, if it has enough samples for the others."""
    if (n := len(cohort.samples)) < FEWEST_SAMPLES:
        message = f"gene {gene} has values for {n} samples: at least {FEWEST_SAMPLES} are needed"
        raise UnusableResponse(message, "too_few_samples")
    cohort = cohort.without_redundant_covariates()
    if n < cohort.null_model(transform).basis.shape[1] + SPARE_SAMPLES:
        message = f"gene {gene} has {n} samples for {len(cohort.covariate_names)} covariates"
        raise UnusableResponse(f"{message}: use fewer covariates", "too_few_samples")
    return cohort


def check_values(
    values: np.ndarray, columns: Sequence[Column], samples: Sequence[str], family: str, transform: str
) -> None:
    """Refuse (samples, columns) `values`, which have no NaN, if their family or transform can't take them."""
    chosen = FAMILIES[family]
    for cells, column in zip(values.T, columns, strict=True):
        faults = {"is too large: correct it": np.abs(cells) > 1e100}
        if column.continuous and transform.startswith("log1p"):
            faults["has no log1p: drop --transform"] = cells <= -1
        if column.kind == "count":
            cure = (
                f"drop --family {family}" if chosen.column_kind else f"give --type {column.name}=continuous"
            )
            faults[f"is not a count: {cure}"] = (cells < 0) | (cells > LARGEST_COUNT)
            if not chosen.regressed:
                faults["is not a count: for fractions, use --family negative-binomial"] = cells % 1 != 0
        for what, bad in faults.items():
            if bad.any():
                row = int(bad.argmax())
                message = f"gene {column.name}, sample {samples[row]}: {cells[row]:g} {what}"
                raise UnusableResponse(message, "bad_value")
        if np.ptp(cells) == 0:
            raise UnusableResponse(f"gene {column.name} is constant: choose a gene that varies", "constant")

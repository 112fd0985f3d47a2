"""One gene's or group's locus, in the worker that tested it: from the window's arrays to rows."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mobs_cli.analyses.cis.locus.result import LocusResult, Models
from mobs_cli.analyses.cis.tested import TestedGene
from mobs_cli.engine.response import Response
from mobs_cli.engine.targets import Target
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.pairs import escape
from mobs_cli.io.results.signals import InteractionRow, SignalRow, member_line
from mobs_cli.io.results.table import NO_TEXT
from mobs_cli.stats.association.gene_p import log_p_values
from mobs_cli.stats.association.significance import q_values
from mobs_cli.stats.finemap.conditional import Whitening, WindowDesign, genotype_codes, joint_slopes
from mobs_cli.stats.finemap.credible_sets import credible_set, posterior
from mobs_cli.stats.finemap.interaction import interaction_scores
from mobs_cli.stats.finemap.locus import Choice, Locus, LocusData, choices
from mobs_cli.stats.finemap.stepwise import SPREADS, Model, ResidualNull, Signal
from mobs_cli.stats.null.adjust import rank_normal
from mobs_cli.stats.null.model import Adjusted
from mobs_cli.stats.seeds import gene_rng

MOST_FLIPS = 10_000
"""The interaction test holds all its signs at once. Beyond these, the fitted tail does as well."""
SAME_VARIANT = 0.9
"""A mean signal with this r² to a change of spread is left out of that one's regression."""


def _simes(p: list[float]) -> float:
    """One p-value for a group's members, which holds where they are positively correlated."""
    return float(q_values(np.array(p)).min())


class _Member:
    """A gene, or one phenotype of a group."""

    def __init__(self, response: Response, values: np.ndarray, seed: int, grouped: bool) -> None:
        self.response, self.name = response, response.gene if grouped else NO_TEXT
        self.values = np.log1p(values) if response.transform.startswith("log1p") else values
        self.seed = int(gene_rng(seed, response.gene, "locus").integers(1 << 62))
        self._heritability = response.adjustments["heritability"]

    def whitening(self) -> Whitening:
        return Whitening(self.response.cohort.kinship, self._heritability)

    def ranked(self) -> Adjusted:
        """Under the rank-normal null model, whatever the run's transform."""
        response, model = self.response, self.response.cohort.null_model("rank-normal")
        own = None if response.null.ranked else model.adjust(self.values, np.random.default_rng(self.seed))
        return own or Adjusted(response.y, 0.0, 1.0, response.linear, self._heritability)

    def for_interaction(self) -> np.ndarray:
        """The measured values or their plain ranks, as tensorQTL would be given them.

        The adjusted response has been divided by a spread that follows the covariates, and that would turn
        any ordinary effect into an interaction.
        """
        return rank_normal(self.values) if self.response.null.ranked else self.values


class GeneLocus:
    """The statistics know the window's distinct patterns of calls. This ties them to its variants."""

    def __init__(self, target: Target, tested: TestedGene) -> None:
        self._name, self.tested, index = target.id, tested, tested.variants.index
        self.rows = np.flatnonzero(index >= 0)
        """The window's rows that pass the filters."""
        self.patterns = index[self.rows]
        self._calls = tested.variants.patterns.calls()
        used = {model.response.gene: model.response for model in tested.members}
        genes = [gene for gene in target.phenotypes if gene.id in used]
        present, seed = ~np.isnan([gene.values for gene in genes]).any(axis=0), tested.settings.fit.seed
        self.members = [_Member(used[gene.id], gene.values[present], seed, target.grouped) for gene in genes]
        # Of variants with the same calls, the likeliest and then the nearest to the gene stands for them.
        order = np.lexsort((target.distances(tested.window.positions[self.rows]), -tested.weights[self.rows]))
        self.row_of = self.rows[order[np.unique(self.patterns[order], return_index=True)[1]]]
        self._lead_prior = np.log(tested.weights[self.row_of])

    def site(self, row: int) -> str:
        text = self.tested.window.sites[row].decode(errors="replace")
        plain = text.replace("\t", "").isprintable()  # nearly always, and a set may have thousands
        return text if plain else "\t".join(map(escape, text.split("\t")))

    @cached_property
    def _codes(self) -> np.ndarray:
        return genotype_codes(self.tested.variants.patterns)

    @cached_property
    def loci(self) -> list[Locus]:
        """One for each member. No threshold for signals can exceed the FDR."""
        tested, calls = self.tested, self._calls
        model, raw = tested.response.cohort.null_model("rank-normal"), not tested.response.null.ranked
        null, design = (
            ResidualNull(
                tested.rank_null(), tested.pattern_weights, {t.name: t.weight for t in tested.model.tests}
            ),
            WindowDesign(self._codes, model.residualiser),
        )
        data = (
            LocusData(
                tested.variants.patterns,
                calls,
                m.values,
                m.ranked(),
                model,
                raw,
                null,
                self._lead_prior,
                m.seed,
            )
            for m in self.members
        )
        return [Locus(own, design, tested.settings.fdr) for own in data]

    def _row(self, signal: Signal, others: Model, by_pattern: np.ndarray) -> SignalRow:
        """Its slope is from one regression with the mean signals `others`."""
        member, locus = self.members[signal.member], self.loci[signal.member]
        codes = [self._codes[: 1 + (s.kind == "dominance"), s.variant] for s in (signal, *others)]
        whitening, y = member.whitening(), np.asarray(member.response.linear_response())
        beta, error, _ = joint_slopes(np.vstack(codes).astype(float), y, locus.design.covariates, whitening)
        weights = self.tested.weights[self.rows]
        pip = by_pattern[self.patterns] * weights / np.bincount(self.patterns, weights)[self.patterns]
        lead = int(np.searchsorted(self.rows, self.row_of[signal.variant]))
        inside = [lead, *(place for place in credible_set(pip).tolist() if place != lead)]
        spread = signal.kind in SPREADS
        return SignalRow(
            self.site(self.rows[lead]),
            signal.kind if spread else "mean",
            float(beta[0]),
            float(error[0]),
            signal.p,
            float(pip[lead]),
            round(float(locus.design.linkage(signal.variant, self.patterns[inside]).min()), 3),
            float(beta[1]) if signal.kind == "dominance" else math.nan,
            math.exp(locus.remainder.log_sd_slope(signal.variant)) if spread else math.nan,
            "".join(member_line(self.site(self.rows[place]), pip[place]) for place in inside),
            member.name,
        )

    def _models(self, chosen: list[Choice]) -> Models:
        models = []
        for choice in chosen:
            rows = []
            for signal, factors in zip(choice.signals, choice.log_factors, strict=True):
                if signal.kind in SPREADS:
                    locus = self.loci[signal.member]
                    r2 = locus.design.linkage(
                        signal.variant, np.array([s.variant for s in locus.removed], int)
                    )
                    others = [s for s, own in zip(locus.removed, r2, strict=True) if own < SAME_VARIANT]
                else:
                    others = [other for other in choice.signals if other is not signal]
                rows.append(
                    self._row(signal, tuple(others), posterior(factors + np.log(self.tested.pattern_weights)))
                )
            models.append(rows)
        return models

    def independent(self, with_signals: bool) -> LocusResult:
        p = [locus.remainder.p_shape for locus in self.loci]
        best = int(np.argmin(p))
        lead = self.loci[best].remainder.shape_lead()
        _, position, name, _, _ = self.site(self.row_of[lead.variant]).split("\t")
        before = _simes([locus.whole.p_shape for locus in self.loci])
        result = LocusResult(_simes(p), before, name, int(position), lead.kind, self.members[best].name)
        if not with_signals:
            return result
        means, spreads = choices([locus.found() for locus in self.loci], self.tested.settings.fdr)
        return replace(result, means=self._models(means), spreads=self._models(spreads))

    def interaction(self, name: str, with_shape: bool) -> InteractionRow:
        tested, cohort, basis = (
            self.tested,
            self.tested.response.cohort,
            self.tested.response.null.residualiser,
        )
        if name not in cohort.covariate_names:  # it is constant among this gene's samples
            return InteractionRow(name)
        covariate = cohort.covariates[:, cohort.covariate_names.index(name)]
        # All members take the same signs, which keeps their correlation.
        rng = gene_rng(tested.settings.fit.seed, self._name, "signs")
        flips = min(tested.settings.permutations, MOST_FLIPS)
        signs = 2 * rng.integers(2, size=(flips, len(covariate)), dtype=np.int8) - 1
        counts, weights = self._codes[0], tested.pattern_weights
        scores = {
            place: interaction_scores(
                counts, covariate, m.for_interaction(), basis, weights, signs, m.whitening()
            )
            for place, m in enumerate(self.members)
        }
        statistics = {place: own for place, (_, own) in scores.items() if len(own)}
        if not statistics:
            return InteractionRow(name)
        best = max(statistics, key=lambda place: statistics[place][0])
        member, z = self.members[best], scores[best][0]
        lead = int(np.nanargmax(np.round(z**2 / 2 + self._lead_prior, 4)))
        calls = self._calls[lead]
        g = np.where(calls < 0, calls[calls >= 0].mean(), calls)
        rows = np.stack([g, g * covariate])
        beta, error, robust = joint_slopes(rows, member.for_interaction(), basis, member.whitening()).tolist()
        left = math.nan
        if with_shape:
            product = (g - g.mean()) * (covariate - covariate.mean()) / covariate.std()
            left = _simes([locus.without(g - g.mean(), product).p_shape for locus in self.loci])
        return InteractionRow(
            name,
            self.site(self.row_of[lead]),
            int(np.count_nonzero(~np.isnan(z[self.patterns]))),
            beta[0],
            beta[1],
            error[1],
            robust[1],
            max(float(2 * ndtr(-abs(z[lead]))), SMALLEST),
            max(math.exp(log_p_values(np.logaddexp.reduce(list(statistics.values())))[0]), SMALLEST),
            left,
            member.name,
        )


def analyse_locus(target: Target, tested: TestedGene, may_be_egene: bool) -> str:
    """A `LocusResult` as text, or nothing if the run asks for none. Only an eGene needs signals."""
    if not (settings := tested.settings.locus):
        return ""
    gene = GeneLocus(target, tested)
    result = gene.independent(may_be_egene) if settings.independent else LocusResult()
    if settings.interaction is not None:
        result = replace(result, interaction=gene.interaction(settings.interaction, settings.independent))
    return result.to_json()

"""Turn one gene's or group's locus into rows, in the worker that tested it."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product

import numpy as np

from mobs_cli.analyses.cis.locus.interactions import interaction_row
from mobs_cli.analyses.cis.locus.result import LocusResult
from mobs_cli.analyses.cis.locus.settings import interaction_values
from mobs_cli.analyses.cis.locus.window import LocusWindow, simes
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.distributions import genotype_histograms, site_key
from mobs_cli.io.results.lbf import factors_text, variants_text
from mobs_cli.io.results.signals import SignalRow, member_lines
from mobs_cli.io.results.table import as_written, site_cells
from mobs_cli.stats.association.pair_inputs import PreparedVariants, Traits
from mobs_cli.stats.association.pair_statistics import PairStatistics
from mobs_cli.stats.finemap.conditional import Whitening, joint_slopes
from mobs_cli.stats.finemap.credible_sets import credible_set, posterior
from mobs_cli.stats.finemap.locus import Choice, choices
from mobs_cli.stats.finemap.stepwise import SPREADS, Signal

SAME_VARIANT = 0.9
"""A mean signal with this r² to a change of spread is left out of that one's regression."""
SHARED_FACTOR = 3.0
"""Two signals are one only if the weaker has this ln Bayes factor at the surer's lead, as a p of 0.001 gives.
A weak signal's credible set holds much of the window, which says little."""


@dataclass(frozen=True, eq=False)
class _FineMapped:
    """Holds a signal with its lead and its credible set. A place counts among the tested variants."""

    signal: Signal
    lead: int
    """This pattern has the likeliest variant, which need not be the one that the search conditioned on."""
    log_factors: np.ndarray
    """There is one for each pattern."""
    places: list[int]
    """These are the credible set's, with the lead first."""
    pips: np.ndarray

    @property
    def change(self) -> str:
        return self.signal.kind if self.signal.kind in SPREADS else "mean"

    def shares_cause(self, other: "_FineMapped") -> bool:
        surer, weaker = sorted((self, other), key=lambda one: one.signal.p)
        linked = self.places[0] in other.places or other.places[0] in self.places
        clear = surer.lead == weaker.lead or weaker.log_factors[surer.lead] > SHARED_FACTOR
        return self.signal.member == other.signal.member and linked and bool(clear)


class GeneLocus(LocusWindow):
    """Finds a window's signals and interactions, and knows the KIND that they give its variants."""

    _lead_kinds: Mapping[tuple[int, int], str] = {}
    """It gives the KIND of each signal's lead, by member and pattern."""

    def _fine_mapped(self, choice: Choice) -> list[_FineMapped]:
        found: list[_FineMapped] = []
        for signal, factors in zip(choice.signals, choice.log_factors, strict=True):
            if self.likeliest(factors) in (taken := [other.lead for other in found]):
                factors = np.where(np.isin(np.arange(len(factors)), taken), -np.inf, factors)
            lead = self.likeliest(factors)
            pips = posterior(factors[self.patterns] + np.log(self.tested.weights[self.rows]))
            first = int(np.searchsorted(self.rows, self.row_of[lead]))
            places = [first, *(place for place in credible_set(pips).tolist() if place != first)]
            found.append(_FineMapped(signal, lead, factors, places, pips[places]))
        return found

    def _name_kinds(self, means: list[_FineMapped], spreads: list[_FineMapped]) -> None:
        """Give each lead one KIND, the surest change first, that holds at every threshold."""
        shared = [pair for pair in product(means, spreads) if pair[0].shares_cause(pair[1])]
        pairs = [*((one, one) for one in (*means, *spreads)), *shared, *(pair[::-1] for pair in shared)]
        changes = defaultdict(list)
        for one, other in sorted(pairs, key=lambda pair: pair[1].signal.p):
            changes[one.signal.member, one.lead].append(other.change)
        self._lead_kinds = {key: "+".join(dict.fromkeys(listed)) for key, listed in changes.items()}

    def _effects(self, member: int, terms: Sequence[tuple[int, bool]]) -> dict[str, float]:
        """Estimate the first variant's effects given the others. A term is a pattern and its dominance."""
        response, whitening = self.members[member].response, self.members[member].whitening
        covariates, (lead, dominant) = self.loci[member].design.covariates, terms[0]
        codes = np.vstack([self.codes[: 1 + both, pattern] for pattern, both in terms]).astype(np.float64)
        beta, se, _ = joint_slopes(codes, np.asarray(response.linear_response()), covariates, whitening)
        traits = response.traits
        slope, slope_se, _ = joint_slopes(codes, np.asarray(traits.measured)[0], covariates, whitening)
        if len(terms) > 1:
            # The adjusted values are whitened already. They have a version for each way of breaking ties.
            codes, others = covariates.residuals(whitening.rows(codes)), slice(1 + dominant, None)
            versions = response.versions()
            slopes = joint_slopes(codes, versions.mean(axis=0), covariates, Whitening())
            traits = Traits(versions - slopes[0, others] @ codes[others])
        pattern = self.tested.variants.patterns.take(np.full(len(np.asarray(traits.adjusted)), lead))
        variance = PairStatistics(traits).of_prepared(PreparedVariants(pattern), ("BETA_VAR", "SE_VAR"))
        effects = {"beta": beta[0], "se": se[0], "dominance": beta[1] if dominant else math.nan}
        effects |= {"slope": slope[0], "slope_se": slope_se[0]}
        return effects | {name.lower(): values.mean() for name, values in variance.items()}

    def _terms(
        self, one: _FineMapped, model: list[_FineMapped], means: list[_FineMapped]
    ) -> list[tuple[int, bool]]:
        """List a signal and then the mean signals that its regression holds, as `_effects` takes them."""
        if one.change == "mean":
            return [(s.lead, s.signal.kind == "dominance") for s in sorted(model, key=lambda s: s is not one)]
        locus, same = self.loci[one.signal.member], [mean.signal for mean in means if mean.shares_cause(one)]
        r2 = locus.design.linkage(one.lead, np.array([s.variant for s in locus.removed], int))
        others = [
            (signal.variant, signal.kind == "dominance")
            for signal, linkage in zip(locus.removed, r2, strict=True)
            if linkage < SAME_VARIANT and all(signal.variant != mean.variant for mean in same)
        ]
        return [(one.lead, any(mean.kind == "dominance" for mean in same)), *others]

    def _row(self, one: _FineMapped, terms: Sequence[tuple[int, bool]]) -> SignalRow:
        member, locus = one.signal.member, self.loci[one.signal.member]
        kind, sites = self._lead_kinds[member, one.lead], [self.site(row) for row in self.rows[one.places]]
        with_factors = self.tested.settings.locus.sumstats
        return SignalRow(
            site=sites[0],
            kind=kind,
            p_signal=one.signal.p,
            pip=float(one.pips[0]),
            set_r2=round(float(locus.design.linkage(one.lead, self.patterns[one.places]).min()), 3),
            sd_ratio=math.nan if kind == "mean" else math.exp(locus.remainder.log_sd_slope(one.lead)),
            members=member_lines(sites, one.pips),
            phenotype=self.members[member].name,
            log_factors=factors_text(one.log_factors[self.patterns]) if with_factors else "",
            **self._effects(member, terms),  # type: ignore[arg-type]
        )

    def _shape_result(self) -> LocusResult:
        """Test for a change of variance or shape that outlasts the mean signals."""
        p = [locus.remainder.p_shape for locus in self.loci]
        best = int(np.argmin(p))
        lead = (remainder := self.loci[best].remainder).shape_lead()
        site = site_cells(self.site(row := self.row_of[lead.variant]))
        before = simes([locus.whole.p_shape for locus in self.loci])
        result = LocusResult(simes(p), before, site["ID"], site["POS"], lead.kind, self.members[best].name)
        if as_written(result.p_shape) <= self.tested.settings.fdr:
            histograms = genotype_histograms(remainder.reported.y, self.tested.window.calls[row])
            result.distributions[site_key(site)] = histograms
        return result

    def independent(self, with_signals: bool) -> LocusResult:
        """Give P_SHAPE and its lead, and if asked the signals for every threshold."""
        result, settings = self._shape_result(), self.tested.settings
        if not with_signals:
            return result
        chosen = choices([locus.found() for locus in self.loci], settings.fdr)
        means, spreads = ([self._fine_mapped(choice) for choice in models] for models in chosen)
        self._name_kinds(all_means := list(chain(*means)), list(chain(*spreads)))
        rows = [
            [[self._row(one, self._terms(one, model, all_means)) for one in model] for model in models]
            for models in (means, spreads)
        ]
        result = replace(result, means=rows[0], spreads=rows[1], kinds_joined=True)
        if not settings.locus.sumstats:
            return result
        sites = [self.site(row) for row in self.rows.tolist()]
        first, last = self.target.span(settings.window)
        region = f"{site_cells(sites[0])['CHROM']}:{max(first, 1)}-{last}"
        return replace(result, region=region, variants=variants_text(sites))

    def kinds(self, member: int, patterns: np.ndarray, kinds: Sequence[str]) -> list[str]:
        """Correct the KINDs that these patterns have alone, by what `independent` has found.

        A signal's lead takes the signal's KIND. Another variant keeps a change of variance or shape only if
        that outlasts the mean signals.
        """
        phantom = self.loci[member].phantoms()[patterns].tolist()
        return [
            self._lead_kinds.get((member, pattern))
            or (("mean" if "mean" in kind else "none") if gone else kind)
            for pattern, kind, gone in zip(patterns.tolist(), kinds, phantom, strict=True)
        ]

    def analyse(self, cohort: Cohort, may_be_egene: bool) -> tuple[LocusResult, list[str]]:
        """Return all that the run asks for, and any warnings. `cohort` is the study's."""
        asked = self.tested.settings.locus
        result = self.independent(may_be_egene) if asked.independent else LocusResult()
        rows = [
            interaction_row(self, name, interaction_values(cohort, name)[self.present])
            for name in asked.covariates
        ]
        warnings = [
            f"--interaction {row['COVARIATE']} could test no variant, as too few samples differ in both that "
            "and the genotype: use more samples, or a commoner level"
            for row in rows
            if not row["VARIANTS"]
        ]
        return replace(result, interactions=rows), warnings

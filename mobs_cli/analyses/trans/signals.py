"""Turn the loci of the genes that `trans --independent` calls into rows of its tables."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from mobs_cli.analyses.cis.locus.settings import interaction_values
from mobs_cli.analyses.trans.store import GenotypeStore
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.distributions import genotype_histograms, site_key
from mobs_cli.engine.response import Response, prepare_response
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.signals import SignalRow, member_lines
from mobs_cli.io.results.table import Row, site_cells
from mobs_cli.stats.association.features import DOMINANCE
from mobs_cli.stats.association.genome_wide import GenomeWideNull
from mobs_cli.stats.association.pair_statistics import describe_pair
from mobs_cli.stats.finemap.conditional import joint_slopes
from mobs_cli.stats.loci.genome import StoredGenome
from mobs_cli.stats.loci.mean_loci import MappedLocus, Marker, MeanLoci, Trait
from mobs_cli.stats.loci.partners import Partner, find_partners, robust_scores
from mobs_cli.stats.loci.spread_loci import SpreadLoci, SpreadNulls
from mobs_cli.stats.null.adjust import rank_normal
from mobs_cli.stats.seeds import gene_rng

SAME_VARIANT = 0.9
"""Leads with this r² may be one cause, and never share a regression."""


@dataclass(frozen=True)
class GeneTrait(Trait):
    """Adds to a trait the response that it was made from."""

    response: Response

    @classmethod
    def of(
        cls,
        gene: str,
        values: np.ndarray,
        cohort: Cohort,
        run: dict[str, Any],
        cis: tuple[int, int],
        null: GenomeWideNull,
    ) -> Self:
        """Adjust a gene's (samples,) values as the first pass did, by the settings in `run`."""
        response = prepare_response(gene, values, cohort, transform=run["transform"], seed=run["seed"])
        present = np.flatnonzero(~np.isnan(values))
        return cls(
            np.log1p(values[present]) if run["transform"].startswith("log1p") else values[present],
            np.asarray(response.linear_response()),
            response.cohort.null_model("rank-normal"),
            response.adjustments["heritability"],
            None if len(present) == len(values) else present,
            cis,
            null,
            int(gene_rng(run["seed"], gene, "locus").integers(1 << 62)),
            response,
        )


@dataclass(frozen=True)
class GeneSignals:
    """Holds what a gene adds to the tables."""

    rows: list[SignalRow] = field(default_factory=list)
    interactions: list[Row] = field(default_factory=list)
    distributions: dict[str, str] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)
    """This gives the KIND at the site of each signal's lead."""
    spreads: list[tuple[str, int]] = field(default_factory=list)
    """These are the contigs and positions of the signals that change the variance or shape."""

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> Self:
        return replace(cls(**record), rows=[SignalRow(**row) for row in record["rows"]])

    def kind(self, site: str, alone: str, reach: int) -> str:
        """Correct the KIND that a pair has `alone`, so that all the tables agree.

        A signal's lead takes the signal's KIND. Any other variant keeps a change of variance or shape only
        if it is linked to such a signal.
        """
        if site in self.kinds:
            return self.kinds[site]
        contig, position, _ = site.split("\t", 2)
        if any(contig == name and abs(int(position) - at) <= reach for name, at in self.spreads):
            return alone
        return "mean" if "mean" in alone else "none"


NO_SIGNALS = GeneSignals()


@dataclass(frozen=True)
class _Signal:
    """Holds a change of the mean, a change of the spread, or both at one variant."""

    mean: MappedLocus | None
    spread: MappedLocus | None

    @property
    def parts(self) -> list[MappedLocus]:
        """List them surest first. The first gives the signal its lead and its set."""
        return sorted(filter(None, (self.mean, self.spread)), key=lambda part: part.p)


def _r2(one: Marker, other: Marker) -> float:
    return float(np.corrcoef(one.codes[0], other.codes[0])[0, 1] ** 2)


def _share_cause(mean: MappedLocus, spread: MappedLocus) -> bool:
    """Say whether they are one signal. A wide set holds many leads, so the spread's alone proves little."""
    close = mean.lead.row in spread.members and _r2(mean.lead, spread.lead) >= SAME_VARIANT
    return close or spread.lead.row in mean.members


class _CalledGene:
    """Maps the signals of one gene."""

    def __init__(
        self,
        called: "Called",
        genome: StoredGenome,
        store: GenotypeStore,
        nulls: SpreadNulls,
    ) -> None:
        self.trait, rows, mean_level, self.peaks, self.spread_level = called
        self._store, means = store, MeanLoci(self.trait, genome, nulls.tests.log_weights)
        means.loci = Marker.at_rows(genome, np.array(rows, np.int64), self.trait.present)
        self.search = SpreadLoci(self.trait, genome, nulls, means.loci)
        self.means = sorted(means.signals(mean_level), key=lambda one: one.p) if mean_level else []
        """Those in cis are not signals, but are in every regression."""
        alone = [mean for mean in self.means if not self.trait.in_cis(mean.lead.place)]
        signals = []
        for spread in self.search.examine(self.peaks, self.spread_level) if self.spread_level else ():
            mean = next((mean for mean in alone if _share_cause(mean, spread)), None)
            alone = [other for other in alone if other is not mean]
            signals.append(_Signal(mean, replace(spread, lead=_Signal(mean, spread).parts[0].lead)))
        signals += [_Signal(mean, None) for mean in alone]
        self.signals = sorted(signals, key=lambda signal: signal.parts[0].p)

    def _calls(self, locus: Marker) -> np.ndarray:
        calls = self._store.calls(locus.row)
        return calls if self.trait.present is None else calls[self.trait.present]

    def _site(self, row: int) -> str:
        return self._store.sites(range(row, row + 1))[0]

    def _effects(self, signal: _Signal) -> dict[str, Any]:
        """Estimate a signal's effects in one regression with the gene's other mean loci."""
        trait, lead, covariates = self.trait, signal.parts[0].lead, self.trait.model.residualiser
        others = [one for one in self.means if one is not signal.mean and _r2(one.lead, lead) < SAME_VARIANT]
        width = 1 + bool(signal.mean and signal.mean.test == DOMINANCE.name)
        codes = np.vstack(
            [lead.codes[:width], *(one.lead.codes[: 1 + (one.test == DOMINANCE.name)] for one in others)]
        )
        beta, se, _ = joint_slopes(codes, trait.y, covariates, trait.whitening)
        ranked = np.asarray(trait.response.traits.measured)[0]
        slope, slope_se, _ = joint_slopes(codes, ranked, covariates, trait.whitening)
        rest = trait.y - beta[width:] @ covariates.residuals(codes[width:])
        values = self.search.spread(signal.spread) if signal.spread else rest
        beta_var, se_var = describe_pair(values, self._calls(lead), "BETA_VAR", "SE_VAR")
        return {
            "beta": float(beta[0]),
            "se": float(se[0]),
            "dominance": float(beta[1]) if width == 2 else math.nan,
            "slope": float(slope[0]),
            "slope_se": float(slope_se[0]),
            "beta_var": beta_var,
            "se_var": se_var,
            "sd_ratio": math.exp(beta_var) if signal.spread else math.nan,
        }

    def _row(self, signal: _Signal, partner: Partner | None) -> SignalRow:
        first, cells = signal.parts[0], self._effects(signal)
        if partner:
            site = site_cells(self._site(partner.row))
            cells |= {f"partner_{name.lower()}": site[name] for name in ("CHROM", "POS", "ID")}
            cells |= {"p_partner": max(partner.p, SMALLEST), "explained": partner.explained}
        sites = self._store.sites(first.members)
        return SignalRow(
            site=sites[0],
            kind="+".join(part.kind for part in signal.parts),
            p_signal=max(first.p, SMALLEST),
            pip=float(first.probabilities[0]),
            set_r2=round(first.least_r2, 3),
            members=member_lines(sites, first.probabilities),
            **cells,
        )

    def _interaction(self, name: str) -> Row:
        """Test each signal's lead with a covariate, as `cis` tests a window, and describe the strongest."""
        trait, covariates, search = self.trait, self.trait.model.residualiser, self.search
        covariate, y = interaction_values(trait.response.cohort, name), rank_normal(trait.values)
        leads, z = [signal.parts[0].lead for signal in self.signals], np.zeros(0)
        if np.ptp(covariate):
            dosages = np.array([lead.codes[0] for lead in leads], np.float32)
            z = np.abs(robust_scores(dosages, covariate, y, covariates, trait.whitening))
        if not (tested := int(np.count_nonzero(z))):
            return {"COVARIATE": name, "VARIANTS": 0}
        lead, p = leads[z.argmax()], max(float(2 * ndtr(-z.max())), SMALLEST)
        called = self._calls(lead) >= 0
        g = lead.codes[0] + (self._calls(lead) - lead.codes[0])[called].mean()
        beta, error, robust = joint_slopes(
            np.stack([g, g * covariate]), y, covariates, trait.whitening
        ).tolist()
        row = site_cells(self._site(lead.row)) | {"COVARIATE": name, "VARIANTS": tested}
        if self.peaks:
            product = lead.codes[0] * (covariate - covariate.mean()) / covariate.std()
            left = SpreadLoci(trait, search.genome, search.nulls, search.loci, lead.codes[0], product)
            row["P_SHAPE_LEFT"] = min((one.p for one in left.examine(self.peaks, 0.0)), default=1.0)
        row |= {"BETA_G": beta[0], "BETA_GXC": beta[1], "SE_GXC": error[1], "SE_ROBUST": robust[1]}
        return row | {"P_INTERACTION": p, "P_GENE": min(tested * p, 1.0)}

    def described(self, partners: Sequence[Partner | None], covariates: Sequence[str]) -> GeneSignals:
        """Take the partners of the signals that change the spread, in their order."""
        found = iter(partners)
        rows = [self._row(signal, next(found) if signal.spread else None) for signal in self.signals]
        spreads = [
            (one.spread, site_cells(row.site))
            for one, row in zip(self.signals, rows, strict=True)
            if one.spread
        ]
        return GeneSignals(
            rows,
            [self._interaction(name) for name in covariates if rows],
            {
                site_key(site): genotype_histograms(self.search.spread(spread), self._calls(spread.lead))
                for spread, site in spreads
            },
            {row.site: row.kind for row in rows},
            [(site["CHROM"], site["POS"]) for _, site in spreads],
        )


Called = tuple[GeneTrait, Sequence[int], float, Sequence[int], float]
"""A called gene comes with the rows of its mean loci and their level, and with the places of its peaks of
spread and their level. A level is 0 if the gene was not called for that."""


def describe_signals(
    called: Sequence[Called],
    genome: StoredGenome,
    store: GenotypeStore,
    nulls: SpreadNulls,
    covariates: Sequence[str],
    shape_level: float,
) -> list[GeneSignals]:
    """Map the signals of some genes, with one pass for all their partners, and test the `covariates`.

    `shape_level` is the P_SHAPE that a gene needed to be called, which says how lucky a false signal was.
    """
    genes = [_CalledGene(one, genome, store, nulls) for one in called]
    spreads = [[(gene.search, signal.spread) for signal in gene.signals if signal.spread] for gene in genes]
    partners = iter(find_partners([one for some in spreads for one in some], shape_level))
    return [
        gene.described([next(partners) for _ in some], covariates)
        for gene, some in zip(genes, spreads, strict=True)
    ]

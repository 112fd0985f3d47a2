"""One gene and its window, from its values to everything that is written of it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mobs_cli.analyses.cis.job import GeneSettings, VariantOutput
from mobs_cli.analyses.cis.lead import choose_lead, described
from mobs_cli.analyses.cis.locus.gene import analyse_locus
from mobs_cli.analyses.cis.permutations import PermutedWindow
from mobs_cli.analyses.cis.targets import Target
from mobs_cli.analyses.cis.tested import TestedGene, permutation_test
from mobs_cli.analyses.cis.window_scan import WindowScan
from mobs_cli.engine.baseline.fit import HIGHEST_SKEWNESS, HIGHEST_TIED_SHARE
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.response import Response, UnusableResponse, prepare_response
from mobs_cli.io.results.genes import GeneRow
from mobs_cli.io.results.variants import ResultFormat, Rows
from mobs_cli.stats.association.gene_p import nominal_threshold, smallest_p_shapes
from mobs_cli.stats.null.adjust import skewness

ROUNDING = 1 + 1e-4
"""The final choice of eGenes and pairs is by their six written digits, so candidates get this margin."""


@dataclass(frozen=True)
class GeneResult:
    row: GeneRow
    """Without what depends on the other genes, such as its q-values."""
    warnings: list[str] = field(default_factory=list)
    """Each is worded to follow a list of genes."""
    message: str | None = None
    """Why the expression could not be used."""
    shapes: tuple[float, float] | None = None
    """Its `smallest_p_shapes`, if it may prove an eGene."""
    candidates: bytes = b""
    """The lines of the pairs that may prove significant."""
    contig: str | None = None
    variants: bytes = b""
    """Its compressed block of the per-variant file."""
    locus: str = ""
    """What --independent and --interaction found."""

    def record(self) -> dict[str, Any]:
        """For a `Checkpoint`."""
        return vars(self) | {"row": vars(self.row)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "GeneResult":
        return replace(cls(**record), row=GeneRow(**record["row"]))


def _warnings(response: Response, complete: bool) -> list[str]:
    found = {
        "some values are missing, and the other samples are used (see N)": not complete,
        "the expression is heavily skewed, which costs power and can lower P_NULL: consider --transform "
        "rank-normal": not response.counts and abs(skewness(response.y)) > HIGHEST_SKEWNESS,
        "one value, such as 0, is tied in over a tenth of samples: plot any variance or shape effect": (
            response.tied_share > HIGHEST_TIED_SHARE
        ),
    }
    return [text for text, applies in found.items() if applies] + response.warnings


def permute_target(
    target: Target,
    cohort: Cohort,
    window: GenotypeBlock | None,
    settings: GeneSettings,
    shared: PermutedWindow | None = None,
) -> tuple[GeneResult, TestedGene | None]:
    """The start of its result, and its test unless it is skipped. Samples are the cohort's.

    A group loses the members that can't be used, and then the samples that any other member lacks.
    """
    present = ~np.isnan(target.phenotypes[0].values)
    row = GeneRow(target.id, target.chrom or GeneRow.chrom, target.first if target.chrom else None)
    row = replace(row, n=int(present.sum()), group_size=len(target.phenotypes) if target.grouped else None)
    if target.chrom is None:
        return GeneResult(replace(row, skipped="no_position")), None

    genes, present = list(target.phenotypes), np.ones(len(present), bool)
    while True:
        members, failures = [], []
        for gene in genes:
            values = np.where(present, gene.values, np.nan)
            try:
                response = prepare_response(
                    gene.id, values, cohort, settings.family, settings.transform, settings.fit.seed
                )
                members.append((gene, response))
            except UnusableResponse as error:
                failures.append(error)
        if not members:
            return GeneResult(replace(row, skipped=failures[0].reason), message=str(failures[0])), None
        genes = [gene for gene, _ in members]
        present &= ~np.isnan([gene.values for gene in genes]).any(axis=0)
        if all(len(response.y) == present.sum() for _, response in members):
            break
    row = replace(row, n=int(present.sum()), group_size=len(members) if target.grouped else None)

    if window is None:
        return GeneResult(replace(row, variants=0, skipped="no_variants")), None
    window = window.of_samples(present)
    variants = window.variants(settings.filters)
    if not len(variants.patterns):
        return GeneResult(replace(row, variants=0, skipped="variants_filtered")), None
    warnings = [text for _, response in members for text in _warnings(response, bool(present.all()))]
    if len(members) < len(target.phenotypes):
        warnings.append(
            "some members can't be used, being constant for example, and are left out (see GROUP_SIZE)"
        )
    tested = permutation_test(target, members, window, variants, settings, shared)
    return GeneResult(row, list(dict.fromkeys(warnings))), tested


def _variant_block(sites: bytes, rows: Rows, wanted: VariantOutput) -> bytes:
    limits = ((rows.probabilities[0], wanted.max_p_null), (rows.linear[2], wanted.max_p_linear))
    if met := [(values <= limit) | (limit == 1) for values, limit in limits if limit is not None]:
        rows = rows.keep(np.logical_or.reduce(met))
    return ResultFormat(wanted.output_type, compressed=True).body(sites, [rows])


def analyse_target(
    target: Target,
    cohort: Cohort,
    window: GenotypeBlock | None,
    settings: GeneSettings,
    shared: PermutedWindow | None = None,
    variant_output: VariantOutput | None = None,
    significant: bool = False,
) -> GeneResult:
    """Without the `shared` null's sums for its window, it runs permutations of its own."""
    result, tested = permute_target(target, cohort, window, settings, shared)
    if tested is None:
        return result
    variants = tested.variants
    scans = [WindowScan(m, variants, own) for m, own in zip(tested.members, tested.mobs_factors, strict=True)]
    scan = scans[tested.members.index(tested.model)]
    lead = choose_lead(target, tested, scan)
    result = replace(result, row=described(result.row, target, tested, scan, lead))

    # The study's level for genes is not known yet, but it can't exceed the FDR.
    loosest = 0.0
    may_be_egene = tested.p_gene <= settings.fdr * ROUNDING
    result = replace(result, locus=analyse_locus(target, tested, may_be_egene))
    if may_be_egene:
        samples, rank = tested.response.null.basis.shape
        shapes = smallest_p_shapes(tested.peaks, samples - rank)
        result = replace(result, shapes=shapes)
        loosest = nominal_threshold(shapes, settings.fdr) * ROUNDING if significant else 0.0
    if not (loosest or variant_output):
        return result
    sites, candidates, blocks = b"\n".join([*tested.window.sites, b""]), [], []
    is_lead = np.arange(len(variants.patterns)) == variants.index[lead]  # its row must be the gene table's
    for own in scans:
        if loosest and (wanted := own.linear()[2] <= loosest).any():
            candidates.append(ResultFormat().body(sites, [own.rows(wanted, is_lead)]))
        if variant_output:
            blocks.append(_variant_block(sites, own.rows(np.ones_like(is_lead), is_lead), variant_output))
    contig = tested.window.contig if variant_output else None
    return replace(result, candidates=b"".join(candidates), contig=contig, variants=b"".join(blocks))

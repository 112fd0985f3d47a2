"""One gene is tested against its window here, and gets its lead variant and everything that is written."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mobs_cli.analyses.cis.gene_model import LINEAR, MOBS
from mobs_cli.analyses.cis.job import GeneSettings, VariantOutput
from mobs_cli.analyses.cis.locus.gene import GeneLocus
from mobs_cli.analyses.cis.permutations import PermutedWindow
from mobs_cli.analyses.cis.sample_check import packed_lead
from mobs_cli.analyses.cis.tested import TestedGene, permutation_test
from mobs_cli.analyses.cis.window_scan import WindowScan
from mobs_cli.engine.baseline.fit import HIGHEST_SKEWNESS, HIGHEST_TIED_SHARE
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.distributions import lead_distributions
from mobs_cli.engine.pair_columns import row_of
from mobs_cli.engine.response import Response
from mobs_cli.engine.study_analysis import TIED
from mobs_cli.engine.targets import Target
from mobs_cli.io.results.columns import LEAD_STATISTICS
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.pairs import Rows, pair_lines
from mobs_cli.io.results.table import ResultTable, Row, site_cells
from mobs_cli.stats.association.gene_p import nominal_threshold
from mobs_cli.stats.association.kind import group_moments
from mobs_cli.stats.null.adjust import skewness

ROUNDING = 1 + 1e-4
"""The final choice of eGenes and pairs is by their six written digits, so candidates get this margin."""


@dataclass(frozen=True)
class GeneResult:
    row: Row
    """It lacks what depends on the other genes, such as its q-values."""
    warnings: list[str] = field(default_factory=list)
    """Each is worded to follow a list of genes."""
    message: str | None = None
    """It says why the expression could not be used."""
    shapes: tuple[float, float] | None = None
    """These are its `smallest_p_shapes`, if it may prove an eGene."""
    candidates: bytes = b""
    """These are the lines of the pairs that may prove significant."""
    contig: str | None = None
    variants: bytes = b""
    """It is the gene's encoded block of the per-variant file."""
    locus: str = ""
    """It says what --independent and --interaction found."""
    lead: str = ""
    """It is its `packed_lead`, if it may prove an eGene."""


def _warnings(response: Response, complete: bool) -> list[str]:
    found = {
        "some values are missing, and the other samples are used (see N)": not complete,
        "the expression is heavily skewed, which costs power and can lower P_NULL: consider --transform "
        "rank-normal": not response.counts and abs(skewness(response.y)) > HIGHEST_SKEWNESS,
        TIED: response.tied_share > HIGHEST_TIED_SHARE,
    }
    return [text for text, applies in found.items() if applies] + response.warnings


def permute_target(
    target: Target,
    cohort: Cohort,
    window: GenotypeBlock | None,
    settings: GeneSettings,
    shared: PermutedWindow | None = None,
) -> tuple[GeneResult, TestedGene | None]:
    """Give the start of its result, and its test unless it is skipped. Samples are the cohort's."""
    present = ~np.isnan(target.phenotypes[0].values)
    row = {"GENE": target.id, "N": int(present.sum())}
    row |= {"GROUP_SIZE": len(target.phenotypes)} if target.grouped else {}
    if target.chrom is None:
        return GeneResult(row | {"SKIPPED": "no_position"}), None
    row |= {"CHROM": target.chrom, "ANCHOR": target.first}

    members, present, failures = target.responses(
        cohort, settings.family, settings.transform, settings.fit.seed
    )
    if not members:
        return GeneResult(row | {"SKIPPED": failures[0].reason}, message=str(failures[0])), None
    row |= {"N": int(present.sum())} | ({"GROUP_SIZE": len(members)} if target.grouped else {})

    if window is None:
        return GeneResult(row | {"VARIANTS": 0, "SKIPPED": "no_variants"}), None
    window = window.of_samples(present)
    variants = window.variants(settings.filters)
    if not len(variants.patterns):
        return GeneResult(row | {"VARIANTS": 0, "SKIPPED": "variants_filtered"}), None
    warnings = [text for _, response in members for text in _warnings(response, bool(present.all()))]
    if len(members) < len(target.phenotypes):
        warnings.append(
            "some members can't be used, being constant for example, and are left out (see GROUP_SIZE)"
        )
    tested = permutation_test(target, members, window, variants, settings, shared)
    return GeneResult(row, list(dict.fromkeys(warnings))), tested


def _variant_block(
    table: ResultTable, sites: bytes, scan: WindowScan, rows: Rows, wanted: VariantOutput
) -> bytes:
    limits = ((rows.probabilities[0], wanted.max_p_null), (rows.linear[2], wanted.max_p_linear))
    if met := [(values <= limit) | (limit == 1) for values, limit in limits if limit is not None]:
        rows = rows.keep(np.logical_or.reduce(met))
    return table.encode(pair_lines(table, sites, [scan.with_statistics(rows)]))


def analyse_target(
    target: Target,
    cohort: Cohort,
    window: GenotypeBlock | None,
    settings: GeneSettings,
    shared: PermutedWindow | None = None,
    variant_output: VariantOutput | None = None,
    tables: Mapping[str, ResultTable] = {},
) -> GeneResult:
    """Test one target, and write its lines of the run's `tables`.

    Without the `shared` null's sums for its window, it runs permutations of its own.
    """
    result, tested = permute_target(target, cohort, window, settings, shared)
    if tested is None:
        return result
    variants = tested.variants
    # The study's level for genes is not known yet, but it can't exceed the FDR.
    may_be_egene = tested.p_gene <= settings.fdr * ROUNDING
    if settings.locus:
        found, warnings = (locus := GeneLocus(target, tested)).analyse(cohort, may_be_egene)
        result = replace(result, locus=found.to_json(), warnings=result.warnings + warnings)
    scans = [
        WindowScan(
            model, variants, factors, partial(locus.kinds, member) if settings.locus.independent else None
        )
        for member, (model, factors) in enumerate(zip(tested.members, tested.mobs_factors, strict=True))
    ]
    scan = scans[tested.members.index(tested.model)]
    lead = choose_lead(target, tested, scan)
    result = replace(result, row=result.row | lead_cells(target, tested, scan, lead))

    loosest, pairs = 0.0, tables.get("significant") or tables.get("candidates")
    if may_be_egene:
        shapes = tested.smallest_p_shapes()
        row = result.row | lead_distributions(result.row, tested.response.ranked(), tested.window.calls[lead])
        result = replace(result, row=row, shapes=shapes, lead=packed_lead(target, tested, lead))
        loosest = nominal_threshold(shapes, settings.fdr) * ROUNDING if pairs else 0.0
    if not (loosest or variant_output):
        return result
    sites, candidates, blocks = tested.window.site_lines(), [], []
    is_lead = np.arange(len(variants.patterns)) == variants.index[lead]  # its row must be the gene table's
    for member in scans:
        if pairs and loosest and (wanted := member.linear()[2] <= loosest).any():
            candidates.append(
                pair_lines(pairs, sites, [member.with_statistics(member.rows(wanted, is_lead))])
            )
        if variant_output:
            rows = member.rows(np.ones_like(is_lead), is_lead)
            blocks.append(_variant_block(tables["variants"], sites, member, rows, variant_output))
    contig = tested.window.contig if variant_output else None
    return replace(result, candidates=b"".join(candidates), contig=contig, variants=b"".join(blocks))


SHORTLIST = 32
"""The lead is sought among this many patterns, the best by the test's approximate factors."""
MIXED_MODEL_WORK = 10**10
"""A variant's mixed model costs samples x samples. With 1,000 samples this lengthens the list to 10,000
patterns, and with 10,000 samples to 100."""


def choose_lead(target: Target, tested: TestedGene, scan: WindowScan) -> int:
    """Find the window's row with the most evidence in the strongest test, and of equals the nearest."""
    index, patterns, response = tested.variants.index, tested.variants.patterns, tested.response
    used = np.flatnonzero(index >= 0)
    prior = np.zeros(len(patterns))
    np.maximum.at(prior, index[used], tested.weights[used])
    evidence = tested.factors / np.log(10)
    if tested.strongest in (LINEAR, MOBS):
        listed, ranking = (
            np.zeros(len(patterns), bool),
            np.argsort(-evidence - np.log10(prior), kind="stable"),
        )
        listed[ranking[:SHORTLIST]] = True
        if tested.strongest == MOBS:
            exact = scan.rows(listed, listed).log10_bf
        else:
            # P_LINEAR can rank variants otherwise if it has its own samples, response or weights.
            if response.cohort.kinship:
                listed[ranking[: MIXED_MODEL_WORK // patterns.samples**2]] = True
            elif response.counts or (response.linear is not None and not response.null.ranked):
                listed[:] = True
            else:
                listed |= patterns.counts.sum(axis=1) < patterns.samples
            exact = _linear_evidence(*scan.linear(listed))
        evidence = np.full(len(patterns), -np.inf)
        evidence[listed] = exact
    score = np.round(evidence[index[used]] + np.log10(tested.weights[used]), 6)
    return int(used[np.lexsort((target.distances(tested.window.positions[used]), -score))[0]])


def _linear_evidence(beta: np.ndarray, error: np.ndarray, p_linear: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        past_underflow = np.where(p_linear <= SMALLEST, np.minimum(np.abs(beta / error), 1e9), 0)
    return np.nan_to_num(past_underflow - np.log10(np.maximum(p_linear, SMALLEST)), nan=-1e9)


def lead_cells(target: Target, tested: TestedGene, scan: WindowScan, lead: int) -> Row:
    """Give a tested gene's p-values, and the cells that describe its lead."""
    gene, response, window, variants = tested.gene, tested.response, tested.window, tested.variants
    pattern = np.arange(len(variants.patterns)) == variants.index[lead]
    pair = scan.rows(pattern, pattern).columns() | scan.cells(pattern, ("KIND", "AF", *LEAD_STATISTICS))
    position, calls = int(window.positions[lead]), window.calls[lead]
    anchor = target.first if gene.anchor is None else gene.anchor
    # Counts are shown per unit of depth.
    shown = (
        np.asarray(response.linear_response())
        if response.counts
        else response.centre + response.scale * response.y
    )
    means, sds = group_moments(shown, calls)
    return (
        row_of(pair, 0)
        | site_cells(window.sites[lead])
        | {f"MEAN{level}": mean for level, mean in enumerate(means)}
        | {f"SD{level}": sd for level, sd in enumerate(sds)}
        | {
            "CHROM": target.chrom,
            "ANCHOR": anchor,
            "VARIANTS": int(variants.repeats.sum()),
            "P_GENE_MOBS": tested.p_mobs,
            "P_GENE_LINEAR": tested.p_linear,
            "P_GENE": tested.p_gene,
            "KAPPA0": float(scan.kappa[0]),
            "DISTANCE": anchor - position if gene.strand == "-" else position - anchor,
            "PHENOTYPE": gene.id if target.grouped else None,
        }
    )

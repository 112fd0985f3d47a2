"""A gene's row: its p-values, and the choice and description of its lead variant."""

from dataclasses import replace

import numpy as np

from mobs_cli.analyses.cis.gene_model import LINEAR, MOBS
from mobs_cli.analyses.cis.targets import Target
from mobs_cli.analyses.cis.tested import TestedGene
from mobs_cli.analyses.cis.window_scan import WindowScan
from mobs_cli.io.results.genes import GeneRow
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.stats.association.kind import group_moments, kind_of_change
from mobs_cli.stats.bayes_factors.weighted import expected_genotypes

SHORTLIST = 32
"""The lead is sought among this many patterns, the best by the test's approximate factors."""


def choose_lead(target: Target, tested: TestedGene, scan: WindowScan) -> int:
    """The window's row with the most evidence in the strongest test, and of equals the nearest."""
    index, patterns, response = tested.variants.index, tested.variants.patterns, tested.response
    used = np.flatnonzero(index >= 0)
    prior = np.zeros(len(patterns))
    np.maximum.at(prior, index[used], tested.weights[used])
    evidence = tested.factors / np.log(10)
    if tested.strongest in (LINEAR, MOBS):
        listed = np.zeros(len(patterns), bool)
        listed[np.argsort(-evidence - np.log10(prior), kind="stable")[:SHORTLIST]] = True
        if tested.strongest == MOBS:
            exact = scan.rows(listed, listed).log10_bf
        else:
            # P_LINEAR can rank variants otherwise if it has its own samples, response or weights.
            listed |= patterns.counts.sum(axis=1) < patterns.samples
            listed |= response.linear is not None or response.counts or response.cohort.kinship is not None
            exact = _linear_evidence(*scan.linear(listed))
        evidence = np.full(len(patterns), -np.inf)
        evidence[listed] = exact
    score = np.round(evidence[index[used]] + np.log10(tested.weights[used]), 6)
    return int(used[np.lexsort((target.distances(tested.window.positions[used]), -score))[0]])


def _linear_evidence(beta: np.ndarray, error: np.ndarray, p_linear: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        past_underflow = np.where(p_linear <= SMALLEST, np.minimum(np.abs(beta / error), 1e9), 0)
    return np.nan_to_num(past_underflow - np.log10(np.maximum(p_linear, SMALLEST)), nan=-1e9)


def described(row: GeneRow, target: Target, tested: TestedGene, scan: WindowScan, lead: int) -> GeneRow:
    gene, response, window, variants = tested.gene, tested.response, tested.window, tested.variants
    pattern = np.arange(len(variants.patterns)) == variants.index[lead]
    n0, n1, n2, p_null, _, _, _, log10_bf, _, beta, se, p_linear = (
        column.item() for column in scan.rows(pattern, pattern).columns()
    )
    _, _, name, ref, alt = window.sites[lead].decode(errors="replace").split("\t")
    position, calls = int(window.positions[lead]), window.calls[lead]
    anchor = target.first if gene.anchor is None else gene.anchor
    # Counts are shown per unit of depth. Their kind is judged on normal scores, as spread follows the mean.
    shown = (
        np.asarray(response.linear_response())
        if response.counts
        else response.centre + response.scale * response.y
    )
    means, sds = group_moments(shown, calls)
    return replace(
        row,
        anchor=anchor,
        variants=int(variants.repeats.sum()),
        id=name,
        pos=position,
        ref=ref,
        alt=alt,
        n0=n0,
        n1=n1,
        n2=n2,
        p_null=p_null,
        log10_bf=log10_bf,
        beta=beta,
        se=se,
        p_linear=p_linear,
        p_gene_mobs=tested.p_mobs,
        p_gene_linear=tested.p_linear,
        p_gene=tested.p_gene,
        mean0=means[0],
        mean1=means[1],
        mean2=means[2],
        sd0=sds[0],
        sd1=sds[1],
        sd2=sds[2],
        kind=kind_of_change(response.ranked(), calls, p_linear),
        kappa0=float(scan.kappa[0]),
        af=float(np.nanmean(expected_genotypes(variants.patterns.take(pattern))[0], dtype=np.float64)) / 2,
        distance=anchor - position if gene.strand == "-" else position - anchor,
        phenotype=gene.id if target.grouped else row.phenotype,
    )

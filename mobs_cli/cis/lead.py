"""A gene's row: its p-values, and the choice and description of its lead variant."""

from dataclasses import replace

import numpy as np

from mobs_cli.cis.gene_model import LINEAR, MOBS, WindowScan
from mobs_cli.cis.targets import Target
from mobs_cli.cis.tested import TestedGene
from mobs_cli.formats.results.genes import GeneRow
from mobs_cli.formats.results.numbers import SMALLEST
from mobs_cli.model.association.kind import group_moments, kind_of_change
from mobs_cli.model.bayes_factors.weighted import expected_genotypes


def _lead(target: Target, tested: TestedGene, scan: WindowScan) -> int:
    """The window's row with the most evidence in the strongest test, and of equals the nearest."""
    beta, error, p_linear = scan.linear
    if tested.strongest == LINEAR and not np.isnan(p_linear).all():
        with np.errstate(divide="ignore", invalid="ignore"):
            past_underflow = np.where(p_linear <= SMALLEST, np.abs(beta / error), 0)
        evidence = np.nan_to_num(past_underflow - np.log10(np.maximum(p_linear, SMALLEST)), nan=-1e9)
    elif tested.strongest in (LINEAR, MOBS):
        evidence = scan.rows(np.ones(len(beta), bool)).log10_bf
    else:
        evidence = tested.factors / np.log(10)
    used = np.flatnonzero(tested.variants.index >= 0)
    score = np.round(evidence[tested.variants.index[used]] + np.log10(tested.weights[used]), 6)
    return int(used[np.lexsort((target.distances(tested.window.positions[used]), -score))[0]])


def described(row: GeneRow, target: Target, tested: TestedGene, scan: WindowScan) -> GeneRow:
    gene, response, window, variants = tested.gene, tested.response, tested.window, tested.variants
    lead = _lead(target, tested, scan)
    pattern = np.arange(len(variants.patterns)) == variants.index[lead]
    n0, n1, n2, p_null, _, _, _, log10_bf, _, beta, se, p_linear = (
        column.item() for column in scan.rows(pattern).columns()
    )
    _, _, name, ref, alt = window.sites[lead].decode(errors="replace").split("\t")
    position, calls = int(window.positions[lead]), window.calls[lead]
    anchor = target.first if gene.anchor is None else gene.anchor
    # Counts are shown per unit of depth. Their kind is judged where depth no longer changes the spread.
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
        kind=kind_of_change(response.exchangeable(), calls, p_linear),
        kappa0=float(scan.prior.kappa[0]),
        af=float(np.nanmean(expected_genotypes(variants.patterns.take(pattern))[0], dtype=np.float64)) / 2,
        distance=anchor - position if gene.strand == "-" else position - anchor,
        phenotype=gene.id if target.grouped else row.phenotype,
    )

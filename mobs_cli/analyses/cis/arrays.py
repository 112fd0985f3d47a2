"""`mobs_cli.cis`: a whole study on DataFrames. It is the shell's run, with other inputs and outputs."""

import csv
import json
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mobs_cli.analyses.cis import defaults
from mobs_cli.analyses.cis.census import panel_genes
from mobs_cli.analyses.cis.frames import FrameSource, frame_genes, labels
from mobs_cli.analyses.cis.job import CisJob, GeneSettings, VariantOutput
from mobs_cli.analyses.cis.locus.files import SUFFIXES
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.analyses.cis.report import SIGNIFICANT, variants_path
from mobs_cli.analyses.cis.run import run_cis
from mobs_cli.analyses.cis.study import Study, with_interaction_column
from mobs_cli.analyses.cis.targets import choose_targets
from mobs_cli.engine.arrays import array_cohort, axis_names
from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import CohortFiles, pcs_transform, report_redundant, with_expression_pcs
from mobs_cli.engine.genotypes import GenotypeInput, shared_samples
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.contigs import contig_matcher
from mobs_cli.io.results.genes import SUFFIX
from mobs_cli.io.results.summary import summary_path
from mobs_cli.io.tables.genes import Gene
from mobs_cli.keywords import check_keywords
from mobs_cli.stats.settings import DEFAULT_SEED, Filters, Hyperparameters, Schedule, checked_kappa

TEXT_COLUMNS = (
    *("GENE", "CHROM", "ID", "REF", "ALT", "KIND", "SKIPPED", "PHENOTYPE", "COVARIATE"),
    *("SHAPE_ID", "SHAPE_KIND", "SHAPE_PHENOTYPE"),
)
OTHER_TABLES = {"significant": SIGNIFICANT, "variants": variants_path("", "tsv")} | {
    name: SUFFIXES[name] for name in ("signals", "sets", "interactions")
}


class GeneTable(pd.DataFrame):
    """The gene table, indexed by gene. The run's other tables are attributes, and None unless asked for."""

    _metadata = [*OTHER_TABLES, "summary"]  # noqa: RUF012 (pandas' way to declare them)


def _read(path: str) -> pd.DataFrame:
    options: dict[str, Any] = {"sep": "\t", "quoting": csv.QUOTE_NONE}
    names = [name.removeprefix("#") for name in pd.read_csv(path, nrows=0, **options).columns]
    # An ID such as 007 or NA stays as it is.
    texts = {name: str for name in names if name in TEXT_COLUMNS}
    missing = {name: ["nan"] for name in names if name not in texts}
    return pd.read_csv(
        path, header=0, names=names, dtype=texts, keep_default_na=False, na_values=missing, **options
    )


def _check_whole(**numbers: tuple[Any, int, int]) -> None:
    for name, (value, lowest, highest) in numbers.items():
        if not (isinstance(value, int | np.integer) and lowest <= value <= highest):
            raise MobsError(f"{name} is {value!r}: give a whole number from {lowest:,} to {highest:,}")


def _study(
    job: CisJob, genes: list[Gene], groups: Mapping[str, str] | None, given: Cohort, source: FrameSource
) -> Study:
    """The genes' values are those of the `given` samples."""
    if count := job.cohort.expression_pcs:
        values = (gene.values for gene in genes)
        given = with_expression_pcs(given, values, count, job.cohort.pcs_transform, job.expression)
    cohort = given.without_redundant_covariates()
    report_redundant(given, cohort)
    source.select(cohort.samples)
    targets = choose_targets(genes, job.gene, job.expression, groups)
    key = contig_matcher(source.contigs, {gene.chrom for gene in genes if gene.chrom})
    job = with_interaction_column(job, given, cohort)
    return Study(job, targets, [], targets, panel_genes(targets), cohort, source, key)


def cis(
    expression: pd.DataFrame,
    genotypes: pd.DataFrame,
    positions: pd.DataFrame,
    variants: pd.DataFrame,
    *,
    covariates: ArrayLike | None = None,
    transform: str = "none",
    family: str = "gaussian",
    size_factors: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    kinship: ArrayLike | None = None,
    expression_pcs: int = 0,
    genes: Sequence[str] = (),
    groups: Mapping[str, str] | pd.Series | None = None,
    window: int = defaults.WINDOW,
    permutations: int = defaults.PERMUTATIONS,
    distance_scale: int | None = None,
    fdr: float = defaults.FDR,
    significant: bool = False,
    write_variants: bool = False,
    independent: bool = False,
    interaction: str | None = None,
    soft_calls: bool = False,
    kappa: Sequence[float] | None = None,
    exact: bool = False,
    max_missing: float = Filters.max_missing,
    min_maf: float = Filters.min_maf,
    min_mac: int = Filters.min_mac,
    seed: int = DEFAULT_SEED,
    threads: int = 1,
    **settings: Any,
) -> GeneTable:
    """Test each gene against the variants near it, with the same results as `mobs cis`.

    `expression` is genes x samples. `genotypes` is variants x samples, and counts ALT alleles, with a
    negative number or NaN for no call; with `soft_calls` it holds dosages. Samples are matched by name.
    `positions` is indexed by gene, and has the columns chrom and pos, or chrom, start, end and strand.
    `variants` is indexed like `genotypes`, and has chrom and pos, and perhaps ref and alt. Positions count
    from 1, and neither table need be sorted. `groups` gives each phenotype's group.

    `covariates`, `size_factors`, `strata`, `kinship` and `settings` are as in `fit_baseline`, and the other
    keywords are the flags of `mobs cis`.

    The result is the gene table, indexed by gene. Its attributes `significant`, `variants`, `signals`, `sets`
    and `interactions` hold the other tables that were asked for, and `summary` holds the run's summary.
    """
    check_keywords(cis, settings, [f.name for kind in (Hyperparameters, Schedule) for f in fields(kind)])
    _check_whole(
        window=(window, 0, defaults.LONGEST),
        permutations=(permutations, defaults.FEWEST_PERMUTATIONS, defaults.MOST_PERMUTATIONS),
        distance_scale=(1 if distance_scale is None else distance_scale, 1, defaults.LONGEST),
        expression_pcs=(expression_pcs, 0, 10_000),
        seed=(seed, 0, 2**63 - 1),
        threads=(threads, 1, 4096),
    )
    if not 0 < fdr < 1:
        raise MobsError(f"fdr is {fdr}: give a share between 0 and 1")
    sampler = {f.name: settings.pop(f.name) for f in fields(Schedule) if f.name in settings}
    schedule, hyper = replace(defaults.SCHEDULE, **sampler), Hyperparameters(**settings)
    gene_settings = GeneSettings(
        FitSettings(hyper, schedule, int(seed), "components" not in settings),
        int(window),
        int(permutations),
        distance_scale and int(distance_scale),
        Filters(max_missing, min_maf, min_mac),
        family,
        transform,
        exact,
        None if kappa is None else checked_kappa(kappa),
        fdr,
        LocusSettings(independent, interaction),
    )
    gene_settings.check(soft_calls)

    samples, source = (
        labels("expression", expression, "columns"),
        FrameSource(genotypes, variants, soft_calls),
    )
    named = axis_names(expression.columns) is not None
    cohort, places = array_cohort(samples, named, covariates, size_factors, strata, kinship)
    shared = shared_samples(cohort.samples, "expression", source.samples, "genotypes")
    rows = np.flatnonzero(np.isin(cohort.samples, shared))
    found = [replace(gene, values=gene.values[places[rows]]) for gene in frame_genes(expression, positions)]
    group_of = None if groups is None else {str(k): str(v) for k, v in groups.items() if not pd.isna(v)}

    with tempfile.TemporaryDirectory() as folder:
        job = CisJob(
            "expression",
            GenotypeInput(("genotypes",), soft_calls=soft_calls),
            prefix := f"{folder}/study",
            gene_settings,
            CohortFiles(expression_pcs=expression_pcs, pcs_transform=pcs_transform(family, transform)),
            gene=(genes,) if isinstance(genes, str) else tuple(map(str, genes)),
            variant_output=VariantOutput() if write_variants else None,
            threads=threads,
            groups=None if groups is None else "groups",
            significant=significant,
        )
        run_cis(job, lambda job: nullcontext(_study(job, found, group_of, cohort.take(rows), source)))
        table = GeneTable(_read(prefix + SUFFIX).set_index("GENE"))
        for name, end in OTHER_TABLES.items():
            setattr(table, name, _read(prefix + end) if Path(prefix + end).exists() else None)
        summary = json.loads(Path(summary_path(prefix)).read_bytes())
    table.summary = {key: value for key, value in summary.items() if key not in ("command", "files")}
    return table

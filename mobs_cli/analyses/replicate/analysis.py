"""Tests each discovered pair for the kind of effect that was found, and pools the two cohorts' estimates."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import stdtr

from mobs_cli.analyses.cis.job import FAMILIES_TESTED
from mobs_cli.analyses.cis.locus.gene import SAME_VARIANT
from mobs_cli.analyses.replicate.matching import (
    Discoveries,
    Match,
    match_genes,
    match_variants,
    read_discoveries,
)
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.response import Response, UnusableResponse, prepare_response
from mobs_cli.engine.study import Study, StudyJob, open_study
from mobs_cli.engine.study_analysis import grouped_warnings, input_digests, shared_settings
from mobs_cli.errors import MobsError
from mobs_cli.flags import Flags, from_flags
from mobs_cli.io.results.columns import REPLICATION
from mobs_cli.io.results.numbers import SMALLEST
from mobs_cli.io.results.summary import heading, summary_path
from mobs_cli.io.results.table import Row, site_cells
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.genes import Gene
from mobs_cli.io.tables.pairs import KINDS, Pair
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.runtime.output import STDOUT
from mobs_cli.runtime.workers import ordered_map
from mobs_cli.stats.association.pair_inputs import Traits
from mobs_cli.stats.association.pair_statistics import PairStatistics
from mobs_cli.stats.bayes_factors.patterns import Patterns
from mobs_cli.stats.finemap.conditional import Whitening, genotype_codes, joint_slopes
from mobs_cli.stats.meta_analysis import fixed_effect, pi1
from mobs_cli.stats.settings import DEFAULT_SEED, Filters

log = logging.getLogger(__name__)

P_VALUES = {"mean": "P_SLOPE", "dominance": "P_MEAN_CHANGE", "variance": "P_VAR", "shape": "P_SHAPE_CHANGE"}
"""Each test's p-value is in this column."""
BEYOND_THE_SLOPE = ("P_MEAN_CHANGE", "BETA_VAR", "SE_VAR", "P_VAR", "P_SHAPE_CHANGE")
MEASURED = ("AF", "SLOPE", "SLOPE_SE", "P_SLOPE", *BEYOND_THE_SLOPE)
POOLED = {
    "mean": ("SLOPE", "SLOPE_SE", "SLOPE_META", "SE_META", "P_META", "P_HET"),
    "variance": ("BETA_VAR", "SE_VAR", "BETA_VAR_META", "SE_VAR_META", "P_VAR_META", "P_VAR_HET"),
}
"""For each kind that has a size, these name the estimate, its error and the `MetaAnalysis`."""
CURES = {
    "no_variant": "check that the genotypes have the study's genome build, or its variants' IDs",
    "other_alleles": "check that the genotypes have the study's genome build and strand",
}


@dataclass(frozen=True)
class ReplicateSettings:
    """Holds all that a pair's result depends on, besides its data."""

    family: str = "gaussian"
    transform: str = "none"
    seed: int = DEFAULT_SEED
    filters: Filters = field(default_factory=Filters)


@dataclass(frozen=True, kw_only=True)
class ReplicateJob(StudyJob):
    """Names the second cohort's inputs, and holds the pairs to test in it."""

    discoveries: Discoveries
    settings: ReplicateSettings

    cohort_by_chosen_genes = False  # as a pair's result must not depend on which others are tested

    @classmethod
    def of(cls, flags: Flags, **given: Any) -> Self:
        """Read the study's pairs. A family or transform that is None becomes the study's."""
        found = read_discoveries(flags["study"], flags.get("pairs"), from_flags(TableOptions, flags))
        family = flags.get("family") or found.run.get("family", "gaussian")
        if family not in FAMILIES_TESTED:
            raise MobsError(f"--family {family}: `replicate` takes one of {', '.join(FAMILIES_TESTED)}")
        if family != "gaussian" and found.which == "signals":
            raise MobsError(f"--family {family}: signals have no model of counts: give --pairs leads")
        inherited = found.run.get("transform", "none") if family == "gaussian" else "none"
        scale = {"family": family, "transform": flags.get("transform") or inherited}
        return super().of({**flags, **scale}, discoveries=found, **given)

    def files(self) -> list[str | None]:
        return [*super().files(), *self.discoveries.files]

    def without_positions(self, of_genes: bool) -> None:
        return None

    def asked_genes(self, genes: Sequence[Gene]) -> list[str]:
        names = list(dict.fromkeys(pair.phenotype for pair in self.discoveries.pairs))
        if not (matches := match_genes(names, genes)):
            raise MobsError(
                f"{self.name('expression')}: it has none of the genes of {self.discoveries.name} (it has "
                f"{some([gene.id for gene in genes])}; the study has {some(names)}): use the same kind of ID"
            )
        return list(dict.fromkeys(matches.values()))


def _tests(pair: Pair) -> list[str]:
    """Name the test for each kind of effect that was found, the surest first."""
    kinds = ["mean"] if pair.kind == "none" else pair.kind.split("+")
    return ["dominance" if kind == "mean" and pair.dominant else kind for kind in kinds]


def _measure(traits: Traits, patterns: Patterns, names: Sequence[str]) -> list[Row]:
    columns = [column.tolist() for column in PairStatistics(traits).of(patterns, names).values()]
    return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _given_other_signals(
    response: Response, patterns: Patterns, lead: int, signals: Sequence[tuple[int, bool]]
) -> Row:
    """Estimate a signal beside the gene's mean `signals`, which are each a pattern and its dominance.

    The study estimated it in this way, and alone a second signal may show little, or even the other sign.
    """
    codes, traits = genotype_codes(patterns).astype(np.float64), response.traits
    others = [
        codes[: 1 + dominant, other]
        for other, dominant in signals
        if np.corrcoef(codes[0, lead], codes[0, other])[0, 1] ** 2 < SAME_VARIANT
    ]
    if not others:
        return {"GIVEN": 0}
    rows, covariates = np.vstack([codes[:1, lead], *others]), response.null.residualiser
    whitening = Whitening(response.cohort.kinship, response.adjustments["heritability"])
    slope, error, _ = joint_slopes(rows, np.asarray(traits.measured)[0], covariates, whitening)[:, 0].tolist()
    p = 2 * float(stdtr(covariates.freedom - len(rows), -abs(slope / error))) if error else math.nan
    # The adjusted values are whitened already.
    rows, y = covariates.residuals(whitening.rows(rows)), traits.standardised
    rest = y - joint_slopes(rows, y[0], covariates, Whitening())[0, 1:] @ rows[1:]
    (cells,) = _measure(Traits(rest), patterns.take(np.array([lead])), BEYOND_THE_SLOPE)
    return cells | {"SLOPE": slope, "SLOPE_SE": error, "P_SLOPE": p, "GIVEN": len(others)}


def _test_gene(
    study: Study, gene: Gene, pairs: Sequence[Pair], block: GenotypeBlock
) -> tuple[list[Row], list[str]]:
    """Test a gene against its pairs' variants, which are the rows of `block`. Also give its warnings."""
    settings, block = study.job.settings, block.of_samples(~np.isnan(gene.values))
    try:
        response = prepare_response(
            gene.id, gene.values, study.cohort, settings.family, settings.transform, settings.seed
        )
    except UnusableResponse as error:
        return [{"SKIPPED": error.reason}] * len(pairs), []
    variants = block.variants(settings.filters)
    patterns, index = variants.patterns, variants.index.tolist()
    found = [cells | {"N": len(response.y)} for cells in _measure(response.traits, patterns, MEASURED)]
    if study.job.discoveries.which == "signals":
        means = [(at, p.dominant) for at, p in zip(index, pairs, strict=True) if at >= 0 and "mean" in p.kind]
        for lead, cells in enumerate(found):
            cells.update(_given_other_signals(response, patterns, lead, means))

    def filtered(row: int) -> Row:
        return {"SKIPPED": next(iter(block.take(slice(row, row + 1)).variants(settings.filters).skipped))}

    return [found[at] if at >= 0 else filtered(row) for row, at in enumerate(index)], response.warnings


def _row(pair: Pair, match: Match, site: Row, measured: Row) -> Row:
    """Give a pair's row, whose estimates count the study's ALT. `site` fills in what the pair lacks."""
    if match.swapped and site:
        site = site | {"REF": site["ALT"], "ALT": site["REF"]}
    stated: Row = {"CHROM": pair.chrom, "POS": pair.position, "ID": pair.id, "REF": pair.ref, "ALT": pair.alt}
    row = site | {name: cell for name, cell in stated.items() if cell is not None} | measured
    row |= {"GENE": pair.gene, "KIND": pair.kind, "TEST": _tests(pair)[0]}
    row |= {"SLOPE_DISCOVERY": pair.slope, "BETA_VAR_DISCOVERY": pair.beta_var}
    row |= {"PHENOTYPE": pair.phenotype} if pair.phenotype != pair.gene else {}
    if "SKIPPED" in measured:
        return row
    row |= {name: float(np.maximum(row[name], SMALLEST)) for name in P_VALUES.values()}
    row["ALLELES"] = {None: "unknown", False: "same", True: "swapped"}[match.swapped]
    if match.swapped:
        row |= {"SLOPE": -row["SLOPE"], "BETA_VAR": -row["BETA_VAR"], "AF": 1 - row["AF"]}
    row["P_REPLICATION"] = row[P_VALUES[row["TEST"]]]
    return row | ({"SKIPPED": "no_estimate"} if math.isnan(row["P_REPLICATION"]) else {})


def _test_pairs(study: Study, pairs: Sequence[Pair]) -> list[Row]:
    """Give every pair its row, with the estimates in this cohort or the reason why it has none."""
    genes = {target.id: target.phenotypes[0] for target in study.targets}
    ids = match_genes({pair.phenotype for pair in pairs}, list(genes.values()))
    block, matches = match_variants(study, pairs)
    measured: list[Row] = [{"SKIPPED": match.skipped or "no_gene"} for match in matches]
    by_gene, gene_warnings = defaultdict(list), defaultdict(list)
    for place, (pair, match) in enumerate(zip(pairs, matches, strict=True)):
        if match.row >= 0 and pair.phenotype in ids:
            by_gene[ids[pair.phenotype]].append(place)

    def test(gene: str) -> tuple[list[Row], list[str]]:
        assert block
        variants = block.take(np.array([matches[place].row for place in by_gene[gene]]))
        return _test_gene(study, genes[gene], [pairs[place] for place in by_gene[gene]], variants)

    with ordered_map(test, list(by_gene), study.job.threads) as results:
        for (gene, places), (found, warnings) in zip(by_gene.items(), results, strict=True):
            for place, cells in zip(places, found, strict=True):
                measured[place] = cells
            for text in warnings:
                gene_warnings[text].append(gene)
    for line in grouped_warnings(gene_warnings, study.cohort.covariate_names):
        log.warning(line)
    sites = (site_cells(block.sites[match.row]) if block and match.row >= 0 else {} for match in matches)
    return list(map(_row, pairs, matches, sites, measured))


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row.get(name, math.nan) for row in rows], float)


def _pool(pairs: Sequence[Pair], rows: Sequence[Row]) -> None:
    """Add the meta-analyses of the slope and of the change in variance to the rows."""
    stated = np.array([[(p.slope, p.slope_se), (p.beta_var, p.se_var)] for p in pairs]).transpose(1, 2, 0)
    for (estimate, error, *pooled), (first, first_error) in zip(POOLED.values(), stated, strict=True):
        result = fixed_effect(
            np.stack([first, _column(rows, estimate)]), np.stack([first_error, _column(rows, error)])
        )
        columns = (*result[:2], *np.maximum(result[2:], SMALLEST))
        for row, cells in zip(rows, np.transpose(columns).tolist(), strict=True):
            row.update(zip(pooled, cells, strict=True))


def _by_kind(pairs: Sequence[Pair], rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """Sum up how each kind of effect replicates, and log it. A pair counts under each of its kinds."""
    entries = {}
    for kind in KINDS:
        tests = [
            next((t for t in _tests(pair) if t.replace("dominance", "mean") == kind), "") for pair in pairs
        ]
        p = np.array(
            [row.get(P_VALUES.get(test, ""), math.nan) for row, test in zip(rows, tests, strict=True)]
        )
        if not (tested := ~np.isnan(p)).any():
            continue
        entry = {
            "pairs": int(tested.sum()),
            "pi1": round(pi1(p[tested]), 6),
            "p_under_0.05": int((p < 0.05).sum()),
        }
        line = f"{kind}: {entry['pairs']:,} tested, {entry['p_under_0.05']:,} with p < 0.05"
        line += f", pi1 {entry['pi1']:.2f}"
        if kind in POOLED:
            estimate = POOLED[kind][0]
            products = (_column(rows, estimate) * _column(rows, f"{estimate}_DISCOVERY"))[tested]
            if len(products := products[~np.isnan(products)]):
                entry["same_sign"] = round(float(np.mean(products > 0)), 6)
                line += f", {entry['same_sign']:.0%} with the same sign"
        log.info(line)
        entries[kind] = entry
    return entries


def _comparable(job: ReplicateJob, run: dict[str, Any]) -> bool:
    """Say whether the cohorts' estimates may be pooled, and warn of what makes that doubtful."""
    found = job.discoveries
    if found.run.get("samples_digest") == run["samples_digest"]:
        log.warning(f"{found.name} has these very samples: a replication needs others")
    if all(math.isnan(pair.slope_se) and math.isnan(pair.se_var) for pair in found.pairs):
        log.warning(f"{found.name}: it has no columns SLOPE and SLOPE_SE, so there is no meta-analysis")
    elif not found.run and run["transform"] == "none":
        log.info("the values are tested as they are: if the study ranked them, give --transform rank-normal")
    theirs, ours = (
        (one.get("transform"), one.get("family", "gaussian") == "gaussian") for one in (found.run, run)
    )
    if differ := bool(found.run) and theirs != ours:
        log.warning(
            f"{found.name} had another --transform or --family, so its slopes have another unit: there is no "
            "meta-analysis"
        )
    return not differ


def _count_skipped(job: ReplicateJob, rows: Sequence[Row]) -> dict[str, int]:
    """Log the pairs that could not be tested or aligned, and refuse a run that has no others."""
    skipped = Counter(row["SKIPPED"] for row in rows if "SKIPPED" in row)
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.most_common())
    if skipped.total() == len(rows):
        cure = CURES.get(skipped.most_common(1)[0][0], "check the expression, and the filters on variants")
        raise MobsError(
            f"{job.genotypes.name}: no pair of {job.discoveries.name} can be tested ({reasons}): {cure}"
        )
    if skipped:
        log.warning(f"{skipped.total():,} of {len(rows):,} pairs are skipped: {reasons}")
    alleles = Counter(row.get("ALLELES") for row in rows)
    if alleles["swapped"]:
        log.info(f"{alleles['swapped']:,} variants have REF and ALT swapped, and are aligned with the study")
    if alleles["unknown"]:
        log.warning(
            f"{alleles['unknown']:,} variants have no alleles on one side, and their signs hold only if both "
            "count the same one: give the study columns REF and ALT"
        )
    return dict(skipped)


def run_replication(job: ReplicateJob, output: RunOutput | None = None) -> None:
    """Test a job's pairs. The results go to its files, unless another `output` is given."""
    prefix, found = job.output.removesuffix(REPLICATION.suffix), job.discoveries
    if not output and (prefix in (STDOUT, "") or prefix.endswith("/")):
        raise MobsError(f"-o {job.output}: `replicate` writes two files: give the start of their names")
    # The summary has a name of its own, so that -o may be the study's prefix.
    with output or RunOutput(prefix, summary_path(f"{prefix}.replication"), job.files()) as output:
        output.reserve([REPLICATION])
        scale = f"--family {job.settings.family}, --transform {job.settings.transform}"
        log.info(f"{len(found.pairs):,} pairs from {found.name} ({found.which}), {scale}")
        with open_study(job) as study:
            rows = _test_pairs(study, found.pairs)
            run, description = shared_settings(study) | input_digests(study), study.description()
        skipped = _count_skipped(job, rows)
        if _comparable(job, run):
            _pool(found.pairs, rows)
        counts = {"chosen": found.which, "tested": len(rows) - sum(skipped.values()), "skipped": skipped}
        entries = {"pairs": counts, "kinds": _by_kind(found.pairs, rows), "files": output.files}
        output.write_rows(REPLICATION.name, rows)
        output.write_summary(heading("replicate", run, None) | entries | description)

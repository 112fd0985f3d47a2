"""`cis`, `trans` and `replicate` run a whole study from paths, DataFrames or both, and return its tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mobs_cli import limits
from mobs_cli.analyses.cis import defaults as in_cis
from mobs_cli.analyses.cis.analysis import CisAnalysis
from mobs_cli.analyses.cis.job import CisJob
from mobs_cli.analyses.replicate.analysis import ReplicateJob, run_replication
from mobs_cli.analyses.trans import defaults as in_trans
from mobs_cli.analyses.trans.analysis import TransAnalysis
from mobs_cli.analyses.trans.job import TransJob
from mobs_cli.engine.frames import FrameGenotypes
from mobs_cli.engine.output import MemoryOutput
from mobs_cli.engine.results import GeneTable
from mobs_cli.engine.runner import Analysis, run
from mobs_cli.engine.study import StudyJob
from mobs_cli.errors import MobsError
from mobs_cli.flags import check_keywords, from_flags
from mobs_cli.io.tables.frames import as_path
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.stats.settings import DEFAULT_SEED, Filters, Hyperparameters, Schedule, checked_kappa

J = TypeVar("J", bound=StudyJob)

REPEATABLE = ("covariate", "categorical", "region")
OF_FILES = ("region", "regions_file", "field", "reader", "oxford_samples")
"""These flags say how to read a file of genotypes, and mean nothing for a DataFrame."""
READING_FLAGS = (
    *(field.name for field in fields(TableOptions)),
    *("covariate", "categorical", "dosage_tolerance", "chunk_size", *OF_FILES),
)
RARE_FLAGS = (
    *(field.name for kind in (Hyperparameters, Schedule) for field in fields(kind)),
    *("tmp_dir", *READING_FLAGS),
)
WHOLE_NUMBERS = {
    "window": (0, in_cis.LONGEST),
    "min_distance": (0, in_cis.LONGEST),
    "distance_scale": (1, in_cis.LONGEST),
    "permutations": (in_cis.FEWEST_PERMUTATIONS, in_cis.MOST_PERMUTATIONS),
    "expression_pcs": (0, 10_000),
    "seed": (0, 2**63 - 1),
    "threads": (1, limits.MAX_THREADS),
    "chunk_size": (1, 1_000_000),
}


def _checked(flags: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Check and convert the keywords as click does the shell's flags."""
    for name, value in flags.items():
        if name in WHOLE_NUMBERS and (value is not None or name not in ("distance_scale", "chunk_size")):
            lowest, highest = WHOLE_NUMBERS[name]
            if not (isinstance(value, int | np.integer) and lowest <= value <= highest):
                raise MobsError(f"{name} is {value!r}: give a whole number from {lowest:,} to {highest:,}")
            value = int(value)
        elif name in ("fdr", "max_p") and not 0 < value < 1 + (name == "max_p") * 1e-12:
            raise MobsError(f"{name} is {value}: give a share between 0 and 1")
        elif name == "kappa" and value is not None:
            value = checked_kappa(value)
        elif name in REPEATABLE:
            value = (value,) if isinstance(value, str) else tuple(value)
        elif name in ("regions_file", "oxford_samples", "tmp_dir"):
            value = as_path(value)
        yield name, value


def _job(kind: type[J], flags: dict[str, Any]) -> J:
    """Make a job from keywords whose `genotypes` and `variants` are paths or DataFrames."""
    genotypes, variants = flags.pop("genotypes"), flags.pop("variants")
    paths = tuple(map(as_path, genotypes if isinstance(genotypes, list | tuple) else [genotypes]))
    if paths and all(paths):
        if variants is not None and not as_path(variants):
            raise MobsError("variants is a table in memory, but genotypes is a file: give both in one form")
        return kind.of(flags | {"paths": paths, "variant_positions": as_path(variants)})
    if name := next((name for name in OF_FILES if name in flags), None):
        raise MobsError(f"{name}= is for a file of genotypes: leave it out, and cut the DataFrame instead")
    frames = from_flags(FrameGenotypes, flags, paths=("genotypes",), frame=genotypes, variants=variants)
    return kind.of(flags | {"paths": (genotypes,)}, genotypes=frames)


def _run(
    function: Callable[..., Any],
    analysis: type[Analysis],
    kind: type[StudyJob],
    schedule: Schedule,
    given: dict[str, Any],
) -> GeneTable:
    """Run a study with the arguments that `function` was `given`."""
    settings = given.pop("settings")
    check_keywords(function, settings, RARE_FLAGS)
    flags: dict[str, Any] = dict(_checked(asdict(schedule) | given | settings)) | {
        "choose_components": "components" not in settings
    }
    genes = flags.pop("genes")
    if as_path(genes) and not isinstance(genes, str):
        flags["genes"] = genes
    else:
        flags["gene"] = (genes,) if isinstance(genes, str) else tuple(map(str, genes))
    run(analysis, job := _job(kind, flags), output := MemoryOutput())
    study = GeneTable.of(output.frames.pop("genes"), output.frames, output.summary)
    study.job = job
    return study


def cis(
    expression: Any,
    genotypes: Any,
    positions: Any = None,
    variants: Any = None,
    *,
    covariates: Any = None,
    transform: str = "none",
    family: str = "gaussian",
    size_factors: Any = None,
    strata: Any = None,
    kinship: Any = None,
    samples: Any = None,
    sample_map: Any = None,
    expression_pcs: int = 0,
    genes: Any = (),
    groups: Any = None,
    window: int = in_cis.WINDOW,
    permutations: int = in_cis.PERMUTATIONS,
    distance_scale: int | None = None,
    fdr: float = in_cis.FDR,
    significant: bool = False,
    sumstats: bool = False,
    write_variants: bool = False,
    max_p_null: float | None = None,
    max_p_linear: float | None = None,
    independent: bool = False,
    interaction: str | Sequence[str] | None = None,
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

    Every input is a path, which is streamed as in the shell, or a table in memory. `expression` is then a
    DataFrame of genes x samples, or an AnnData of donors x genes. `genotypes` is variants x samples, and
    holds ALT counts or dosages, with a negative number or NaN for no call. Samples are matched by name.
    `positions` is indexed by gene, and has the columns chrom and pos, or chrom, start, end and strand.
    `variants` is indexed like `genotypes`, and has chrom and pos, and perhaps ref and alt. Positions count
    from 1, and neither table need be sorted. `groups` gives each phenotype's group, and `genes` lists the
    only ones to test. The other keywords, and `settings`, are the flags of `mobs cis` with underscores.

    The result is the gene table, indexed by gene. Its attributes `significant`, `variants`, `sumstats`,
    `signals`, `sets` and `interactions` hold the other tables that were asked for, and `summary` holds the
    run's summary.
    """
    return _run(cis, CisAnalysis, CisJob, in_cis.SCHEDULE, dict(locals()))


def trans(
    expression: Any,
    genotypes: Any,
    positions: Any = None,
    variants: Any = None,
    *,
    covariates: Any = None,
    transform: str = "rank-normal",
    strata: Any = None,
    kinship: Any = None,
    samples: Any = None,
    sample_map: Any = None,
    expression_pcs: int = 0,
    genes: Any = (),
    max_p: float = in_trans.MAX_P,
    min_distance: int = in_trans.MIN_DISTANCE,
    tests: str = "all",
    permutations: int = in_trans.PERMUTATIONS,
    fdr: float = in_trans.FDR,
    independent: bool = False,
    interaction: str | Sequence[str] | None = None,
    soft_calls: bool = False,
    kappa: Sequence[float] = in_trans.KAPPA,
    max_missing: float = Filters.max_missing,
    min_maf: float = in_trans.MIN_MAF,
    min_mac: int = Filters.min_mac,
    seed: int = DEFAULT_SEED,
    threads: int = 1,
    **settings: Any,
) -> GeneTable:
    """Test every gene against every distant variant, with the same results as `mobs trans`.

    The inputs are as in `cis`, and the other keywords are the flags of `mobs trans` with underscores.
    The result is the gene table, indexed by gene. Its attribute `pairs` holds the pairs that pass `max_p`,
    and `summary` holds the run's summary. With `independent`, it also has `signals` and `sets`.
    """
    return _run(trans, TransAnalysis, TransJob, in_trans.SCHEDULE, dict(locals()))


def replicate(
    study: Any,
    expression: Any,
    genotypes: Any,
    variants: Any = None,
    *,
    pairs: str | None = None,
    covariates: Any = None,
    transform: str | None = None,
    family: str | None = None,
    size_factors: Any = None,
    strata: Any = None,
    kinship: Any = None,
    samples: Any = None,
    sample_map: Any = None,
    expression_pcs: int = 0,
    soft_calls: bool = False,
    max_missing: float = Filters.max_missing,
    min_maf: float = Filters.min_maf,
    min_mac: int = Filters.min_mac,
    seed: int = DEFAULT_SEED,
    threads: int = 1,
    **settings: Any,
) -> pd.DataFrame:
    """Test a study's pairs in another cohort, with the same results as `mobs replicate`.

    `study` is what `cis`, `trans` or `load_study` returned, a run's prefix, or any table of genes and
    variants. The other inputs are as in `cis`. `transform` and `family` are by default the study's.
    The result has a row for each pair, and its `attrs["summary"]` holds pi1 and the share of agreeing signs.
    """
    given = dict(locals())
    check_keywords(replicate, given.pop("settings"), READING_FLAGS)
    run_replication(_job(ReplicateJob, dict(_checked(given | settings))), output := MemoryOutput())
    table = output.frames["replication"]
    table.attrs["summary"] = output.summary
    return table

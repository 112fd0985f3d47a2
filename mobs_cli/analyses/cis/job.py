"""A `CisJob` says what a run of `cis` was asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from mobs_cli.analyses.cis.defaults import FDR, PERMUTATIONS, WINDOW
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.study import StudyJob
from mobs_cli.engine.targets import Target
from mobs_cli.errors import MobsError
from mobs_cli.flags import Flags
from mobs_cli.io.genotypes.source import ReadOptions, Region
from mobs_cli.stats.settings import Filters

FAMILIES_TESTED = ("gaussian", "poisson", "negative-binomial")
CHUNK_CALLS, CHUNK_ROWS = 2_000_000, 256
"""Workers only decode a chunk, so it can be far shorter than `screen`'s, which saves their memory."""


@dataclass(frozen=True)
class GeneSettings:
    """It holds all that a gene's result depends on, besides its data."""

    fit: FitSettings
    window: int = WINDOW
    permutations: int = PERMUTATIONS
    distance_scale: int | None = None
    filters: Filters = field(default_factory=Filters)
    family: str = "gaussian"
    transform: str = "none"
    exact: bool = False
    kappa: tuple[float, ...] | None = None
    fdr: float = FDR
    locus: LocusSettings = field(default_factory=LocusSettings)


@dataclass(frozen=True)
class VariantOutput:
    """A row is written if it meets either threshold, or if there is none."""

    output_type: str = "tsv"
    max_p_null: float | None = None
    max_p_linear: float | None = None


@dataclass(frozen=True, kw_only=True)
class CisJob(StudyJob):
    settings: GeneSettings
    variant_output: VariantOutput | None = None
    significant: bool = False
    sumstats: bool = False
    parquet: bool = False

    cohort_by_chosen_genes = False  # as a gene's result must not depend on which others are run

    def __post_init__(self) -> None:
        if (family := self.settings.family) not in FAMILIES_TESTED:
            raise MobsError(
                f"--family {family}: `cis` tests one measurement at a time: choose from "
                f"{', '.join(FAMILIES_TESTED)}, or use `fit-baseline` and `screen`"
            )
        self.settings.locus.check(family)

    @classmethod
    def of(cls, flags: Flags, **given: Any) -> Self:
        asked = {
            one.name: flags[one.name] for one in fields(VariantOutput) if flags.get(one.name) is not None
        }
        if parquet := asked.get("output_type") == "parquet":
            # It is a form for every large table, and asks for the variants only if there is no other.
            del asked["output_type"]
        alone = parquet and not (flags.get("sumstats") or flags.get("significant"))
        wanted = VariantOutput(**asked) if asked or alone or flags.get("write_variants") else None
        return super().of(flags, variant_output=wanted, parquet=parquet, **given)

    def share(self, targets: int) -> slice:
        index, count = self.shard or (1, 1)
        return slice(targets * (index - 1) // count, targets * index // count)

    def read_options(self, targets: Sequence[Target], samples: int) -> ReadOptions:
        """Read only the targets' windows, unless the user gave regions."""
        options = self.genotypes.read_options()
        if not options.chunk_size and not options.soft_calls:
            rows = min(options.chunk_rows(samples), max(CHUNK_ROWS, CHUNK_CALLS // samples))
            options = replace(options, chunk_size=rows)
        if options.regions:
            return options
        spans = ((target.chrom, *target.span(self.settings.window)) for target in targets if target.chrom)
        regions = tuple(Region(chrom, max(first, 1), last) for chrom, first, last in spans)
        return replace(options, regions=regions, absent_contigs_ok=True)

"""What a `cis` run was asked to do."""

from dataclasses import dataclass, field

from mobs_cli.analyses.cis.defaults import FDR
from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.cohort_files import CohortFiles
from mobs_cli.engine.genotypes import GenotypeInput
from mobs_cli.errors import MobsError
from mobs_cli.stats.settings import Filters

FAMILIES_TESTED = ("gaussian", "poisson", "negative-binomial")


@dataclass(frozen=True)
class GeneSettings:
    """All that a gene's result depends on, besides its data."""

    fit: FitSettings
    window: int
    permutations: int
    distance_scale: int | None = None
    filters: Filters = field(default_factory=Filters)
    family: str = "gaussian"
    transform: str = "none"
    exact: bool = False
    kappa: tuple[float, ...] | None = None
    fdr: float = FDR
    locus: LocusSettings = field(default_factory=LocusSettings)

    def check(self, soft_calls: bool) -> None:
        if self.family not in FAMILIES_TESTED:
            raise MobsError(
                f"--family {self.family}: `cis` tests one measurement at a time: choose from "
                f"{', '.join(FAMILIES_TESTED)}, or use `fit-baseline` and `screen`"
            )
        self.locus.check(self.family, soft_calls)


@dataclass(frozen=True)
class VariantOutput:
    """A row is written if it meets either threshold, or if there is none."""

    output_type: str = "tsv"
    max_p_null: float | None = None
    max_p_linear: float | None = None


@dataclass(frozen=True)
class CisJob:
    expression: str
    genotypes: GenotypeInput
    output: str
    """The prefix."""
    settings: GeneSettings
    cohort: CohortFiles = field(default_factory=CohortFiles)
    genes: str | None = None
    gene: tuple[str, ...] = ()
    positions: str | None = None
    variant_output: VariantOutput | None = None
    shard: tuple[int, int] | None = None
    threads: int = 1
    tmp_dir: str | None = None
    config: str | None = None
    groups: str | None = None
    significant: bool = False
    resume: bool = False

    def files(self) -> list[str | None]:
        own = [self.expression, self.genes, self.positions, self.groups, self.config]
        return [*own, *self.cohort.files(), *self.genotypes.files()]

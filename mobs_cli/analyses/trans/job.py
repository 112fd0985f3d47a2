"""What a `trans` run was asked to do."""

from dataclasses import dataclass, field

from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.cohort_files import CohortFiles
from mobs_cli.engine.genotypes import GenotypeInput
from mobs_cli.stats.settings import Filters


@dataclass(frozen=True)
class TransSettings:
    """All that the results depend on, besides the data."""

    fit: FitSettings
    filters: Filters
    kappa: tuple[float, ...]
    max_p: float
    min_distance: int
    permutations: int
    tests: str = "all"
    """all, or linear for the mean alone."""
    transform: str = "rank-normal"


@dataclass(frozen=True)
class TransJob:
    expression: str
    genotypes: GenotypeInput
    output: str
    """The prefix."""
    settings: TransSettings
    cohort: CohortFiles = field(default_factory=CohortFiles)
    genes: str | None = None
    gene: tuple[str, ...] = ()
    positions: str | None = None
    shard: tuple[int, int] | None = None
    resume: bool = False
    threads: int = 1
    tmp_dir: str | None = None
    config: str | None = None

    def files(self) -> list[str | None]:
        own = [self.expression, self.genes, self.positions, self.config]
        return [*own, *self.cohort.files(), *self.genotypes.files()]

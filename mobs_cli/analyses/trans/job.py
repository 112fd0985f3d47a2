"""A `TransJob` says what a run of `trans` was asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mobs_cli.analyses.cis.locus.settings import LocusSettings
from mobs_cli.analyses.trans.defaults import FDR, MIN_DISTANCE
from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.study import StudyJob
from mobs_cli.engine.targets import Target
from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.stats.settings import Filters

MOST_VARIANTS, MOST_CALLS, MOST_PAIRS = 2048, 2_000_000, 100_000


@dataclass(frozen=True)
class TransSettings:
    """It holds all that the results depend on, besides the data."""

    fit: FitSettings
    filters: Filters
    kappa: tuple[float, ...]
    max_p: float
    min_distance: int
    permutations: int
    tests: str = "all"
    """It is all, or linear for the mean alone."""
    transform: str = "rank-normal"
    fdr: float = FDR
    locus: LocusSettings = field(default_factory=LocusSettings)

    def __post_init__(self) -> None:
        if not self.transform.endswith("rank-normal"):
            raise MobsError(
                f"`trans` works on ranks, so --transform {self.transform} can't be honoured: leave it out"
            )
        if self.tests not in ("all", "linear"):
            raise MobsError(f"--tests is {self.tests}: choose all or linear")
        if self.locus:  # an interaction is tested at the signals, so it needs them
            object.__setattr__(self, "locus", replace(self.locus, independent=True))

    def chunk_rows(self, genes: int, samples: int) -> int:
        """Choose enough variants for an efficient product, but not too many calls or pairs to hold."""
        by_pairs = int(MOST_PAIRS / (genes * self.max_p))
        return max(1, min(MOST_VARIANTS, max(256, MOST_CALLS // samples), by_pairs))


@dataclass(frozen=True, kw_only=True)
class TransJob(StudyJob):
    settings: TransSettings

    def read_options(self, targets: Sequence[Target], samples: int) -> ReadOptions:
        size = self.genotypes.chunk_size or self.settings.chunk_rows(len(targets), samples)
        return replace(self.genotypes.read_options(), shard=self.shard, chunk_size=size)

    def without_positions(self, of_genes: bool) -> str | None:
        """With --independent, traits need no positions unless the user has set a distance. Variants do."""
        distance = self.settings.min_distance
        if self.settings.locus and not of_genes:
            return ", as --independent must know which are linked"
        if not distance or (self.settings.locus and distance == MIN_DISTANCE):
            return None
        return ", so that cis pairs can be left out, or keep all pairs with --min-distance 0"

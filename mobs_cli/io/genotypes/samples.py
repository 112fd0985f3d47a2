"""What the names of a genotype file's samples must be, in every format."""

from collections import Counter
from collections.abc import Sequence

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import some
from mobs_cli.limits import MAX_SAMPLES


def check_sample_count(name: str, count: int) -> None:
    if count > MAX_SAMPLES:
        raise MobsError(
            f"{name}: {count:,} samples are more than the limit of {MAX_SAMPLES:,}: take a subset"
        )


def check_samples(name: str, samples: Sequence[str]) -> None:
    if not samples:
        raise MobsError(f"{name}: it has no samples: give a file with genotypes, not only sites")
    if "" in samples:
        raise MobsError(f"{name}: sample {samples.index('') + 1} has no name: name it")
    if repeated := [sample for sample, count in Counter(samples).items() if count > 1]:
        raise MobsError(f"{name}: duplicate sample names ({some(repeated)}): make them unique")

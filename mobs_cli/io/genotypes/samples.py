"""What the names of a genotype file's samples must be, in every format."""

import logging
from collections import Counter
from collections.abc import Sequence

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import some
from mobs_cli.limits import MAX_SAMPLES

log = logging.getLogger(__name__)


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


def pedigree_names(name: str, families: Sequence[str], individuals: Sequence[str]) -> list[str]:
    """Name the samples by IID, or as FID_IID if IIDs repeat between families."""
    samples = list(individuals)
    full = [f"{family}_{individual}" for family, individual in zip(families, individuals, strict=True)]
    if len(set(samples)) < len(set(full)) == len(full):
        log.warning(f"{name}: IIDs repeat between families, so samples are named FID_IID, such as {full[0]}")
        samples = full
    check_samples(name, samples)
    return samples

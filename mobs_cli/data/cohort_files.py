"""From the files that describe samples to the cohort that is analysed."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mobs_cli.data.cohort import Cohort
from mobs_cli.data.genotypes import GenotypeInput, find_variants, shared_samples
from mobs_cli.errors import MobsError
from mobs_cli.formats.tables.cells import some
from mobs_cli.formats.tables.covariates import read_covariates
from mobs_cli.formats.tables.reader import TableOptions
from mobs_cli.formats.tables.samples import read_names, read_sample_map

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CohortFiles:
    table_options: TableOptions = field(default_factory=TableOptions)
    covariates: str | None = None
    categorical: tuple[str, ...] = ()
    size_factors: str | None = None
    samples: str | None = None
    sample_map: str | None = None

    def files(self) -> list[str | None]:
        return [self.covariates, self.size_factors, self.samples, self.sample_map]


class SampleNames:
    """`--sample-map` and `--samples`, read once. A list may use either of a sample's names."""

    def __init__(self, files: CohortFiles) -> None:
        self._files = files
        self._map = read_sample_map(files.sample_map, files.table_options) if files.sample_map else {}
        self._listed = read_names(files.samples, files.table_options) if files.samples else None

    def choose(self, samples: Sequence[str], owner: str) -> tuple[list[str], np.ndarray]:
        """The names of `owner`'s samples in the genotypes, and the places of those to analyse."""
        path, renamed = self._files.sample_map, [self._map.get(name, name) for name in samples]
        if self._map and self._map.keys().isdisjoint(samples):
            if set(self._map.values()).isdisjoint(samples):
                raise MobsError(
                    f"{path}: it names no sample of {owner} ({some(samples)}): check its first column"
                )
            log.info(f"{owner} already has the names in the second column of {path}")
        name, count = Counter(renamed).most_common(1)[0]
        if count > 1:
            raise MobsError(
                f"{path}: two samples of {owner} would both be called {name}: rename the other too"
            )
        if self._listed is None:
            return renamed, np.arange(len(samples))
        listed = set(self._listed)
        names = samples if len(listed.intersection(samples)) >= len(listed.intersection(renamed)) else renamed
        shared_samples(self._listed, str(self._files.samples), names, owner)
        return renamed, np.flatnonzero([name in listed for name in names])


def _aligned(
    path: str,
    names: Sequence[str],
    renamed: Sequence[str],
    owner: str,
    files: CohortFiles,
    categorical: Sequence[str],
) -> tuple[list[str], np.ndarray]:
    """A table's columns for each sample, under whichever of its names the table uses. NaN where absent."""
    table = read_covariates(path, list(dict.fromkeys([*names, *renamed])), files.table_options, categorical)
    place = {name: row for row, name in enumerate(table.samples)}
    names = max(names, renamed, key=lambda choice: len(place.keys() & set(choice)))
    shared_samples(names, owner, table.samples, path)
    values = np.vstack([table.values, np.full(len(table.names), np.nan)])[
        [place.get(name, -1) for name in names]
    ]
    gaps = [
        f"{names[row]} ({table.names[int(np.isnan(values[row]).argmax())].partition('=')[0]})"
        for row in np.flatnonzero(np.isnan(values).any(axis=1)).tolist()
        if names[row] in place
    ]
    if gaps:
        log.warning(f"{path}: {len(gaps)} samples have a missing value, and are left out: {some(gaps, 10)}")
    return table.names, values


def load_cohort(samples: Sequence[str], owner: str, files: CohortFiles) -> tuple[Cohort, np.ndarray]:
    """The cohort among the samples of the expression table `owner`, and their places in that table."""
    renamed, places = SampleNames(files).choose(samples, owner)
    names, renamed = [samples[i] for i in places], [renamed[i] for i in places]
    covariate_names: list[str] = []
    covariates, sizes = np.empty((len(names), 0)), None
    if files.covariates:
        covariate_names, covariates = _aligned(
            files.covariates, names, renamed, owner, files, files.categorical
        )
    elif files.categorical:
        raise MobsError("--categorical names a covariate: give --covariates too")
    complete = ~np.isnan(covariates).any(axis=1)
    if files.size_factors:
        plain = replace(files, table_options=replace(files.table_options, covariates_layout=None))
        columns, table = _aligned(files.size_factors, names, renamed, owner, plain, ())
        if len(columns) != 1 or (table <= 0).any():
            raise MobsError(
                f"{files.size_factors}: give one positive size factor for each sample, under a header"
            )
        sizes = table[:, 0]
        complete &= ~np.isnan(sizes)
    rows = np.flatnonzero(complete)
    return Cohort(renamed, covariates, covariate_names, sizes).take(rows), places[rows]


def report_redundant(before: Cohort, after: Cohort) -> None:
    if dropped := [name for name in before.covariate_names if name not in after.covariate_names]:
        log.warning(
            f"{len(dropped)} covariates are constant or collinear, and are left out: {some(dropped, 10)}"
        )


def condition_on(
    cohort: Cohort, places: np.ndarray, owner: str, genotypes: GenotypeInput, names: Sequence[str]
) -> tuple[Cohort, np.ndarray]:
    """Make each variant's genotypes covariates, which removes their means. Uncalled samples are left out."""
    variants = find_variants(genotypes, names, cohort.samples, owner)
    called = np.all([variant.calls >= 0 for variant in variants], axis=0)
    if not called.all():
        log.warning(f"{np.sum(~called)} samples have no call at {some(names)}, and are left out")
    place = {name: row for row, name in enumerate(cohort.samples)}
    rows = np.array([place[name] for name in variants[0].samples])[called]
    cohort = cohort.take(rows)
    columns, labels = [cohort.covariates], list(cohort.covariate_names)
    for variant in variants:
        calls = variant.calls[called]
        levels = np.unique(calls)[1:]
        if not len(levels):
            raise MobsError(
                f"{genotypes.name}: {variant.label} has one genotype in these samples: choose another"
            )
        columns.append(calls[:, None] == levels)
        labels += [f"{variant.label}={level}" for level in levels]
    return replace(cohort, covariates=np.hstack(columns), covariate_names=labels), places[rows]

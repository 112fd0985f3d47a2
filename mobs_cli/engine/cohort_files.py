"""From the files that describe samples to the cohort that is analysed."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import compress, product

import numpy as np

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.genotypes import GenotypeInput, find_variants, shared_samples
from mobs_cli.engine.response import FEWEST_SAMPLES
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import some
from mobs_cli.io.tables.covariates import read_covariates
from mobs_cli.io.tables.expression import Expression, open_expression
from mobs_cli.io.tables.kinship import kinship_files, read_kinship
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.tables.samples import read_names, read_sample_map
from mobs_cli.runtime.output import is_stream
from mobs_cli.stats.mixture.families import family_named
from mobs_cli.stats.null.hidden_factors import TooManyFactors, expression_pcs
from mobs_cli.stats.null.kinship import Kinship

log = logging.getLogger(__name__)

GENES_PER_PC = 10  # with fewer, the PCs hold on average over a tenth of a gene's own noise and eQTLs


@dataclass(frozen=True)
class CohortFiles:
    table_options: TableOptions = field(default_factory=TableOptions)
    covariates: str | None = None
    categorical: tuple[str, ...] = ()
    size_factors: str | None = None
    samples: str | None = None
    sample_map: str | None = None
    covariate: tuple[str, ...] = ()
    """The only covariates to use, besides those of `categorical` and `strata`. Empty means all."""
    strata: str | None = None
    kinship: str | None = None
    expression_pcs: int = 0
    pcs_transform: str = "none"
    """What is done to each gene before the principal components are taken."""

    def files(self) -> list[str | None]:
        kinship = kinship_files(self.kinship) if self.kinship else ()
        return [self.covariates, self.size_factors, self.samples, self.sample_map, *kinship]


class SampleNames:
    """`--sample-map` and `--samples`, read once. A list may use either of a sample's names."""

    def __init__(self, files: CohortFiles) -> None:
        self._files = files
        self._map = read_sample_map(files.sample_map, files.table_options) if files.sample_map else {}
        self._listed = read_names(files.samples, files.table_options) if files.samples else None

    def _renamed(self, samples: Sequence[str], owner: str, genotyped: Sequence[str]) -> list[str]:
        path, pairs = self._files.sample_map, self._map
        if pairs and pairs.keys().isdisjoint(samples):
            if set(pairs.values()).isdisjoint(samples):
                raise MobsError(
                    f"{path}: it names no sample of {owner} ({some(samples)}): check its first column"
                )
            if set(genotyped).isdisjoint(samples) and not pairs.keys().isdisjoint(genotyped):
                raise MobsError(
                    f"{path}: its columns are in the wrong order: swap them, so that the names in {owner} "
                    "come first and the genotypes' second"
                )
            log.info(f"{owner} already has the names in the second column of {path}: is it reversed?")
        return [pairs.get(name, name) for name in samples]

    def choose(
        self, samples: Sequence[str], owner: str, genotyped: Sequence[str] = ()
    ) -> tuple[list[str], np.ndarray]:
        """The names of `owner`'s samples in the genotypes, and the places of those to analyse."""
        renamed, places = self._renamed(samples, owner, genotyped), np.arange(len(samples))
        if self._listed is not None:
            listed = set(self._listed)
            names = max(samples, renamed, key=lambda choice: len(listed.intersection(choice)))
            shared_samples(self._listed, str(self._files.samples), names, owner)
            places = np.flatnonzero([name in listed for name in names])
        name, count = Counter(renamed[place] for place in places.tolist()).most_common(1)[0]
        if count > 1:
            twins = [samples[place] for place in places.tolist() if renamed[place] == name]
            raise MobsError(
                f"{self._files.sample_map}: {some(twins)} of {owner} would both be called {name}, which "
                "would enter one person twice: correct the map, or keep one replicate with --samples"
            )
        return renamed, places


def _aligned(
    path: str, names: Sequence[str], renamed: Sequence[str], owner: str, files: CohortFiles
) -> tuple[list[str], np.ndarray]:
    """A table's columns for each sample, under whichever of its names the table uses. NaN where absent."""
    known = list(dict.fromkeys([*names, *renamed]))
    table = read_covariates(
        path, known, files.table_options, files.categorical, files.covariate, files.strata
    )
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


def _with_strata(cohort: Cohort, name: str, path: str) -> Cohort:
    """The strata are read off the indicators of that covariate, which has none for its first level."""
    columns = [i for i, label in enumerate(cohort.covariate_names) if label.startswith(f"{name}=")]
    levels = cohort.covariates[:, columns] @ np.arange(1, len(columns) + 1)
    _, codes, sizes = np.unique(levels, return_inverse=True, return_counts=True)
    if 2 * sizes[sizes < FEWEST_SAMPLES].sum() > len(codes):
        raise MobsError(
            f"{path}: most samples are in groups of {name} with fewer than {FEWEST_SAMPLES}: "
            "give --strata a covariate with a few large groups"
        )
    if small := [cohort.samples[row] for row in np.flatnonzero(sizes[codes] < FEWEST_SAMPLES)]:
        log.warning(
            f"{path}: {len(small)} samples are in groups of {name} with fewer than {FEWEST_SAMPLES}, "
            f"and tell little: {some(small)}"
        )
    return replace(cohort, strata=codes, strata_name=name)


def pcs_transform(family: str, transform: str) -> str:
    """Counts are modelled raw, but their components would then follow a few large values."""
    return "log1p" if family_named(family).counts else transform


def with_expression_pcs(
    cohort: Cohort, genes: Iterable[np.ndarray], count: int, transform: str, owner: str
) -> Cohort:
    """From every gene of the table, so that a gene's result does not depend on which others are run."""
    try:
        factors = expression_pcs(genes, count, transform)
    except TooManyFactors as error:
        raise MobsError(f"{owner}: {error}") from error
    log.info(
        f"{count} expression PCs of {factors.genes:,} genes explain "
        f"{factors.explained.sum():.0%} of their variance"
    )
    if factors.genes < GENES_PER_PC * count:
        log.warning(
            f"{owner}: {count} PCs of only {factors.genes:,} genes take in single genes' own effects: "
            "give the table of all genes, or lower --expression-pcs"
        )
    names = [*cohort.covariate_names, *(f"expression_PC{number + 1}" for number in range(count))]
    return replace(cohort, covariates=np.hstack([cohort.covariates, factors.scores]), covariate_names=names)


def with_kinship(cohort: Cohort, names: Sequence[str], files: CohortFiles) -> Cohort:
    """Adds `--kinship`, if it was given. `names` are the samples' names in the expression table."""
    if not files.kinship or not names:
        return cohort

    def choose(spellings: Sequence[Sequence[str]]) -> np.ndarray:
        listed, wanted = max(
            product(spellings, (cohort.samples, names)), key=lambda pair: len(set(pair[0]) & set(pair[1]))
        )
        counts = Counter(listed)
        if absent := [name for name in wanted if name not in counts]:
            cure = "add them, or leave them out with --samples"
            if len(absent) == len(wanted):
                cure = f"check the names, as it has {some(listed)}"
            raise MobsError(
                f"{files.kinship}: {len(absent)} of {len(wanted)} samples are missing from it "
                f"({some(absent)}): {cure}"
            )
        if repeated := [name for name in wanted if counts[name] > 1]:
            raise MobsError(f"{files.kinship}: duplicate sample IDs ({some(repeated)}): keep one of each")
        place = {name: row for row, name in enumerate(listed)}
        return np.array([place[name] for name in wanted])

    kinship = Kinship(read_kinship(files.kinship, choose, files.table_options))
    kinship.check(files.kinship)
    return replace(cohort, kinship=kinship)


def load_cohort(
    samples: Sequence[str],
    owner: str,
    files: CohortFiles,
    genotyped: tuple[Sequence[str], str] | None = None,
    expression: Expression | None = None,
) -> tuple[Cohort, np.ndarray]:
    """The cohort among the samples of the expression table `owner`, and their places in that table.

    `genotyped` is the genotypes' samples and their file's name. Other samples then leave before the PCs and
    the kinship are taken. `expression` is the table if it is still open, as a pipe must be for the PCs.
    """
    renamed, places = SampleNames(files).choose(samples, owner, genotyped[0] if genotyped else ())
    names, renamed = [samples[i] for i in places], [renamed[i] for i in places]
    covariate_names: list[str] = []
    covariates, sizes = np.empty((len(names), 0)), None
    naming = {"--categorical": files.categorical, "--covariate": files.covariate, "--strata": files.strata}
    if files.covariates:
        covariate_names, covariates = _aligned(files.covariates, names, renamed, owner, files)
    elif flag := next((flag for flag, value in naming.items() if value), None):
        raise MobsError(f"{flag} names a column of the covariates: give their file with --covariates")
    complete = np.isnan(covariates).sum(axis=1) == 0
    if files.size_factors:
        plain = CohortFiles(replace(files.table_options, covariates_layout=None))
        columns, table = _aligned(files.size_factors, names, renamed, owner, plain)
        if len(columns) != 1 or (table <= 0).any():
            raise MobsError(
                f"{files.size_factors}: give one positive size factor for each sample, under a header"
            )
        sizes = table[:, 0]
        complete &= ~np.isnan(sizes)
    if not complete.any():
        raise MobsError(
            f"{files.covariates or files.size_factors}: every sample has a missing value: "
            "fill them in, or choose the columns to use with --covariate"
        )
    if genotyped:
        shared = set(shared_samples(list(compress(renamed, complete)), owner, *genotyped))
        complete &= [name in shared for name in renamed]
    rows = np.flatnonzero(complete)
    cohort, places = Cohort(renamed, covariates, covariate_names, sizes).take(rows), places[rows]
    if files.strata:
        cohort = _with_strata(cohort, files.strata, str(files.covariates))
    if files.expression_pcs:
        if expression is None and is_stream(owner):
            raise MobsError(f"{owner}: --expression-pcs reads the table again: give a file, not a pipe")
        with nullcontext(expression) if expression else open_expression(owner, files.table_options) as opened:
            genes = (gene.values[places] for gene in opened.genes())
            cohort = with_expression_pcs(cohort, genes, files.expression_pcs, files.pcs_transform, owner)
    return with_kinship(cohort, [samples[place] for place in places], files), places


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
    conditioned = tuple(labels[len(cohort.covariate_names) :])
    cohort = replace(cohort, covariates=np.hstack(columns), covariate_names=labels, conditioned=conditioned)
    return cohort, places[rows]

"""Builds the cohort that is analysed from the files, or the tables in memory, that describe the samples."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import compress, product
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.genotypes import GenotypeInput, find_variants, shared_samples
from mobs_cli.engine.response import FEWEST_SAMPLES
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import samples_left_out, some
from mobs_cli.io.tables.covariates import CovariateTable, Encoded, named_covariates, read_covariates
from mobs_cli.io.tables.expression import Expression, open_expression
from mobs_cli.io.tables.frames import NumberedSamples, as_frame, as_path, axis_names
from mobs_cli.io.tables.kinship import kinship_files, kinship_in_memory, read_kinship
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.tables.samples import read_names, read_sample_map
from mobs_cli.io.tables.text import Input
from mobs_cli.runtime.output import is_stream
from mobs_cli.stats.mixture.families import family_named
from mobs_cli.stats.null.donors import same_donor
from mobs_cli.stats.null.hidden_factors import TooManyFactors, expression_pcs
from mobs_cli.stats.null.kinship import Kinship

log = logging.getLogger(__name__)

GENES_PER_PC = 10  # with fewer, the PCs hold on average over a tenth of a gene's own noise and eQTLs


def _sources(covariates: Any) -> tuple[Any, ...]:
    """Tell several sources of covariates from the rows of one."""
    if not isinstance(covariates, list | tuple):
        return () if covariates is None else (covariates,)
    kinds = (str, os.PathLike, dict, *[np.ndarray] * isinstance(covariates, tuple))
    if all(isinstance(one, kinds) or hasattr(one, "iloc") for one in covariates):
        return tuple(covariates)
    return (as_frame(list(covariates), "covariates"),)


@dataclass(frozen=True)
class CohortFiles:
    """Holds what describes the samples. Each source is a path, or a table in memory."""

    table_options: TableOptions = field(default_factory=TableOptions)
    covariates: Any = ()
    """Takes one source or several, and holds them as a tuple. They are joined by sample."""
    categorical: tuple[str, ...] = ()
    size_factors: Any = None
    samples: Any = None
    sample_map: Any = None
    covariate: tuple[str, ...] = ()
    """Names the only covariates to use, besides those of `categorical` and `strata`. Empty means all."""
    strata: Any = None
    """Names a covariate, or is itself a source with a label for each sample."""
    kinship: Any = None
    expression_pcs: int = 0
    pcs_transform: str = "none"
    """Says what is done to each gene before the principal components are taken."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", _sources(self.covariates))
        for name in ("size_factors", "samples", "sample_map", "strata", "kinship"):
            if isinstance(source := getattr(self, name), str) and not source:  # a script's empty variable
                object.__setattr__(self, name, None)

    def name(self, what: str) -> str | None:
        """Return what messages call the field `what`: its paths, its own name, or None if it is not given."""
        sources = self.covariates if what == "covariates" else [getattr(self, what)]
        return ", ".join(as_path(one) or what for one in sources if one is not None) or None

    def files(self) -> list[str | None]:
        """List the paths that are read, which no output may replace."""
        kinship = kinship_files(path) if (path := as_path(self.kinship)) else ()
        strata = [path] if (path := as_path(self.strata)) and os.path.isfile(path) else []
        sources = (*self.covariates, self.size_factors, self.samples, self.sample_map)
        return [*map(as_path, sources), *strata, *kinship]


class SampleNames:
    """Applies `--sample-map` and `--samples`, which it reads once. A list may use either name of a sample."""

    def __init__(self, files: CohortFiles) -> None:
        self._files, options = files, files.table_options
        self._map = {} if files.sample_map is None else read_sample_map(files.sample_map, options)
        self._listed = None if files.samples is None else read_names(files.samples, options)

    def _renamed(self, samples: Sequence[str], owner: str, genotyped: Sequence[str]) -> list[str]:
        path, pairs = self._files.name("sample_map"), self._map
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
        self, samples: Sequence[str], owner: str, genotyped: Sequence[str] = (), has_kinship: bool = False
    ) -> tuple[list[str], np.ndarray]:
        """Return the names of `owner`'s samples in the genotypes, and the places of those to analyse.

        Only a kinship allows for several samples of one donor, which then share a name.
        """
        renamed, places = self._renamed(samples, owner, genotyped), np.arange(len(samples))
        if self._listed is not None:
            listed = set(self._listed)
            names = max(samples, renamed, key=lambda choice: len(listed.intersection(choice)))
            shared_samples(self._listed, str(self._files.name("samples")), names, owner)
            places = np.flatnonzero([name in listed for name in names])
        name, count = Counter(renamed[place] for place in places.tolist()).most_common(1)[0]
        if count > 1 and not has_kinship:
            twins = [samples[place] for place in places.tolist() if renamed[place] == name]
            raise MobsError(
                f"{self._files.name('sample_map')}: {some(twins)} of {owner} would both be called {name}, "
                "which would enter one person twice: correct the map, keep one replicate with --samples, or "
                "use them all by giving the donors' --kinship with the expression"
            )
        return renamed, places


@dataclass(frozen=True)
class _ChosenSamples:
    """Holds the samples of the table `owner`, under both their names, and the places of those to analyse."""

    owner: str
    samples: Sequence[str]
    renamed: Sequence[str]
    places: np.ndarray

    def read(self, source: Any, options: TableOptions, name: str) -> CovariateTable:
        numbered, count = isinstance(self.samples, NumberedSamples), len(self.samples)
        known = self.samples if numbered else list(dict.fromkeys([*self.samples, *self.renamed]))
        table = read_covariates(source, known, options, name)
        if table.samples is None and any(len(one.cells) != count for one in table.covariates):
            raise MobsError(f"{name} has no names, so it needs a row for each of {count} samples, in order")
        return table

    def align(self, table: CovariateTable, found: Encoded) -> Encoded:
        """Order a table's columns by the chosen samples, under either of their names. NaN marks absence."""
        names, rows = [self.samples[place] for place in self.places], self.places
        if table.samples is not None and found:
            row_of = {name: row for row, name in enumerate(table.samples)}
            renamed = [self.renamed[place] for place in self.places]
            names = max(names, renamed, key=lambda choice: sum(name in row_of for name in choice))
            shared_samples(names, self.owner, table.samples, table.source.name)
            rows = np.array([row_of.get(name, -1) for name in names])
        aligned = {
            name: {label: np.where(rows < 0, np.nan, values[rows]) for label, values in columns.items()}
            for name, columns in found.items()
        }
        gaps: dict[int, str] = {}
        for name, columns in aligned.items():
            for row in np.flatnonzero(np.isnan(next(iter(columns.values()))) & (rows >= 0)).tolist():
                gaps.setdefault(row, f"{names[row]} ({name})")
        if gaps:
            lacking = [gaps[row] for row in sorted(gaps)]
            log.warning(f"{table.source.name}: {samples_left_out(lacking, 'a missing value')}")
        return aligned


def _without_layout(files: CohortFiles) -> TableOptions:
    return replace(files.table_options, covariates_layout=None)


def _strata_table(
    files: CohortFiles, tables: list[CovariateTable], chosen: _ChosenSamples
) -> CovariateTable | None:
    """Read the strata, unless they are only the name of a covariate."""
    source = files.strata
    if source is None or (
        isinstance(source, str) and (any(source in one.names for one in tables) or not os.path.isfile(source))
    ):
        return None
    if as_path(source) is None:
        source = as_frame(source, "strata")
        if source.shape[1] == 1 and not axis_names(source.columns):
            source = source.set_axis(["strata"], axis=1)
    table = chosen.read(source, _without_layout(files), "strata")
    if len(table.names) != 1:
        raise MobsError(f"{table.source.name}: strata must be one label for each sample")
    return table


def _same(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> bool:
    """Tell whether two covariates agree in the samples for which both have a value."""
    return list(one) == list(other) and not any((np.abs(one[key] - other[key]) > 0).any() for key in one)


def _joined_covariates(files: CohortFiles, chosen: _ChosenSamples) -> Cohort:
    """Return the chosen samples with the covariates of all sources, which are NaN where missing.

    A name that two sources share is one covariate if its values agree. If not, as with PC1 of the genotypes
    and of the expression, both are used, unless a flag names it.
    """
    tables = [chosen.read(source, files.table_options, "covariates") for source in files.covariates]
    strata = files.strata
    if table := _strata_table(files, tables, chosen):
        tables, (strata,) = [*tables, table], table.names
    asked = {"--categorical": files.categorical, "--strata": [strata] if strata else []}
    labels = named_covariates(tables, asked)
    named = labels | named_covariates(tables, {"--covariate": files.covariate})
    joined: Encoded = {}
    for number, table in enumerate(tables, 1):
        found = chosen.align(table, table.encode(labels, named if files.covariate else None))
        for name, columns in found.items():
            if name in joined and _same(joined[name], columns):
                columns = {key: values + 0 * joined[name][key] for key, values in columns.items()}
            elif name in joined:
                start = f"{table.source.name}: an earlier table has a covariate {name} with other values"
                if name in named:
                    raise MobsError(f"{start}: rename one of them")
                new = f"{name}.{number}"
                while any(new in one.names for one in tables):
                    new += f".{number}"
                log.warning(f"{start}: both are used, and this one is called {new}")
                name, columns = new, {new + key[len(name) :]: values for key, values in columns.items()}
            joined[name] = columns
    flat = {key: values for columns in joined.values() for key, values in columns.items()}
    return Cohort(
        [chosen.renamed[place] for place in chosen.places],
        np.column_stack([np.empty((len(chosen.places), 0)), *flat.values()]),
        list(flat),
        strata_name=strata,
        reference_levels=tuple(dict.fromkeys(level for table in tables for level in table.reference_levels)),
    )


def _size_factors(files: CohortFiles, chosen: _ChosenSamples) -> np.ndarray:
    table = chosen.read(files.size_factors, _without_layout(files), "size_factors")
    columns = [values for found in chosen.align(table, table.encode()).values() for values in found.values()]
    if len(columns) != 1 or (columns[0] <= 0).any():
        raise MobsError(f"{table.source.name}: give one positive size factor for each sample, under a header")
    return columns[0]


def _with_strata(cohort: Cohort, name: str, path: str) -> Cohort:
    """Read the strata off the indicators of that covariate, which has none for its first level."""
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
    return replace(cohort, strata=codes)


def pcs_transform(family: str, transform: str) -> str:
    """Choose the PCs' transform. Counts are modelled raw, but their PCs would follow a few large values."""
    return "log1p" if family_named(family).counts else transform


def with_expression_pcs(
    cohort: Cohort, genes: Iterable[np.ndarray], count: int, transform: str, owner: str
) -> Cohort:
    """Add the PCs of every gene of the table, so that a gene's result does not depend on which others run."""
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


def with_kinship(cohort: Cohort, samples: Sequence[str], places: np.ndarray, files: CohortFiles) -> Cohort:
    """Add `--kinship`, if it was given. The cohort is at these `places` among the expression's `samples`."""
    if files.kinship is None or not len(places):
        return cohort
    names, source = [samples[place] for place in places], str(files.name("kinship"))
    if len(names) > limits.MAX_KINSHIP_SAMPLES:
        raise MobsError(
            f"{source}: --kinship takes at most {limits.MAX_KINSHIP_SAMPLES:,} samples, and there are "
            f"{len(names):,}: drop it and list unrelated ones in --samples, as from plink2 --king-cutoff"
        )

    expanded = np.arange(len(places))

    def choose(spellings: Sequence[Sequence[str]]) -> np.ndarray:
        listed, wanted = max(
            product(spellings, (cohort.samples, names)), key=lambda pair: len(set(pair[0]) & set(pair[1]))
        )
        counts, distinct = Counter(listed), {name: at for at, name in enumerate(dict.fromkeys(wanted))}
        if absent := [name for name in distinct if name not in counts]:
            cure = "add them, or leave them out with --samples"
            if len(absent) == len(distinct):
                cure = f"check the names, as it has {some(listed)}"
            raise MobsError(
                f"{source}: {len(absent)} of {len(distinct)} samples are missing from it "
                f"({some(absent)}): {cure}"
            )
        if repeated := [name for name in distinct if counts[name] > 1]:
            raise MobsError(f"{source}: duplicate sample IDs ({some(repeated)}): keep one of each")
        expanded[:] = [distinct[name] for name in wanted]
        place = {name: row for row, name in enumerate(listed)}
        return np.array([place[name] for name in distinct])

    if path := as_path(files.kinship):
        matrix = read_kinship(path, choose, files.table_options)
    else:
        matrix = kinship_in_memory(files.kinship, choose, places, samples)
    if len(matrix) < len(places):  # it is the donors', and each of a donor's samples gets the donor's row
        matrix = matrix[np.ix_(expanded, expanded)]
    first: dict[str, int] = {}
    for row, donor in enumerate(cohort.samples):
        if not same_donor(matrix, other := first.setdefault(donor, row), row):
            raise MobsError(
                f"{source}: {names[other]} and {names[row]} are both from {donor}, but it does not make "
                "them identical: give the donors' matrix, under their names in the genotypes"
            )
    kinship = Kinship(matrix)
    kinship.check(source)
    return replace(cohort, kinship=kinship)


def load_cohort(
    samples: Sequence[str],
    owner: str,
    files: CohortFiles,
    genotyped: tuple[Sequence[str], str] | None = None,
    expression: Expression | None = None,
    measured: np.ndarray | None = None,
    dropped: dict[str, list[str]] | None = None,
    add_kinship: bool = True,
) -> tuple[Cohort, np.ndarray]:
    """Return the cohort among the samples of the expression table `owner`, and their places in that table.

    `genotyped` is the genotypes' samples and their file's name, and `measured` marks the samples that have
    any value. Other samples leave before the PCs and the kinship are taken, and `dropped` gets their names,
    by reason. `expression` is the table if it is still open, as a pipe must be for the PCs. A caller that
    will leave out more samples turns off `add_kinship`, and calls `with_kinship` itself.
    """
    Input(owner).check_names(samples, None, "sample")
    available = genotyped[0] if genotyped else ()
    renamed, places = SampleNames(files).choose(samples, owner, available, files.kinship is not None)
    chosen = _ChosenSamples(owner, samples, renamed, places)
    cohort = _joined_covariates(files, chosen)
    renamed = cohort.samples
    sizes = None if files.size_factors is None else _size_factors(files, chosen)
    complete = ~np.isnan(cohort.covariates.sum(axis=1) + (0 if sizes is None else sizes))
    if not complete.any():
        raise MobsError(
            f"{files.name('covariates') or files.name('size_factors')}: every sample has a missing value: "
            "fill them in, or choose the columns to use with --covariate"
        )
    kept = {"not_listed": np.ones(len(places), bool), "missing_covariate": complete}
    if genotyped:
        shared = set(shared_samples(list(compress(renamed, complete)), owner, *genotyped))
        kept["not_genotyped"] = complete = complete & [name in shared for name in renamed]
    # With no value at all, the samples stay, so that the refusal is about the genes.
    if measured is not None and (complete & measured[places]).any():
        if empty := [samples[place] for place in places[complete & ~measured[places]]]:
            log.warning(samples_left_out(empty, "no value for any gene"))
        kept["no_values"] = complete = complete & measured[places]
    if dropped is not None:
        before = np.arange(len(samples))
        for reason, mask in kept.items():
            if len(gone := np.setdiff1d(before, before := places[mask])):
                dropped[reason] = [samples[place] for place in gone]
    rows = np.flatnonzero(complete)
    cohort, places = replace(cohort, size_factors=sizes).take(rows), places[rows]
    if cohort.strata_name:
        cohort = _with_strata(cohort, cohort.strata_name, files.name("covariates") or "strata")
    if files.expression_pcs:
        if expression is None and is_stream(owner):
            raise MobsError(f"{owner}: --expression-pcs reads the table again: give a file, not a pipe")
        with nullcontext(expression) if expression else open_expression(owner, files.table_options) as opened:
            genes = (gene.values[places] for gene in opened.genes())
            cohort = with_expression_pcs(cohort, genes, files.expression_pcs, files.pcs_transform, owner)
    return with_kinship(cohort, samples, places, files) if add_kinship else cohort, places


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
    rows = np.flatnonzero(np.isin(cohort.samples, variants[0].samples))[called]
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

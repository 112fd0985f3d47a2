"""Reads what `fit-baseline` models, before it knows the cohort: genes, typed columns, or a long table."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import CohortFiles
from mobs_cli.engine.objects import object_response, with_values
from mobs_cli.engine.response import Response, UnusableResponse, prepare_response
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import clean, is_missing, mostly_numbers, shown, some
from mobs_cli.io.tables.expression import Expression, open_expression, read_labelled
from mobs_cli.io.tables.frames import axis_names
from mobs_cli.io.tables.genes import Gene, unversioned
from mobs_cli.io.tables.headings import key
from mobs_cli.io.tables.headings import kind as heading_kind
from mobs_cli.io.tables.long import HEADINGS, NAMES, OPTIONAL, LongTable, read_long_table
from mobs_cli.runtime.output import input_name
from mobs_cli.stats.mixture.families import family_named
from mobs_cli.stats.null.columns import Column
from mobs_cli.stats.settings import COLUMN_KINDS, OBJECT_KINDS

log = logging.getLogger(__name__)


def has_types(family: str) -> bool:
    """Tell whether each column of the family's response has a type of its own."""
    return family_named(family).column_kind is None


@dataclass(frozen=True)
class ResponseForm:
    """Holds the flags `--type`, `--object` and `--coordinates`."""

    types: Mapping[str, str] = field(default_factory=dict)
    object: str | None = None
    coordinates: int | None = None

    def check(self, family: str) -> None:
        kind = family_named(family).column_kind
        if self.types and kind is not None:
            raise MobsError("--type describes a column of a mixed response: add --family mixed")
        if self.coordinates is not None and not self.object:
            raise MobsError("--coordinates applies to a curve, graph or landmarks: add --object")
        if self.object and kind != "continuous":
            raise MobsError(f"--object {self.object} has Gaussian coordinates: drop --family {family}")


@dataclass(frozen=True)
class MeasuredGenes:
    samples: list[str]
    genes: list[Gene]
    words: Sequence[np.ndarray] = ()
    """Holds the cells that are text. It and `kinds` serve only a family whose columns each have a type."""
    kinds: Sequence[str | None] = ()

    @property
    def present(self) -> np.ndarray:
        """Mark the samples that have every value."""
        gaps = np.isnan([gene.values for gene in self.genes])
        return (gaps & (np.array(self.words) == "") if self.words else gaps).sum(axis=0) == 0

    def response(
        self, places: np.ndarray, cohort: Cohort, family: str, transform: str, seed: int
    ) -> Response:
        """Prepare the response of the cohort, whose samples are at these `places`."""
        values, columns = np.column_stack([gene.values[places] for gene in self.genes]), []
        for at, (gene, words, kind) in enumerate(zip(self.genes, self.words, self.kinds, strict=False)):
            values[:, at], column = typed_column(gene.id, values[:, at], words[places], kind, cohort.samples)
            columns.append(column)
            levels = f" ({some(column.levels, 6)})" if column.levels else ""
            log.info(f"{gene.id} is of type {column.kind}{levels}{'' if kind else ', as detected'}")
        name = "+".join(gene.id for gene in self.genes)
        response = prepare_response(name, values, cohort, family, transform, seed, columns)
        return replace(response, chrom=self.genes[0].chrom, position=self.genes[0].anchor)


@dataclass(frozen=True)
class MeasuredObjects:
    table: LongTable
    kind: str
    coordinates: int | None

    @property
    def samples(self) -> list[str]:
        return self.table.samples

    @property
    def present(self) -> np.ndarray:
        return with_values(self.table, self.kind)

    def response(
        self, places: np.ndarray, cohort: Cohort, family: str, transform: str, seed: int
    ) -> Response:
        return object_response(self.table.take(places), self.kind, self.coordinates, cohort, transform, seed)


def _check_files(typed: Sequence[str], family: str, form: ResponseForm, files: CohortFiles) -> None:
    if files.expression_pcs and (form.object or has_types(family)):
        raise MobsError("--expression-pcs needs a plain table of all genes: give the PCs in --covariates")
    if not form.object:
        return
    refused = {
        "--size-factors": files.size_factors is not None,
        "--layout": files.table_options.layout,
        "--gene": typed and form.object != "curve",
        "a second --gene": len(typed) > 1,
    }
    for flag, given in refused.items():
        if given:
            raise MobsError(f"--object {form.object} reads one long table, and can't take {flag}: drop it")


def _without_plink_zeros(gene: Gene, kind: str | None, path: str) -> Gene:
    """Make 0 missing in a status, as PLINK writes a control as 1, a case as 2, and an unknown as 0."""
    if kind not in (None, "binary") or set(gene.values[~np.isnan(gene.values)]) != {0, 1, 2}:
        return gene
    log.warning(f"{path}: 0 in {gene.id} is read as missing, as in PLINK: if it is a value, give --type")
    return replace(gene, values=np.where(gene.values == 0, np.nan, gene.values))


@contextmanager
def open_measurements(
    path: str, typed: Sequence[str], family: str, form: ResponseForm, files: CohortFiles
) -> Iterator[tuple[MeasuredGenes | MeasuredObjects, Expression | None]]:
    """Yield what was measured, and a plain expression table, which stays open for its PCs."""
    form.check(family)
    _check_files(typed, family, form, files)
    typed, options, name = [clean(gene) for gene in typed], files.table_options, input_name(path)

    def report(samples: list[str], genes: list[Gene], layout: str) -> None:
        log.info(f"{name}: read as {layout}, with {len(samples):,} samples")
        if len(set(ids := [gene.id for gene in genes])) < len(ids):
            raise MobsError(f"{path}: --gene names {max(ids, key=ids.count)} twice: give each gene once")

    if form.object:
        yield (
            MeasuredObjects(
                read_long_table(path, form.object, typed, options), form.object, form.coordinates
            ),
            None,
        )
    elif has_types(family):
        samples, genes, words, layout = read_labelled(path, typed, options)
        report(samples, genes, layout)
        kinds = declared_kinds([(gene.id, gene.name or gene.id) for gene in genes], form.types)
        if layout == "plink":
            genes = [_without_plink_zeros(gene, kind, name) for gene, kind in zip(genes, kinds, strict=True)]
        yield MeasuredGenes(samples, genes, words, kinds), None
    else:
        with open_expression(path, options, typed, bool(files.expression_pcs)) as table:
            genes = table.pick(typed)
            report(table.samples, genes, table.layout)
            yield MeasuredGenes(table.samples, genes), table


MOST_LEVELS = 12
MOST_CODES = 6
LEAST_VARIANCE = 0.6
"""Bounds a count's variance from below, as a share of its mean. Steadier whole numbers are no counts."""


def declared_kinds(names: Sequence[Sequence[str]], types: Mapping[str, str]) -> list[str | None]:
    """Return each column's entry in `types`. A column goes by any of its `names`, with or without version."""
    known = [{*aliases, *map(unversioned, aliases)} for aliases in names]
    for name, kind in types.items():
        if kind not in COLUMN_KINDS:
            raise MobsError(f"{name} has the unknown type {kind!r}: choose from {', '.join(COLUMN_KINDS)}")
        if not any(name in aliases for aliases in known):
            listed = some([aliases[0] for aliases in names], 20)
            raise MobsError(f"a type is given for {name}, which is not in the response ({listed}): add it")
    return [next((kind for name, kind in types.items() if name in aliases), None) for aliases in known]


def _detected(numbers: np.ndarray, labels: list[str], has_words: bool) -> str:
    """Tell a column's type from the numbers and the labels of the cells that are not missing."""
    distinct = len(set(labels))
    if has_words:
        # Numbers with a stray word must be refused, not taken for a label with hundreds of levels.
        return "continuous" if distinct > MOST_CODES and mostly_numbers(labels) else "label"
    if distinct <= 2:
        return "label"
    if (numbers % 1).any() or np.abs(numbers).max() > 1e100:
        return "continuous"
    if numbers.min() >= 0 and numbers.var() >= LEAST_VARIANCE * numbers.mean():
        return "count"
    return "label" if distinct <= MOST_CODES else "continuous"


def typed_column(
    name: str, numbers: np.ndarray, words: np.ndarray, kind: str | None, samples: Sequence[str]
) -> tuple[np.ndarray, Column]:
    """Return the values to model, with NaN where missing, and their column. With no `kind` it is detected.

    `words` is empty where a cell is a number or missing, and `numbers` is NaN where it is a word.
    """
    given = ~np.isnan(numbers)
    # `None` and `-` are labels among words, and gaps among numbers.
    stray = [row for row in np.flatnonzero(words != "").tolist() if not is_missing(words[row])]
    if not stray and given.any() and kind not in ("binary", "label"):
        words = np.full(len(words), "")
    labels = np.array([f"{n + 0:.15g}" if g else w for n, g, w in zip(numbers, given, words, strict=True)])
    present = labels != ""
    kind = kind or _detected(numbers[given], labels[present].tolist(), bool((words != "").any()))
    if kind in ("continuous", "count"):
        if stray:
            raise UnusableResponse(
                f"gene {name}, sample {samples[stray[0]]}: {shown(str(words[stray[0]]))} is not a number: "
                f"correct it, write NA, or give --type {name}=label if all its values are labels"
            )
        return numbers, Column(name, kind)
    distinct, sizes = np.unique(labels[present], return_counts=True)
    if kind == "binary" and len(distinct) > 2:
        *_, odd, other, one = distinct[np.argsort(sizes, kind="stable")].tolist()
        raise UnusableResponse(
            f"gene {name}, sample {samples[int((labels == odd).argmax())]}: {shown(odd)} is a third value "
            f"beside {one} and {other}: correct it, write NA, or give --type {name}=label"
        )
    levels = sorted(distinct.tolist(), key=str if (words != "").any() else float)
    if len(levels) > MOST_LEVELS:
        raise UnusableResponse(
            f"gene {name} has {len(levels):,} labels ({some(levels)}), and the limit is {MOST_LEVELS}: join "
            f"the rare ones, or give --type {name}=continuous if they are numbers"
        )
    if len({level.lower() for level in levels}) < len(levels):
        raise UnusableResponse(
            f"gene {name} has labels that differ only in case ({some(levels, 12)}): unify them"
        )
    place = {level: code for code, level in enumerate(levels)}
    codes = np.array([place.get(label, np.nan) for label in labels.tolist()], np.float64)
    return codes, Column(name, "binary" if len(levels) == 2 else "label", tuple(levels))


def as_frame(y: Any) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(y)
    except (TypeError, ValueError) as error:
        raise MobsError(f"y is not a table ({error}): give a DataFrame") from error


def mixed_columns(frame: Any, samples: list[str], form: ResponseForm) -> MeasuredGenes:
    """Read a `frame` with a row for each of `samples`. A categorical column is a label, whatever it holds."""
    names = axis_names(frame.columns) or [f"column{number + 1}" for number in range(frame.shape[1])]
    if len(frame) != len(samples) or not names or len(set(names)) < len(names):
        raise MobsError(
            f"y has shape {frame.shape}: give a row for each sample, and each column its own name"
        )
    genes, words, kinds = [], [], declared_kinds([[name] for name in names], form.types)
    for place, name in enumerate(names):
        column = frame.iloc[:, place]
        cells = [np.nan if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]
        genes.append(
            Gene(name, np.array([cell if isinstance(cell, Real) else np.nan for cell in cells], float))
        )
        words.append(np.array(["" if isinstance(cell, Real) else str(cell) for cell in cells]))
        kinds[place] = kinds[place] or ("label" if column.dtype == "category" else None)
    return MeasuredGenes(samples, genes, words, kinds)


def _in_order(headings: Sequence[str], shape: str) -> list[int]:
    """Put the columns' places in the usual order: by their names if all are known, and else as they stand."""
    places = [at for at, name in enumerate(headings) if heading_kind(name) in ("sample", "iid", "id")]
    for pattern in HEADINGS[shape].values():
        places += [at for at, name in enumerate(headings) if re.fullmatch(pattern, key(name))]
    return places if sorted(places) == list(range(len(headings))) else list(range(len(headings)))


def long_table(y: Any, name: str, form: ResponseForm) -> MeasuredObjects:
    """Read a DataFrame as a long table. Messages count its rows as lines, from 1."""
    import pandas as pd

    if form.object not in OBJECT_KINDS:
        raise MobsError(f"unknown object {form.object!r}: choose from {', '.join(OBJECT_KINDS)}")
    if form.coordinates is not None and form.coordinates not in range(1, limits.MAX_DIMENSIONS + 1):
        raise MobsError(
            f"coordinates is {form.coordinates}: give a whole number from 1 to {limits.MAX_DIMENSIONS}"
        )
    frame, roles = as_frame(y), ["sample", *HEADINGS[form.object]]
    if not len(frame) or not len(roles) - (roles[-1] in OPTIONAL) <= frame.shape[1] <= len(roles):
        raise MobsError(f"y has shape {frame.shape}: give a long table with the columns {', '.join(roles)}")
    frame = frame.iloc[:, _in_order([str(heading) for heading in frame.columns], form.object)]
    named = 1 + sum(role in NAMES for role in roles)
    if frame.iloc[:, :named].isna().any(axis=None):
        raise MobsError(f"y has a row with no {' or '.join(roles[:named])}: fill it in, or drop it")
    try:
        numbers = frame.iloc[:, named:].to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise MobsError(f"y's {', '.join(roles[named:])} must be numbers ({error}): correct them") from error
    texts = frame.iloc[:, :named].astype(str).to_numpy(object)
    (owners, samples), (ends, parts) = pd.factorize(texts[:, 0]), pd.factorize(texts[:, 1:].ravel())
    codes = np.column_stack([owners, ends.reshape(len(frame), named - 1)])
    table = LongTable("y", name, list(samples), list(parts), codes, numbers, np.arange(len(frame)) + 1)
    return MeasuredObjects(table, form.object, form.coordinates)

"""Reads covariates from a file or from memory, in either orientation, and encodes text as indicators."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables.cells import (
    Numbers,
    clean,
    is_missing,
    is_number,
    is_value,
    lookalikes,
    mostly_numbers,
    shown,
    some,
)
from mobs_cli.io.tables.dialect import numbers_rows
from mobs_cli.io.tables.frames import as_cells, as_path, axis_names, with_samples_in_rows
from mobs_cli.io.tables.genes import near_matches
from mobs_cli.io.tables.headings import IDENTIFYING, kind, may_be_summary, summaries
from mobs_cli.io.tables.layouts import (
    mask_plink_missing,
    name_plink_columns,
    plink_id_column,
    value_columns,
)
from mobs_cli.io.tables.margins import check_sample_numbers, drop_row_numbers, drop_summaries, sums_up
from mobs_cli.io.tables.reader import Table, TableOptions, cell_places, open_table
from mobs_cli.io.tables.text import Input

MOST_LEVELS = 1_000
_PLINK_CURE = "--covariates-layout plink if it is missing, or samples-by-covariates if it is a value"
_MEASURE = re.compile(r"\W{0,2}\d+([.,]\d+ ?\D{0,6}| ?%)|[$\xa3\u20ac] ?[\d.,]+|\(\d+([.,]\d+)?\)")


Encoded = dict[str, dict[str, np.ndarray]]
"""Gives each covariate's columns by name: its own numbers, or the indicators `NAME=LEVEL`."""


class _Covariate(NamedTuple):
    name: str
    cells: Sequence[str]
    lines: Sequence[int] | int
    columns: Sequence[str] | str


@dataclass
class CovariateTable:
    """Holds one source's covariates as text, so that those that no one asks for may hold anything."""

    source: Input
    samples: list[str] | None
    """Names the rows. It is None if they go by position."""
    covariates: list[_Covariate]
    parser: Numbers = field(default_factory=lambda: Numbers("point", False))
    categorical: Collection[str] = ()
    """Names the covariates that the table itself declares to be labels."""
    traits: Collection[str] = ()
    """Names the columns that it declares to be phenotypes, which are used only on request."""
    is_plink: bool = False
    plink_cure: str | None = None
    header_line: int | None = None
    reference_levels: list[str] = field(default_factory=list)
    """Names, as NAME=LEVEL, the first levels of the covariates encoded so far, which have no indicator."""

    @property
    def names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    def encode(self, categorical: Collection[str] = (), only: Collection[str] | None = None) -> Encoded:
        """Return the covariates in `only`, or all, as float64 columns with NaN where a value is missing."""
        unasked = {*self.traits} - {*categorical} if only is None else {*self.names} - {*only}
        if only is None and unasked:
            self.source.say(f"these are phenotypes by their type, and are not used: {some(sorted(unasked))}")
        chosen = [covariate for covariate in self.covariates if covariate.name not in unasked]
        if not chosen and only is not None:
            return {}
        lines = [one.lines if isinstance(one.lines, int) else self.header_line or 0 for one in chosen]
        self.source.check_names([one.name for one in chosen], lines if all(lines) else None, "covariate")
        self.parser.learn(cell for one in chosen for cell in one.cells[:100])
        labels = {*categorical, *self.categorical}
        found = {one.name: self._columns(one, one.name in labels) for one in chosen}
        if only is None and _ends_in_sum([pair for columns in found.values() for pair in columns.items()]):
            message = f"{found.popitem()[0]} sums up the other covariates, and is left out"
            self.source.say(message, logging.WARNING)
        return found

    def _columns(self, covariate: _Covariate, categorical: bool) -> dict[str, np.ndarray]:
        name, cells = covariate.name, covariate.cells
        if all(map(is_missing, cells)):
            raise MobsError(
                f"{self.source.name}: covariate {name} is missing for every sample: "
                "remove it, or choose the others with --covariate"
            )
        if not all(map(is_value, cells)) and (categorical or self._has_labels(covariate)):
            gaps = ("NONE", "-9") if self.is_plink else ()
            labels = ["" if is_missing(cell, among_labels=True) or cell in gaps else cell for cell in cells]
            return self._indicators(name, labels, sorted(set(labels) - {""}))
        numbers = self.parser.parse(cells, cell_places(self.source, covariate.lines, covariate.columns))
        if self.is_plink:
            numbers = mask_plink_missing(self.source, name, numbers, self.plink_cure)
        if not categorical or np.isnan(numbers).all():
            return {name: numbers}
        labels = ["" if np.isnan(number) else f"{number + 0:.15g}" for number in numbers]
        return self._indicators(name, labels, sorted(set(labels) - {""}, key=float))

    def _has_labels(self, covariate: _Covariate) -> bool:
        """Tell whether a covariate is text, and refuse numbers that have a stray word among them."""
        present = [cell for cell in covariate.cells if not is_missing(cell)]
        words = [cell for cell in present if not is_number(cell)]
        measured = any(_MEASURE.fullmatch(cell) for cell in present)
        if words and (measured or mostly_numbers(present)):
            lines = covariate.lines
            raise self.source.error(
                lines if isinstance(lines, int) else lines[covariate.cells.index(words[0])],
                f"covariate {covariate.name} has {shown(words[0])}, which is not a number: correct it, "
                f"write NA, or give --categorical {covariate.name} if all its values are labels",
            )
        return bool(words)

    def _indicators(self, name: str, labels: list[str], levels: list[str]) -> dict[str, np.ndarray]:
        """Make a column for each level but the first. A sole level is kept, to be reported as constant."""
        if len(levels) > MOST_LEVELS or len(levels) == sum(map(bool, labels)) > 3:
            raise MobsError(
                f"{self.source.name}: covariate {name} has {len(levels):,} labels in {len(labels):,} samples "
                f"({some(levels)}): write it as numbers, or choose the others with --covariate"
            )
        if alike := lookalikes(levels):
            message = f"{name} has labels that look alike, and are kept apart: {some(alike, 10)}"
            self.source.say(message, logging.WARNING)
        self.source.say(f"{name} is categorical, with {len(levels)} levels: {some(levels, 6)}")
        self.reference_levels.append(f"{name}={levels[0]}")
        place = {level: code for code, level in enumerate(levels)}
        codes = np.array([place.get(label, -1) for label in labels])
        return {
            f"{name}={level}": np.where(codes < 0, np.nan, codes == code)
            for code, level in enumerate(levels)
            if code or len(levels) == 1
        }


def _ends_in_sum(columns: list[tuple[str, np.ndarray]]) -> bool:
    """Tell whether the last is a spreadsheet's total or mean. One named `total` may be a count of reads."""
    if len(columns) < 3 or not may_be_summary(columns[-1][0]):
        return False
    total = np.nansum([values for label, values in columns[:-1] if "=" not in label], axis=0)
    return sums_up(columns[-1][1], total, len(columns) - 1)


def _sample_column(table: Table, rows: Sequence[Sequence[str]], known: set[str]) -> tuple[int, int]:
    """Return the column that names the most of the `known` samples, and how many it names."""
    header = table.header

    def found(column: int) -> int:
        return len(known.intersection(row[column] for row in (header, *rows)))

    if (ids := plink_id_column(header)) is not None and found(ids):
        return ids, found(ids)
    may_be_row = header[1] in known or all(map(is_value, header[2:]))
    if len(header) > 2 and may_be_row and header[0] and kind(header[0]) not in IDENTIFYING:
        distinct = len({row[1] for row in (header, *rows)}) > len(rows)
        if distinct and found(1) >= max(found(0), 2):  # FID and IID, without a header
            return 1, found(1)
    # A sample sheet may have its IDs in any column. Numbers may match by chance, so they need a heading.
    named = [i for i, name in enumerate(header[:100]) if kind(name) in ("sample", "iid", "id")]
    texts = [i for i in range(1, min(len(header), 100)) if not is_value(rows[0][i])]
    ids = max([0, *named, *texts], key=found)
    return ids, found(ids)


def _samples_are_rows(table: Table, down: int, known: Sequence[str], first_column: Sequence[str]) -> bool:
    across = len(set(known).intersection(table.header[1:]))
    if not across and not down:
        raise MobsError(
            f"{table.name}: no samples shared with the expression ({some(known)}), in its header "
            f"({some(table.header[1:])}) or first column ({some(first_column)}): check the names, "
            "or give --sample-map"
        )
    if 2 * min(across, down) > max(across, down):
        raise MobsError(
            f"{table.name}: both its header and its first column name samples: "
            "give --covariates-layout covariates-by-samples or samples-by-covariates"
        )
    return down > across


def _find_covariates(
    table: Table, known: Sequence[str], layout: str | None
) -> tuple[list[str], list[_Covariate], bool]:
    """Return the table's samples, its covariates as text, and whether it follows PLINK."""
    drop_row_numbers(table, set(known))
    if sum(name in set(known) for name in table.header[1:4]) > 1:  # the columns are samples
        drop_summaries(table, 1, known)
    body = [(row.number, table.cells(row)) for row in islice(table.rows(), limits.MAX_SAMPLES + 1)]
    lines, rows = [line for line, _ in body], [[clean(cell) for cell in cells] for _, cells in body]
    if not rows:
        raise table.error(table.header_number, "the table has only one line: check that it is whole")
    ids, down = _sample_column(table, rows, set(known))
    first_column = [row[ids] for row in rows]
    if layout == "covariates-by-samples" or not (
        layout or _samples_are_rows(table, down, known, first_column)
    ):
        samples = table.header[1:]
        table.check_names(samples, table.header_number, "sample")
        return samples, [_Covariate(r[0], r[1:], n, samples) for n, r in zip(lines, rows, strict=True)], False
    if layout == "plink" and plink_id_column(table.header) is None:
        ids = 1
    corner = table.header[ids]
    if corner in known or (corner and kind(corner) is None and all(map(is_value, table.header[ids + 1 :]))):
        lines, rows = [table.header_number, *lines], [table.header, *rows]
        if ids:
            name_plink_columns(table, "COVAR")
        else:
            table.name_columns(["sample", *(f"COVAR{i}" for i in range(1, len(table.header)))])
    if not ids:
        check_sample_numbers(table, set(known))
    labels = [row[ids] or next(filter(None, row), "") for row in rows]
    for place in reversed(summaries(labels)):
        if labels[place] not in known:
            table.file.say(f"line {lines[place]} ({labels[place]}) is not a sample, and is left out")
            del lines[place], rows[place]
    samples, covariates = [row[ids] for row in rows], []
    for column in value_columns(table.header, ids):
        name, cells = table.header[column], [row[column] for row in rows]
        if column > ids or not numbers_rows(name, cells):
            covariates.append(_Covariate(name, cells, lines, name))
    table.check_names(samples, lines, "sample")
    return samples, covariates, layout == "plink" or (not layout and plink_id_column(table.header) == ids)


def _from_memory(source: Any, known: Sequence[str], name: str) -> CovariateTable:
    frame, samples = with_samples_in_rows(source, name, known)
    if samples is not None:
        Input(name).check_names(samples, range(1, len(samples) + 1), "sample")
    names = axis_names(frame.columns) or [f"covariate{column + 1}" for column in range(frame.shape[1])]
    covariates, categorical = [], []
    for heading, (_, column) in zip(names, frame.items(), strict=True):
        cells = as_cells(column.astype("Int8") if column.dtype.kind == "b" else column)
        covariates.append(_Covariate(heading, list(map(clean, cells)), range(1, len(frame) + 1), heading))
        categorical += [heading] * (column.dtype == "category")
    return CovariateTable(Input(name), samples, covariates, categorical=categorical)


def read_covariates(
    source: Any, known: Sequence[str], options: TableOptions, name: str = "covariates"
) -> CovariateTable:
    """Read a path, or a table in memory that messages call `name`. `known` shows where its samples are."""
    if (path := as_path(source)) is None:
        return _from_memory(source, known, name)
    with open_table(path, options, has_notes=True) as table:
        samples, covariates, is_plink = _find_covariates(table, known, options.covariates_layout)
    return CovariateTable(
        table.file,
        samples,
        covariates,
        table.parser,
        categorical=[heading for heading, letter in table.oxford_types.items() if letter == "D"],
        traits=[heading for heading, letter in table.oxford_types.items() if letter in ("P", "B")],
        is_plink=is_plink,
        plink_cure=None if options.covariates_layout else _PLINK_CURE,
        header_line=table.header_number,
    )


def named_covariates(tables: Sequence[CovariateTable], asked: Mapping[str, Sequence[str]]) -> set[str]:
    """Return the covariates that the flags in `asked` name. Some table must have each of them."""
    names = [name for table in tables for name in table.names]
    chosen: set[str] = set()
    for flag, typed in asked.items():
        for text in typed:
            if not tables:
                raise MobsError(f"{flag} names a column of the covariates: give their file with --covariates")
            for name in [text] if text in names or flag == "--strata" else map(clean, text.split(",")):
                if name not in names:
                    near, where = near_matches(name, names), ", ".join(table.source.name for table in tables)
                    cure = f"did you mean {near[0]}?" if near else f"give {flag} one of {some(names, 10)}"
                    raise MobsError(f"{where}: no covariate {name}: {cure}")
                chosen.add(name)
    return chosen

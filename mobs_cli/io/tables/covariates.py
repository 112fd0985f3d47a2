"""Covariates in either orientation, with text ones encoded as indicators."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.tables import plink
from mobs_cli.io.tables.cells import (
    clean,
    is_missing,
    is_number,
    is_value,
    lookalikes,
    mostly_numbers,
    shown,
    some,
)
from mobs_cli.io.tables.genes import near_matches
from mobs_cli.io.tables.header import numbers_rows
from mobs_cli.io.tables.headings import IDENTIFYING, kind, may_be_summary, summaries
from mobs_cli.io.tables.margins import check_sample_numbers, drop_summaries, settle_row_numbers
from mobs_cli.io.tables.reader import Table, TableOptions, open_table

MOST_LEVELS = 1_000
_PLINK_CURE = "--covariates-layout plink if it is missing, or samples-by-covariates if it is a value"
_MEASURE = re.compile(r"\W{0,2}\d+([.,]\d+ ?\D{0,6}| ?%)|[$\xa3\u20ac] ?[\d.,]+|\(\d+([.,]\d+)?\)")


class Covariates(NamedTuple):
    samples: list[str]
    names: list[str]
    values: np.ndarray
    """float64, samples x names, NaN where missing."""


class _Covariate(NamedTuple):
    name: str
    cells: Sequence[str]
    lines: Sequence[int] | int
    columns: Sequence[str] | str


def _sample_column(table: Table, rows: Sequence[Sequence[str]], known: set[str]) -> tuple[int, int]:
    """The column that names the samples, if any does, and how many known ones it has."""
    header = table.header

    def found(column: int) -> int:
        return len(known.intersection(row[column] for row in (header, *rows)))

    if (ids := plink.id_column(header)) is not None and found(ids):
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


def _by_column(table: Table, rows: list[list[str]], lines: list[int], ids: int) -> Iterator[_Covariate]:
    for column in plink.value_columns(table.header, ids):
        name = table.header[column]
        cells = [row[column] for row in rows]
        if column < ids and numbers_rows(name, cells):
            continue
        yield _Covariate(name, cells, lines, name)


def _has_labels(table: Table, covariate: _Covariate) -> bool:
    """Whether it is text. A column of numbers with a stray word is neither that nor numeric."""
    present = [cell for cell in covariate.cells if not is_missing(cell)]
    words = [cell for cell in present if not is_number(cell)]
    measured = any(_MEASURE.fullmatch(cell) for cell in present)
    if words and (measured or mostly_numbers(present)):
        lines = covariate.lines
        raise table.error(
            lines if isinstance(lines, int) else lines[covariate.cells.index(words[0])],
            f"covariate {covariate.name} has {shown(words[0])}, which is not a number: correct it, write NA, "
            f"or give --categorical {covariate.name} if all its values are labels",
        )
    return bool(words)


def _levels(table: Table, covariate: _Covariate, numbers: np.ndarray | None) -> tuple[list[str], np.ndarray]:
    """The sorted levels and each sample's place among them, or -1."""
    if numbers is None:
        labels = ["" if is_missing(cell, among_labels=True) else cell for cell in covariate.cells]
        levels = sorted(set(labels) - {""})
    else:
        labels = ["" if np.isnan(number) else f"{number + 0:.15g}" for number in numbers]
        levels = sorted(set(labels) - {""}, key=float)
    if len(levels) > MOST_LEVELS or len(levels) == sum(map(bool, labels)) > 3:
        raise MobsError(
            f"{table.name}: covariate {covariate.name} has {len(levels):,} labels in {len(labels):,} samples "
            f"({some(levels)}): write it as numbers, or choose the others with --covariate"
        )
    if alike := lookalikes(levels):
        message = f"{covariate.name} has labels that look alike, and are kept apart: {some(alike, 10)}"
        table.file.say(message, logging.WARNING)
    place = {level: code for code, level in enumerate(levels)}
    return levels, np.array([place.get(label, -1) for label in labels])


def _indicators(table: Table, covariate: _Covariate, numbers: np.ndarray | None) -> dict[str, np.ndarray]:
    """One for each level but the first. A sole level is kept, so that it is reported as constant."""
    levels, codes = _levels(table, covariate, numbers)
    table.file.say(f"{covariate.name} is categorical, with {len(levels)} levels: {some(levels, 6)}")
    return {
        f"{covariate.name}={level}": np.where(codes < 0, np.nan, codes == code)
        for code, level in enumerate(levels)
        if code or len(levels) == 1
    }


def _encoded(
    table: Table, covariate: _Covariate, categorical: bool, is_plink: bool, cure: str | None
) -> dict[str, np.ndarray]:
    if all(map(is_missing, covariate.cells)):
        raise MobsError(
            f"{table.name}: covariate {covariate.name} is missing for every sample: "
            "remove it, or choose the others with --covariate"
        )
    if not all(map(is_value, covariate.cells)) and (categorical or _has_labels(table, covariate)):
        if is_plink:
            covariate = covariate._replace(cells=["" if c in ("NONE", "-9") else c for c in covariate.cells])
        return _indicators(table, covariate, None)
    numbers = table.numbers(covariate.cells, covariate.lines, covariate.columns)
    if is_plink:
        numbers = plink.mask_missing(table, covariate.name, numbers, cure)
    return _indicators(table, covariate, numbers) if categorical else {covariate.name: numbers}


def _oriented(
    table: Table, known: Sequence[str], layout: str | None
) -> tuple[list[str], list[_Covariate], bool]:
    """The table's samples, its covariates as text, and whether it follows PLINK."""
    settle_row_numbers(table, set(known))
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
    if layout == "plink" and plink.id_column(table.header) is None:
        ids = 1
    corner = table.header[ids]
    if corner in known or (corner and kind(corner) is None and all(map(is_value, table.header[ids + 1 :]))):
        lines, rows = [table.header_number, *lines], [table.header, *rows]
        if ids:
            plink.name_columns(table, "COVAR")
        else:
            table.name_columns(["sample", *(f"COVAR{i}" for i in range(1, len(table.header)))])
    if not ids:
        check_sample_numbers(table, set(known))
    labels = [row[ids] or next(filter(None, row), "") for row in rows]
    for place in reversed(summaries(labels)):
        if labels[place] not in known:
            table.file.say(f"line {lines[place]} ({labels[place]}) is not a sample, and is left out")
            del lines[place], rows[place]
    samples, covariates = [row[ids] for row in rows], list(_by_column(table, rows, lines, ids))
    table.check_names(samples, lines, "sample")
    return samples, covariates, layout == "plink" or (not layout and plink.id_column(table.header) == ids)


def _sums_up(columns: list[tuple[str, np.ndarray]]) -> bool:
    """Whether the last is a spreadsheet's total or mean. One named `total` may also be a count of reads."""
    name, last = columns[-1]
    total = np.nansum([values for label, values in columns[:-1] if "=" not in label], axis=0)
    return may_be_summary(name) and any(
        np.allclose(last, total / count, rtol=1e-3, atol=0.01) for count in (1, len(columns) - 1)
    )


def _chosen(table: Table, covariates: list[_Covariate], asked: Mapping[str, Sequence[str]]) -> set[str]:
    """The names that each flag in `asked` gives, which must be the table's. A flag may list several."""
    names = [covariate.name for covariate in covariates]
    chosen: set[str] = set()
    for flag, typed in asked.items():
        for text in typed:
            for name in [text] if text in names or flag == "--strata" else map(clean, text.split(",")):
                if name not in names:
                    near = near_matches(name, names)
                    cure = f"did you mean {near[0]}?" if near else f"give {flag} one of {some(names, 10)}"
                    raise MobsError(f"{table.name}: no covariate {name}: {cure}")
                chosen.add(name)
    return chosen


def read_covariates(
    path: str,
    samples: Sequence[str],
    options: TableOptions,
    categorical: Sequence[str] = (),
    only: Sequence[str] = (),
    strata: str | None = None,
) -> Covariates:
    """All the table's samples, in its order. `samples` only tells which way round it is.

    Text covariates, those in `categorical` and `strata` become indicators named `name=level`. With `only`,
    covariates that no argument names are not looked at, so they may hold anything.
    """
    with open_table(path, options, has_notes=True) as table:
        found, covariates, is_plink = _oriented(table, samples, options.covariates_layout)
        labels = _chosen(
            table, covariates, {"--categorical": categorical, "--strata": [strata] if strata else []}
        )
        if only:
            wanted = labels | _chosen(table, covariates, {"--covariate": only})
            covariates = [covariate for covariate in covariates if covariate.name in wanted]
        lines = [c.lines if isinstance(c.lines, int) else table.header_number for c in covariates]
        table.check_names([covariate.name for covariate in covariates], lines, "covariate")
        table.learn_decimal_from(cell for covariate in covariates for cell in covariate.cells[:100])
        cure = None if options.covariates_layout else _PLINK_CURE
        columns = [
            column
            for covariate in covariates
            for column in _encoded(table, covariate, covariate.name in labels, is_plink, cure).items()
        ]
        if not only and len(columns) > 2 and _sums_up(columns):
            table.file.say(
                f"{columns.pop()[0]} sums up the other covariates, and is left out", logging.WARNING
            )
    return Covariates(
        found, [name for name, _ in columns], np.column_stack([values for _, values in columns])
    )
